"""One layer forward and back, between dense tensors, by the steps of `trial`.

A trial's inputs are first listed as spikes, each with its size. Training by `descent` skips the tensors.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.numba.jit import Launch, blank, helper, portion, round_up, workers
from spiketorch.kernels.numba.simd import (
    LANES,
    NO_DENORMALS,
    Pointer,
    Rows,
    differ,
    greater,
    load,
    lowest,
    row,
    shift,
    splat,
    store,
    swap_float_mode,
    where,
)
from spiketorch.kernels.numba.trial import (
    Sizes,
    collect,
    deliver,
    integrate,
    scan_back,
    send,
    sizes_of,
    transpose,
    written_out,
)
from spiketorch.kernels.numba.vectors import add_row, fill
from spiketorch.kernels.protocol import DenseLayer, LayerGrads, Shape

_GROUPS = 8  # of trials, at most. Each sums its gradient on its own, so the number of threads changes no bit


class _Wiring(NamedTuple):
    n: Sizes
    places: Rows
    terms: Rows
    codes: Rows  # of each place in a trial's inputs


@functools.lru_cache(64)
def _wiring(shape: Shape, steps: int, spacing: int) -> _Wiring:
    n, places, terms = sizes_of(shape, steps, spacing)
    codes = np.arange(steps)[:, None] << n.bits | np.arange(n.pre)
    return _Wiring(n, *map(torch.from_numpy, (places, terms, codes.ravel())))


class _Layer(NamedTuple):
    wiring: _Wiring
    runs: int
    trials: int
    inputs: Rows
    weights: Rows
    membrane: Rows
    codes: Rows  # scratch from here on
    numbers: Rows  # a drive, and then the sizes of the spikes


def _widened(tensor: Tensor) -> Tensor:
    missing = -tensor.shape[-1] % LANES
    return (pad(tensor, (0, missing)) if missing else tensor).contiguous()


def _layer(given: DenseLayer, laid_out: bool) -> _Layer:
    inputs, weights, membrane, spacing = given.inputs, given.weights, given.membrane, given.spacing
    (runs, pre, post, delays), (_, trials, steps, _), threads = weights.shape, inputs.shape, workers()
    wiring = _wiring((pre, post, delays), steps, spacing)
    buffers = blank(torch.int64, threads, steps * pre), blank(weights.dtype, threads, wiring.n.span + steps * pre)
    return _Layer(wiring, runs, trials, inputs, _widened(weights.mT) if laid_out else weights, membrane, *buffers)


@helper
def _listed(a: _Layer, run: int, trial: int, worker: int) -> Any:
    size = a.wiring.n.steps * a.wiring.n.pre
    inputs, table, count = shift(row(a.inputs, run), trial * size), row(a.wiring.codes, 0), 0
    codes, sizes = row(a.codes, worker), shift(row(a.numbers, worker), a.wiring.n.span)
    for start in range(0, size, 64):
        busy = 0
        if start + 64 <= size:
            for i in range(0, 64, LANES):
                busy |= differ(load(inputs, start + i), splat(inputs, 0)) << i
        else:
            for i in range(size - start):
                busy |= (inputs[start + i] != 0) << i
        while busy:
            place = start + lowest(busy)
            busy &= busy - 1
            codes[count], sizes[count] = table[place], inputs[place]
            count += 1
    return codes, (sizes, 1), count


class _Fire(NamedTuple):
    layer: _Layer
    spikes: Rows
    voltages: Rows
    masks: Rows  # scratch


def fire(given: DenseLayer) -> tuple[Tensor, Tensor]:
    layer, inputs, weights = _layer(given, True), given.inputs, given.weights
    n, shape = layer.wiring.n, (layer.runs, layer.trials, inputs.shape[2])
    spikes, voltages = weights.new_empty(*shape, n.width), weights.new_empty(*shape, n.width)
    masks = blank(torch.int16, len(layer.codes), n.steps * round_up(n.width, 64) // LANES)
    Launch(_fire, _Fire(layer, spikes, voltages, masks))()
    if n.post < n.width:
        return spikes[..., : n.post].contiguous(), voltages[..., : n.post].contiguous()
    return spikes, voltages


def _fire(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    mode, layer, n = swap_float_mode(NO_DENORMALS), a.layer, a.layer.wiring.n
    drive, places, size = row(layer.numbers, worker), row(layer.wiring.places, 0), n.steps * n.width
    begin, end = portion(layer.runs * layer.trials, worker, workers)
    for item in range(begin, end):
        run, trial = item // layer.trials, item % layer.trials
        spikes = shift(row(a.spikes, run), trial * size)
        voltages = shift(row(a.voltages, run), trial * size)
        membrane = row(layer.membrane, run)
        deliver(_listed(layer, run, trial, worker), row(layer.weights, run), drive, places, n)
        integrate(drive, places, membrane, n, (voltages, n.width), row(a.masks, worker))
        threshold = splat(drive, membrane[1])
        for i in range(0, size, LANES):
            store(spikes, i, where(greater(load(voltages, i), threshold), splat(drive, 1), splat(drive, 0)))
    swap_float_mode(mode)


class _Blame(NamedTuple):
    layer: _Layer
    groups: int
    has_worth: int
    has_credit: int
    sends: int
    voltages: Rows
    slope: Rows
    worth: Rows
    credit: Rows
    gradients: Rows  # [runs * groups, pre, delay, width]
    below: Rows
    transposed: Rows  # scratch


def blame(given: DenseLayer, grads: LayerGrads, send: bool) -> tuple[Tensor, Tensor | None]:
    inputs, weights = given.inputs, given.weights
    voltages, slope, worth, credit = grads.voltages, grads.slope, grads.worth, grads.credit
    layer = _layer(given, send)
    n, groups, wide_pre = layer.wiring.n, min(_GROUPS, -(-layer.trials // 8)), round_up(inputs.shape[3], LANES)
    gradients = weights.new_empty(layer.runs * groups, n.pre, n.delays, n.width)
    below = weights.new_empty(layer.runs, layer.trials, n.steps, wide_pre) if send else slope
    arguments = _Blame(
        layer, groups, int(worth is not None), int(credit is not None), int(send),
        slope if worth is None else _widened(voltages), slope, slope if worth is None else _widened(worth),
        slope if credit is None else _widened(credit), gradients, below,
        blank(weights.dtype, len(layer.codes), n.delays * n.post * wide_pre) if send else slope,
    )  # fmt: skip
    Launch(_blame, arguments)()
    total = functools.reduce(Tensor.add_, gradients.view(layer.runs, groups, *gradients.shape[1:]).unbind(1))
    return total[..., : n.post].mT, below[..., : n.pre] if send else None


def _blame(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    mode, layer, n = swap_float_mode(NO_DENORMALS), a.layer, a.layer.wiring.n
    credit, places, transposed = row(layer.numbers, worker), row(layer.wiring.places, 0), row(a.transposed, worker)
    begin, end = portion(layer.runs * a.groups, worker, workers)
    for item in range(begin, end):
        run, gradient = item // a.groups, row(a.gradients, item)
        fill(gradient, n.pre * n.length, 0.0)
        if a.sends and (item == begin or item % a.groups == 0):
            transpose(row(layer.weights, run), n, transposed)
        for trial in range(item % a.groups, layer.trials, a.groups):
            if a.has_worth:
                worth = written_out(shift(row(a.worth, run), trial * n.steps * n.width))
                voltages = shift(row(a.voltages, run), trial * n.steps * n.width)
                scan_back(worth, (voltages, n.width), row(layer.membrane, run), row(a.slope, run)[0], n, credit, places)
            else:
                fill(credit, n.span, 0.0)
            for u in range(n.arrivals * a.has_credit):
                add_row(
                    shift(credit, places[u]),
                    shift(row(a.credit, run), (trial * n.arrivals + u) * n.width),
                    1.0,
                    n.width,
                )
            collect(_listed(layer, run, trial, worker), gradient, credit, places, n)
            if a.sends:
                below = shift(row(a.below, run), trial * n.steps * ((n.pre + LANES - 1) // LANES * LANES))
                send(credit, places, row(layer.wiring.terms, 0), transposed, n, below)
    swap_float_mode(mode)
