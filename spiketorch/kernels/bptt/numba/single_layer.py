"""The forward and backward pass of one layer, on dense tensors. The `torch.nn` modules use these.

Each trial's inputs are first listed as spikes with a size, which the functions of `trial` take. The inputs, the outputs
and their gradients have no padding. If the scans need some, a trial is copied through a buffer that is in the cache.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.bptt.numba import scan_steps, scans, spike_lists, trial
from spiketorch.kernels.bptt.numba.recurrent_scans import workspace_rows
from spiketorch.kernels.bptt.protocol import DenseLayer, InputGrads, LayerResult, LayerShape, OutputGrads
from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.jit import Launch, helper, new_result, round_up, worker_buffers, worker_range
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, is_given, load, row, shift, store
from spiketorch.kernels.numba.vectors import add_row, copy_rows, fill

_GROUPS = 8  # of trials, at most. Each sums its gradient on its own, so the number of threads changes no bit


class _Layer(NamedTuple):
    n: trial.Sizes
    offsets: Rows
    terms: Rows
    step_offsets: Rows  # of each step in a buffer [time, width]
    runs: int
    trials: int
    scan: int  # its address
    inputs: Rows
    weights: Rows  # None unless the kernel reads them
    has_weights: int
    recurrent: Rows
    per_neuron: Rows
    scalars: Rows
    saved: Rows  # this and the tensors of `_Forward` and `_Backward` have a row for each trial of each run
    codes: Rows  # scratch from here on
    numbers: Rows  # a drive, and then the sizes of the spikes
    workspace: Rows
    padded: Rows  # [time, width] or [time, pre_width]


@functools.lru_cache(64)
def _tables(shape: LayerShape, steps: int) -> tuple[trial.Sizes, Tensor, Tensor, Tensor]:
    """Return the first four fields of `_Layer`."""
    n, offsets, terms = trial.sizes_of(shape, steps)
    return n, *map(torch.from_numpy, (offsets, terms, np.arange(steps) * n.width))  # type: ignore[return-value]


def _padded(tensor: Tensor | None) -> Tensor | None:
    """Return a contiguous tensor whose last dimension fills whole vectors, or None for an empty one."""
    if tensor is None or not tensor.numel():
        return None
    return (pad(tensor, (0, missing)) if (missing := -tensor.shape[-1] % LANES) else tensor).contiguous()


def _by_trial(tensor: Tensor | None) -> Tensor | None:
    return None if (padded := _padded(tensor)) is None else padded.flatten(0, 1)


def _flat(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.flatten(0, 1)


def _unpadded(tensor: Tensor | None, size: int) -> Any:
    return tensor if tensor is None or tensor.shape[-1] == size else tensor[..., :size].contiguous()


def _layer(layer: DenseLayer, saved: Tensor | None, backward: bool, needs_weights: bool) -> _Layer:
    """Without `saved`, the layer has no scan."""
    (runs, _, post), (_, trials, steps, pre), dtype = layer.per_neuron.shape, layer.inputs.shape, layer.inputs.dtype
    tables, program = _tables(shape := layer.shape, steps), layer.neurons.program
    n, recurrent, workspace = tables[0], None, None
    if layer.recurrent is not None:
        rows = (layer.recurrent.permute(0, 3, 2, 1) if backward else layer.recurrent.mT).flatten(1, 2)
        recurrent = pad(rows, (0, n.width - post, 0, 1)).contiguous()  # the backward scan may read one more row
        workspace = worker_buffers(dtype, workspace_rows(program) * n.width)
    listed = steps * max(pre, post * (n.recurrent > 0))
    scan = 0 if saved is None else scans.scan_address(program, shape, dtype, backward)
    return _Layer(
        *tables, runs=runs, trials=trials, scan=scan, inputs=layer.inputs, per_neuron=_padded(layer.per_neuron),
        weights=_padded(layer.weights.mT) if needs_weights and layer.weights is not None else None,
        has_weights=int(layer.weights is not None), recurrent=recurrent, workspace=workspace,
        scalars=layer.neurons.scalars, saved=_by_trial(saved), codes=worker_buffers(torch.int32, listed),
        numbers=worker_buffers(dtype, n.span + listed), padded=worker_buffers(dtype, steps * max(n.width, n.pre_width)),
    )  # fmt: skip


@helper
def _inputs(a: _Layer, item: int) -> Pointer:
    return shift(row(a.inputs, item // a.trials), item % a.trials * a.n.steps * a.n.pre)


@helper
def _list_nonzero(a: _Layer, values: Pointer, neurons: int, worker: int) -> Any:
    """List the numbers of one trial, `[time, neurons]`, that are not zero, as spikes."""
    codes, sizes = row(a.codes, worker), shift(row(a.numbers, worker), a.n.span)
    return codes, (sizes, 1), spike_lists.list_nonzero(values, a.n.steps, neurons, codes, sizes)


@helper
def _with_padding(values: Pointer, n: trial.Sizes, buffer: Pointer) -> Pointer:
    """Return the rows `[time, post]` as `[time, width]`."""
    if n.post == n.width:
        return values
    copy_rows(values, n.post, buffer, n.width, n.steps)
    return buffer


@helper
def _neurons(a: _Layer, item: int, drive: Pointer, worker: int) -> scan_steps.Neurons:
    """Describe the neurons in one trial. `item` counts the trials of all runs."""
    n, run, saved = a.n, item // a.trials, row(a.saved, item)
    return scan_steps.Neurons(
        n.steps, n.post, n.width, row(a.per_neuron, run), row(a.scalars, run), first_slot=saved, drive=drive,
        first_offsets=row(a.step_offsets, 0), other_slots=shift(saved, n.steps * n.width), offsets=row(a.offsets, 0),
        recurrent=row(a.recurrent, run), delays=n.recurrent, spacing=n.spacing, workspace=row(a.workspace, worker),
    )  # fmt: skip


@helper
def _add_steps(drive: Pointer, offsets: Pointer, rows: Pointer, steps: int, n: trial.Sizes) -> None:
    """Add the rows `[steps, width]` to the first steps of the drive, or of its gradient."""
    for u in range(steps):
        add_row(shift(drive, offsets[u]), shift(rows, u * n.width), 1.0, n.width)


@helper
def _copy_steps(drive: Pointer, offsets: Pointer, rows: Pointer, steps: int, n: trial.Sizes) -> None:
    """Copy the steps of the drive that `offsets` begins with to the rows `[steps, width]`."""
    for u in range(steps):
        for i in range(0, n.width, LANES):
            store(rows, u * n.width + i, load(drive, offsets[u] + i))


class _Forward(NamedTuple):
    layer: _Layer
    masks: Rows  # scratch
    outputs: Rows
    state: Rows  # this and the following may be None
    pending: Rows
    new_state: Rows
    new_pending: Rows
    traces: Rows


def layer_forward(layer: DenseLayer) -> LayerResult:
    (runs, _, post), (_, trials, steps, _) = layer.per_neuron.shape, layer.inputs.shape
    sizes, dtype = layer.neurons.program.sizes, layer.inputs.dtype

    def empty(needed: bool, *shape: int) -> Any:
        return new_result(dtype, runs, trials, *shape, round_up(post, LANES)) if needed else None

    outputs, saved = new_result(dtype, runs, trials, steps, post), empty(True, sizes["slots"], steps)
    others = (
        empty(layer.needs_state, sizes["variables"]), empty(layer.needs_state, layer.delays.longest),
        empty(layer.needs_traces, sizes["variables"], steps),
    )  # fmt: skip
    own = _layer(layer, saved, backward=False, needs_weights=True)
    masks = worker_buffers(torch.int64, steps * -(-post // 64))
    tensors = map(_by_trial, (layer.state, layer.pending, *others))
    Launch(_layer_forward, _Forward(own, masks, _flat(outputs), *tensors), dtype)()
    return LayerResult(outputs, saved, *(_unpadded(each, post) for each in others))


def _layer_forward(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    mode, layer, n = simd.swap_float_mode(simd.NO_DENORMALS), a.layer, a.layer.n
    offsets, longest = row(layer.offsets, 0), n.arrivals - n.steps
    begin, end = worker_range(layer.runs * layer.trials, worker, workers)
    for item in range(begin, end):
        drive = row(layer.numbers, worker)
        if layer.has_weights:
            fill(drive, n.span, 0.0)
            _add_steps(drive, offsets, row(a.pending, item), longest * is_given(a.pending), n)
            spikes = _list_nonzero(layer, _inputs(layer, item), n.pre, worker)
            trial.add_drive(
                spikes, row(layer.weights, item // layer.trials), drive, offsets, n, not is_given(a.pending)
            )
            _copy_steps(drive, shift(offsets, n.steps), row(a.new_pending, item), longest * is_given(a.new_pending), n)
        else:
            drive = _with_padding(_inputs(layer, item), n, drive)
        outputs = row(a.outputs, item) if n.post == n.width else row(layer.padded, worker)
        others = scan_steps.Forward(
            row(a.masks, worker), outputs, row(a.state, item), row(a.new_state, item), row(a.traces, item)
        )
        scans.call_scan(layer.scan, _neurons(layer, item, drive, worker), others)
        copy_rows(outputs, n.width, row(a.outputs, item), n.post, n.steps * (n.post < n.width))
    simd.swap_float_mode(mode)


class _Backward(NamedTuple):
    layer: _Layer
    groups: int
    size: int  # of a row of `grad`
    grad: Rows  # for each group of each run: rows of `width` for the weights, the recurrent ones and the coefficients
    transposed: Rows  # scratch. This and the following may be None
    spikes: Rows
    grad_outputs: Rows
    grad_input: Rows  # a result, like the last two
    grad_final: Rows
    grad_traces: Rows
    grad_drive: Rows
    grad_state: Rows
    grad_pending: Rows


def layer_backward(layer: DenseLayer, grads: OutputGrads) -> InputGrads:
    empty, dtype, scanned = layer.inputs.new_empty, layer.inputs.dtype, grads.outputs is not None
    n = (own := _layer(layer, grads.saved if scanned else None, True, grads.needs_input_grad)).n
    groups = min(_GROUPS, -(-own.trials // 8))
    rows = [n.pre * n.delays * own.has_weights, n.post * n.recurrent, layer.per_neuron.shape[1]]
    by_group = empty(own.runs, groups, sum(rows), n.width)
    grad_input = new_result(dtype, own.runs, own.trials, n.steps, n.pre) if grads.needs_input_grad else None
    started_from = layer.state if scanned else None, layer.pending
    grad_start = [None if each is None else empty(*each.shape[:3], n.width) for each in started_from]
    transposed = None if own.weights is None else worker_buffers(dtype, n.delays * n.post * n.pre_width)
    arguments = _Backward(
        own, groups, sum(rows) * n.width, _flat(by_group), transposed,
        *map(_flat, (grads.spikes, grads.outputs, grad_input)),
        *map(_by_trial, (grads.state, grads.traces, grads.drive, *grad_start)),
    )  # fmt: skip
    Launch(_layer_backward, arguments, dtype)()
    weights, recurrent, per_neuron = functools.reduce(Tensor.add_, by_group.unbind(1))[..., : n.post].split(rows, 1)
    grad_state, grad_pending = (_unpadded(each, n.post) for each in grad_start)
    return InputGrads(
        weights.unflatten(1, (n.pre, -1)).mT if own.has_weights else None, per_neuron, grad_input, grad_state,
        grad_pending, recurrent=recurrent.unflatten(1, (n.post, -1)).mT if n.recurrent else None,
    )  # fmt: skip


@helper
def _neurons_backward(a: _Backward, item: int, worker: int, grad_drive: Pointer, grad_per_neuron: Pointer) -> None:
    """Write the gradient of one trial's drive."""
    layer, n, offsets = a.layer, a.layer.n, row(a.layer.offsets, 0)
    if is_given(a.grad_outputs):
        others = scan_steps.Backward(
            _with_padding(row(a.grad_outputs, item), n, row(layer.padded, worker)), 0, 0, 0, grad_per_neuron,
            grad_final=row(a.grad_final, item), grad_traces=row(a.grad_traces, item),
            grad_state=row(a.grad_state, item),
        )  # fmt: skip
        scans.call_scan(layer.scan, _neurons(layer, item, grad_drive, worker), others)
        trial.clear_after_trial(grad_drive, offsets, n)
    else:
        fill(grad_drive, n.span if layer.has_weights else n.steps * n.width, 0.0)
    _add_steps(grad_drive, offsets, row(a.grad_drive, item), n.arrivals * is_given(a.grad_drive), n)
    _copy_steps(grad_drive, offsets, row(a.grad_pending, item), (n.arrivals - n.steps) * is_given(a.grad_pending), n)


def _layer_backward(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    mode, layer, n = simd.swap_float_mode(simd.NO_DENORMALS), a.layer, a.layer.n
    offsets, transposed = row(layer.offsets, 0), row(a.transposed, worker)
    (begin, end), own = worker_range(layer.runs * a.groups, worker, workers), trial.recurrent_sizes(n)
    copies_grad_input = is_given(a.grad_input) and n.pre < n.pre_width
    for group in range(begin, end):
        run, grad = group // a.groups, row(a.grad, group)
        grad_recurrent = shift(grad, n.pre * n.length * layer.has_weights)
        fill(grad, a.size, 0.0)
        if is_given(a.transposed) and (group == begin or group % a.groups == 0):
            trial.transpose(row(layer.weights, run), n, transposed)
        for item in range(run * layer.trials + group % a.groups, (run + 1) * layer.trials, a.groups):
            in_place = is_given(a.grad_input) and not copies_grad_input
            grad_input = row(a.grad_input, item) if in_place else row(layer.padded, worker)
            grad_drive = grad_input if in_place and not layer.has_weights else row(layer.numbers, worker)
            _neurons_backward(a, item, worker, grad_drive, shift(grad_recurrent, n.post * own.length))
            if layer.has_weights:
                trial.weight_grad(
                    _list_nonzero(layer, _inputs(layer, item), n.pre, worker), grad, grad_drive, offsets, n
                )
            else:
                grad_input = grad_drive
            if is_given(a.transposed):
                trial.input_grad(grad_drive, offsets, row(layer.terms, 0), transposed, n, out=grad_input)
            copy_rows(grad_input, n.pre_width, row(a.grad_input, item), n.pre, n.steps * copies_grad_input)
            if is_given(a.spikes):
                trial.clear_after_trial(grad_drive, offsets, n)
                spikes = _list_nonzero(layer, row(a.spikes, item), n.post, worker)
                trial.weight_grad(spikes, grad_recurrent, grad_drive, offsets, own)
    simd.swap_float_mode(mode)
