"""The forward and backward pass of one layer, on dense tensors. The `torch.nn` modules use these.

Each trial's inputs are first listed as spikes with a size, which the functions of `trial` take.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.bptt.numba import scan_steps, scans, trial
from spiketorch.kernels.bptt.numba.recurrent_scans import workspace_rows
from spiketorch.kernels.bptt.protocol import DenseLayer, InputGrads, LayerResult, LayerShape, OutputGrads
from spiketorch.kernels.events import neuron_bits
from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.jit import Launch, helper, round_up, worker_buffers, worker_range
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, is_given, load, row, shift, splat, store
from spiketorch.kernels.numba.vectors import add_row, fill

_GROUPS = 8  # of trials, at most. Each sums its gradient on its own, so the number of threads changes no bit


class _Layer(NamedTuple):
    n: trial.Sizes
    offsets: Rows
    terms: Rows
    all_codes: Rows  # the code of each entry of a trial's inputs, and then of its outputs
    step_offsets: Rows  # of each step in a buffer [time, width]
    runs: int
    trials: int
    scan: int  # its address
    inputs: Rows
    weights: Rows
    recurrent: Rows
    per_neuron: Rows
    scalars: Rows
    saved: Rows  # this and the tensors of `_Forward` and `_Backward` have a row for each trial of each run
    codes: Rows  # scratch from here on
    numbers: Rows  # a drive, and then the sizes of the spikes
    workspace: Rows


@functools.lru_cache(64)
def _tables(shape: LayerShape, steps: int) -> tuple[trial.Sizes, Tensor, Tensor, Tensor, Tensor]:
    """Return the first five fields of `_Layer`."""
    n, offsets, terms = trial.sizes_of(shape, steps)
    sizes = [n.pre, n.post] if n.recurrent else [n.pre]
    codes = np.concatenate([np.arange(steps)[:, None] << neuron_bits(size) | np.arange(size) for size in sizes], None)
    return n, *map(torch.from_numpy, (offsets, terms, codes, np.arange(steps) * n.width))  # type: ignore[return-value]


def _padded(tensor: Tensor | None) -> Tensor | None:
    """Return a contiguous tensor whose last dimension fills whole vectors, or None for an empty one."""
    if tensor is None or not tensor.numel():
        return None
    return (pad(tensor, (0, missing)) if (missing := -tensor.shape[-1] % LANES) else tensor).contiguous()


def _by_trial(tensor: Tensor | None) -> Tensor | None:
    return None if (padded := _padded(tensor)) is None else padded.flatten(0, 1)


def _unpadded(tensor: Tensor | None, size: int) -> Any:
    return tensor if tensor is None or tensor.shape[-1] == size else tensor[..., :size].contiguous()


def _layer(layer: DenseLayer, saved: Tensor | None, backward: bool, needs_weights: bool) -> _Layer:
    """Without `saved`, the layer has no scan."""
    (runs, pre, post, _), (_, trials, steps, _), dtype = layer.weights.shape, layer.inputs.shape, layer.weights.dtype
    tables, program = _tables(shape := LayerShape(pre, post, layer.delays, 0), steps), layer.neurons.program
    n, recurrent, workspace = tables[0], None, None
    if layer.recurrent is not None:
        rows = (layer.recurrent.permute(0, 3, 2, 1) if backward else layer.recurrent.mT).flatten(1, 2)
        recurrent = pad(rows, (0, n.width - post, 0, 1)).contiguous()  # the backward scan may read one more row
        workspace = worker_buffers(dtype, workspace_rows(program) * n.width)
    listed = steps * max(pre, post * (n.recurrent > 0))
    scan = 0 if saved is None else scans.scan_address(program, shape, dtype, backward)
    return _Layer(
        *tables, runs=runs, trials=trials, scan=scan, inputs=layer.inputs, per_neuron=_padded(layer.per_neuron),
        weights=_padded(layer.weights.mT if needs_weights else None), recurrent=recurrent, workspace=workspace,
        scalars=layer.neurons.scalars, saved=_by_trial(saved), codes=worker_buffers(torch.int64, listed),
        numbers=worker_buffers(dtype, n.span + listed),
    )  # fmt: skip


@helper
def _list_inputs(a: _Layer, run: int, index: int, worker: int) -> Any:
    size = a.n.steps * a.n.pre
    return _list_nonzero(a, shift(row(a.inputs, run), index * size), size, row(a.all_codes, 0), worker)


@helper
def _list_nonzero(a: _Layer, inputs: Pointer, size: int, table: Pointer, worker: int) -> Any:
    """List the numbers of one trial that are not zero, as spikes. `table` has the code of each."""
    codes, sizes, count = row(a.codes, worker), shift(row(a.numbers, worker), a.n.span), 0
    for start in range(0, size, 64):
        active = 0
        if start + 64 <= size:
            for i in range(0, 64, LANES):
                active |= simd.not_equal(load(inputs, start + i), splat(inputs, 0)) << i
        else:
            for i in range(size - start):
                active |= (inputs[start + i] != 0) << i
        while active:
            place = start + simd.lowest_bit(active)
            active &= active - 1
            codes[count], sizes[count] = table[place], inputs[place]
            count += 1
    return codes, (sizes, 1), count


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
    (runs, _, post, _), (_, trials, steps, _), sizes = (
        layer.weights.shape,
        layer.inputs.shape,
        layer.neurons.program.sizes,
    )

    def empty(needed: bool, *shape: int) -> Any:
        return layer.weights.new_empty(runs, trials, *shape, round_up(post, LANES)) if needed else None

    result = LayerResult(
        outputs=empty(True, steps), saved=empty(True, sizes["slots"], steps),
        state=empty(layer.needs_state, sizes["variables"]), pending=empty(layer.needs_state, layer.delays.longest),
        traces=empty(layer.needs_traces, sizes["variables"], steps),
    )  # fmt: skip
    dtype, tensors = layer.weights.dtype, (result.outputs, layer.state, layer.pending, *result[2:])
    own = _layer(layer, result.saved, backward=False, needs_weights=True)
    masks = worker_buffers(torch.int64, steps * -(-post // 64))
    Launch(_layer_forward, _Forward(own, masks, *map(_by_trial, tensors)), dtype)()
    return LayerResult(*(_unpadded(each, post) for each in result))


def _layer_forward(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    mode, layer, n = simd.swap_float_mode(simd.NO_DENORMALS), a.layer, a.layer.n
    drive, offsets, longest = row(layer.numbers, worker), row(layer.offsets, 0), n.arrivals - n.steps
    begin, end = worker_range(layer.runs * layer.trials, worker, workers)
    for item in range(begin, end):
        run, index = item // layer.trials, item % layer.trials
        fill(drive, n.span, 0.0)
        _add_steps(drive, offsets, row(a.pending, item), longest * is_given(a.pending), n)
        spikes = _list_inputs(layer, run, index, worker)
        trial.add_drive(spikes, row(layer.weights, run), drive, offsets, n, not is_given(a.pending))
        _copy_steps(drive, shift(offsets, n.steps), row(a.new_pending, item), longest * is_given(a.new_pending), n)
        others = scan_steps.Forward(
            row(a.masks, worker), row(a.outputs, item), row(a.state, item), row(a.new_state, item), row(a.traces, item)
        )
        scans.call_scan(layer.scan, _neurons(layer, item, drive, worker), others)
    simd.swap_float_mode(mode)


class _Backward(NamedTuple):
    layer: _Layer
    groups: int
    size: int  # of a row of `grad`
    grad: Rows  # for each group of each run: rows of `width` for the weights, the recurrent ones and the coefficients
    transposed: Rows  # scratch. This and the following may be None
    spikes: Rows
    grad_outputs: Rows
    grad_final: Rows
    grad_traces: Rows
    grad_drive: Rows
    grad_input: Rows  # results from here on
    grad_state: Rows
    grad_pending: Rows


def layer_backward(layer: DenseLayer, grads: OutputGrads) -> InputGrads:
    empty, dtype, scanned = layer.weights.new_empty, layer.weights.dtype, grads.outputs is not None
    n = (own := _layer(layer, grads.saved if scanned else None, True, grads.needs_input_grad)).n
    groups, rows = (
        min(_GROUPS, -(-own.trials // 8)),
        [n.pre * n.delays, n.post * n.recurrent, layer.per_neuron.shape[1]],
    )
    by_group = empty(own.runs, groups, sum(rows), n.width)
    grad_input = empty(own.runs, own.trials, n.steps, n.pre_width) if grads.needs_input_grad else None
    started_from = layer.state if scanned else None, layer.pending
    grad_start = [None if each is None else empty(*each.shape[:3], n.width) for each in started_from]
    transposed = None if grad_input is None else worker_buffers(dtype, n.delays * n.post * n.pre_width)
    tensors = map(_by_trial, (grads.outputs, grads.state, grads.traces, grads.drive, grad_input, *grad_start))
    spikes = None if grads.spikes is None else grads.spikes.flatten(0, 1)
    arguments = _Backward(own, groups, by_group.stride(1), by_group.flatten(0, 1), transposed, spikes, *tensors)
    Launch(_layer_backward, arguments, dtype)()
    weights, recurrent, per_neuron = functools.reduce(Tensor.add_, by_group.unbind(1))[..., : n.post].split(rows, 1)
    grad_state, grad_pending = (_unpadded(each, n.post) for each in grad_start)
    return InputGrads(
        weights.unflatten(1, (n.pre, -1)).mT, per_neuron, _unpadded(grad_input, n.pre), grad_state, grad_pending,
        recurrent=recurrent.unflatten(1, (n.post, -1)).mT if n.recurrent else None,
    )  # fmt: skip


def _layer_backward(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    mode, layer, n = simd.swap_float_mode(simd.NO_DENORMALS), a.layer, a.layer.n
    grad_drive, offsets, transposed = row(layer.numbers, worker), row(layer.offsets, 0), row(a.transposed, worker)
    (begin, end), own = worker_range(layer.runs * a.groups, worker, workers), trial.recurrent_sizes(n)
    for group in range(begin, end):
        run, grad = group // a.groups, row(a.grad, group)
        grad_recurrent = shift(grad, n.pre * n.length)
        fill(grad, a.size, 0.0)
        if is_given(a.grad_input) and (group == begin or group % a.groups == 0):
            trial.transpose(row(layer.weights, run), n, transposed)
        for index in range(group % a.groups, layer.trials, a.groups):
            item = run * layer.trials + index
            if is_given(a.grad_outputs):
                others = scan_steps.Backward(
                    row(a.grad_outputs, item), 0, 0, 0, grad_per_neuron=shift(grad_recurrent, n.post * own.length),
                    grad_final=row(a.grad_final, item), grad_traces=row(a.grad_traces, item),
                    grad_state=row(a.grad_state, item),
                )  # fmt: skip
                scans.call_scan(layer.scan, _neurons(layer, item, grad_drive, worker), others)
                trial.clear_after_trial(grad_drive, offsets, n)
            else:
                fill(grad_drive, n.span, 0.0)
            _add_steps(grad_drive, offsets, row(a.grad_drive, item), n.arrivals * is_given(a.grad_drive), n)
            longest = (n.arrivals - n.steps) * is_given(a.grad_pending)
            _copy_steps(grad_drive, offsets, row(a.grad_pending, item), longest, n)
            trial.weight_grad(_list_inputs(layer, run, index, worker), grad, grad_drive, offsets, n)
            if is_given(a.grad_input):
                trial.input_grad(grad_drive, offsets, row(layer.terms, 0), transposed, n, out=row(a.grad_input, item))
            if is_given(a.spikes):
                table = shift(row(layer.all_codes, 0), n.steps * n.pre)
                spikes = _list_nonzero(layer, row(a.spikes, item), n.steps * n.post, table, worker)
                trial.clear_after_trial(grad_drive, offsets, n)
                trial.weight_grad(spikes, grad_recurrent, grad_drive, offsets, own)
    simd.swap_float_mode(mode)
