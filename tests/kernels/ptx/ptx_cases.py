"""Tiny jobs that together launch each Triton kernel. Each takes a backend and a dtype, and returns tensors by name.

No size is a multiple of a tile, and the recurrent layers are up to nine warps wide.
"""

from functools import partial

import numpy as np
import torch
from torch.utils._pytree import tree_leaves

import spiketorch as st
from spiketorch import nn
from spiketorch.kernels.selection import select_engine
from spiketorch.kernels.self_test import self_test
from tests.own_neurons import Escaping, FastSigmoid, of_equations
from tests.tracing.test_operations import OPERATIONS

P = st.PerNeuron
ADAPTIVE = st.AdLIF(tau=P(2, 5), tau_w=P(10, 60), a=P(0, 2), b=P(0, 2))
NOISE = st.Noise(jitter=1.5, drop=0.2, add=0.03)
SHORT_LOGIC = st.Logic(bank_size=2, duration=30, train_duration=25, min_interval=2, target_onset=4, target_rate=0.4)


def _fit(network, task, backend, dtype, **options):
    """Return the curves, and how far each parameter has moved."""
    result = st.fit(network, task, backend=backend, device="cpu", dtype=dtype, **options)
    found = {name: torch.as_tensor(curve) for name, curve in result.curves.items()}
    for name in ("weights", "recurrent_weights", "biases", "fields", "learned_delays"):
        pairs = zip(tree_leaves(getattr(result.network, name)), tree_leaves(getattr(network, name)), strict=True)
        found |= {f"{name}[{i}]": new - old.to(new) for i, (new, old) in enumerate(pairs) if new is not None}
    assert result.backend == backend
    assert found["weights[0]"].any(), "the first layer has not learned"
    return found


def start_up(backend, dtype):
    """The test at start-up. Its reference is always torch, since numba pads the saved values."""
    engine = select_engine("torch" if backend == "numba" else backend, "cpu", dtype)
    return self_test(engine.local, engine.bptt, engine.device, dtype)


def _paper(spec, architecture, backend, dtype, **options):
    task = spec.draw(runs=2)
    found = _fit(architecture.draw(task), task, backend, dtype, epochs=2, record=[0, 1], **options)
    assert found["output_spikes"].any(), "the output is silent"
    return found


def _sequences(targets, trials=8, steps=10):
    """Real inputs in trials of several lengths, or spikes with one label for each trial."""
    rng = np.random.default_rng(0)
    x = (rng.random((trials, steps, 3)) < 0.3).astype(np.float32)
    split = {"test_fraction": 0.25, "validation_fraction": 0, "normalise": False}
    if targets == "classes":
        return st.Sequences(x=x, y=np.arange(trials) % 3 == 0, **split).draw(2)
    y = rng.integers(-1, 3, size=(trials, steps)) if targets == "labels" else rng.normal(size=(trials, steps, 2))
    return st.Sequences(x=x * rng.uniform(0.5, 2, x.shape), y=y, lengths=steps - np.arange(trials) % 3, **split).draw(2)


def _by_gradient(backend, dtype, targets="classes", noise=None, **layers):
    task = _sequences(targets)
    layers = {"readout_mode": "mean" if targets == "classes" else "steps"} | layers
    architecture = st.Architecture(readout_tau=3, bias=True, weight_limit=1000, initial_gain=(20, 1), **layers)
    return _fit(
        architecture.draw(task, ADAPTIVE),
        task,
        backend,
        dtype,
        epochs=1,
        optimizer=st.Adam(batch=4, learning_rate=0.03, clip_norm=1.5, delay_rate=5, average=0.5, penalty=0.01),
        regularizer=st.Regularizer(dropout=0.15, rate_penalty=1),
        train_noise=noise,
        test_noise=noise,
    )


def _counted_spikes(backend, dtype):
    """Several spikes share a step, and each gets its own noise."""
    spikes = st.Spikes.from_trains(np.random.default_rng(0).uniform(0, 100, (8, 3, 12)), labels=[0, 1] * 4)
    task = st.Decoding(spikes=spikes, dt=25).draw(2)
    assert task.events.repeats().any()
    network = st.Architecture(hidden=(), delays=2, delay_step=25, readout_gain=1).draw(task, st.LIF(tau=50))
    return _fit(network, task, backend, dtype, epochs=1, train_noise=st.Noise(jitter=20, drop=0.2, add=0.01))


def _outputs_and_gradients(layer, inputs, found):
    sum((each * torch.rand(each.shape, dtype=each.dtype)).sum() for each in found.values()).backward()
    found |= {f"gradient of {name}": each.grad for name, each in (("inputs", inputs), *layer.named_parameters())}
    return {name: each.detach() for name, each in found.items()}


def spiking_layer(neuron, size, recurrent, backend, dtype):
    """Return a module's outputs, traces and gradients. Without recurrence, the trial is taken in two pieces."""
    torch.manual_seed(0)
    layer = nn.SpikingLayer(3, size, delays=2, neuron=neuron, bias=True, recurrent=recurrent, backend=backend).to(dtype)
    with torch.no_grad():
        layer.weight.mul_(torch.logspace(-1.5, 1, size)[:, None])  # so that some neurons are near their threshold
    inputs = (2 * torch.rand(2, 8, 3, dtype=dtype)).requires_grad_()
    if recurrent:
        found = {"outputs": layer(inputs)}
    else:
        record = list(neuron.initial_state())[:1]
        first = layer.run(inputs[:, :3], record=record)
        second = layer.run(inputs[:, 3:], first.state, record=record)
        found = {"outputs": torch.cat([first.outputs, second.outputs], 1), **second.traces}
    assert 0.05 < found["outputs"].mean() < 0.7, "the layer fires too little or too much to show a fault"
    return _outputs_and_gradients(layer, inputs, found)


def _with_own_surrogate(v, drive):
    fired = FastSigmoid.apply(0.8 * v + drive - 1)
    return fired, (0.8 * v + drive) * (1 - fired)


def _with_operations(operations):
    """Each operation has a weight of its own, so that no two errors cancel."""

    def equations(v, drive):
        total = sum(operation(drive, v) / (1 + index / 10) for index, operation in enumerate(operations))
        return total, 0.5 * v + 0.25 * drive

    return equations


def _with_a_huge_angle(v, drive):
    """The GPU's library takes another path for such angles, with a table and with local memory."""
    return torch.sin(drive * 2**40) + torch.cos(drive * 2**20), v


def _formula(equations, backend, dtype):
    torch.manual_seed(0)
    layer = nn.Neurons(21, neuron=of_equations(equations), backend=backend).to(dtype)
    inputs = torch.randn(2, 3, 21, dtype=dtype, requires_grad=True)
    return _outputs_and_gradients(layer, inputs, {"outputs": layer(inputs)})


_NEURONS = {
    "lif": st.LIF(tau=P(5, 20), tau_synapse=P(1, 4), refractory=2),
    "cuba_lif": st.CubaLIF(tau=P(5, 20)),
    "alif": st.ALIF(tau_w=P(50, 200)),
    "resonator": st.Resonator(omega=P(3, 9)),
    "izhikevich": st.Izhikevich(),
    "conductance_lif": st.ConductanceLIF(refractory=2),
    "adex": st.AdEx(a=P(0, 8)),
    "noisy_neuron": Escaping(),
    "own_surrogate": of_equations(_with_own_surrogate),
}
_SMALL = st.Architecture(hidden=(5,), delays=3, initial_min=-0.5, initial_max=2)
_CHIP = st.Constraint(density=0.8, signs=0.7, bits=[4, None])
CASES = {
    "start_up": start_up,
    "xor": partial(_paper, st.Logic(), st.Architecture(initial_max=0.2)),  # these weights fire from the start
    "noisy_xor": partial(_paper, SHORT_LOGIC, _SMALL, train_noise=NOISE, test_noise=NOISE),
    "target_trains": partial(_paper, SHORT_LOGIC, _SMALL, hidden_rule=st.Surrogate(), optimizer=st.Adam()),
    "noisy_classes": partial(_by_gradient, hidden=(7, 5), delays=3, noise=NOISE, constraint=_CHIP),
    "counted_spikes": _counted_spikes,
    "largest_output": partial(_by_gradient, hidden=(5,), delays=2, readout_mode="max"),
    "step_labels": partial(_by_gradient, targets="labels", hidden=(36,), delays=1, first_delay=0, recurrent=2),
    "step_values": partial(_by_gradient, targets="values", hidden=(6,), delays=5, learn_delays=True, output_delays=1),
    **{f"operations_{first}": partial(_formula, _with_operations(OPERATIONS[first::3])) for first in range(3)},
    "huge_angles": partial(_formula, _with_a_huge_angle),
    **{f"recurrent_{size}": partial(spiking_layer, ADAPTIVE, size, 1) for size in (20, 100, 130, 260)},
    **{name: partial(spiking_layer, neuron, 20, 0) for name, neuron in _NEURONS.items()},
}
