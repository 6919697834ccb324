"""The loss on target spike trains for the CPU: the van Rossum distance, and the sums over a learning window.

Output trains are sparse, so a train is a sorted list of steps, (pointer, length). Walking two such lists costs
nothing where they agree.
"""

from typing import Any, NamedTuple

import numpy as np
from torch.nn.functional import pad

from spiketorch.kernels.arguments import TIE, Targets, Window
from spiketorch.kernels.numba.jit import helper, scratch
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, load, row, shift, splat, store
from spiketorch.kernels.numba.vectors import fill

_NEVER = 1 << 30


class TargetLists(NamedTuple):
    """`Targets` as lists. The train `class * post + neuron` of a run is `steps[starts[train] : starts[train + 1]]`."""

    classes: int
    post: int
    time: int
    tolerance: int
    starts: Rows
    steps: Rows
    series: Rows  # row 0 is trace_decay ** n, and row 1 is the sum of the first n squares of row 0


def target_lists(targets: Targets) -> TargetLists:
    (_, classes, time, post), trains = targets.trains.shape, targets.trains.mT.flatten(1, 2).numpy()
    counts, decays = trains.sum(2), targets.trace_decay ** np.arange(time + 1)
    ends = counts.cumsum().reshape(counts.shape)
    return TargetLists(
        classes, post, time, targets.tolerance, steps=np.ascontiguousarray(trains.nonzero()[2]),
        starts=np.ascontiguousarray(np.concatenate([ends - counts, ends[:, -1:]], axis=1)),
        series=np.stack([decays, np.concatenate([[0], np.cumsum(decays[:-1] ** 2)])]),
    )  # fmt: skip


class ReversedWindow(NamedTuple):
    """A `Window` from its last lag to its first. The defaults stand for no window."""

    lags: int = 0
    last_lag: int = 0
    values: Rows = None
    offsets: Rows = None
    gains: Rows = None
    sums: Rows = None  # scratch, for the result of `correlate`


def reversed_window(window: Window, arrivals: int) -> ReversedWindow:
    lags, values = window.table.shape[1], pad(window.table.flip(1), (0, LANES))
    sums = scratch(values.dtype, arrivals + 2 * LANES)
    return ReversedWindow(
        lags, window.first_lag + lags - 1, values, offsets=window.offset, gains=window.gain, sums=sums
    )


@helper
def desired_list(targets: TargetLists, run: int, label: int, neuron: int) -> Any:
    """Return the target train of one neuron for one class."""
    bounds = shift(row(targets.starts, run), label * targets.post + neuron)
    return shift(row(targets.steps, 0), bounds[0]), bounds[1] - bounds[0]


@helper
def _next_error(actual: Any, desired: Any, i: int, j: int) -> Any:
    """Go to the next spike of either train. Returns its step, desired - actual there, and the new positions."""
    fired = actual[0][i] if i < actual[1] else _NEVER
    wanted = desired[0][j] if j < desired[1] else _NEVER
    is_fired, is_wanted = np.int64(fired <= wanted), np.int64(wanted <= fired)
    return min(fired, wanted), is_wanted - is_fired, i + is_fired, j + is_wanted


@helper
def _distance(actual: Any, desired: Any, steps: int, decays: Pointer, energies: Pointer) -> float:
    """Return the squared distance. Between spikes the traces only decay, so the squares form a geometric series."""
    i = j = last = 0
    difference = total = 0.0
    while i < actual[1] or j < desired[1]:
        t, error, i, j = _next_error(actual, desired, i, j)
        total += difference * difference * energies[t - last]
        difference = difference * decays[t - last] + error
        last = t
    return total + difference * difference * energies[steps - last]


@helper
def compare(actual: Any, targets: TargetLists, run: int, label: int, neuron: int, distances: Pointer) -> bool:
    """Sum each class's distance over the neurons, from neuron 0 on. Returns whether this one's train is mistimed."""
    to_silence = -1.0  # many classes may want this neuron silent: one walk serves them all
    for other in range(targets.classes):
        desired = desired_list(targets, run, other, neuron)
        distance = to_silence
        if desired[1] or to_silence < 0:
            distance = _distance(actual, desired, targets.time, row(targets.series, 0), row(targets.series, 1))
            to_silence = to_silence if desired[1] else distance
        distances[other] = distance + (distances[other] if neuron else 0.0)
    desired = desired_list(targets, run, label, neuron)
    mistimed = actual[1] != desired[1]
    for i in range(0 if mistimed else actual[1]):
        mistimed |= abs(actual[0][i] - desired[0][i]) > targets.tolerance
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


@helper
def correlate(actual: Any, desired: Any, window: ReversedWindow, run: int, factor: int, sums: Pointer, n: Any) -> bool:
    """Write `factor` x (desired - actual) x window to `sums`, for each arrival step. Returns whether the trains differ.

    If they do not, nothing is written. A factor of -1 gives the gradient of the neuron's drive.
    """
    values, weight = row(window.values, run), factor * row(window.gains, run)[0]
    i = j = 0
    missed = False
    while i < actual[1] or j < desired[1]:
        t, error, i, j = _next_error(actual, desired, i, j)
        if error:
            if not missed:
                fill(sums, n.arrivals + LANES, row(window.offsets, run)[0] * weight * (desired[1] - actual[1]))
                missed = True
            earliest = t - window.last_lag
            for u in range(max(0, earliest), min(n.arrivals, earliest + window.lags), LANES):
                store(sums, u, load(sums, u) + splat(sums, error * weight) * load(values, u - earliest))
    return missed


@helper
def store_sums(sums: Pointer, neuron: int, result: Pointer, offsets: Pointer, n: Any, clear: bool) -> None:
    """Copy one neuron's result of `correlate` into a buffer that is laid out like the drive, and perhaps clear that."""
    fill(result, n.span * clear, 0.0)
    for u in range(n.arrivals):
        result[offsets[u] + neuron] = sums[u]
