"""The generated kernels against plain autograd on a neuron's own `step`, and a trial in pieces against the whole."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import spiketorch as st
from spiketorch.nn import SpikingLayer
from tests.own_neurons import Derived, Graded, Tiring, Wavy, by_autograd

P = st.PerNeuron
NEURONS = {
    "lif": st.LIF(),
    "leakless": st.LIF(tau=math.inf, reset_mode="subtract", refractory=3, threshold=P(-57, -54)),
    "current": st.LIF(tau=P(8, 20), tau_synapse=P(2, 6), reset=P(values=-62, learn=False), refractory=2),
    "delayed": st.LIF(tau=P(4, 9), reset_mode="delayed_subtract", threshold=P(-57, -54)),
    "cuba_lif": st.CubaLIF(tau=P(4, 9), tau_synapse=3, rest=P(-0.2, 0.2), reset_mode="subtract"),
    "adlif": st.AdLIF(tau=P(5, 25), tau_w=P(60, 300), a=P(0, 60), b=P(0, 20)),
    "alif": st.ALIF(tau=5, jump=P(0, 1)),
    "resonator": st.Resonator(omega=P(5, 30), damping=P(1, 4)),
    "izhikevich": st.Izhikevich(b=P(0.15, 0.25), c=P(-65, -55)),
    "conductance_lif": st.ConductanceLIF(tau=P(4, 9, groups=1), refractory=2),
    "adex": st.AdEx(capacitance=P(60, 120), a=P(0, 8), b=P(0.01, 0.1, learn=False), reset=P(-70, -60)),
    "tiring": Tiring(tau=P(5, 25)),
    "derived": Derived(angle=P(0.1, 1), start=P(0, 0.5)),
    "graded": Graded(decay=P(0.5, 0.9)),
}


def make(neuron, engine, outputs=5, trials=3, **options):
    options = {"delays": 2, "delay_step": 2, "first_delay": 0, "bias": True} | options
    layer = SpikingLayer(4, outputs, neuron=neuron, backend=engine["backend"], **options).double()
    with torch.no_grad():
        layer.weight.add_(0.3 * layer.weight.std())
        layer.bias.normal_(0, 0.05)
    inputs = (torch.rand(trials, 17, 4) < 0.4) * torch.rand(trials, 17, 4, dtype=torch.float64) * 2
    return layer.to(engine["device"]), inputs.to(engine["device"]).requires_grad_()


def with_gradients(layer, inputs, outputs, traces):
    generator = torch.Generator().manual_seed(1)
    results = [outputs, *traces.values()]
    loss = sum((x * torch.randn(x.shape, generator=generator, dtype=x.dtype).to(x.device)).sum() for x in results)
    return results, torch.autograd.grad(loss + 0 * inputs.sum(), [inputs, *layer.parameters()], materialize_grads=True)


def assert_equals_autograd(layer, inputs):
    expected = by_autograd(layer, inputs)
    result = layer.run(inputs, record=list(expected[1]))
    found = with_gradients(layer, inputs, result.outputs, result.traces)
    torch.testing.assert_close(found, with_gradients(layer, inputs, *expected), rtol=1e-8, atol=1e-9)
    return found


@pytest.mark.parametrize("name", NEURONS)
def test_spikes_and_all_gradients_equal_autograd(name, engine):
    (outputs, *_), grads = assert_equals_autograd(*make(NEURONS[name], engine, outputs=5 if name != "adlif" else 85))
    assert 0.01 < (outputs != 0).double().mean() < 0.7
    assert all(each.abs().sum() > 0 for each in grads)


@pytest.mark.parametrize("name", ["current", "derived"])
def test_a_trial_in_pieces_equals_the_trial_at_once(name, engine):
    layer, inputs = make(NEURONS[name], engine, first_delay=3)
    names, state, pieces = list(by_autograd(layer, inputs)[1]), None, []
    for part in inputs.split([1, 1, 2, 8, 5], 1):
        pieces.append(result := layer.run(part, state, names))
        state = result.state
    traces = {name: torch.cat([each.traces[name] for each in pieces], 1) for name in names}
    whole = layer.run(inputs, record=names)
    torch.testing.assert_close(
        with_gradients(layer, inputs, torch.cat([each.outputs for each in pieces], 1), traces),
        with_gradients(layer, inputs, whole.outputs, whole.traces),
    )
    torch.testing.assert_close((state.variables, state.buffer), (whole.state.variables, whole.state.buffer))
    assert state.buffer.shape == (3, 5, 5) and state.buffer.any()

    later = layer.run(inputs[:, 9:], layer.run(inputs[:, :9]).state.detach()).outputs
    assert later.equal(whole.outputs[:, 9:])
    grad = torch.autograd.grad(later.sum(), inputs)[0]
    assert grad[:, 9:].any() and not grad[:, :9].any()


@pytest.mark.parametrize(
    ("shape", "expected"),
    {
        "fast_sigmoid": 1 / 1.4**2,
        "atan": 1 / 1.16,
        "exponential": math.exp(-0.4),
        "triangle": 0.6,
        "boxcar": 1,
        "logistic": 1 / math.cosh(0.2) ** 2,
    }.items(),
)
def test_each_surrogate_has_its_stated_shape(shape, expected):
    surrogate = st.Surrogate(shape=shape, slope=2, height=3)
    layer = SpikingLayer(1, 1, delays=1, first_delay=0, neuron=Tiring(), surrogate=surrogate, backend="torch")
    torch.nn.init.ones_(layer.weight)
    inputs = torch.tensor([0.8, 1.2, 9.0]).view(3, 1, 1).requires_grad_()
    near, above, far = torch.autograd.grad(layer(inputs).sum(), inputs)[0].flatten().tolist()
    assert near == pytest.approx(3 * expected) == above and far < 0.02


def test_the_runs_of_a_batch_may_take_different_steps(engine):
    neurons = [st.LIF(), st.LIF(tau_synapse=3, refractory=2), st.AdLIF(tau=3)]
    surrogates = [st.Surrogate(), st.Surrogate(shape="atan"), st.Surrogate(slope=2)]
    batch, inputs = make(neurons, engine, runs=3, surrogate=surrogates)
    (outputs := batch(inputs)).sum().backward()
    for run, (neuron, surrogate) in enumerate(zip(neurons, surrogates, strict=True)):
        alone, _ = make(neuron, engine, surrogate=surrogate)
        alone.load_state_dict({name: each[run] for name, each in batch.state_dict().items()})
        (expected := by_autograd(alone, inputs)[0]).sum().backward()
        assert expected.any() and outputs[run].equal(expected)
        torch.testing.assert_close(batch.weight.grad[run], alone.weight.grad)


def test_the_torch_backend_runs_a_step_that_cannot_be_traced():
    assert_equals_autograd(*make(Wavy(decay=P(0.5, 0.9)), {"backend": "torch", "device": "cpu"}))


def test_a_step_with_noise_gets_the_gradient_of_the_noise_that_it_drew():
    class Noisy(Graded):
        def step(self, drive, dt, v):
            return drive * torch.from_numpy(np.random.default_rng().random(drive.shape)), {"v": v}

    layer, inputs = make(Noisy(), {"backend": "torch", "device": "cpu"})
    total = layer(inputs).sum()  # is linear in the parameters
    total.backward()
    torch.testing.assert_close(sum((each * each.grad).sum() for each in layer.parameters()), total)


@pytest.mark.parametrize(
    ("neuron", "dtype"), [(st.LIF(), torch.float32), (st.LIF(tau=7.3, tau_synapse=2.9, reset=-61.7), torch.float64)]
)
def test_the_traced_lif_fires_the_spikes_of_the_papers_kernels(neuron, dtype, engine, slow):
    """A bias of 0 takes the general path. Weights on a grid of 1/256 add up exactly, in any order."""
    task = st.Logic(duration=40, train_duration=35, target_spikes=1).draw(1 if slow else 40)
    network = st.Architecture(initial_max=0.5, hidden=(8,)).draw(task, neuron)
    plain = replace(network, weights=[(each * 256).round().to(dtype) / 256 for each in network.weights])
    traced = replace(plain, biases=[torch.zeros_like(each[:, 0, :, 0]) for each in plain.weights])
    expected = plain.simulate(task.inputs, **engine)
    assert all(each.any() for each in expected)
    assert all(map(torch.equal, traced.simulate(task.inputs, **engine), expected))
