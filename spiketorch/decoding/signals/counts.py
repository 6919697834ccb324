"""Counts the spikes of a continuous recording in steps, and filters the counts."""

import numpy as np

from spiketorch.checks import note, require
from spiketorch.io.spikes import Spikes
from spiketorch.memory import require_memory

TIME_CONSTANTS = np.array([2.5, 10, 40])  # of the filters, in steps
DECAYS = np.exp(-1 / TIME_CONSTANTS)
MAX_COUNTS = 10**8  # steps x units
_BYTES_A_COUNT = 60  # with its filtered values, as they become inputs
_PAUSE = 20  # times the longest of 99% of the intervals between all spikes


def binned(spikes: Spikes, start: float, steps: int, dt: float) -> np.ndarray:
    """Count a continuous recording's spikes in steps from `start` on, `[steps, units]`."""
    units = len(spikes.neuron_names)
    step = np.floor((spikes.times - start) / dt + 1e-9).astype(np.int64)
    require(
        steps * units <= MAX_COUNTS,
        f"{spikes._source} has {steps:,} steps of {dt:g} ms for {units} units, and the limit is {MAX_COUNTS:,} counts. "
        "Check the time unit, or choose a part by start and duration",
    )
    require_memory(f"{steps:,} steps of {dt:g} ms", {"task.duration, or raise task.dt": _BYTES_A_COUNT * steps * units})
    inside = (step >= 0) & (step < steps)
    return np.bincount((step * units + spikes.neuron)[inside], minlength=steps * units).reshape(steps, units)


def filtered_counts(counts: np.ndarray, last: np.ndarray | None = None) -> np.ndarray:
    """Return the causal running means of `counts` `[steps, units]`, side by side. They go on from the row `last`."""
    from scipy.signal import lfilter  # slow to load

    before = np.zeros((len(DECAYS), 1, counts.shape[1])) if last is None else last.reshape(len(DECAYS), 1, -1)
    return np.hstack([lfilter([1 - a], [1, -a], counts, 0, a * x)[0] for a, x in zip(DECAYS, before, strict=True)])


def valid_parts(spikes: Spikes, edges: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Return which of the steps between `edges`, and which units, are valid by what the recording states or shows."""
    every = 10  # steps that are kept or left out together
    begins = edges[:-1:every]
    windows = np.stack([begins, np.minimum(begins + every * dt, edges[-1])], 1)
    valid, units = spikes._coverage.usable(windows, spikes.times, spikes.neuron_names, spikes._source, "periods")
    return valid.repeat(every)[: len(edges) - 1] & ~_in_pauses(spikes, edges[1:], every * dt), units


def _in_pauses(spikes: Spikes, times: np.ndarray, shortest: float) -> np.ndarray:
    """Return which times lie where all units are silent for so long that the recording must have paused."""
    fired = np.unique(spikes.times)
    intervals = np.diff(fired)
    if len(intervals) < 100:
        return np.zeros(len(times), bool)
    is_pause = np.r_[False, intervals > max(_PAUSE * np.quantile(intervals, 0.99), shortest), False]
    paused = is_pause[np.searchsorted(fired, times)]
    if paused.any():
        first = np.searchsorted(fired, times[paused.argmax()])
        note(
            f"{spikes._source}: no unit fires from {fired[first - 1] / 1000:g} to {fired[first] / 1000:g} s. The "
            f"{paused.sum()} steps in such pauses are left out. The setting keep_invalid=true keeps them"
        )
    return paused
