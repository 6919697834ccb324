"""Tiny cases that run every kernel of a backend. Triton is used only if its results equal those of torch.

All numbers are multiples of 1/8, and each decay is 1/2 or 1. So the sums are exact, and their order moves no spike.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.arguments import Delays, Membrane, Scores, Targets, Window
from spiketorch.kernels.bptt import protocol as bptt
from spiketorch.kernels.events import Events
from spiketorch.kernels.input_noise import InputNoise, Streams
from spiketorch.kernels.local import protocol as local
from spiketorch.tracing.layer_graph import Variant, layer_graph
from spiketorch.tracing.neuron import Neuron, spike
from spiketorch.tracing.program import program_of
from spiketorch.tracing.tracer import trace

_RUNS = 2
_PATTERNS = 2
_STEPS = 13
_PRE = 3
_POST = 5
_DELAYS = 3
_CLASSES = 2


class _Integrator(Neuron):
    def initial_state(self) -> dict[str, float]:
        return {"v": 0.0}

    def step(self, drive: Tensor, dt: float, v: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        return (fired := spike(v + drive - 1)), {"v": (v + drive) * (1 - fired.detach())}


class _Samples:
    """Makes the tensors of the cases, on their device."""

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self._like = torch.zeros((), dtype=dtype, device=device)
        self._generator = torch.Generator().manual_seed(0)

    def draw(self, *shape: int) -> Tensor:
        return (torch.randint(8, shape, generator=self._generator, device="cpu") / 8).to(self._like)

    def zeros(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        return self._like.new_zeros(shape, dtype=dtype)

    def for_each_run(self, values: Any, dtype: torch.dtype | None = None) -> Tensor:
        return self._like.new_tensor([values] * _RUNS, dtype=dtype)

    def neurons(self) -> bptt.NeuronStep:
        traced = trace(_Integrator(), dt=1.0, neurons=1, fields={})
        variant = Variant(traced.graph, traced.input_names, traced.state_names, "fast_sigmoid")
        program = program_of(layer_graph([variant], has_bias=True)[0].text)
        return bptt.NeuronStep(program, self.draw(_RUNS, program.sizes["scalars"]))

    def targets(self) -> Targets:
        trains = self.draw(_RUNS, _CLASSES, _STEPS, _POST) < 0.2
        return Targets(trains=trains, labels=(self.draw(_RUNS, _PATTERNS) < 0.5).int(), trace_decay=0.9, tolerance=1)


def self_test(
    backend: local.Backend, by_gradient: bptt.Backend, device: torch.device, dtype: torch.dtype
) -> dict[str, Tensor]:
    """Run each kernel, and return the tensors that they wrote, by name."""
    samples = _Samples(device, dtype)
    return _paper(backend, samples) | _layer(by_gradient, samples) | _network(by_gradient, samples)


def _paper(backend: local.Backend, samples: _Samples) -> dict[str, Tensor]:
    draw = samples.draw
    zeros = samples.zeros
    pulses = Membrane(0.5, 1, -1)
    currents = Membrane(0.5, 1, -1, pulse_gain=0, current_gain=1, current_decay=0.5)
    layer = local.Layer(
        inputs=backend.store_spikes(draw(_RUNS, _PATTERNS, _STEPS, _PRE) < 0.3),
        weights=backend.store_weights(draw(_RUNS, _PRE, _POST, _DELAYS) - 0.125),
        spikes=backend.store_spikes(zeros(_RUNS, _PATTERNS, _STEPS, _POST, dtype=torch.bool)),
        spike_counts=zeros(_RUNS, _PATTERNS, _POST, dtype=torch.int32),
        membrane=zeros().new_tensor([pulses, currents]),
        changed=~zeros(1, _RUNS, dtype=torch.bool),
        steps=_STEPS,
        spacing=1,
    )
    targets = samples.targets()
    scores = Scores(
        held_out=draw(_RUNS, _PATTERNS) < 0.5,
        distances=zeros(_RUNS, _PATTERNS, _CLASSES, dtype=torch.float64),
        errors=zeros(_RUNS, 2, 3, dtype=torch.float64),
    )
    window = Window(table=draw(_RUNS, 7), first_lag=-3, offset=draw(_RUNS), gain=(draw(_RUNS) + 1) / 64)
    presentations = (draw(_RUNS, _PATTERNS) * 3).int() + 1
    class_weights = draw(_RUNS, _CLASSES).double() + 1
    update = local.Update(
        presentations=presentations, class_weights=class_weights, limit=0.7, changed=zeros(_RUNS, dtype=torch.bool)
    )
    backend.forward(layer)()
    backend.score(layer, targets, scores)()
    backend.learn(layer, targets, window, update)()
    learned = layer.weights.clone()
    backend.scale(layer, samples.for_each_run([2, 3, 0.25], torch.float64), update)()
    return {
        "spikes": backend.load_spikes(layer.spikes, _STEPS, _POST),
        "spike counts": layer.spike_counts,
        "distances": scores.distances,
        "errors": scores.errors,
        "learned weights": learned,
        "scaled weights": layer.weights,
        "change flags": update.changed,
    }


def _layer(backend: bptt.Backend, samples: _Samples) -> dict[str, Tensor]:
    draw = samples.draw
    layer = bptt.DenseLayer(
        inputs=draw(_RUNS, _PATTERNS, _STEPS, _PRE) - 0.25,
        weights=draw(_RUNS, _PRE, _POST, _DELAYS),
        per_neuron=draw(_RUNS, 1, _POST),
        recurrent=draw(_RUNS, _POST, _POST, 2) - 0.5,
        neurons=samples.neurons(),
        delays=Delays(_DELAYS, first=2, spacing=2, recurrent=2),
    )
    result = backend.layer_forward(layer)
    given = bptt.OutputGrads(
        saved=result.saved,
        spikes=result.outputs,
        outputs=draw(*result.outputs.shape),
        drive=draw(_RUNS, _PATTERNS, _STEPS + layer.delays.longest, _POST),
        needs_input_grad=True,
    )
    grads = backend.layer_backward(layer, given)._asdict()
    found = {f"gradients of {name}": each for name, each in grads.items() if each is not None}
    return {"recurrent spikes": result.outputs, "saved values": result.saved} | found


def _network(backend: bptt.Backend, samples: _Samples) -> dict[str, Tensor]:
    """Take noisy trials through two layers with each loss, and then update and round the parameters."""
    draw = samples.draw
    delays = Delays(_DELAYS, first=1, spacing=1)
    shapes = [bptt.LayerShape(_PRE, _POST, delays, rows=1), bptt.LayerShape(_POST, _CLASSES, delays, rows=1)]
    layout = backend.layout(shapes, False)
    stack = bptt.LayerStack(
        parameters=draw(_RUNS, layout.size) - 0.25,
        layout=layout,
        neurons=(samples.neurons(), samples.neurons()),
        steps=_STEPS,
        curve=None,
        readout_mode="mean",
    )
    slots = _slots(samples, layout.size)
    assert slots.backward is not None
    labels = (draw(_PATTERNS, _STEPS) * 3).int() - 1
    by_loss = {
        "classes": None,
        "labels": bptt.StepTargets(rows=slots.patterns, labels=labels, values=None),
        "values": bptt.StepTargets(rows=slots.patterns, labels=None, values=draw(_PATTERNS, _STEPS, _CLASSES)),
    }
    found = {}
    for name, targets in by_loss.items():
        own_stack = replace(stack, readout_mode="steps") if targets else stack
        backend.forward_backward(own_stack, replace(slots, step_targets=targets))(0, _PATTERNS)
        found[f"gradients of the loss on {name}"] = slots.backward.grad.clone()
    assert slots.distances is not None
    found |= {"losses": slots.errors, "hidden spike counts": slots.spike_counts, "log softmaxes": slots.distances}
    backend.optimizer_step(stack, _adam(samples, slots.backward))(0)
    grid = bptt.Grid(0, layout.layers[0].recurrent, torch.tensor([7, 0], dtype=torch.int32, device="cpu"))
    rounding = bptt.Rounding(source=draw(_RUNS, layout.size), target=draw(_RUNS, layout.size), grids=(grid,))
    backend.round_weights(rounding)()
    return found | {"updated parameters": stack.parameters, "rounded weights": rounding.target}


def _slots(samples: _Samples, size: int) -> bptt.TrialSlots:
    zeros = samples.zeros
    keys = (samples.draw(1, len(Streams._fields), _RUNS) * 2**40).long()
    regularization = bptt.Regularization(
        settings=samples.for_each_run(bptt.RegularizerSettings(0.5, 1, 0.125), torch.float64),
        keys=samples.for_each_run(1, torch.int64),
    )
    return bptt.TrialSlots(
        inputs=Events.from_values(np.arange(_PATTERNS * _STEPS * _PRE).reshape(_PATTERNS, _STEPS, _PRE) % 4 == 0),
        input_noise=InputNoise(jitter=1, drop=0.2, add=0.1, dt=1, group_size=_PATTERNS, keys=keys),
        patterns=samples.for_each_run([1, 0], torch.int32),
        lengths=samples.for_each_run([_STEPS, _STEPS - 2], torch.int64),
        targets=samples.targets(),
        class_weights=samples.draw(_RUNS, _CLASSES).double() + 1,
        step_targets=None,
        errors=zeros(_RUNS, 1, 3, dtype=torch.float64),
        spike_counts=zeros(_RUNS, 1, _POST + _CLASSES, dtype=torch.int64),
        needs_counts=True,
        distances=zeros(_RUNS, _PATTERNS, _CLASSES, dtype=torch.float64),
        backward=bptt.Backward(window=None, first_trained=0, grad=zeros(_RUNS, size), regularization=regularization),
    )


def _adam(samples: _Samples, backward: bptt.Backward) -> bptt.OptimizerStep:
    size = backward.grad.shape[1]
    numbers = bptt.Hyperparameters(mean=0.5, decay=0.125, rate=0.25, beta2=0.75, correction=2, max_norm=1, keep=0.5)
    return bptt.OptimizerStep(
        backward=backward,
        scale=samples.draw(1, size) + 0.5,
        moments=samples.draw(2, _RUNS, size) + 0.125,
        hyperparameters=samples.for_each_run(numbers)[None],
        exploded=samples.zeros(_RUNS, dtype=torch.float64),
        low=-samples.draw(1, size),
        high=samples.draw(_RUNS, size),
        penalised=samples.draw(1, size).round(),
        average=samples.draw(_RUNS, size),
    )
