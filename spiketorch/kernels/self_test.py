"""A tiny case that runs every kernel of a backend. Triton is used only if its results equal those of torch."""

from dataclasses import replace

import torch
from torch import Tensor

from spiketorch.kernels.arguments import Delays, Membrane, Scores, Targets, Window
from spiketorch.kernels.bptt import protocol as bptt
from spiketorch.kernels.bptt.protocol import DenseLayer, NeuronStep, OutputGrads
from spiketorch.kernels.local import protocol as local
from spiketorch.kernels.local.protocol import Layer, Update
from spiketorch.tracing.layer_graph import Variant, layer_graph
from spiketorch.tracing.neuron import Neuron, spike
from spiketorch.tracing.program import Program, program_of
from spiketorch.tracing.tracer import trace


class _Integrator(Neuron):
    """It has no leak, so its sums are exact."""

    def initial_state(self) -> dict[str, float]:
        return {"v": 0.0}

    def step(self, drive: Tensor, dt: float, v: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        return (fired := spike(v + drive - 1)), {"v": (v + drive) * (1 - fired.detach())}


def _program() -> Program:
    traced = trace(_Integrator(), dt=1.0, neurons=1, fields={})
    variant = Variant(traced.graph, traced.input_names, traced.state_names, "fast_sigmoid")
    return program_of(layer_graph([variant], has_bias=True)[0].text)


def self_test(
    backend: local.Backend, by_gradient: bptt.Backend, device: torch.device, dtype: torch.dtype
) -> dict[str, Tensor]:
    """Run each kernel once, and return the tensors that they wrote, by name."""
    runs = 2
    patterns = 2
    steps = 13
    pre = 3
    post = 5
    delays = 3
    classes = 2
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        # Multiples of 1/8, and a decay of 1/2: sums are exact, so their order cannot move a spike.
        return (torch.randint(8, shape, generator=generator, device="cpu") / 8).to(device, dtype)

    def zeros(*shape: int, dtype: torch.dtype) -> Tensor:
        return torch.zeros(shape, dtype=dtype, device=device)

    pulses = Membrane(0.5, 1, -1)
    currents = Membrane(0.5, 1, -1, pulse_gain=0, current_gain=1, current_decay=0.5)
    layer = Layer(
        inputs=backend.store_spikes(draw(runs, patterns, steps, pre) < 0.3),
        weights=backend.store_weights(draw(runs, pre, post, delays) - 0.125),
        spikes=backend.store_spikes(zeros(runs, patterns, steps, post, dtype=torch.bool)),
        spike_counts=zeros(runs, patterns, post, dtype=torch.int32),
        membrane=torch.tensor([pulses, currents], dtype=dtype, device=device),
        changed=~zeros(1, runs, dtype=torch.bool),
        steps=steps,
        spacing=1,
    )
    trains = draw(runs, classes, steps, post) < 0.2
    labels = (draw(runs, patterns) < 0.5).int()
    targets = Targets(trains=trains, labels=labels, trace_decay=0.9, tolerance=1)
    distances = zeros(runs, patterns, classes, dtype=torch.float64)
    errors = zeros(runs, 2, 3, dtype=torch.float64)
    scores = Scores(held_out=draw(runs, patterns) < 0.5, distances=distances, errors=errors)
    window = Window(table=draw(runs, 7), first_lag=-3, offset=draw(runs), gain=(draw(runs) + 1) / 64)
    update = Update(
        presentations=(draw(runs, patterns) * 3).int() + 1, limit=0.7, changed=zeros(runs, dtype=torch.bool)
    )
    backend.forward(layer)()
    backend.score(layer, targets, scores)()
    backend.learn(layer, targets, window, update)()
    learned = layer.weights.clone()
    backend.scale(layer, torch.tensor([[2, 3, 0.25]] * runs, dtype=torch.float64, device=device), update)()
    dense = DenseLayer(
        inputs=draw(runs, patterns, steps, pre) - 0.25,
        weights=draw(runs, pre, post, delays),
        per_neuron=draw(runs, 1, post),
        neurons=NeuronStep(program := _program(), draw(runs, program.sizes["scalars"])),
        delays=Delays(delays, first=2, spacing=2),
    )
    fired, saved, *_ = by_gradient.layer_forward(dense)
    grad_outputs = draw(*fired.shape)
    grad_drive = draw(runs, patterns, steps + 2 * delays, post)
    grads = OutputGrads(saved=saved, outputs=grad_outputs, drive=grad_drive, needs_input_grad=True)
    grad_weights, grad_bias, grad_input, *_ = by_gradient.layer_backward(dense, grads)
    looped = replace(dense, recurrent=draw(runs, post, post, 2) - 0.5, delays=dense.delays._replace(recurrent=2))
    spikes, looped_saved, *_ = by_gradient.layer_forward(looped)
    grad_recurrent = by_gradient.layer_backward(looped, replace(grads, saved=looped_saved, spikes=spikes)).recurrent
    assert grad_weights is not None and grad_input is not None and grad_recurrent is not None
    return {
        "spikes": backend.load_spikes(layer.spikes, steps, post),
        "spike counts": layer.spike_counts,
        "distances": scores.distances,
        "errors": scores.errors,
        "learned weights": learned,
        "scaled weights": layer.weights,
        "change flags": update.changed,
        "spikes as numbers": fired,
        "saved values": saved,
        "gradients": grad_weights,
        "gradients of biases": grad_bias,
        "gradients of inputs": grad_input,
        "recurrent spikes": spikes,
        "gradients of recurrent weights": grad_recurrent,
    }
