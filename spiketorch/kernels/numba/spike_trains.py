"""Trains."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.arguments import TIE, Window
from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, load, row, shift, splat, store
from spiketorch.kernels.numba.vectors import fill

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
