"""Counts the spikes of a continuous recording in steps, and filters the counts."""

import numpy as np

from spiketorch.checks import require
from spiketorch.io.spikes import Spikes

TIME_CONSTANTS = np.array([2.5, 10, 40])  # of the filters, in steps
DECAYS = np.exp(-1 / TIME_CONSTANTS)
MAX_COUNTS = 10**8  # steps x units


def binned(spikes: Spikes, start: float, steps: int, dt: float) -> np.ndarray:
    """Count a continuous recording's spikes in steps from `start` on, `[steps, units]`."""
    units = len(spikes.neuron_names)
    step = np.floor((spikes.times - start) / dt + 1e-9).astype(np.int64)
    require(
        steps * units <= MAX_COUNTS,
        f"{spikes._source} has {steps:,} steps of {dt:g} ms for {units} units, and the limit is {MAX_COUNTS:,} counts. "
        "Check the time unit, or choose a part by start and duration",
    )
    inside = (step >= 0) & (step < steps)
    return np.bincount((step * units + spikes.neuron)[inside], minlength=steps * units).reshape(steps, units)


def filtered_counts(counts: np.ndarray, last: np.ndarray | None = None) -> np.ndarray:
    """Return the causal running means of `counts` `[steps, units]`, side by side. They go on from the row `last`."""
    from scipy.signal import lfilter  # slow to load

    before = np.zeros((len(DECAYS), 1, counts.shape[1])) if last is None else last.reshape(len(DECAYS), 1, -1)
    return np.hstack([lfilter([1 - a], [1, -a], counts, 0, a * x)[0] for a, x in zip(DECAYS, before, strict=True)])


def valid_parts(spikes: Spikes, edges: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Return which of the steps between `edges`, and which units, the recording states to be valid."""
    every = 10  # steps that are kept or left out together
    begins = edges[:-1:every]
    windows = np.stack([begins, np.minimum(begins + every * dt, edges[-1])], 1)
    valid, units = spikes._coverage.usable(windows, spikes.times, spikes.neuron_names, spikes._source, "periods")
    return valid.repeat(every)[: len(edges) - 1], units
