"""Learning by gradient in plain torch, for any device. This is the readable definition of one layer's two passes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.arguments import ALL, Delays
from spiketorch.kernels.bptt import layerwise, optimizer
from spiketorch.kernels.bptt.hidden_outputs import pass_on
from spiketorch.kernels.bptt.losses import cross_entropy, step_loss
from spiketorch.kernels.bptt.protocol import DenseLayer, InputGrads, LayerResult, LayerTensors, OutputGrads
from spiketorch.kernels.dense_inputs import dense_inputs
from spiketorch.kernels.equations import by_delay, delayed_drive, recurrent_drive
from spiketorch.kernels.noise import uniform_noise
from spiketorch.kernels.spike_trains import score_trains
from spiketorch.tracing.eager import EagerStep, seeded_torch
from spiketorch.tracing.program import Evaluator, Program, on_tensors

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
        outputs, saved, traces = _eager_scan(program, layer, drive[:, :, :steps])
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


def _add_layer_grads(layer: DenseLayer, grads: OutputGrads, totals: LayerTensors) -> InputGrads:
    result = layer_backward(layer, grads)
    for name, total in totals._asdict().items():
        if (grad := getattr(result, name)) is not None:
            total.add_(grad)
    return result


def _by_arrival(grad_drive: Tensor, steps: int, delays: Delays) -> Tensor:
    """Return `[runs, (trial, t), (post, k)]`: the gradient of the drive where a spike of step t arrives by delay k."""
    return by_delay(grad_drive.mT, steps, delays).permute(0, 1, 4, 2, 3).flatten(1, 2).flatten(2)


def _evaluator(program: Program, layer: DenseLayer) -> Evaluator[Tensor]:
    """Its values are `[runs, trials, post]`, or can be broadcast to that."""
    rows = *layer.per_neuron[:, :, None].unbind(1), *layer.neurons.scalars[..., None, None].unbind(1)
    return Evaluator(program, on_tensors(rows, layer.inputs))


def _noise(layer: DenseLayer, runs: int | slice) -> Callable[[int, int], Tensor]:
    """Return a function from a step and a place in it to the uniform numbers of some runs."""

    def draw(step: int, place: int) -> Tensor:
        assert layer.noise_keys is not None
        return uniform_noise(layer.noise_keys[runs], layer.shape.post, layer.inputs.dtype, step, place)

    return draw


def _scan(program: Program, layer: DenseLayer, drive: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Take all steps. Returns the outputs, the values for the backward pass, and the traces if any are needed."""
    step = _evaluator(program, layer)
    runs, trials, steps, post = drive.shape
    slots = len(program.saved)
    draw = _noise(layer, ALL)
    state = step.initial if layer.state is None else layer.state.unbind(2)
    keeps = layer.needs_state | layer.needs_traces
    columns = drive.new_empty(1 + slots + len(state) * keeps, steps, runs, trials, post)
    for t, (now, row) in enumerate(zip(drive.movedim(2, 0).contiguous(), columns.unbind(1), strict=True)):
        if layer.recurrent is not None:
            now = now + recurrent_drive(columns[0], t, layer.recurrent, layer.delays.spacing)
        output, state, saved = step.forward([now], state, functools.partial(draw, t))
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
        grad_inputs, grad_state, sums = step.backward(saved, grad_output, grad_state, sums)
        grad_drive[:, :, t] = grad_inputs[0]
    grad_rows = torch.zeros_like(layer.per_neuron)
    grad_initial = [zero] * len(grad_state)
    learned = step.finish(sums, grad_state if layer.state is None else grad_initial)
    for row, grad in zip(program.graph.learned, learned, strict=True):
        grad_rows[:, row] = grad.expand_as(zero).sum(1)
    given = None if layer.state is None else torch.stack(torch.broadcast_tensors(zero, *grad_state), 2)[:, :, 1:]
    return grad_drive, grad_rows, given


class _Recorded(NamedTuple):
    """One run of an `EagerStep`. On a tape, autograd leads from its last two tensors back to the others."""

    drive: Tensor
    rows: Tensor
    state: Tensor | None
    outputs: Tensor
    traces: Tensor


def _eager_run(step: EagerStep, layer: DenseLayer, drive: Tensor, run: int) -> _Recorded:
    """A step may call torch's generator itself. So that starts from the key of the run's first trial."""
    assert layer.noise_keys is not None
    first_word, second_word = layer.noise_keys[run, 0].tolist()

    def own(tensor: Tensor) -> Tensor:
        return tensor[run].detach().clone().requires_grad_(step.tape is not None)

    def feedback(outputs: Sequence[Tensor]) -> Tensor | float:
        if layer.recurrent is None:
            return 0.0
        return recurrent_drive(outputs, len(outputs), layer.recurrent[run].detach(), layer.delays.spacing)

    drive = own(drive)
    rows = own(layer.per_neuron)
    state = None if layer.state is None else own(layer.state)
    variant = int(layer.neurons.scalars[run, 0])
    with seeded_torch(second_word << 32 | first_word, drive.device), torch.set_grad_enabled(step.tape is not None):
        outputs, traces = step.scan(drive, rows, variant, state=state, feedback=feedback, draw=_noise(layer, run))
    return _Recorded(drive=drive, rows=rows, state=state, outputs=outputs, traces=traces)


def _eager_scan(step: EagerStep, layer: DenseLayer, drive: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Do the work of `_scan`. The user's code runs only once, since it may not give the same results again."""
    recorded = [_eager_run(step, layer, drive, run) for run in range(len(drive))]
    if step.tape is not None:
        step.tape[:] = recorded
    runs, trials, steps, post = drive.shape
    outputs = torch.stack([each.outputs.detach() for each in recorded])
    traces = torch.stack([each.traces.detach() for each in recorded])
    return outputs, drive.new_empty(runs, trials, 0, steps, post), traces


@torch.enable_grad()
def _eager_backward(step: EagerStep, layer: DenseLayer, grads: OutputGrads) -> _Results:
    assert step.tape, "the forward pass must have had the step of `for_backward`"
    by_run = []
    for run, own in enumerate(step.tape):
        pairs = (own.outputs, grads.outputs), (own.traces[:, :, -1], grads.state), (own.traces, grads.traces)
        total = sum(((value * grad[run]).sum() for value, grad in pairs if grad is not None), own.rows[:0].sum())
        leaves = [each for each in (own.drive, own.rows, own.state) if each is not None]
        by_run.append(torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True))
    grad_drive, grad_rows, *grad_state = (torch.stack(each) for each in zip(*by_run, strict=True))
    return grad_drive, grad_rows, grad_state[0] if grad_state else None


forward_backward = layerwise.Layerwise(
    dense_inputs=dense_inputs,
    layer_forward=layer_forward,
    add_layer_grads=_add_layer_grads,
    pass_on=pass_on,
    cross_entropy=cross_entropy,
    step_loss=step_loss,
    score_trains=score_trains,
).forward_backward
layer_in_pieces = functools.partial(layerwise.in_pieces, layer_forward)
layout = layerwise.layout
optimizer_step = optimizer.optimizer_step
round_weights = optimizer.round_weights
