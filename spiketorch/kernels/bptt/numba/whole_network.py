"""Whole passes of learning by gradient, fused: a trial goes forward and back while it is in the cache.

So nothing is stored for each trial. A layer has one buffer, which holds its drive, then its voltages, then
its backward. Spiking layers are laid out as in `trial`; `readouts` has the two kinds of output.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from spiketorch.kernels.bptt.numba import readouts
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
from spiketorch.kernels.bptt.protocol import LayerStack, Layout, TrialSlots, WeightShape
from spiketorch.kernels.numba.jit import Launch, helper, round_up, scratch, worker_buffers, worker_range, workers
from spiketorch.kernels.numba.simd import (
    HALF,
    LANES,
    NO_DENORMALS,
    Pointer,
    Rows,
    lowest_bit,
    popcount,
    row,
    shift,
    swap_float_mode,
)
from spiketorch.kernels.numba.spike_trains import add_errors
from spiketorch.kernels.numba.vectors import add_row, fill

_BURST = 4


def layout(shapes: Sequence[WeightShape], readout: bool) -> Layout:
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


class _Offsets(NamedTuple):
    """Where a spiking layer's part of each buffer starts."""

    weights: int
    offsets: int  # in `_Arguments.tables`, as are the terms
    terms: int
    drive: int
    transposed: int
    masks: int
    codes: int
    counts: int


class _Arguments(NamedTuple):
    first: int
    slots: int  # 0 adds up the spills of the call before
    runs: int
    groups: int
    layers: int  # that spike
    hidden: int
    first_trained: int  # beyond the last layer if nothing learns
    learning: int  # where that layer's weights start
    size: int
    plan: Rows  # the `Sizes` and the `_Offsets` of each spiking layer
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
    grad_weights: Rows
    readout: Any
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
    partial_grads: Rows


def _plan(stack: LayerStack) -> tuple[np.ndarray, np.ndarray, _Offsets]:
    """`_Arguments.plan` and `.tables`, and the ends of the buffers."""
    rows, tables, end = [], [np.zeros(1, np.int64)], _Offsets(0, 1, 0, 0, 0, 0, 0, 0)
    for index, (shape, _, offset) in enumerate(stack.layout.layers[: None if stack.curve is None else -1]):
        n, offsets, terms = sizes_of(shape, stack.steps, stack.spacing)
        at = end._replace(weights=offset, terms=end.offsets + len(offsets), transposed=end.drive + n.span)
        rows.append([*n, *at])
        tables += offsets, terms
        end = at._replace(
            offsets=at.terms + len(terms),
            drive=at.transposed + len(terms) * round_up(n.pre, LANES) * (index > 0),
            masks=at.masks + n.steps * -(-n.width // 64),
            codes=at.codes + n.steps * n.post + _BURST,
            counts=at.counts + n.post,
        )
    return np.array(rows or [[0]], np.int64), np.concatenate(tables), end


def forward_backward(stack: LayerStack, trials: TrialSlots) -> Callable[[int, int], None]:
    (runs, groups, _), layers, backward, events = (
        trials.errors.shape,
        stack.layout.layers,
        trials.backward,
        trials.inputs,
    )
    (plan, tables, end), dtype, threads = _plan(stack), stack.weights.dtype, workers()
    classes, words = trials.goal.trains.shape[1], scratch(torch.int64, end.masks + 1)
    widest = max(round_up(shape[1], LANES) for shape, _, _ in layers)
    arguments = _Arguments(
        0, 0, runs, groups, len(layers) - (stack.curve is not None), len(layers) - 1,
        backward.first_trained if backward else len(layers), layers[backward.first_trained][2] if backward else 0, stack.layout.size,
        plan, tables, events.shape[1] * (events.shape[0] > 1), events.starts, events.codes, torch.ones(1, dtype=dtype),
        trials.patterns, trials.goal.labels, stack.weights, stack.membrane, backward.slope if backward else stack.membrane,
        backward.grad_weights if backward else stack.weights, readouts.readout(stack, trials), classes, trials.errors,
        trials.spike_counts, trials.spike_counts.shape[2],
        scratch(torch.float64, classes) if trials.distances is None else trials.distances,
        int(trials.distances is not None), scratch(dtype, end.drive + 1), scratch(dtype, stack.steps * widest),
        words.view(torch.uint16), words, scratch(torch.int32, end.codes + 1), scratch(torch.int64, len(layers)),
        worker_buffers(dtype, threads, groups * stack.layout.size if backward else 1),
    )  # fmt: skip
    launch = Launch(_forward_backward, arguments)
    partial_grads = backward and any(runs * groups * worker // threads % groups for worker in range(threads))

    def kernel(first: int, count: int) -> None:
        launch(first, count)
        if partial_grads:
            launch(0, 0)

    return kernel


@helper
def _layer(r: Pointer) -> tuple[Sizes, _Offsets]:
    n = Sizes(r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8])
    return n, _Offsets(r[9], r[10], r[11], r[12], r[13], r[14], r[15], r[16])


def _forward_backward(arguments: Pointer, worker: int, workers: int) -> None:
    """Workers divide the pairs of a run and a group.

    One that has a run from its first group adds each further group to the run's gradient. One that takes over
    in the middle spills each group on its own, and those are added in a second call.
    """
    a = arguments[0]
    mode, partial_grads = swap_float_mode(NO_DENORMALS), row(a.partial_grads, worker)
    learns, size, tables, buffers = (
        a.first_trained <= a.hidden,
        a.size - a.learning,
        row(a.tables, 0),
        row(a.buffers, worker),
    )
    fired, totals, sent, single = row(a.fired, worker), row(a.totals, worker), row(a.sent, worker), (row(a.one, 0), 0)
    begin, end = worker_range(a.runs * a.groups * (a.slots > 0), worker, workers)
    for item in range(begin, end):
        run, group = item // a.groups, item % a.groups
        weights, membrane, partial = row(a.weights, run), row(a.membrane, run), run * a.groups < begin
        grad_weights = shift(partial_grads, group * partial * a.size) if group else row(a.grad_weights, run)
        errors, counts = shift(row(a.errors, run), 3 * group), shift(row(a.counts, run), group * a.neurons)
        fill(shift(grad_weights, a.learning), size * learns, 0.0)
        for layer in range(a.first_trained + 1, a.layers * (item == begin or group == 0)):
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
                offsets = shift(tables, at.offsets)
                words = shift(row(a.words, worker), at.masks)
                compute_drive(spikes, shift(weights, at.weights), drive, offsets, n)
                lif_forward(drive, offsets, membrane, n, (drive, offsets), shift(row(a.masks, worker), 4 * at.masks))
                if layer < a.hidden:
                    totals[layer] = _list_spikes(words, n, shift(fired, at.codes), shift(counts, at.counts))
                    spikes = shift(fired, at.codes), single, totals[layer]

            distances = shift(row(a.distances, run), slot * a.classes) if a.keep else row(a.distances, worker)
            reach = 0 if not learns else 1 if a.first_trained == a.hidden else 2
            mistimed, missed, grad_spikes = readouts.loss_and_grad(
                a.readout, run, worker, label, reach, (spikes, words, drive), (weights, grad_weights, sent), distances
            )
            add_errors(distances, a.classes, label, mistimed, errors)

            for layer in range(a.layers - 1, a.first_trained - 1 if missed else a.layers, -1):
                n, at = _layer(row(a.plan, layer))
                grad_drive, offsets = shift(buffers, at.drive), shift(tables, at.offsets)
                if layer < a.hidden:
                    lif_backward(
                        grad_spikes, (grad_drive, offsets), membrane, row(a.slope, run)[0], n, grad_drive, offsets
                    )
                spikes = (
                    (shift(fired, at.codes - n.steps * n.pre - _BURST), single, totals[layer - 1]) if layer else inputs
                )
                weight_grad(spikes, shift(grad_weights, at.weights), grad_drive, offsets, n)
                if layer > a.first_trained:
                    input_grad(grad_drive, offsets, shift(tables, at.terms), shift(buffers, at.transposed), n, sent)
                    grad_spikes = dense_grad(sent)

        if learns and group and not partial:
            add_row(shift(row(a.grad_weights, run), a.learning), shift(grad_weights, a.learning), 1.0, size)

    low, high = worker_range(size // LANES, worker, workers)
    for other in range(0 if a.slots else workers):
        begin, end = worker_range(a.runs * a.groups, other, workers)
        run, start = begin // a.groups, a.learning + low * LANES
        for item in range(begin, min(end, (run + 1) * a.groups) if begin % a.groups else 0):
            spill = shift(row(a.partial_grads, other), item % a.groups * a.size + start)
            add_row(shift(row(a.grad_weights, run), start), spill, 1.0, (high - low) * LANES)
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
            count += popcount(mask)
            while True:
                for i in range(_BURST):
                    codes[place + i] = first + lowest_bit(mask | -(1 << 63))
                    mask &= mask - 1
                place += _BURST
                if not mask:
                    break
    for i in range(count):
        counts[codes[i] & (1 << bits) - 1] += 1
    return count
