"""Neurons without weights, ordinary modules at each step, and the cost of a model."""

import math

import pytest
import torch

import spiketorch as st
from spiketorch.model.cost import COSTS
from spiketorch.nn import Neurons, Readout, SpikingLayer, Stack, TimeDistributed, cost, to_network
from tests import sequence_autograd as plain
from tests.nn.test_modules import SPIKES
from tests.nn.test_recurrent import gradients

UNIT = st.LIF(rest=0, threshold=1, reset=0)


@pytest.mark.parametrize(
    ("neuron", "shape", "runs"), [("adlif", (2, 3, 3), None), ("graded", (4, 8), 2), ("adlif", (5,), 2)]
)
def test_neurons_agree_with_autograd_in_one_call_and_in_pieces(engine, neuron, shape, runs):
    neurons = Neurons(shape, plain.NEURONS[neuron], runs=runs, backend=engine["backend"]).double()
    drive = (6 * torch.randn(3, 9, *shape)).double().requires_grad_()
    fields = {name: each.reshape(-1, math.prod(shape)) for name, each in neurons.fields.items()}
    none = torch.zeros(math.prod(shape), math.prod(shape), 1).double()
    expected = [
        plain.scan(neurons.neuron, {name: each[run] for name, each in fields.items()}, drive.flatten(2), none, 1)
        for run in range(runs or 1)
    ]
    expected, tensors = (
        torch.stack(expected).view(*[runs] if runs else [], *drive.shape),
        [drive, *neurons.parameters()],
    )
    expected = expected, *gradients(expected, tensors)
    assert expected[0].any()

    own = drive.to(engine["device"])
    first = neurons.to(engine["device"]).run(own[:, :4])
    pieces = torch.cat([first.outputs, neurons.run(own[:, 4:], first.state).outputs], -1 - len(shape))
    for found in (neurons(own).cpu(), pieces.cpu()):
        torch.testing.assert_close((found, *gradients(found, tensors)), expected, check_device=False)


def test_large_results_are_the_same_as_small_ones():
    neurons, drive = Neurons((64, 64), UNIT), torch.randn(1, 20, 64, 64).repeat(30, 1, 1, 1).requires_grad_()
    for found in (spikes := neurons(drive), *torch.autograd.grad(spikes.sum(), drive)):
        assert found[0].any() and found.equal(found[:1].expand_as(found))


def convolutional():
    return torch.nn.Sequential(
        TimeDistributed(torch.nn.Conv2d(1, 4, 2, stride=2, padding=1)),
        Neurons((4, 2, 2), UNIT),
        TimeDistributed(torch.nn.AvgPool2d(2), torch.nn.Flatten()),
        Readout(4, 3, delays=2),
    )


def test_a_convolutional_network_takes_boolean_spikes_and_compiles():
    model, images = convolutional(), SPIKES.view(5, 30, 1, 2, 3)
    by_step = torch.stack([model[0][0](each.float()) for each in images.unbind(1)], 1)
    torch.testing.assert_close(model[0](images), by_step)
    found, expected = (
        gradients(each(images), [*model.parameters()])
        for each in (torch.compile(model, backend="aot_eager", fullgraph=True), model)
    )
    torch.testing.assert_close(found, expected)
    assert all(each.any() for each in expected)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Neurons((2, 3))(SPIKES), r"shape \[batch, time, 2, 3\], not \[5, 30, 6\]"),
        (lambda: Neurons((2, 0)), "shape=0 must be at least 1"),
        (lambda: TimeDistributed(torch.nn.Linear(6, 2))(SPIKES[0]), r"\[batch, time, ...\]"),
        (lambda: TimeDistributed(Neurons(6))(SPIKES), "outside TimeDistributed"),
        (lambda: cost(torch.nn.Linear(6, 2), SPIKES), "layers of spiketorch"),
    ],
)
def test_a_mistake_is_named(call, words):
    with pytest.raises(st.InputError, match=words):
        call()


@pytest.mark.parametrize("mode", ["mean", "steps"])
def test_the_cost_of_modules_is_that_of_their_network(mode):
    layer = SpikingLayer(6, 9, neuron=plain.NEURONS["adlif"], recurrent=2, learn_delays=True, bias=True, runs=2)
    model = Stack(layer, torch.nn.Dropout(0.5), Readout(9, 4, mode=mode, runs=2)).double()
    layer.weight.data[0, :3] = 0
    found, expected = cost(model, SPIKES), st.cost(to_network(model), SPIKES[None])
    assert all(found[name] == pytest.approx(each) for name, each in expected.items())
    assert all(expected[name].all() for name in COSTS)
    assert all(each.training for each in model.modules())


def test_the_cost_of_a_convolution_counts_each_weight_that_an_input_meets():
    model, images = convolutional(), SPIKES.view(5, 30, 1, 2, 3)
    model[0][0].weight.data[3] = 0
    spikes, pooled = model[:2](images), model[:3](images)
    # With this stride, each pixel meets one weight of each of the three channels that are left.
    operations = (3 * images.sum() + 6 * pooled.count_nonzero()).item()
    expected = {"parameters": 44, "spikes_per_trial": spikes.sum().item() / 5, "synaptic_operations": operations / 5}
    expected["accumulates"] = 3 * images.sum().item() / 5
    expected["multiply_accumulates"] = 6 * pooled.count_nonzero().item() / 5  # the means of spikes are fractions
    assert cost(model, images) == pytest.approx(expected)


def test_the_cost_includes_layers_that_are_run_in_pieces_and_names_what_it_cannot_count():
    class Streaming(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.linear, self.neurons, self.other = torch.nn.Linear(6, 2), Neurons(2, UNIT), torch.nn.GRU(2, 2)

        def forward(self, inputs):
            first = self.neurons.run(self.linear(inputs[:, :9]))
            return self.neurons.run(self.linear(inputs[:, 9:]), first.state)

    model = Streaming()
    model.linear.bias.data.fill_(0.5)
    with pytest.warns(st.InputWarning, match="GRU"):
        found = cost(model, SPIKES.float())
    assert found["synaptic_operations"] == 2 * SPIKES.sum().item() / 5
    assert found["spikes_per_trial"] == model.neurons(model.linear(SPIKES.float())).sum().item() / 5 > 0
