"""Comparing an output layer with its targets: the distances and the windowed update.

Output trains are sparse, so both walk sorted lists of steps and cost nothing where trains agree.
Target list `(run * classes + class) * post + neuron` is `steps[starts[list] : starts[list + 1]]`.
Spikes and weights are laid out as in `layers`; the update's `by_arrival` is laid out like the
drive, which makes the update the transpose of delivering spikes.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from spiketorch.kernels.arguments import Kernel, Scores, Targets, Window
from spiketorch.kernels.local.numba import dense_spikes
from spiketorch.kernels.local.numba.layers import Sizes, changed_range, has_changed, sizes_of, store_weights
from spiketorch.kernels.local.numba.spike_words import WORD, steps_with
from spiketorch.kernels.local.protocol import Layer, Update
from spiketorch.kernels.numba.jit import Launch, helper, scratch, worker_range
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, load, lowest_bit, row, shift, store
from spiketorch.kernels.numba.spike_trains import (
    ReversedWindow,
    TargetLists,
    add_errors,
    compare,
    correlate,
    decay_series,
    desired_list,
    reversed_table,
    target_lists,
)
from spiketorch.kernels.numba.vectors import clip, fill


@helper
def _actual(spikes: Pointer, n: Sizes, pattern: int, neuron: int, steps: Pointer) -> Any:
    """One neuron's spikes as a list, (pointer, length), written to `steps`."""
    words, count = shift(spikes, (pattern * -(-n.post // WORD) + neuron // WORD) * n.time), 0
    for start in range(0, n.time, 64):
        fired = steps_with(words, start, n.time, 1 << neuron % WORD)
        while fired:
            steps[count] = start + lowest_bit(fired)
            fired &= fired - 1
            count += 1
    return steps, count


class _Score(NamedTuple):
    n: Sizes
    changed: Rows
    flags: int
    spikes: Rows
    targets: TargetLists
    labels: Rows
    held_out: Rows
    series: Rows
    tolerance: int
    distances: Rows
    errors: Rows
    lists: Rows  # scratch


def score(layer: Layer, goal: Targets, scores: Scores) -> Kernel:
    arguments = _Score(
        sizes_of(layer)[0], layer.changed, len(layer.changed), layer.spikes.view(torch.uint32),
        target_lists(goal.trains), goal.labels, scores.held_out, decay_series(scores.trace_decay, layer.steps),
        scores.tolerance, scores.distances, scores.errors, scratch(torch.int64, layer.steps),
    )  # fmt: skip
    return Launch(_score, arguments, only_if=layer.changed)


def _score(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    n, classes, judge = a.n, a.targets.classes, (a.targets, a.n.steps, a.series, a.tolerance)
    begin, end = changed_range(a.changed, a.flags, n.runs, worker, workers)
    for run in range(begin, end):
        if has_changed(a.changed, a.flags, run):
            errors = row(a.errors, run)
            for i in range(6):
                errors[i] = 0
            for pattern in range(n.patterns):
                distances = shift(row(a.distances, run), pattern * classes)
                label = np.int64(row(a.labels, run)[pattern])
                mistimed = False
                for other in range(classes):
                    distances[other] = 0
                for neuron in range(n.post):
                    actual = _actual(row(a.spikes, run), n, pattern, neuron, row(a.lists, worker))
                    mistimed |= compare(actual, neuron, n.post, label, run, judge, distances)
                add_errors(distances, classes, label, mistimed, shift(errors, 3 * row(a.held_out, run)[pattern]))


@helper
def _add_update(words: Pointer, time: int, change: Pointer, length: int, by_arrival: Pointer, offsets: Pointer) -> None:
    """Add the credit that the spikes of one word of neurons earn to their rows of `change`."""
    for start in range(0, time, 64):
        active = steps_with(words, start, time, -1)
        while active:
            t = start + lowest_bit(active)
            active &= active - 1
            for i in range(0, length, LANES):
                bits, term = np.int64(words[t]), load(by_arrival, offsets[t] + i)
                while bits:
                    place = lowest_bit(bits) * length + i
                    bits &= bits - 1
                    store(change, place, load(change, place) + term)


class _Learn(NamedTuple):
    n: Sizes
    offsets: Rows
    changed: Rows
    source: Rows
    weights: Rows
    spikes: Rows
    targets: TargetLists
    labels: Rows
    presentations: Rows
    table: ReversedWindow
    limit: float
    real: Rows  # 1 for the weights of a row, and 0 for its padding
    lists: Rows  # scratch from here on
    lines: Rows
    by_arrival: Rows
    changes: Rows


def learn(layer: Layer, goal: Targets, window: Window, update: Update) -> Kernel:
    (n, offsets), dtype = sizes_of(layer), layer.weights.dtype
    arguments = _Learn(
        n, offsets, update.changed, layer.source.view(torch.uint32), layer.weights, layer.spikes.view(torch.uint32),
        target_lists(goal.trains), goal.labels, update.presentations, reversed_table(window), update.limit,
        store_weights(torch.ones_like(layer.weights[:1, :1])), scratch(torch.int64, n.steps),
        *(scratch(dtype, size) for size in (len(offsets) + 2 * LANES, n.span, n.pre * n.length)),
    )  # fmt: skip
    return Launch(_learn, arguments)


@helper
def _update_by_arrival(a: _Learn, run: int, pattern: int, worker: int) -> bool:
    n, offsets, line, by_arrival = a.n, row(a.offsets, 0), row(a.lines, worker), row(a.by_arrival, worker)
    times, arrivals, missed = np.int64(row(a.presentations, run)[pattern]), n.steps + n.delays * n.spacing, False
    for neuron in range(n.post if times else 0):
        actual = _actual(row(a.spikes, run), n, pattern, neuron, row(a.lists, worker))
        desired = desired_list(a.targets, run, row(a.labels, run)[pattern] * n.post + neuron)
        if correlate(actual, desired, a.table, run, times, line, arrivals):
            if not missed:
                fill(by_arrival, n.span, 0.0)
                missed = True
            for u in range(arrivals):
                by_arrival[offsets[u] + neuron] = line[u]
    return missed


def _learn(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    n, offsets, words = a.n, row(a.offsets, 0), -(-a.n.pre // WORD)
    by_arrival, change = shift(row(a.by_arrival, worker), n.stride), row(a.changes, worker)
    begin, end = worker_range(n.runs, worker, workers)
    for run in range(begin, end):
        learned = False
        for pattern in range(n.patterns):
            if _update_by_arrival(a, run, pattern, worker):
                if not learned:
                    fill(change, n.pre * n.length, 0.0)
                    row(a.changed, run)[0] = learned = True
                for word in range(words):
                    source = shift(row(a.source, run), (pattern * words + word) * n.time)
                    own, neurons = shift(change, word * WORD * n.length), min(WORD, n.pre - word * WORD)
                    if n.length == LANES and dense_spikes.is_dense(source, neurons, n.time):
                        dense_spikes.add_update(source, neurons, n.time, own, by_arrival, offsets)
                    else:
                        _add_update(source, n.time, own, n.length, by_arrival, offsets)
        synapses = row(a.weights, run)
        for first in range(0, n.pre * n.length * learned, n.length):
            for i in range(0, n.length, LANES):
                value = load(synapses, first + i) + load(change, first + i) * load(row(a.real, 0), i)
                store(synapses, first + i, clip(value, a.limit))
