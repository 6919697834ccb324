"""`SpikeTimeLoss` gives the rule's gradient however the spikes reach it, or says that it cannot."""

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import spiketorch as st
from spiketorch.nn import Neurons, SpikeTimeLoss, SpikingLayer
from tests.nn.test_modules import SPIKES, gradients

pytestmark = pytest.mark.filterwarnings("error::spiketorch.InputWarning")
INPUTS, TARGET = SPIKES.float().requires_grad_(), SPIKES.roll(7, 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda layer: layer(INPUTS).clone(),
        lambda layer: layer(INPUTS).double(),
        lambda layer: layer(INPUTS)[None].transpose(1, 2).contiguous().transpose(1, 2)[0],
        lambda layer: layer.run(INPUTS).outputs,
        lambda layer: checkpoint(layer, INPUTS, use_reentrant=False),
    ],
)
def test_a_copy_of_the_spikes_gives_the_same_gradient(call):
    layer = SpikingLayer(6, 6)
    spikes = layer(INPUTS)
    assert not vars(spikes)
    expected = gradients(layer, SpikeTimeLoss()(spikes, TARGET))
    torch.testing.assert_close(gradients(layer, SpikeTimeLoss()(call(layer), TARGET)), expected)


def test_a_part_of_the_spikes_gives_its_part_of_the_gradient():
    layer = SpikingLayer(6, 6)
    (expected,) = gradients(layer, SpikeTimeLoss()(layer(INPUTS[[3, 1]]), TARGET[[3, 1]]))
    (found,) = gradients(layer, SpikeTimeLoss()(layer(INPUTS)[[3, 1], :, :2], TARGET[[3, 1], :, :2]))
    torch.testing.assert_close(found[:, :2], expected[:, :2])
    assert found[:, :2].any() and not found[:, 2:].any()


def test_time_may_come_first_if_the_loss_is_told():
    layer = SpikingLayer(6, 6)
    expected = (loss := SpikeTimeLoss()(layer(INPUTS), TARGET)), *gradients(layer, loss)
    layer.batch_first = False
    arguments = layer(INPUTS.transpose(0, 1)), TARGET.transpose(0, 1)
    with pytest.raises(st.InputError, match="batch_first"):
        SpikeTimeLoss()(*arguments)
    torch.testing.assert_close(
        (loss := SpikeTimeLoss(batch_first=False)(*arguments), *gradients(layer, loss)), expected
    )


def test_neurons_after_a_linear_learn_as_a_layer_does():
    layer, linear = SpikingLayer(6, 6, delays=1, first_delay=0), torch.nn.Linear(6, 6, bias=False)
    linear.weight.data = layer.weight.data.mul_(4)[..., 0].T
    (expected,) = gradients(layer, SpikeTimeLoss()(layer(INPUTS), TARGET))
    (found,) = gradients(linear, SpikeTimeLoss()(Neurons(6)(linear(INPUTS)), TARGET))
    torch.testing.assert_close(found.T, expected[..., 0])


def test_a_reentrant_checkpoint_is_refused():
    with pytest.raises(st.InputError, match="use_reentrant=False"):
        SpikeTimeLoss()(checkpoint(SpikingLayer(6, 6), INPUTS, use_reentrant=True), TARGET)


def test_spikes_that_were_computed_further_warn_and_take_the_surrogate():
    layer = SpikingLayer(6, 6)
    with pytest.warns(st.InputWarning, match="through the surrogate"):
        (found,) = gradients(layer, SpikeTimeLoss()(layer(INPUTS) * torch.eye(6)[0], TARGET))
    assert found[:, 0].any() and not found[:, 1:].any()
