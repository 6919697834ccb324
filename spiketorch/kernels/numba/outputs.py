"""CPU kernels that compare an output layer with its targets: the distances and the windowed update.

Output trains are sparse, so both walk sorted lists of steps and cost nothing where trains agree.
Target list `(run * classes + class) * post + neuron` is `steps[starts[list] : starts[list + 1]]`.
Spikes and weights are laid out as in `layers`; the update's `credit` is laid out like the
drive, which makes the update the transpose of delivering spikes.
"""

from typing import Any

import numpy as np
from numba import prange
from numpy import ndarray

from spiketorch.kernels.numba.jit import entry, flagged_runs, helper, portion
from spiketorch.kernels.numba.layers import WORD, clear, clip
from spiketorch.kernels.numba.simd import LANES, Pointer, load, lowest, overlap, row, shift, splat, store
from spiketorch.kernels.protocol import TIE

_NEVER = 1 << 30


@helper
def _actual(spikes: ndarray, run: int, pattern: int, neuron: int, steps: Pointer) -> Any:
    """One neuron's spikes as a list, (pointer, length), written to `steps`."""
    time, count = spikes.shape[3], 0
    words = shift(row(spikes, run), (pattern * spikes.shape[2] + neuron // WORD) * time)
    for start in range(0, time, LANES):
        fired = overlap(load(words, start), splat(words, 1 << neuron % WORD))
        while fired:
            steps[count] = start + lowest(fired)
            fired &= fired - 1
            count += 1
    return steps, count


@helper
def _desired(starts: ndarray, steps: ndarray, run: int, index: int) -> Any:
    bounds = shift(row(starts, run), index)
    return shift(row(steps, 0), bounds[0]), bounds[1] - bounds[0]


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
def _mistimed(actual: Any, desired: Any, tolerance: int) -> bool:
    if actual[1] != desired[1]:
        return True
    worst = 0
    for i in range(actual[1]):
        worst = max(worst, abs(actual[0][i] - desired[0][i]))
    return worst > tolerance


@helper
def _score_run(
    run: int, spikes: ndarray, post: int, starts: ndarray, targets: ndarray, labels: ndarray, held_out: ndarray,
    series: ndarray, tolerance: int, all_distances: ndarray, all_errors: ndarray, scratch: Pointer,
) -> None:  # fmt: skip
    _, patterns, classes = all_distances.shape
    errors = row(all_errors, run)
    for i in range(6):
        errors[i] = 0
    for pattern in range(patterns):
        distances = shift(row(all_distances, run), pattern * classes)
        label, wrong, mistimed = row(labels, run)[pattern], False, False
        for other in range(classes):
            distances[other] = 0
        for neuron in range(post):
            actual = _actual(spikes, run, pattern, neuron, scratch)
            to_silence = -1.0  # many classes may want this neuron silent: one walk serves them all
            for other in range(classes):
                desired = _desired(starts, targets, run, other * post + neuron)
                distance = to_silence
                if desired[1] or to_silence < 0:
                    distance = _distance(actual, desired, series.shape[1] - 1, row(series, 0), row(series, 1))
                    to_silence = to_silence if desired[1] else distance
                distances[other] += distance
                if other == label:
                    mistimed |= _mistimed(actual, desired, tolerance)
        for other in range(classes):
            wrong |= (other != label) & (distances[label] >= distances[other] * (1 - TIE))
        sums = shift(errors, 3 * row(held_out, run)[pattern])
        sums[0] += distances[label]
        sums[1] += wrong
        sums[2] += mistimed


@entry
def score(
    changed: ndarray, spikes: ndarray, post: int, starts: ndarray, targets: ndarray, labels: ndarray,
    held_out: ndarray, series: ndarray, tolerance: int, distances: ndarray, errors: ndarray, scratch: ndarray,
) -> None:  # fmt: skip
    """`series[0, n]` is fade ** n, and `series[1, n]` the sum of the first n of their squares."""
    runs = flagged_runs(changed)
    if len(runs):
        for worker in prange(len(scratch)):
            first, last = portion(len(runs), worker, len(scratch))
            for i in range(first, last):
                _score_run(
                    runs[i], spikes, post, starts, targets, labels, held_out, series, tolerance,
                    distances, errors, row(scratch, worker),
                )  # fmt: skip


@helper
def _correlate(actual: Any, desired: Any, window: Any, weight: float, line: Pointer, arrivals: int) -> bool:
    """Write the credit of one neuron for each arrival step to `line`, unless its trains agree."""
    reversed_table, lags, last_lag, offset = window
    i = j = 0
    missed = False
    while i < actual[1] or j < desired[1]:
        t, error, i, j = _next_error(actual, desired, i, j)
        if error:
            if not missed:
                base = splat(line, offset * weight * (desired[1] - actual[1]))
                for u in range(0, arrivals + LANES, LANES):
                    store(line, u, base)
                missed = True
            earliest = t - last_lag
            for u in range(max(0, earliest), min(arrivals, earliest + lags), LANES):
                store(line, u, load(line, u) + splat(line, error * weight) * load(reversed_table, u - earliest))
    return missed


@helper
def _collect(words: Pointer, time: int, change: Pointer, length: int, credit: Pointer, places: Pointer) -> None:
    """Add the credit that the spikes of one word of neurons earn to their rows of `change`."""
    for start in range(0, time, LANES):
        busy = overlap(load(words, start), splat(words, -1))
        while busy:
            t = start + lowest(busy)
            busy &= busy - 1
            for i in range(0, length, LANES):
                bits, earned = np.int64(words[t]), load(credit, places[t] + i)
                while bits:
                    place = lowest(bits) * length + i
                    bits &= bits - 1
                    store(change, place, load(change, place) + earned)


@helper
def _learn_run(
    run: int, worker: int, source: ndarray, weights: ndarray, spikes: ndarray, post: int, starts: ndarray,
    targets: ndarray, labels: ndarray, shown: ndarray, tables: ndarray, last_lag: int, offsets: ndarray,
    gains: ndarray, limit: float, places: ndarray, stride: int, real: ndarray,
    lists: ndarray, lines: ndarray, credits: ndarray, changes: ndarray,
) -> bool:  # fmt: skip
    _, patterns, source_words, time = source.shape
    _, pre, length = weights.shape
    line, credit, change, place = row(lines, worker), row(credits, worker), row(changes, worker), row(places, 0)
    window = row(tables, run), tables.shape[1] - LANES, last_lag, offsets[run]
    learned = False
    for pattern in range(patterns):
        count, label, missed = row(shown, run)[pattern], row(labels, run)[pattern], False
        for neuron in range(post if count else 0):
            actual = _actual(spikes, run, pattern, neuron, row(lists, worker))
            desired = _desired(starts, targets, run, label * post + neuron)
            if _correlate(actual, desired, window, count * gains[run], line, len(places)):
                if not missed:
                    clear(credit, credits.shape[1])
                    missed = True
                for u in range(len(places)):
                    credit[place[u] + neuron] = line[u]
        if missed:
            if not learned:
                clear(change, pre * length)
                learned = True
            for word in range(source_words):
                _collect(
                    shift(row(source, run), (pattern * source_words + word) * time), time,
                    shift(change, word * WORD * length), length, shift(credit, stride), place,
                )  # fmt: skip
    if learned:
        synapses = row(weights, run)
        for first in range(0, pre * length, length):
            for i in range(0, length, LANES):
                value = load(synapses, first + i) + load(change, first + i) * load(row(real, 0), i)
                store(synapses, first + i, clip(value, limit))
    return learned


@entry
def learn(
    changed: ndarray, source: ndarray, weights: ndarray, spikes: ndarray, post: int, starts: ndarray,
    targets: ndarray, labels: ndarray, shown: ndarray, tables: ndarray, last_lag: int, offsets: ndarray,
    gains: ndarray, limit: float, places: ndarray, stride: int, real: ndarray,
    lists: ndarray, lines: ndarray, credits: ndarray, changes: ndarray,
) -> None:  # fmt: skip
    """`real` is 1 for the weights of a row and 0 for its padding. The last four arrays are scratch."""
    for worker in prange(len(lists)):
        first, last = portion(len(weights), worker, len(lists))
        for run in range(first, last):
            if _learn_run(
                run, worker, source, weights, spikes, post, starts, targets, labels, shown, tables, last_lag,
                offsets, gains, limit, places, stride, real, lists, lines, credits, changes,
            ):  # fmt: skip
                changed[run] = True
