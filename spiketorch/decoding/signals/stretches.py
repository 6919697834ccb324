"""Splits a continuous recording into stretches for training, validation and the test. Times are in steps."""

from typing import NamedTuple

import numpy as np

from spiketorch.checks import require
from spiketorch.rng import Rng

WARM_UP = 30  # the steps of a training window without a target
SCORED = 70  # and those with one
GAP = 150  # on both sides of the test stretch. Over it, the slowest filter forgets 98% of a spike
_PARTS = 5  # one of which is tested
_VALIDATION = 0.1
_WINDOWS = 1000  # at most, unless they would no longer overlap
_FEWEST = 1000  # steps with a target


class Splits(NamedTuple):
    """Masks `[runs, steps]`."""

    training: np.ndarray
    validation: np.ndarray
    test: np.ndarray


def _known(targets: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~np.isnan(targets).all(1))


def require_steps(targets: np.ndarray, dt: float) -> None:
    count = (~np.isnan(targets)).sum(0).min()
    require(
        count >= _FEWEST,
        f"the signal has values in only {count} steps of {dt:g} ms of the recording, and needs {_FEWEST}. Lower "
        "task.dt, or choose task.signal_columns",
    )


def window_starts(targets: np.ndarray) -> np.ndarray:
    """Return the first scored step of each window that has a target."""
    known = _known(targets)
    starts = np.arange(0, len(targets) - SCORED + 1, np.clip(len(known) // _WINDOWS, 10, SCORED))
    return starts[np.searchsorted(known, starts + SCORED) > np.searchsorted(known, starts)]


def split(targets: np.ndarray, starts: np.ndarray, numbers: np.ndarray, rng: Rng) -> Splits:
    """Give each run a test stretch with a fifth of the targets, and validation stretches spread over the rest.

    In a short signal, those may leave no whole window on one side. Such a run validates on the first windows instead.
    """
    known = _known(targets)
    steps = np.arange(len(targets))
    draws = rng.fork("stretches").uniform(2)
    size = len(known) // _PARTS
    first = np.where(numbers < _PARTS, numbers % _PARTS * size, draws[:, 0] * (len(known) - size)).astype(int)
    begin = known[first, None]
    end = known[first + size - 1, None] + 1
    test = (steps >= begin) & (steps < end)
    rest = (steps < begin - GAP) | (steps >= end + GAP)
    period = min(2 * SCORED / _VALIDATION, len(known) / 2)
    place = np.searchsorted(known, steps) + draws[:, 1:] * period
    validation = rest & (place % period < max(_VALIDATION * period, 2 * SCORED))
    has_windows = windows_in(starts, validation).any(1) & windows_in(starts, rest & ~validation).any(1)
    for run in np.flatnonzero(~has_windows):
        usable = starts[windows_in(starts, rest[run][None])[0]]
        if len(usable):
            validation[run] = rest[run] & (steps < usable[int(_VALIDATION * len(usable))] + SCORED)
    return Splits(rest & ~validation, validation, test)


def windows_in(starts: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Return whether each window's scored steps all lie in each of the masks, `[runs, windows]`."""
    counts = np.pad(masks.cumsum(1), ((0, 0), (1, 0)))
    return counts[:, starts + SCORED] - counts[:, starts] == SCORED
