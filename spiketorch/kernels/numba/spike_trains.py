"""The loss on target spike trains for the CPU: the van Rossum distance, and the sums over a learning window.

Output trains are sparse, so a train is a sorted list of steps. Walking two such lists costs nothing where
they agree.
"""

from typing import Any, NamedTuple

import numpy as np
from torch.nn.functional import pad

from spiketorch.kernels.arguments import TIE, Targets, Window
from spiketorch.kernels.numba.jit import helper, scratch
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, load, row, shift, splat, store
from spiketorch.kernels.numba.vectors import fill

_NEVER = 1 << 30


class Train(NamedTuple):
    """The steps at which one neuron fires."""

    steps: Pointer
    length: int


class TargetLists(NamedTuple):
    """`Targets` as lists. The train `class * post + neuron` of a run is `steps[starts[train] : starts[train + 1]]`."""

    classes: int
    post: int
    time: int
    tolerance: int
    starts: Rows
    steps: Rows
    decays: Rows  # entry n is trace_decay ** n
    energies: Rows  # entry n is the sum of the first n squares of those


def target_lists(targets: Targets) -> TargetLists:
    _, classes, time, post = targets.trains.shape
    trains = targets.trains.mT.flatten(1, 2).numpy()
    counts = trains.sum(2)
    decays = targets.trace_decay ** np.arange(time + 1)
    ends = counts.cumsum().reshape(counts.shape)
    return TargetLists(
        classes=classes,
        post=post,
        time=time,
        tolerance=targets.tolerance,
        steps=np.ascontiguousarray(trains.nonzero()[2]),
        starts=np.ascontiguousarray(np.concatenate([ends - counts, ends[:, -1:]], axis=1)),
        decays=decays,
        energies=np.concatenate([[0], np.cumsum(decays[:-1] ** 2)]),
    )


class ReversedWindow(NamedTuple):
    """A `Window` from its last lag to its first. The defaults stand for no window."""

    lags: int = 0
    last_lag: int = 0
    values: Rows = None
    offsets: Rows = None
    gains: Rows = None
    sums: Rows = None  # scratch, for the result of `correlate`


def reversed_window(window: Window, arrivals: int) -> ReversedWindow:
    lags = window.table.shape[1]
    values = pad(window.table.flip(1), (0, LANES))
    sums = scratch(values.dtype, arrivals + 2 * LANES)
    return ReversedWindow(
        lags=lags,
        last_lag=window.first_lag + lags - 1,
        values=values,
        offsets=window.offset,
        gains=window.gain,
        sums=sums,
    )


@helper
def desired_list(targets: TargetLists, run: int, label: int, neuron: int) -> Train:
    """Return the target train of one neuron for one class."""
    bounds = shift(row(targets.starts, run), label * targets.post + neuron)
    return Train(steps=shift(row(targets.steps, 0), bounds[0]), length=bounds[1] - bounds[0])


@helper
def _next_error(actual: Train, desired: Train, i: int, j: int) -> Any:
    """Go to the next spike of either train. Returns its step, desired - actual there, and the new positions."""
    fired = actual.steps[i] if i < actual.length else _NEVER
    wanted = desired.steps[j] if j < desired.length else _NEVER
    is_fired = np.int64(fired <= wanted)
    is_wanted = np.int64(wanted <= fired)
    return min(fired, wanted), is_wanted - is_fired, i + is_fired, j + is_wanted


@helper
def _distance(actual: Train, desired: Train, steps: int, decays: Pointer, energies: Pointer) -> float:
    """Return the squared distance. Between spikes the traces only decay, so the squares form a geometric series."""
    i = j = last = 0
    difference = total = 0.0
    while i < actual.length or j < desired.length:
        t, error, i, j = _next_error(actual, desired, i, j)
        total += difference * difference * energies[t - last]
        difference = difference * decays[t - last] + error
        last = t
    return total + difference * difference * energies[steps - last]


@helper
def compare(actual: Train, targets: TargetLists, run: int, label: int, neuron: int, distances: Pointer) -> bool:
    """Sum each class's distance over the neurons, from neuron 0 on. Returns whether this one's train is mistimed."""
    to_silence = -1.0  # many classes may want this neuron silent: one walk serves them all
    for other in range(targets.classes):
        desired = desired_list(targets, run, other, neuron)
        distance = to_silence
        if desired.length or to_silence < 0:
            distance = _distance(actual, desired, targets.time, row(targets.decays, 0), row(targets.energies, 0))
            to_silence = to_silence if desired.length else distance
        distances[other] = distance + (distances[other] if neuron else 0.0)
    desired = desired_list(targets, run, label, neuron)
    mistimed = actual.length != desired.length
    for i in range(0 if mistimed else actual.length):
        mistimed |= abs(actual.steps[i] - desired.steps[i]) > targets.tolerance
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
def correlate(
    actual: Train, desired: Train, window: ReversedWindow, run: int, factor: float, sums: Pointer, n: Any
) -> bool:
    """Write `factor` x (desired - actual) x window to `sums`, for each arrival step. Returns whether the trains differ.

    If they do not, nothing is written. A factor of -1 gives the gradient of the neuron's drive.
    """
    values = row(window.values, run)
    weight = factor * row(window.gains, run)[0]
    i = j = 0
    missed = False
    while i < actual.length or j < desired.length:
        t, error, i, j = _next_error(actual, desired, i, j)
        if error:
            if not missed:
                fill(sums, n.arrivals + LANES, row(window.offsets, run)[0] * weight * (desired.length - actual.length))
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
