"""The forward and backward pass of one layer. Each operation covers all runs and trials.

The scans over time are our own kernels. The dense products are torch's batched matrix products, which are tuned for
each card. They read the weights, and add to their gradient, where these lie in the flat rows of parameters.
"""

from typing import Any

import triton
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.bptt.protocol import DenseLayer, InputGrads, LayerResult, LayerTensors, OutputGrads
from spiketorch.kernels.bptt.triton.delays import drive_of, grad_of_lines
from spiketorch.kernels.bptt.triton.scans import scans
from spiketorch.kernels.triton.jit import launch_now, require_small
from spiketorch.kernels.triton.sums import add_sums


def _sizes(layer: DenseLayer) -> dict[str, int]:
    _, trials, steps, _ = layer.inputs.shape
    runs, _, post = layer.per_neuron.shape
    delays = layer.delays
    require_small(
        post * delays.recurrent * post, (steps + delays.longest) * max(delays.number, delays.recurrent) * post
    )
    sizes = {"runs": runs, "trials": trials, "steps": steps, "post": post}
    return sizes | {"recurrent_delays": delays.recurrent, "spacing": delays.spacing} | layer.neurons.program.sizes


def _matrix(weights: Tensor) -> Tensor:
    """Turn `[runs, pre, post, delay]` into `[runs, pre, delay * post]`. In the flat rows, that is a view."""
    return weights.mT.flatten(2)


def _rows(values: Tensor, runs: int) -> Tensor:
    """View `[runs|1, trials, time, neurons]` as `[runs, trials * time, neurons]`."""
    return values.flatten(1, 2).expand(runs, -1, -1)


def _dense_by_run(tensor: Tensor) -> Tensor:
    """The kernels take the stride between runs, so a view of the flat rows needs no copy."""
    return tensor if tensor[0].is_contiguous() else tensor.contiguous()


def layer_forward(layer: DenseLayer) -> LayerResult:
    n = _sizes(layer)
    runs, trials, steps, post = (n[name] for name in ("runs", "trials", "steps", "post"))
    length = steps + layer.delays.longest * layer.needs_state
    if layer.weights is None:
        drive = layer.inputs.expand(runs, -1, -1, -1).contiguous()
    else:
        lines = _rows(layer.inputs, runs).bmm(_matrix(layer.weights))
        drive = drive_of(lines, layer.delays, steps, length, layer.pending)
        del lines  # before the saved values are allocated
    empty = layer.inputs.new_empty
    result = LayerResult(
        outputs=empty(runs, trials, steps, post),
        saved=empty(runs, trials, n["slots"], steps, post),
        state=empty(runs, trials, n["variables"], post) if layer.needs_state else None,
        pending=drive[:, :, steps:].contiguous() if layer.needs_state else None,
        traces=empty(runs, trials, n["variables"], steps, post) if layer.needs_traces else None,
    )
    _scan(
        layer,
        "forward",
        n | {"length": length},
        drive=drive,
        outputs=result.outputs,
        saved=result.saved,
        state=layer.state,
        final=result.state,
        traces=result.traces,
        recurrent=None if layer.recurrent is None else _dense_by_run(layer.recurrent.mT),
        noise_keys=layer.noise_keys,
    )
    return result


def _scan(layer: DenseLayer, direction: str, n: dict[str, int], **tensors: Any) -> None:
    """A recurrent layer has a program for each trial, whose lanes are all of its neurons."""
    trials = n["runs"] * n["trials"]
    width = 0 if layer.recurrent is None else triton.next_power_of_2(max(32, n["post"]))
    launch_now(
        getattr(scans(layer.neurons.program, width), direction),
        n,
        items=trials if width else 1,
        lanes=1 if width else trials * n["post"],
        per_neuron=_dense_by_run(layer.per_neuron),
        scalars=layer.neurons.scalars,
        **tensors,
    )


def layer_backward(layer: DenseLayer, grads: OutputGrads) -> InputGrads:
    def zeros_like(weights: Tensor | None) -> Tensor | None:
        return None if weights is None else weights.new_zeros(weights.mT.shape).mT

    totals = LayerTensors(
        weights=zeros_like(layer.weights),
        per_neuron=layer.per_neuron.new_zeros(layer.per_neuron.shape),
        recurrent=None if grads.spikes is None else zeros_like(layer.recurrent),
    )
    return add_layer_grads(layer, grads, totals)


def add_layer_grads(layer: DenseLayer, grads: OutputGrads, totals: LayerTensors) -> InputGrads:
    """Add the gradients of the parameters to `totals`, which have the strides of the flat rows within a run."""
    _, trials, steps, _ = layer.inputs.shape
    longest = layer.delays.longest
    grad_drive = grads.drive
    grad_state = None
    if grads.outputs is not None:
        grad_drive, grad_state = _scan_backward(layer, grads, totals.per_neuron)
        if grads.drive is not None:
            grad_drive = pad(grad_drive, (0, 0, 0, longest)).add_(grads.drive)
    assert grad_drive is not None
    result = InputGrads(**totals._asdict(), inputs=None, state=grad_state)
    if layer.weights is None or totals.weights is None:
        return result._replace(inputs=grad_drive if grads.needs_input_grad else None)
    if layer.pending is not None:
        result = result._replace(pending=pad(grad_drive, (0, 0, 0, longest - grad_drive.shape[2])))
    if grads.spikes is not None and totals.recurrent is not None:
        grad_lines = grad_of_lines(grad_drive[:, :, :steps].contiguous(), layer.delays.of_recurrent, steps)
        _add_weight_grads(totals.recurrent, grads.spikes, grad_lines)
        del grad_lines
    grad_lines = grad_of_lines(grad_drive, layer.delays, steps)
    _add_weight_grads(totals.weights, layer.inputs, grad_lines)
    if grads.needs_input_grad:
        result = result._replace(inputs=grad_lines.bmm(_matrix(layer.weights).mT).unflatten(1, (trials, steps)))
    return result


def _add_weight_grads(total: Tensor, inputs: Tensor, grad_lines: Tensor) -> None:
    runs, pre, _, _ = total.shape
    total.mT.view(runs, pre, -1).baddbmm_(_rows(inputs, runs).mT, grad_lines)


def _scan_backward(layer: DenseLayer, grads: OutputGrads, total_rows: Tensor) -> tuple[Tensor, Tensor | None]:
    """Backpropagate through time. Returns the gradients of the drive within the trial, and of any given state."""
    n = _sizes(layer)
    empty = layer.inputs.new_empty
    grad_drive = empty(n["runs"], n["trials"], n["steps"], n["post"])
    grad_rows = empty(n["runs"], n["trials"], n["rows"], n["post"])
    grad_state = None if layer.state is None else empty(layer.state.shape)
    _scan(
        layer,
        "backward",
        n | {"length": n["steps"]},
        grad_drive=grad_drive,
        grad_rows=grad_rows,
        grad_state=grad_state,
        saved=grads.saved,
        grad_outputs=grads.outputs,
        grad_final=grads.state,
        grad_traces=grads.traces,
        recurrent=None if layer.recurrent is None else _dense_by_run(layer.recurrent.permute(0, 2, 3, 1)),
    )
    add_sums(total_rows, grad_rows)
    return grad_drive, grad_state
