"""When each unit of a continuous recording was observed. Silence at other times says nothing about the unit."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from spiketorch.checks import note, require
from spiketorch.io.names import comma_list

_PAUSE = 10  # mean intervals between spikes, for which any recording may be silent


@dataclass(frozen=True)
class Coverage:
    """What a file states about its times. Intervals are arrays `[count, 2]` in ms."""

    invalid: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    observed: Mapping[str, np.ndarray] = field(default_factory=dict)  # by unit. The others were observed throughout

    def usable(
        self, windows: np.ndarray, times: np.ndarray, units: tuple[str, ...], source: str, what: str = "trials"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return masks of the `windows` and of the `units` to keep. Notes count the others. `times` are the spikes'."""
        kept = np.ones(len(windows), bool)
        own = np.ones(len(units), bool)

        def leave_out(lost: np.ndarray, reason: str) -> None:
            require((kept & ~lost).any(), f"{source}: all {what} {reason}. The setting keep_invalid=true keeps them")
            if (lost := lost & kept).any():
                note(f"{source}: {lost.sum()} of {len(kept)} {what} {reason}, and are left out")
                kept[lost] = False

        leave_out(_beyond(windows, times), "lie before the recording's start or after its end")
        leave_out(_shares(self.invalid, windows) > 0, "overlap its invalid_times")
        if self.observed:
            shares = np.ones((len(units), len(windows)))
            for row, name in enumerate(units):
                if name in self.observed:
                    shares[row] = _shares(self.observed[name], windows)
            best = shares.max(0)[kept]
            if (usual := np.median(best[best > 0]) if best.any() else 1) < 0.99:
                note(f"{source}: its obs_intervals cover only {usual:.0%} of most {what}. The rest counts as silence")
            own, seen = _largest_block((shares >= 0.99 * usual) & kept)
            if not own.all():
                lost = comma_list(np.array(units)[~own].tolist(), 10)
                note(f"{source}: {(~own).sum()} units were not observed in all {what}, and are left out: {lost}")
            leave_out(~seen, "lie outside the obs_intervals of some units")
        return kept, own


def _beyond(windows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the windows that reach beyond the spikes, on each side where a whole window lies too far for a pause."""
    ends = np.where(np.isfinite(windows[:, 1]), windows[:, 1], windows[:, 0])
    lost = np.zeros(len(windows), bool)
    for reach in (times.min() - windows[:, 0], ends - times.max()):
        is_outside = (reach >= ends - windows[:, 0]).any()
        if is_outside and reach.max() > _PAUSE * np.ptp(times) / len(times) and len(times) > _PAUSE:
            gaps = np.sort(np.diff(np.sort(times)))[::-1]  # spikes may have been kept only around the trials
            pause = 1.5 * gaps[min(len(windows), len(gaps)) // 10]
            lost |= (reach.max() > pause) & (reach > np.minimum(pause, (ends - windows[:, 0]) / 2))
    return lost


def _shares(intervals: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Return the share of each window that lies in the intervals. An open window is taken to last 1 ms."""
    intervals = intervals[intervals[:, 1] >= intervals[:, 0]]
    if not len(intervals):
        return np.zeros(len(windows))
    starts, stops = intervals[intervals[:, 0].argsort()].T
    stops = np.maximum.accumulate(stops)
    starts = np.maximum(starts, np.append(starts[0], stops[:-1]))  # so that none overlap
    begin = windows[:, 0] + 1e-3
    end = np.where(np.isfinite(windows[:, 1]), windows[:, 1], windows[:, 0] + 1) - 1e-3

    def total(until: np.ndarray) -> np.ndarray:
        last = (np.searchsorted(starts, until, "right") - 1).clip(0)
        before = np.append(0, (stops - starts).cumsum())[last]
        return before + (until - starts[last]).clip(0, (stops - starts)[last])

    return ((total(end) - total(begin)) / (end - begin)).round(6)


def _largest_block(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose the units and the windows of `seen` `[units, windows]` that are all seen, and give the most data."""
    order = np.argsort(-seen.sum(1), kind="stable")
    common = np.logical_and.accumulate(seen[order])
    count = len(seen) - int((common.sum(1) * np.arange(1, len(seen) + 1))[::-1].argmax())
    return np.isin(np.arange(len(seen)), order[:count]), common[count - 1]
