"""The forward and backward pass of one layer, on dense tensors. The `torch.nn` modules use these.

Each trial's inputs are first listed as spikes with a size, which the functions of `trial` take.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.bptt.numba import trial
from spiketorch.kernels.bptt.protocol import DenseLayer, LayerGrads, WeightShape
from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.jit import Launch, helper, round_up, worker_buffers, worker_range
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, is_given, load, row, shift, splat, store
from spiketorch.kernels.numba.vectors import add_row, fill

_GROUPS = 8  # of trials, at most. Each sums its gradient on its own, so the number of threads changes no bit


class _Layer(NamedTuple):
    n: trial.Sizes
    offsets: Rows
    terms: Rows
    all_codes: Rows  # the code of each entry of a trial's inputs
    runs: int
    trials: int
    inputs: Rows
    weights: Rows
    membrane: Rows
    codes: Rows  # scratch from here on
    numbers: Rows  # a drive, and then the sizes of the spikes


@functools.lru_cache(64)
def _tables(shape: WeightShape, steps: int, spacing: int) -> tuple[trial.Sizes, Tensor, Tensor, Tensor]:
    """Return the first four fields of `_Layer`."""
    n, offsets, terms = trial.sizes_of(shape, steps, spacing)
    codes = np.arange(steps)[:, None] << n.bits | np.arange(n.pre)
    return n, torch.from_numpy(offsets), torch.from_numpy(terms), torch.from_numpy(codes.ravel())


def _padded(tensor: Tensor | None) -> Tensor | None:
    """Return a contiguous tensor whose last dimension fills whole vectors."""
    if tensor is None:
        return None
    return (pad(tensor, (0, missing)) if (missing := -tensor.shape[-1] % LANES) else tensor).contiguous()


def _layer(layer: DenseLayer, needs_weights: bool) -> _Layer:
    (runs, *shape), (_, trials, steps, pre) = layer.weights.shape, layer.inputs.shape
    tables = _tables(tuple(shape), steps, layer.spacing)
    return _Layer(
        *tables, runs=runs, trials=trials, inputs=layer.inputs, membrane=layer.membrane,
        weights=_padded(layer.weights.mT if needs_weights else None), codes=worker_buffers(torch.int64, steps * pre),
        numbers=worker_buffers(layer.weights.dtype, tables[0].span + steps * pre),
    )  # fmt: skip


@helper
def _list_inputs(a: _Layer, run: int, index: int, worker: int) -> Any:
    """List the inputs of one trial that are not zero."""
    size = a.n.steps * a.n.pre
    inputs, table, count = shift(row(a.inputs, run), index * size), row(a.all_codes, 0), 0
    codes, sizes = row(a.codes, worker), shift(row(a.numbers, worker), a.n.span)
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


class _Forward(NamedTuple):
    layer: _Layer
    spikes: Rows
    voltages: Rows
    masks: Rows  # scratch


def layer_forward(layer: DenseLayer) -> tuple[Tensor, Tensor]:
    n = (own := _layer(layer, needs_weights=True)).n
    spikes, voltages = (layer.weights.new_empty(own.runs, own.trials, n.steps, n.width) for _ in range(2))
    masks = worker_buffers(torch.int16, n.steps * round_up(n.width, 64) // LANES)
    Launch(_layer_forward, _Forward(own, spikes, voltages, masks), spikes.dtype)()
    if n.post < n.width:
        return spikes[..., : n.post].contiguous(), voltages[..., : n.post].contiguous()
    return spikes, voltages


def _layer_forward(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    mode, layer, n = simd.swap_float_mode(simd.NO_DENORMALS), a.layer, a.layer.n
    drive, offsets, size = row(layer.numbers, worker), row(layer.offsets, 0), n.steps * n.width
    begin, end = worker_range(layer.runs * layer.trials, worker, workers)
    for item in range(begin, end):
        run, index = item // layer.trials, item % layer.trials
        spikes, voltages = shift(row(a.spikes, run), index * size), shift(row(a.voltages, run), index * size)
        trial.compute_drive(_list_inputs(layer, run, index, worker), row(layer.weights, run), drive, offsets, n)
        trial.lif_forward((drive, offsets), row(layer.membrane, run), n, (voltages, n.width), row(a.masks, worker))
        threshold = splat(drive, row(layer.membrane, run)[1])
        for i in range(0, size, LANES):
            store(spikes, i, simd.where(simd.greater(load(voltages, i), threshold), splat(drive, 1), splat(drive, 0)))
    simd.swap_float_mode(mode)


class _Backward(NamedTuple):
    layer: _Layer
    groups: int
    slope: Rows
    grad_weights: Rows  # [runs * groups, pre, delay, width]
    voltages: Rows  # this and the following may be None
    grad_spikes: Rows
    grad_drive: Rows
    grad_input: Rows
    transposed: Rows  # scratch


def layer_backward(layer: DenseLayer, grads: LayerGrads) -> tuple[Tensor, Tensor | None]:
    own, empty, dtype = _layer(layer, grads.needs_input_grad), layer.weights.new_empty, layer.weights.dtype
    n, groups = own.n, min(_GROUPS, -(-own.trials // 8))
    by_group = empty(own.runs, groups, n.pre, n.delays, n.width)
    grad_input = empty(own.runs, own.trials, n.steps, n.pre_width) if grads.needs_input_grad else None
    arguments = _Backward(
        layer=own, groups=groups, slope=grads.slope, grad_weights=by_group.flatten(0, 1), grad_input=grad_input,
        voltages=_padded(None if grads.grad_spikes is None else grads.voltages),
        grad_spikes=_padded(grads.grad_spikes), grad_drive=_padded(grads.grad_drive),
        transposed=None if grad_input is None else worker_buffers(dtype, n.delays * n.post * n.pre_width),
    )  # fmt: skip
    Launch(_layer_backward, arguments, dtype)()
    grad_weights = functools.reduce(Tensor.add_, by_group.unbind(1))[..., : n.post].mT
    return grad_weights, None if grad_input is None else grad_input[..., : n.pre]


def _layer_backward(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    mode, layer, n = simd.swap_float_mode(simd.NO_DENORMALS), a.layer, a.layer.n
    grad_drive, offsets, transposed = row(layer.numbers, worker), row(layer.offsets, 0), row(a.transposed, worker)
    begin, end = worker_range(layer.runs * a.groups, worker, workers)
    for item in range(begin, end):
        run, grad_weights = item // a.groups, row(a.grad_weights, item)
        fill(grad_weights, n.pre * n.length, 0.0)
        if is_given(a.grad_input) and (item == begin or item % a.groups == 0):
            trial.transpose(row(layer.weights, run), n, transposed)
        for index in range(item % a.groups, layer.trials, a.groups):
            if is_given(a.grad_spikes):
                grad_spikes = trial.dense_grad(shift(row(a.grad_spikes, run), index * n.steps * n.width))
                voltages, slope = shift(row(a.voltages, run), index * n.steps * n.width), row(a.slope, run)[0]
                membrane = row(layer.membrane, run)
                trial.lif_backward(grad_spikes, (voltages, n.width), membrane, slope, n, (grad_drive, offsets))
            else:
                fill(grad_drive, n.span, 0.0)
            for u in range(n.arrivals * is_given(a.grad_drive)):
                given = shift(row(a.grad_drive, run), (index * n.arrivals + u) * n.width)
                add_row(shift(grad_drive, offsets[u]), given, 1.0, n.width)
            trial.weight_grad(_list_inputs(layer, run, index, worker), grad_weights, grad_drive, offsets, n)
            if is_given(a.grad_input):
                grad_input = shift(row(a.grad_input, run), index * n.steps * n.pre_width)
                trial.input_grad(grad_drive, offsets, row(layer.terms, 0), transposed, n, out=grad_input)
    simd.swap_float_mode(mode)
