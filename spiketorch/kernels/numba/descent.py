"""Whole passes of learning by gradient, fused: a trial goes forward and back while it is in the cache.

So nothing is stored for each trial. A layer has one buffer, which holds its drive, then its voltages, then
its credit. Spiking layers are laid out as in `trial`; `heads` has the two kinds of output.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from spiketorch.kernels.numba import heads
from spiketorch.kernels.numba.jit import Launch, blank, helper, portion, round_up, scratch, workers
from spiketorch.kernels.numba.outputs import tally
from spiketorch.kernels.numba.simd import (
    HALF,
    LANES,
    NO_DENORMALS,
    Pointer,
    Rows,
    lowest,
    ones,
    row,
    shift,
    swap_float_mode,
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
from spiketorch.kernels.protocol import Layout, Pass, Shape, Stack

_BURST = 4


def layout(shapes: Sequence[Shape], readout: bool) -> Layout:
    layers, size = [], 0
    for index, (pre, post, delays) in enumerate(shapes):
        if readout and index == len(shapes) - 1:
            block = round_up(pre * round_up(delays, HALF), LANES)
            strides, numbers = (round_up(delays, HALF), block, 1), post * block
        else:
            width = round_up(post, LANES)
            strides, numbers = (delays * width, 1, width), pre * delays * width
        layers.append(((pre, post, delays), strides, size))
        size += numbers
    return Layout(size, tuple(layers))


class _Place(NamedTuple):
    """Where a spiking layer's part of each buffer starts."""

    weights: int
    places: int  # in `_Descent.tables`, as are the terms
    terms: int
    drive: int
    transposed: int
    masks: int
    codes: int
    counts: int


class _Descent(NamedTuple):
    first: int
    slots: int  # 0 adds up the spills of the call before
    runs: int
    groups: int
    layers: int  # that spike
    hidden: int
    lowest: int  # beyond the last layer if nothing learns
    learning: int  # where that layer's weights start
    size: int
    plan: Rows  # the `Sizes` and the `_Place` of each spiking layer
    tables: Rows
    patterns_a_set: int  # 0 if the runs share one set
    starts: Rows
    codes: Rows
    one: Rows
    patterns: Rows
    labels: Rows
    weights: Rows
    membrane: Rows
    slope: Rows
    gradient: Rows
    head: Any
    classes: int
    errors: Rows
    counts: Rows
    neurons: int  # hidden ones
    distances: Rows
    keep: int  # whether `distances` has a row for each run and slot, or is scratch
    buffers: Rows  # scratch from here on
    sent: Rows
    masks: Rows
    words: Rows  # the same memory
    fired: Rows
    totals: Rows
    spills: Rows


def _plan(stack: Stack) -> tuple[np.ndarray, np.ndarray, _Place]:
    """`_Descent.plan` and `.tables`, and the ends of the buffers."""
    rows, tables, end = [], [np.zeros(1, np.int64)], _Place(0, 1, 0, 0, 0, 0, 0, 0)
    for index, (shape, _, offset) in enumerate(stack.layout.layers[: None if stack.curve is None else -1]):
        n, places, terms = sizes_of(shape, stack.steps, stack.spacing)
        at = end._replace(weights=offset, terms=end.places + len(places), transposed=end.drive + n.span)
        rows.append([*n, *at])
        tables += places, terms
        end = at._replace(
            places=at.terms + len(terms),
            drive=at.transposed + len(terms) * round_up(n.pre, LANES) * (index > 0),
            masks=at.masks + n.steps * -(-n.width // 64),
            codes=at.codes + n.steps * n.post + _BURST,
            counts=at.counts + n.post,
        )
    return np.array(rows or [[0]], np.int64), np.concatenate(tables), end


def descend(stack: Stack, trials: Pass) -> Callable[[int, int], None]:
    (runs, groups, _), layers, credit, events = trials.errors.shape, stack.layout.layers, trials.credit, trials.inputs
    (plan, tables, end), dtype, threads = _plan(stack), stack.weights.dtype, workers()
    classes, words = trials.goal.targets.shape[1], scratch(torch.int64, end.masks + 1)
    widest = max(round_up(shape[1], LANES) for shape, _, _ in layers)
    arguments = _Descent(
        0, 0, runs, groups, len(layers) - (stack.curve is not None), len(layers) - 1,
        credit.lowest if credit else len(layers), layers[credit.lowest][2] if credit else 0, stack.layout.size,
        plan, tables, events.shape[1] * (events.shape[0] > 1), events.starts, events.codes, torch.ones(1, dtype=dtype),
        trials.patterns, trials.goal.labels, stack.weights, stack.membrane, credit.slope if credit else stack.membrane,
        credit.gradient if credit else stack.weights, heads.head(stack, trials), classes, trials.errors,
        trials.spike_counts, trials.spike_counts.shape[2],
        scratch(torch.float64, classes) if trials.distances is None else trials.distances,
        int(trials.distances is not None), scratch(dtype, end.drive + 1), scratch(dtype, stack.steps * widest),
        words.view(torch.uint16), words, scratch(torch.int32, end.codes + 1), scratch(torch.int64, len(layers)),
        blank(dtype, threads, groups * stack.layout.size if credit else 1),
    )  # fmt: skip
    launch = Launch(_descend, arguments)
    spills = credit and any(runs * groups * worker // threads % groups for worker in range(threads))

    def kernel(first: int, count: int) -> None:
        launch(first, count)
        if spills:
            launch(0, 0)

    return kernel


@helper
def _layer(r: Pointer) -> tuple[Sizes, _Place]:
    n = Sizes(r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8])
    return n, _Place(r[9], r[10], r[11], r[12], r[13], r[14], r[15], r[16])


def _descend(arguments: Pointer, worker: int, workers: int) -> None:
    """Workers divide the pairs of a run and a group.

    One that has a run from its first group adds each further group to the run's gradient. One that takes over
    in the middle spills each group on its own, and those are added in a second call.
    """
    a = arguments[0]
    mode, spills = swap_float_mode(NO_DENORMALS), row(a.spills, worker)
    learns, size, tables, buffers = a.lowest <= a.hidden, a.size - a.learning, row(a.tables, 0), row(a.buffers, worker)
    fired, totals, sent, single = row(a.fired, worker), row(a.totals, worker), row(a.sent, worker), (row(a.one, 0), 0)
    begin, end = portion(a.runs * a.groups * (a.slots > 0), worker, workers)
    for item in range(begin, end):
        run, group = item // a.groups, item % a.groups
        weights, membrane, spilled = row(a.weights, run), row(a.membrane, run), run * a.groups < begin
        gradient = shift(spills, group * spilled * a.size) if group else row(a.gradient, run)
        errors, counts = shift(row(a.errors, run), 3 * group), shift(row(a.counts, run), group * a.neurons)
        fill(shift(gradient, a.learning), size * learns, 0.0)
        for layer in range(a.lowest + 1, a.layers * (item == begin or group == 0)):
            n, at = _layer(row(a.plan, layer))
            transpose(shift(weights, at.weights), n, shift(buffers, at.transposed))

        for slot in range(a.first + group, a.first + a.slots, a.groups):
            pattern, label = row(a.patterns, run)[slot], row(a.labels, run)[slot]
            if pattern < 0:
                continue
            bounds = shift(row(a.starts, 0), run * a.patterns_a_set + pattern)
            inputs = spikes = shift(row(a.codes, 0), bounds[0]), single, bounds[1] - bounds[0]
            drive, words = buffers, row(a.words, worker)
            for layer in range(a.layers):
                n, at = _layer(row(a.plan, layer))
                drive = shift(buffers, at.drive)
                places = shift(tables, at.places)
                words = shift(row(a.words, worker), at.masks)
                deliver(spikes, shift(weights, at.weights), drive, places, n)
                integrate(drive, places, membrane, n, (drive, places), shift(row(a.masks, worker), 4 * at.masks))
                if layer < a.hidden:
                    totals[layer] = _list_spikes(words, n, shift(fired, at.codes), shift(counts, at.counts))
                    spikes = shift(fired, at.codes), single, totals[layer]

            distances = shift(row(a.distances, run), slot * a.classes) if a.keep else row(a.distances, worker)
            reach = 0 if not learns else 1 if a.lowest == a.hidden else 2
            mistimed, missed, worth = heads.judge(
                a.head, run, worker, label, reach, (spikes, words, drive), (weights, gradient, sent), distances
            )
            tally(distances, a.classes, label, mistimed, errors)

            for layer in range(a.layers - 1, a.lowest - 1 if missed else a.layers, -1):
                n, at = _layer(row(a.plan, layer))
                credit, places = shift(buffers, at.drive), shift(tables, at.places)
                if layer < a.hidden:
                    scan_back(worth, (credit, places), membrane, row(a.slope, run)[0], n, credit, places)
                spikes = (
                    (shift(fired, at.codes - n.steps * n.pre - _BURST), single, totals[layer - 1]) if layer else inputs
                )
                collect(spikes, shift(gradient, at.weights), credit, places, n)
                if layer > a.lowest:
                    send(credit, places, shift(tables, at.terms), shift(buffers, at.transposed), n, sent)
                    worth = written_out(sent)

        if learns and group and not spilled:
            add_row(shift(row(a.gradient, run), a.learning), shift(gradient, a.learning), 1.0, size)

    low, high = portion(size // LANES, worker, workers)
    for other in range(0 if a.slots else workers):
        begin, end = portion(a.runs * a.groups, other, workers)
        run, start = begin // a.groups, a.learning + low * LANES
        for item in range(begin, min(end, (run + 1) * a.groups) if begin % a.groups else 0):
            spill = shift(row(a.spills, other), item % a.groups * a.size + start)
            add_row(shift(row(a.gradient, run), start), spill, 1.0, (high - low) * LANES)
    swap_float_mode(mode)


@helper
def _list_spikes(words: Pointer, n: Sizes, codes: Pointer, counts: Pointer) -> int:
    """Codes are written in bursts, whose surplus the next overwrites. A branch for each spike would be mispredicted."""
    words_a_step, bits, count = (n.width + 63) // 64, 0, 0
    while 1 << bits < n.post:
        bits += 1
    for t in range(n.steps):
        for word in range(words_a_step):
            mask, first, place = words[t * words_a_step + word], t << bits | 64 * word, count
            count += ones(mask)
            while True:
                for i in range(_BURST):
                    codes[place + i] = first + lowest(mask | -(1 << 63))
                    mask &= mask - 1
                place += _BURST
                if not mask:
                    break
    for i in range(count):
        counts[codes[i] & (1 << bits) - 1] += 1
    return count
