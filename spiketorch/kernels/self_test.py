"""A tiny case that runs every kernel of a backend. Triton is used only if its results equal those of torch."""

import torch
from torch import Tensor

from spiketorch.kernels.arguments import Membrane, Scores, Targets, Window
from spiketorch.kernels.bptt import protocol as bptt
from spiketorch.kernels.bptt.protocol import DenseLayer, LayerGrads
from spiketorch.kernels.local import protocol as local
from spiketorch.kernels.local.protocol import Layer, Update


def self_test(
    backend: local.Backend, by_gradient: bptt.Backend, device: torch.device, dtype: torch.dtype
) -> dict[str, Tensor]:
    """Run each kernel once, and return the tensors that they wrote, by name."""
    runs, patterns, steps, pre, post, delays, classes = 2, 2, 13, 3, 5, 3, 2
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        # Multiples of 1/8, and a decay of 1/2: sums are exact, so their order cannot move a spike.
        return (torch.randint(8, shape, generator=generator, device="cpu") / 8).to(device, dtype)

    def zeros(*shape: int, dtype: torch.dtype) -> Tensor:
        return torch.zeros(shape, dtype=dtype, device=device)

    pulses, currents = Membrane(0.5, 1, -1), Membrane(0.5, 1, -1, pulse_gain=0, current_gain=1, current_decay=0.5)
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
    trains, labels = draw(runs, classes, steps, post) < 0.2, (draw(runs, patterns) < 0.5).int()
    targets = Targets(trains=trains, labels=labels, trace_decay=0.9, tolerance=1)
    distances, errors = zeros(runs, patterns, classes, dtype=torch.float64), zeros(runs, 2, 3, dtype=torch.float64)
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
    inputs, weights, slope = draw(runs, patterns, steps, pre) - 0.25, draw(runs, pre, post, delays), draw(runs) * 8
    dense = DenseLayer(inputs=inputs, weights=weights, membrane=layer.membrane, spacing=2)
    fired, voltages = by_gradient.layer_forward(dense)
    grad_spikes, grad_drive = draw(*fired.shape), draw(runs, patterns, steps + 2 * delays, post)
    grads = LayerGrads(
        voltages=voltages, slope=slope, grad_spikes=grad_spikes, grad_drive=grad_drive, needs_input_grad=True
    )
    grad_weights, grad_input = by_gradient.layer_backward(dense, grads)
    assert grad_input is not None
    return {
        "spikes": backend.load_spikes(layer.spikes, steps, post),
        "spike counts": layer.spike_counts,
        "distances": scores.distances,
        "errors": scores.errors,
        "learned weights": learned,
        "scaled weights": layer.weights,
        "change flags": update.changed,
        "spikes as numbers": fired,
        "voltages": voltages,
        "gradients": grad_weights,
        "gradients of inputs": grad_input,
    }
