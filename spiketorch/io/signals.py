"""A continuous signal, such as a position, and the settings for reading one."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from spiketorch.checks import Positive, Probability
from spiketorch.io.options import FileFormat

AngleUnit = Literal["degrees", "radians"]
_GAP = 5  # usual intervals between samples, beyond which nothing is interpolated


@dataclass(frozen=True, kw_only=True)
class SignalFormat(FileFormat):
    """The settings for reading a continuous recording and its signal. Times are in ms."""

    signal_time_column: str | None = None  # the signal's column of times, if its header does not show that
    signal_time_unit: Literal["s", "ms", "us"] | None = None
    """The unit of the signal's times. None: that of its header, or `time_unit`."""
    signal_offset: float = 0.0  # added to the signal's times, if its clock began at another moment
    signal_rows: Any = None  # {column: [values]}: only the signal's rows that have one of the values in each column
    frame_rate: Positive | None = None  # Hz, for a signal that has frame numbers in place of times
    body_part: tuple[str, ...] = ()  # the body parts to decode, in the table of a pose tracker
    min_likelihood: Probability | None = None  # a tracked position that is less likely than this counts as missing
    angle_unit: Literal["degrees", "radians", "by_size"] | None = None
    """The unit of angles whose file does not state it. With `by_size`, an angle beyond 2 pi is in degrees."""
    start: float | None = None  # ms: where the part to use begins. None: where the spikes and the signal have begun
    duration: Positive | None = None  # ms: the length of the part to use


@dataclass(frozen=True, kw_only=True, eq=False)
class Signal:
    """Samples of some columns, in any order of their times."""

    source: str
    times: np.ndarray = field(repr=False)  # [samples], ms
    values: np.ndarray = field(repr=False)  # [samples, columns]. NaN where missing
    names: tuple[str, ...]
    angle_units: tuple[AngleUnit | None, ...] = ()  # of each column, where the file states one
    holds: bool = False  # whether a value holds until the next sample. If not, the signal is interpolated
    trial: np.ndarray | None = field(default=None, repr=False)  # [samples]: an index into `trial_names`
    trial_names: tuple[str, ...] = ()  # only if the times start anew in each trial

    def at(self, times: np.ndarray, reach: float) -> np.ndarray:
        """Return each column at `times`. It is NaN between two trials, and in a gap that is longer than `reach` too."""
        return np.stack([self._column_at(column, times, reach) for column in self.values.T], 1)

    def _column_at(self, column: np.ndarray, times: np.ndarray, reach: float) -> np.ndarray:
        is_used = ~np.isnan(column) | self.holds
        known, first, index = np.unique(self.times[is_used], return_index=True, return_inverse=True)
        if len(known) < 2:
            return np.full(len(times), np.nan)
        means = np.bincount(index, column[is_used]) / np.bincount(index)  # of repeated times
        before = (np.searchsorted(known, times, "right" if self.holds else "left") - 1).clip(0, len(known) - 2)
        intervals = np.diff(known)
        is_joined = (intervals <= max(_GAP * np.median(intervals), reach)) | self.holds
        if self.trial is not None:
            is_joined &= np.diff(self.trial[is_used][first]) == 0
        values = means[before] if self.holds else np.interp(times, known, means)
        return np.where(is_joined[before] & (known[0] <= times) & (times <= known[-1]), values, np.nan)
