"""Comparing an output layer with its targets: the distances and the windowed update.

Output trains are sparse, so both walk sorted lists of steps and cost nothing where trains agree.
Target list `(run * classes + class) * post + neuron` is `steps[starts[list] : starts[list + 1]]`.
Spikes and weights are laid out as in `layers`; the update's `by_arrival` is laid out like the
drive, which makes the update the transpose of delivering spikes.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.numba import dense_spikes
from spiketorch.kernels.numba.jit import Launch, helper, scratch, worker_range
from spiketorch.kernels.numba.layers import Sizes, changed_range, has_changed, sizes_of, store_weights
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, load, lowest_bit, row, shift, splat, store
from spiketorch.kernels.numba.vectors import WORD, clip, fill, steps_with
from spiketorch.kernels.protocol import TIE, Kernel, Layer, Scores, Targets, Update, Window

_NEVER = 1 << 30


class TargetLists(NamedTuple):
    classes: int
    starts: Rows
    steps: Rows


def target_lists(targets: Tensor) -> TargetLists:
    trains = targets.mT.flatten(1, 2).numpy()
    counts = trains.sum(2)
    ends = counts.cumsum().reshape(counts.shape)
    starts = np.concatenate([ends - counts, ends[:, -1:]], axis=1)
    return TargetLists(targets.shape[1], np.ascontiguousarray(starts), np.ascontiguousarray(trains.nonzero()[2]))


def decay_series(trace_decay: float, steps: int) -> np.ndarray:
    """Row 0 is fade ** n, and row 1 the sum of the first n of their squares."""
    fades = trace_decay ** np.arange(steps + 1)
    return np.stack([fades, np.concatenate([[0], np.cumsum(fades[:-1] ** 2)])])


class ReversedWindow(NamedTuple):
    """A `Window`, from its last lag to its first."""

    values: Rows
    lags: int
    last_lag: int
    offsets: Rows
    gains: Rows


def reversed_table(window: Window) -> ReversedWindow:
    lags = window.table.shape[1]
    return ReversedWindow(
        pad(window.table.flip(1), (0, LANES)), lags, window.first_lag + lags - 1, window.offset, window.gain
    )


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


@helper
def desired_list(targets: TargetLists, run: int, index: int) -> Any:
    bounds = shift(row(targets.starts, run), index)
    return shift(row(targets.steps, 0), bounds[0]), bounds[1] - bounds[0]


@helper
def _next_error(actual: Any, desired: Any, i: int, j: int) -> Any:
    """Merge two lists by one step: its time, desired - actual there, and the new positions."""
    fired = actual[0][i] if i < actual[1] else _NEVER
    wanted = desired[0][j] if j < desired[1] else _NEVER
    is_fired, is_wanted = np.int64(fired <= wanted), np.int64(wanted <= fired)
    return min(fired, wanted), is_wanted - is_fired, i + is_fired, j + is_wanted


@helper
def _distance(actual: Any, desired: Any, steps: int, fades: Pointer, energies: Pointer) -> float:
    """Between spikes the traces' difference only fades, so its square sums as a geometric series."""
    i = j = last = 0
    difference = total = 0.0
    while i < actual[1] or j < desired[1]:
        t, error, i, j = _next_error(actual, desired, i, j)
        total += difference * difference * energies[t - last]
        difference = difference * fades[t - last] + error
        last = t
    return total + difference * difference * energies[steps - last]


@helper
def compare(actual: Any, neuron: int, post: int, label: int, run: int, judge: Any, distances: Pointer) -> bool:
    """Add one neuron's distance to each class's target. Returns whether it misses its own class's."""
    targets, steps, series, tolerance = judge
    to_silence = -1.0  # many classes may want this neuron silent: one walk serves them all
    for other in range(targets.classes):
        desired = desired_list(targets, run, other * post + neuron)
        distance = to_silence
        if desired[1] or to_silence < 0:
            distance = _distance(actual, desired, steps, row(series, 0), row(series, 1))
            to_silence = to_silence if desired[1] else distance
        distances[other] += distance
    desired = desired_list(targets, run, label * post + neuron)
    mistimed = actual[1] != desired[1]
    for i in range(0 if mistimed else actual[1]):
        mistimed |= abs(actual[0][i] - desired[0][i]) > tolerance
    return mistimed


@helper
def add_errors(distances: Pointer, classes: int, label: int, mistimed: bool, sums: Pointer) -> None:
    """Add one pattern to the three sums of `Scores.errors`."""
    wrong = False
    for other in range(classes):
        wrong |= (other != label) & (distances[label] >= distances[other] * (1 - TIE))
    sums[0] += distances[label]
    sums[1] += wrong
    sums[2] += mistimed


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
def correlate(
    actual: Any, desired: Any, table: ReversedWindow, run: int, times: int, line: Pointer, arrivals: int
) -> bool:
    """Write the credit of one neuron for each arrival step to `line`, unless its trains agree."""
    values, weight = row(table.values, run), times * row(table.gains, run)[0]
    i = j = 0
    missed = False
    while i < actual[1] or j < desired[1]:
        t, error, i, j = _next_error(actual, desired, i, j)
        if error:
            if not missed:
                fill(line, arrivals + LANES, row(table.offsets, run)[0] * weight * (desired[1] - actual[1]))
                missed = True
            earliest = t - table.last_lag
            for u in range(max(0, earliest), min(arrivals, earliest + table.lags), LANES):
                store(line, u, load(line, u) + splat(line, error * weight) * load(values, u - earliest))
    return missed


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
