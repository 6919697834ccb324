"""Learning by gradient in plain torch, for any device. This is the readable definition of one layer's two passes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.arguments import Delays
from spiketorch.kernels.bptt import layerwise
from spiketorch.kernels.bptt.protocol import DenseLayer, InputGrads, LayerResult, OutputGrads
from spiketorch.kernels.equations import by_delay, delayed_drive, recurrent_drive
from spiketorch.kernels.spike_trains import score_trains
from spiketorch.tracing.eager import EagerStep
from spiketorch.tracing.graph import TORCH_OPERATIONS
from spiketorch.tracing.program import Evaluator, Program

_Results = tuple[Tensor, Tensor, Tensor | None]


def layer_forward(layer: DenseLayer) -> LayerResult:
    steps = layer.inputs.shape[2]
    program = layer.neurons.program
    pending = None if layer.pending is None else layer.pending.permute(0, 3, 1, 2)
    if layer.weights is None:
        drive = layer.inputs.expand(len(layer.per_neuron), -1, -1, -1)
    else:
        drive = delayed_drive(layer.inputs, layer.weights, layer.delays, pending).permute(0, 2, 3, 1)
    if isinstance(program, EagerStep):
        saved = torch.stack([now := drive[:, :, :steps], torch.full_like(now, int(torch.randint(2**24, ())))], 2)
        outputs, traces = _eager_scan(program, layer, saved, layer.per_neuron, layer.state)
    else:
        outputs, saved, traces = _scan(program, layer, drive[:, :, :steps])
    state = traces[:, :, :, -1].contiguous() if layer.needs_state else None
    pending = drive[:, :, steps:].contiguous() if layer.needs_state else None
    return LayerResult(outputs, saved, state, pending, traces if layer.needs_traces else None)


def layer_backward(layer: DenseLayer, grads: OutputGrads) -> InputGrads:
    runs, trials, _, steps, _ = grads.saved.shape
    program = layer.neurons.program
    longest = layer.delays.longest
    grad_drive = grads.drive
    grad_per_neuron = torch.zeros_like(layer.per_neuron)
    grad_state = None
    if grads.outputs is not None:
        backward: Any = _eager_backward if isinstance(program, EagerStep) else _scan_backward
        own, grad_per_neuron, grad_state = backward(program, layer, grads)
        own = pad(own, (0, 0, 0, longest))
        grad_drive = own if grad_drive is None else own + grad_drive
    assert grad_drive is not None
    if layer.weights is None:
        return InputGrads(None, grad_per_neuron, grad_drive if grads.needs_input_grad else None, grad_state)
    delayed = _by_arrival(grad_drive, steps, layer.delays)
    grad_input = None
    grad_recurrent = None
    grad_weights = (layer.inputs.flatten(1, 2).mT @ delayed).view(layer.weights.shape)
    if grads.needs_input_grad:
        grad_input = (delayed @ layer.weights.flatten(2).mT).view(runs, trials, steps, -1)
    if layer.recurrent is not None and grads.spikes is not None:
        within = _by_arrival(pad(grad_drive[:, :, :steps], (0, 0, 0, longest)), steps, layer.delays.of_recurrent)
        grad_recurrent = (grads.spikes.flatten(1, 2).mT @ within).view(layer.recurrent.shape)
    grad_pending = None if layer.pending is None else grad_drive[:, :, :longest]
    return InputGrads(grad_weights, grad_per_neuron, grad_input, grad_state, grad_pending, grad_recurrent)


def _by_arrival(grad_drive: Tensor, steps: int, delays: Delays) -> Tensor:
    """Return `[runs, (trial, t), (post, k)]`: the gradient of the drive where a spike of step t arrives by delay k."""
    return by_delay(grad_drive.mT, steps, delays).permute(0, 1, 4, 2, 3).flatten(1, 2).flatten(2)


def _evaluator(program: Program, layer: DenseLayer) -> Evaluator[Tensor]:
    """Its values are `[runs, trials, post]`, or can be broadcast to that."""
    rows = *layer.per_neuron[:, :, None].unbind(1), *layer.neurons.scalars[..., None, None].unbind(1)
    functions = TORCH_OPERATIONS | {
        "constant": lambda value: layer.inputs.new_full((), value),
        "coefficient": rows.__getitem__,
        "real": lambda flags: flags.to(layer.inputs.dtype),
    }
    return Evaluator(program, lambda name, *values: functions[name](*values))


def _scan(program: Program, layer: DenseLayer, drive: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Take all steps. Returns the outputs, the values for the backward pass, and the traces if any are needed."""
    step = _evaluator(program, layer)
    runs, trials, steps, post = drive.shape
    slots = len(program.saved)
    state = step.initial if layer.state is None else layer.state.unbind(2)
    keeps = layer.needs_state | layer.needs_traces
    columns = drive.new_empty(1 + slots + len(state) * keeps, steps, runs, trials, post)
    for t, (now, row) in enumerate(zip(drive.movedim(2, 0).contiguous(), columns.unbind(1), strict=True)):
        if layer.recurrent is not None:
            now = now + recurrent_drive(columns[0], t, layer.recurrent, layer.delays.spacing)
        output, state, saved = step.forward(now, state)
        for target, value in zip(row, (output, *saved, *state), strict=False):
            target.copy_(value)
    outputs, values, traces = columns.permute(2, 3, 0, 1, 4).tensor_split([1, 1 + slots], 2)
    return outputs[:, :, 0].contiguous(), values.contiguous(), traces.contiguous()


def _scan_backward(program: Program, layer: DenseLayer, grads: OutputGrads) -> _Results:
    """Backpropagate through time. Returns the gradients of the drive, the coefficients and any given state."""
    assert grads.outputs is not None
    step = _evaluator(program, layer)
    zero = torch.zeros_like(grads.outputs[:, :, 0])
    grad_state = [zero] * len(program.states) if grads.state is None else list(grads.state.unbind(2))
    sums = [zero] * len(program.sums)
    grad_drive = torch.empty_like(grads.outputs)
    steps = grad_drive.shape[2]
    recurrent = () if layer.recurrent is None else layer.recurrent.unbind(3)
    for t in reversed(range(steps)):
        if grads.traces is not None:
            grad_state = [each + grads.traces[:, :, i, t] for i, each in enumerate(grad_state)]
        saved = grads.saved[:, :, :, t].unbind(2)
        grad_output = grads.outputs[:, :, t]
        for arrival, weights in zip(range(t + 1, steps, layer.delays.spacing), recurrent, strict=False):
            grad_output = grad_output + grad_drive[:, :, arrival] @ weights.mT
        grad_drive[:, :, t], grad_state, sums = step.backward(saved, grad_output, grad_state, sums)
    grad_rows = torch.zeros_like(layer.per_neuron)
    grad_initial = [zero] * len(grad_state)
    learned = step.finish(sums, grad_state if layer.state is None else grad_initial)
    for row, grad in zip(program.graph.learned, learned, strict=True):
        grad_rows[:, row] = grad.expand_as(zero).sum(1)
    given = None if layer.state is None else torch.stack(torch.broadcast_tensors(zero, *grad_state), 2)[:, :, 1:]
    return grad_drive, grad_rows, given


def _eager_scan(step: EagerStep, layer: DenseLayer, saved: Tensor, rows: Tensor, state: Tensor | None) -> Any:
    """`saved` holds the drive and a seed, with which a step that draws random numbers repeats them."""

    def feedback(run: int, outputs: Sequence[Tensor]) -> Tensor | float:
        weights = layer.recurrent
        spacing = layer.delays.spacing
        return 0.0 if weights is None else recurrent_drive(outputs, len(outputs), weights[run].detach(), spacing)

    with torch.random.fork_rng([saved.device] * saved.is_cuda):
        torch.manual_seed(int(saved[0, 0, 1, 0, 0].detach()))
        return step.scan(saved[:, :, 0], rows, layer.neurons.scalars, state, feedback)


@torch.enable_grad()
def _eager_backward(step: EagerStep, layer: DenseLayer, grads: OutputGrads) -> _Results:
    saved, rows = (each.detach().requires_grad_() for each in (grads.saved, layer.per_neuron))
    state = None if layer.state is None else layer.state.detach().requires_grad_()
    outputs, traces = _eager_scan(step, layer, saved, rows, state)
    pairs = (outputs, grads.outputs), (traces[:, :, :, -1], grads.state), (traces, grads.traces)
    total = sum(((value * grad).sum() for value, grad in pairs if grad is not None), rows.sum() * 0)
    found = torch.autograd.grad(
        total, [each for each in (saved, rows, state) if each is not None], materialize_grads=True
    )
    return found[0][:, :, 0], found[1], None if state is None else found[2]


forward_backward = layerwise.Layerwise(layer_forward, layer_backward, score_trains).forward_backward
layout = layerwise.layout
optimizer_step = layerwise.optimizer_step
