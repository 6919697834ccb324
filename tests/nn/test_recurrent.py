"""Recurrent layers, learned delays and the readout's modes, against plain autograd."""

from dataclasses import dataclass

import pytest
import torch
from hypothesis import given, settings, strategies as some

import spiketorch as st
from spiketorch.nn import Readout, SpikingLayer, clip_grad_norm_, from_network, to_network
from tests import sequence_autograd as plain


def gradients(outputs, tensors):
    total = (outputs * torch.arange(outputs.numel()).view_as(outputs).sin()).sum()
    return torch.autograd.grad(total, tensors, materialize_grads=True)


def check(engine, *, neuron, pre, post, steps, delays, first, spacing, recurrent, learn_delays, pieces):
    layer = SpikingLayer(
        pre, post, neuron=plain.NEURONS[neuron], delays=delays + learn_delays, first_delay=first, delay_step=spacing,
        recurrent=recurrent, learn_delays=learn_delays, bias=True, runs=2, backend=engine["backend"],
    ).double()  # fmt: skip
    with torch.no_grad():
        layer.recurrent_weight.mul_(5)
        if learn_delays:
            layer.delay_fraction.uniform_()
    inputs = (torch.rand(2, steps, pre) * (torch.rand(2, steps, pre) < 0.5)).double().requires_grad_()
    expected = []
    for run in range(2):
        weights = layer.weight[run]
        if learn_delays:
            weights = plain.bank(weights[..., 0], layer.delay_fraction[run] * delays, delays + 1)
        fields = {name: each[run] for name, each in layer.fields.items()}
        drive = plain.drive(inputs, weights, first, spacing) + layer.bias[run]
        expected.append(plain.scan(layer.neuron, fields, drive, layer.recurrent_weight[run], spacing))
    tensors = [inputs, *layer.parameters()]
    expected = torch.stack(expected)
    expected_grads = gradients(expected, tensors)

    layer.to(engine["device"])
    outputs, state = [], None
    for part in inputs.to(engine["device"]).tensor_split(min(pieces, steps), 1):
        result = layer.run(part, state)
        outputs, state = [*outputs, result.outputs], result.state
    found = torch.cat(outputs, 2).cpu()
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-12)
    torch.testing.assert_close(gradients(found, tensors), expected_grads, rtol=1e-8, atol=1e-9, check_device=False)
    return (expected != 0).double().mean()


def test_generated_recurrent_layers_agree_with_autograd(engine, slow):
    @settings(max_examples=5 if slow else 25)
    @given(
        some.fixed_dictionaries(
            {
                "neuron": some.sampled_from(list(plain.NEURONS)),
                "pre": some.sampled_from([3, 1, 18]),
                "post": some.sampled_from([5, 1, 19]),
                "steps": some.sampled_from([11, 1, 4]),
                "delays": some.sampled_from([2, 1, 5]),
                "first": some.integers(0, 2),
                "spacing": some.integers(1, 3),
                "recurrent": some.sampled_from([1, 2, 4]),
                "learn_delays": some.booleans(),
                "pieces": some.sampled_from([1, 3]),
            }
        )
    )
    def agrees(case):
        check(engine, **case)

    agrees()


@pytest.mark.parametrize(("neuron", "post"), [("adlif", 37), ("adlif", 128), ("graded", 69)])
def test_wide_recurrent_layers_agree_with_autograd(engine, neuron, post):
    case = {"pre": 6, "steps": 9, "delays": 2, "first": 0, "spacing": 2, "recurrent": 2, "learn_delays": False}
    assert check(engine, neuron=neuron, post=post, pieces=2, **case) > 0.02


def test_a_neuron_that_cannot_be_traced_is_recurrent_on_torch(monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Sine(plain.Graded):
        def step(self, drive, dt, v):
            return super().step(drive.sin(), dt, v)

    monkeypatch.setitem(plain.NEURONS, "sine", Sine())
    case = {"pre": 3, "post": 4, "steps": 9, "delays": 2, "first": 1, "spacing": 2, "recurrent": 2, "pieces": 2}
    assert check({"backend": "torch", "device": "cpu"}, neuron="sine", learn_delays=False, **case) > 0.02


@pytest.mark.parametrize("mode", ["mean", "max", "steps"])
def test_padding_changes_no_readout(engine, mode):
    neuron = st.LIF(tau=4, tau_synapse=2)
    readout = Readout(4, 3, delays=2, neuron=neuron, mode=mode, bias=True, backend=engine["backend"]).double()
    readout.bias.data.normal_()
    inputs, lengths = torch.rand(3, 12, 4).double(), [12, 5, 8]
    each_step = plain.readout(neuron, 10, plain.drive(inputs, readout.weight, 1, 1) + readout.bias)
    found = readout.to(engine["device"])(inputs.to(engine["device"]), lengths).cpu()
    for trial, length in enumerate(lengths):
        own = each_step[trial, :length]
        expected = {"mean": own.mean(0), "max": own.amax(0), "steps": torch.cat([own, 0 * each_step[0, length:]])}
        torch.testing.assert_close(found[trial], expected[mode])


def test_a_network_and_its_modules_give_the_same_answers_in_one_call_and_step_by_step():
    model = torch.nn.Sequential(
        SpikingLayer(3, 9, delays=4, recurrent=2, learn_delays=True, neuron=plain.NEURONS["adlif"], runs=2),
        torch.nn.Dropout(0.5),
        Readout(9, 2, delays=3, mode="steps", learn_delays=True, runs=2),
    ).double()
    model[0].delay_fraction.data.uniform_()
    inputs = torch.randn(1, 2, 20, 3).double()
    network, expected = to_network(model), model.eval()(inputs).detach()
    assert expected.std() > 0.01 and (network.weights[0] != 0).sum(3).eq(1).all()
    torch.testing.assert_close(network.simulate(inputs)[-1], expected)
    torch.testing.assert_close(from_network(network)(inputs), expected)
    state = None
    for t in range(20):
        layers, state = network.step(inputs[:, :, t], state)
        torch.testing.assert_close(layers[-1], expected[:, :, t])


def test_clipping_leaves_a_run_with_a_small_gradient_alone():
    layer = SpikingLayer(2, 3, recurrent=True, runs=2)
    for each in layer.parameters():
        each.grad = torch.stack([torch.full_like(each[0], 0.01), torch.full_like(each[0], 5)])
    assert clip_grad_norm_(layer, 1).tolist() == pytest.approx([0.01 * 69**0.5, 5 * 69**0.5])
    assert layer.weight.grad[:, 0, 0, 0].tolist() == pytest.approx([0.01, 69**-0.5])


def test_a_recurrent_layer_compiles():
    layer, inputs = SpikingLayer(3, 4, delays=2, recurrent=3), torch.rand(2, 9, 3)
    found, expected = (
        gradients(each(inputs), [*layer.parameters()])
        for each in (torch.compile(layer, backend="aot_eager", fullgraph=True), layer)
    )
    torch.testing.assert_close(found, expected)
