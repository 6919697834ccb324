"""One layer forward and back, between dense tensors, by the steps of `trial`.

A trial's inputs are first listed as spikes, each with its size. Training by `descent` skips the tensors.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.bptt.numba.trial import (
    Sizes,
    compute_drive,
    dense_grad,
    input_grad,
    lif_backward,
    lif_forward,
    sizes_of,
    transpose,
    weight_grad,
)
from spiketorch.kernels.bptt.protocol import DenseLayer, LayerGrads, WeightShape
from spiketorch.kernels.numba.jit import Launch, helper, round_up, worker_buffers, worker_range, workers
from spiketorch.kernels.numba.simd import (
    LANES,
    NO_DENORMALS,
    Pointer,
    Rows,
    greater,
    load,
    lowest_bit,
    not_equal,
    row,
    shift,
    splat,
    store,
    swap_float_mode,
    where,
)
from spiketorch.kernels.numba.vectors import add_row, fill

_GROUPS = 8  # of trials, at most. Each sums its gradient on its own, so the number of threads changes no bit


class _Tables(NamedTuple):
    n: Sizes
    offsets: Rows
    terms: Rows
    codes: Rows  # of each place in a trial's inputs


@functools.lru_cache(64)
def _tables(shape: WeightShape, steps: int, spacing: int) -> _Tables:
    n, offsets, terms = sizes_of(shape, steps, spacing)
    codes = np.arange(steps)[:, None] << n.bits | np.arange(n.pre)
    return _Tables(n, *map(torch.from_numpy, (offsets, terms, codes.ravel())))


class _Layer(NamedTuple):
    tables: _Tables
    runs: int
    trials: int
    inputs: Rows
    weights: Rows
    membrane: Rows
    codes: Rows  # scratch from here on
    numbers: Rows  # a drive, and then the sizes of the spikes


def _padded(tensor: Tensor) -> Tensor:
    missing = -tensor.shape[-1] % LANES
    return (pad(tensor, (0, missing)) if missing else tensor).contiguous()


def _layer(given: DenseLayer, laid_out: bool) -> _Layer:
    inputs, weights, membrane, spacing = given.inputs, given.weights, given.membrane, given.spacing
    (runs, pre, post, delays), (_, trials, steps, _), threads = weights.shape, inputs.shape, workers()
    tables = _tables((pre, post, delays), steps, spacing)
    buffers = (
        worker_buffers(torch.int64, threads, steps * pre),
        worker_buffers(weights.dtype, threads, tables.n.span + steps * pre),
    )
    return _Layer(tables, runs, trials, inputs, _padded(weights.mT) if laid_out else weights, membrane, *buffers)


@helper
def _list_inputs(a: _Layer, run: int, trial: int, worker: int) -> Any:
    size = a.tables.n.steps * a.tables.n.pre
    inputs, table, count = shift(row(a.inputs, run), trial * size), row(a.tables.codes, 0), 0
    codes, sizes = row(a.codes, worker), shift(row(a.numbers, worker), a.tables.n.span)
    for start in range(0, size, 64):
        active = 0
        if start + 64 <= size:
            for i in range(0, 64, LANES):
                active |= not_equal(load(inputs, start + i), splat(inputs, 0)) << i
        else:
            for i in range(size - start):
                active |= (inputs[start + i] != 0) << i
        while active:
            place = start + lowest_bit(active)
            active &= active - 1
            codes[count], sizes[count] = table[place], inputs[place]
            count += 1
    return codes, (sizes, 1), count


class _Forward(NamedTuple):
    layer: _Layer
    spikes: Rows
    voltages: Rows
    masks: Rows  # scratch


def layer_forward(given: DenseLayer) -> tuple[Tensor, Tensor]:
    layer, inputs, weights = _layer(given, True), given.inputs, given.weights
    n, shape = layer.tables.n, (layer.runs, layer.trials, inputs.shape[2])
    spikes, voltages = weights.new_empty(*shape, n.width), weights.new_empty(*shape, n.width)
    masks = worker_buffers(torch.int16, len(layer.codes), n.steps * round_up(n.width, 64) // LANES)
    Launch(_layer_forward, _Forward(layer, spikes, voltages, masks))()
    if n.post < n.width:
        return spikes[..., : n.post].contiguous(), voltages[..., : n.post].contiguous()
    return spikes, voltages


def _layer_forward(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    mode, layer, n = swap_float_mode(NO_DENORMALS), a.layer, a.layer.tables.n
    drive, offsets, size = row(layer.numbers, worker), row(layer.tables.offsets, 0), n.steps * n.width
    begin, end = worker_range(layer.runs * layer.trials, worker, workers)
    for item in range(begin, end):
        run, trial = item // layer.trials, item % layer.trials
        spikes = shift(row(a.spikes, run), trial * size)
        voltages = shift(row(a.voltages, run), trial * size)
        membrane = row(layer.membrane, run)
        compute_drive(_list_inputs(layer, run, trial, worker), row(layer.weights, run), drive, offsets, n)
        lif_forward(drive, offsets, membrane, n, (voltages, n.width), row(a.masks, worker))
        threshold = splat(drive, membrane[1])
        for i in range(0, size, LANES):
            store(spikes, i, where(greater(load(voltages, i), threshold), splat(drive, 1), splat(drive, 0)))
    swap_float_mode(mode)


class _Backward(NamedTuple):
    layer: _Layer
    groups: int
    has_worth: int
    has_credit: int
    sends: int
    voltages: Rows
    slope: Rows
    grad_spikes: Rows
    grad_drive: Rows
    gradients: Rows  # [runs * groups, pre, delay, width]
    grad_input: Rows
    transposed: Rows  # scratch


def layer_backward(given: DenseLayer, grads: LayerGrads, needs_input_grad: bool) -> tuple[Tensor, Tensor | None]:
    inputs, weights = given.inputs, given.weights
    voltages, slope, grad_spikes, grad_drive = grads.voltages, grads.slope, grads.grad_spikes, grads.grad_drive
    layer = _layer(given, needs_input_grad)
    n, groups, wide_pre = layer.tables.n, min(_GROUPS, -(-layer.trials // 8)), round_up(inputs.shape[3], LANES)
    gradients = weights.new_empty(layer.runs * groups, n.pre, n.delays, n.width)
    grad_input = weights.new_empty(layer.runs, layer.trials, n.steps, wide_pre) if needs_input_grad else slope
    arguments = _Backward(
        layer, groups, int(grad_spikes is not None), int(grad_drive is not None), int(needs_input_grad),
        slope if grad_spikes is None else _padded(voltages), slope, slope if grad_spikes is None else _padded(grad_spikes),
        slope if grad_drive is None else _padded(grad_drive), gradients, grad_input,
        worker_buffers(weights.dtype, len(layer.codes), n.delays * n.post * wide_pre) if needs_input_grad else slope,
    )  # fmt: skip
    Launch(_layer_backward, arguments)()
    total = functools.reduce(Tensor.add_, gradients.view(layer.runs, groups, *gradients.shape[1:]).unbind(1))
    return total[..., : n.post].mT, grad_input[..., : n.pre] if needs_input_grad else None


def _layer_backward(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    mode, layer, n = swap_float_mode(NO_DENORMALS), a.layer, a.layer.tables.n
    grad_drive, offsets, transposed = (
        row(layer.numbers, worker),
        row(layer.tables.offsets, 0),
        row(a.transposed, worker),
    )
    begin, end = worker_range(layer.runs * a.groups, worker, workers)
    for item in range(begin, end):
        run, grad_weights = item // a.groups, row(a.gradients, item)
        fill(grad_weights, n.pre * n.length, 0.0)
        if a.sends and (item == begin or item % a.groups == 0):
            transpose(row(layer.weights, run), n, transposed)
        for trial in range(item % a.groups, layer.trials, a.groups):
            if a.has_worth:
                grad_spikes = dense_grad(shift(row(a.grad_spikes, run), trial * n.steps * n.width))
                voltages = shift(row(a.voltages, run), trial * n.steps * n.width)
                lif_backward(
                    grad_spikes,
                    (voltages, n.width),
                    row(layer.membrane, run),
                    row(a.slope, run)[0],
                    n,
                    grad_drive,
                    offsets,
                )
            else:
                fill(grad_drive, n.span, 0.0)
            for u in range(n.arrivals * a.has_credit):
                add_row(
                    shift(grad_drive, offsets[u]),
                    shift(row(a.grad_drive, run), (trial * n.arrivals + u) * n.width),
                    1.0,
                    n.width,
                )
            weight_grad(_list_inputs(layer, run, trial, worker), grad_weights, grad_drive, offsets, n)
            if a.sends:
                grad_input = shift(row(a.grad_input, run), trial * n.steps * ((n.pre + LANES - 1) // LANES * LANES))
                input_grad(grad_drive, offsets, row(layer.tables.terms, 0), transposed, n, grad_input)
    swap_float_mode(mode)
