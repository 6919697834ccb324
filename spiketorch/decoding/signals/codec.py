"""How spikes become a network's inputs, and how its outputs become a signal. A run folder stores it, for new data."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from spiketorch.checks import require
from spiketorch.io.spikes import Spikes
from spiketorch.statistics import Arrays

TIME_CONSTANTS = np.array([2.5, 10, 40])  # of the filters, in steps
MAX_COUNTS = 10**8  # steps x units


@dataclass(frozen=True, kw_only=True, eq=False)
class SignalCoding:
    """The inputs are the square roots of each unit's filtered counts. An angle has two outputs, its cosine and sine."""

    unit_names: tuple[str, ...]
    names: tuple[str, ...]  # of the signal's columns
    dt: float  # ms
    periods: np.ndarray = field(repr=False)  # [columns]: 360 or 2 pi for an angle, and otherwise 0
    lowest: np.ndarray = field(repr=False)  # [columns]: where an angle's range begins
    input_offset: np.ndarray = field(repr=False)
    input_unit: np.ndarray = field(repr=False)
    target_offset: np.ndarray = field(repr=False)
    target_unit: np.ndarray = field(repr=False)

    def inputs(self, filtered: np.ndarray) -> np.ndarray:
        """Return the network's inputs for the result of `filtered_counts`."""
        return ((np.sqrt(filtered) - self.input_offset) / self.input_unit).astype(np.float32)

    def signal(self, outputs: np.ndarray) -> np.ndarray:
        """Return the columns of the signal, in its own units, for a network's `outputs` `[..., outputs]`."""
        values, angles = outputs * self.target_unit + self.target_offset, self.periods > 0
        result, periods, lowest = values[..., : len(self.names)].copy(), self.periods[angles], self.lowest[angles]
        turns = np.arctan2(values[..., len(self.names) :], result[..., angles]) / (2 * np.pi)
        result[..., angles] = (turns * periods - lowest) % periods + lowest
        return result

    def to_arrays(self) -> dict[str, Any]:
        return {f"signal_{name}": value for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "SignalCoding":
        own: dict[str, Any] = {each.name: arrays[f"signal_{each.name}"] for each in fields(cls)}
        own |= {name: tuple(own[name].tolist()) for name in ("unit_names", "names")}
        own["dt"] = float(own["dt"])
        return cls(**own)


def unrolled(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Replace each angle among the columns with its cosine, and append its sine."""
    result, angles = values.copy(), 2 * np.pi * values[:, periods > 0] / periods[periods > 0]
    result[:, periods > 0] = np.cos(angles)
    return np.hstack([result, np.sin(angles)])


def binned(spikes: Spikes, start: float, steps: int, dt: float) -> np.ndarray:
    """Count a continuous recording's spikes in steps from `start` on, `[steps, units]`."""
    units, step = len(spikes.neuron_names), np.floor((spikes.times - start) / dt + 1e-9).astype(np.int64)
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

    decays = np.exp(-1 / TIME_CONSTANTS)
    before = np.zeros((len(decays), 1, counts.shape[1])) if last is None else last.reshape(len(decays), 1, -1)
    return np.hstack([lfilter([1 - a], [1, -a], counts, 0, a * x)[0] for a, x in zip(decays, before, strict=True)])
