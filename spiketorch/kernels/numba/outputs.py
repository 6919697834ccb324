"""Comparing an output layer with its targets: the distances and the windowed update.

Output trains are sparse, so both walk sorted lists of steps and cost nothing where trains agree.
Target list `(run * classes + class) * post + neuron` is `steps[starts[list] : starts[list + 1]]`.
Spikes and weights are laid out as in `layers`; the update's `credit` is laid out like the
drive, which makes the update the transpose of delivering spikes.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.numba import crowds
from spiketorch.kernels.numba.jit import Launch, helper, portion, scratch
from spiketorch.kernels.numba.layers import Wiring, flagged, flagged_portion, store_weights, wiring
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, load, lowest, row, shift, splat, store
from spiketorch.kernels.numba.vectors import WORD, clip, fill, steps_with
from spiketorch.kernels.protocol import TIE, Goal, Kernel, Layer, Scores, Update, Window

_NEVER = 1 << 30


class Targets(NamedTuple):
    classes: int
    starts: Rows
    steps: Rows


def target_lists(targets: Tensor) -> Targets:
    trains = targets.mT.flatten(1, 2).numpy()
    counts = trains.sum(2)
    ends = counts.cumsum().reshape(counts.shape)
    starts = np.concatenate([ends - counts, ends[:, -1:]], axis=1)
    return Targets(targets.shape[1], np.ascontiguousarray(starts), np.ascontiguousarray(trains.nonzero()[2]))


def fade_series(fade: float, steps: int) -> np.ndarray:
    """Row 0 is fade ** n, and row 1 the sum of the first n of their squares."""
    fades = fade ** np.arange(steps + 1)
    return np.stack([fades, np.concatenate([[0], np.cumsum(fades[:-1] ** 2)])])


class Table(NamedTuple):
    """A `Window`, from its last lag to its first."""

    values: Rows
    lags: int
    last_lag: int
    offsets: Rows
    gains: Rows


def reversed_table(window: Window) -> Table:
    lags = window.table.shape[1]
    return Table(pad(window.table.flip(1), (0, LANES)), lags, window.first_lag + lags - 1, window.offset, window.gain)


@helper
def _actual(spikes: Pointer, n: Wiring, pattern: int, neuron: int, steps: Pointer) -> Any:
    """One neuron's spikes as a list, (pointer, length), written to `steps`."""
    words, count = shift(spikes, (pattern * -(-n.post // WORD) + neuron // WORD) * n.time), 0
    for start in range(0, n.time, 64):
        fired = steps_with(words, start, n.time, 1 << neuron % WORD)
        while fired:
            steps[count] = start + lowest(fired)
            fired &= fired - 1
            count += 1
    return steps, count


@helper
def desired_list(targets: Targets, run: int, index: int) -> Any:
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
def tally(distances: Pointer, classes: int, label: int, mistimed: bool, sums: Pointer) -> None:
    """Add one pattern to the three sums of `Scores.errors`."""
    wrong = False
    for other in range(classes):
        wrong |= (other != label) & (distances[label] >= distances[other] * (1 - TIE))
    sums[0] += distances[label]
    sums[1] += wrong
    sums[2] += mistimed


class _Score(NamedTuple):
    n: Wiring
    changed: Rows
    flags: int
    spikes: Rows
    targets: Targets
    labels: Rows
    held_out: Rows
    series: Rows
    tolerance: int
    distances: Rows
    errors: Rows
    lists: Rows  # scratch


def score(layer: Layer, goal: Goal, scores: Scores) -> Kernel:
    arguments = _Score(
        wiring(layer)[0], layer.changed, len(layer.changed), layer.spikes.view(torch.uint32),
        target_lists(goal.targets), goal.labels, scores.held_out, fade_series(scores.fade, layer.steps),
        scores.tolerance, scores.distances, scores.errors, scratch(torch.int64, layer.steps),
    )  # fmt: skip
    return Launch(_score, arguments, only_if=layer.changed)


def _score(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    n, classes, judge = a.n, a.targets.classes, (a.targets, a.n.steps, a.series, a.tolerance)
    begin, end = flagged_portion(a.changed, a.flags, n.runs, worker, workers)
    for run in range(begin, end):
        if flagged(a.changed, a.flags, run):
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
                tally(distances, classes, label, mistimed, shift(errors, 3 * row(a.held_out, run)[pattern]))


@helper
def correlate(actual: Any, desired: Any, table: Table, run: int, times: int, line: Pointer, arrivals: int) -> bool:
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
def _collect(words: Pointer, time: int, change: Pointer, length: int, credit: Pointer, places: Pointer) -> None:
    """Add the credit that the spikes of one word of neurons earn to their rows of `change`."""
    for start in range(0, time, 64):
        busy = steps_with(words, start, time, -1)
        while busy:
            t = start + lowest(busy)
            busy &= busy - 1
            for i in range(0, length, LANES):
                bits, earned = np.int64(words[t]), load(credit, places[t] + i)
                while bits:
                    place = lowest(bits) * length + i
                    bits &= bits - 1
                    store(change, place, load(change, place) + earned)


class _Learn(NamedTuple):
    n: Wiring
    places: Rows
    changed: Rows
    source: Rows
    weights: Rows
    spikes: Rows
    targets: Targets
    labels: Rows
    shown: Rows
    table: Table
    limit: float
    real: Rows  # 1 for the weights of a row, and 0 for its padding
    lists: Rows  # scratch from here on
    lines: Rows
    credits: Rows
    changes: Rows


def learn(layer: Layer, goal: Goal, window: Window, update: Update) -> Kernel:
    (n, places), dtype = wiring(layer), layer.weights.dtype
    arguments = _Learn(
        n, places, update.changed, layer.source.view(torch.uint32), layer.weights, layer.spikes.view(torch.uint32),
        target_lists(goal.targets), goal.labels, update.shown, reversed_table(window), update.limit,
        store_weights(torch.ones_like(layer.weights[:1, :1])), scratch(torch.int64, n.steps),
        *(scratch(dtype, size) for size in (len(places) + 2 * LANES, n.span, n.pre * n.length)),
    )  # fmt: skip
    return Launch(_learn, arguments)


@helper
def _assign_credit(a: _Learn, run: int, pattern: int, worker: int) -> bool:
    n, places, line, credit = a.n, row(a.places, 0), row(a.lines, worker), row(a.credits, worker)
    times, arrivals, missed = np.int64(row(a.shown, run)[pattern]), n.steps + n.delays * n.spacing, False
    for neuron in range(n.post if times else 0):
        actual = _actual(row(a.spikes, run), n, pattern, neuron, row(a.lists, worker))
        desired = desired_list(a.targets, run, row(a.labels, run)[pattern] * n.post + neuron)
        if correlate(actual, desired, a.table, run, times, line, arrivals):
            if not missed:
                fill(credit, n.span, 0.0)
                missed = True
            for u in range(arrivals):
                credit[places[u] + neuron] = line[u]
    return missed


def _learn(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    n, places, words = a.n, row(a.places, 0), -(-a.n.pre // WORD)
    credit, change = shift(row(a.credits, worker), n.stride), row(a.changes, worker)
    begin, end = portion(n.runs, worker, workers)
    for run in range(begin, end):
        learned = False
        for pattern in range(n.patterns):
            if _assign_credit(a, run, pattern, worker):
                if not learned:
                    fill(change, n.pre * n.length, 0.0)
                    row(a.changed, run)[0] = learned = True
                for word in range(words):
                    source = shift(row(a.source, run), (pattern * words + word) * n.time)
                    own, neurons = shift(change, word * WORD * n.length), min(WORD, n.pre - word * WORD)
                    if n.length == LANES and crowds.is_crowded(source, neurons, n.time):
                        crowds.collect(source, neurons, n.time, own, credit, places)
                    else:
                        _collect(source, n.time, own, n.length, credit, places)
        synapses = row(a.weights, run)
        for first in range(0, n.pre * n.length * learned, n.length):
            for i in range(0, n.length, LANES):
                value = load(synapses, first + i) + load(change, first + i) * load(row(a.real, 0), i)
                store(synapses, first + i, clip(value, a.limit))
