"""Puts trials whose times start anew on one clock, one after another, so that they read as one recording."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spiketorch.checks import note, require
from spiketorch.io.names import comma_list
from spiketorch.io.signals import Signal
from spiketorch.io.spikes import Spikes

_BETWEEN = 1e-3  # ms from one trial to the next


def times_restart(times: np.ndarray, trial: np.ndarray) -> bool:
    """Whether the trials overlap in time. On one clock, they would follow each other."""
    count = len(np.unique(trial))
    return count > 1 and int(np.count_nonzero(np.diff(trial[times.argsort(kind="stable")]))) >= 2 * count


class TrialClock(NamedTuple):
    names: tuple[str, ...]
    starts: np.ndarray  # [trials]: where each begins on the joint clock, ms
    shifts: np.ndarray  # [trials]: what is added to a trial's own times

    def own_times(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the trial that each time of the joint clock ends, and the time on that trial's own clock."""
        trial = (np.searchsorted(self.starts, times - _BETWEEN) - 1).clip(0)
        return np.array(self.names)[trial], times - self.shifts[trial]


class OnOneClock(NamedTuple):
    spikes: Spikes
    signal: Signal | None
    clock: TrialClock | None  # if the times started anew in each trial


def on_one_clock(spikes: Spikes, signal: Signal | None, dt: float | None = None) -> OnOneClock:
    """Join the trials that both have, by their names. With a `dt`, each trial takes whole steps of its own clock."""
    restarts = len(spikes.trial_names) > 1 and times_restart(spikes.times, spikes.trial)
    if signal is not None:
        _require_same_kind_of_clock(spikes, signal, restarts)
    if not restarts:
        return OnOneClock(spikes, signal, None)
    if signal is not None:
        spikes, signal = _common_trials(spikes, signal)
    firsts = np.full(len(spikes.trial_names), np.inf)
    lasts = -firsts
    parts: list[Any] = [spikes, signal] if signal else [spikes]
    for each in parts:
        np.minimum.at(firsts, each.trial, each.times)
        np.maximum.at(lasts, each.trial, each.times)
    firsts, lasts = (np.where(np.isfinite(each), each, 0) for each in (firsts, lasts))  # a trial may have no spike
    if dt:
        firsts = firsts // dt * dt
    lengths = ((lasts - firsts) // dt + 1) * dt if dt else lasts - firsts + _BETWEEN
    starts = lengths.cumsum() - lengths
    shifts = starts - firsts
    spikes = replace(spikes, times=spikes.times + shifts[spikes.trial])
    signal = signal and replace(signal, times=signal.times + shifts[signal.trial])
    return OnOneClock(spikes, signal, TrialClock(spikes.trial_names, starts, shifts))


def _require_same_kind_of_clock(spikes: Spikes, signal: Signal, spikes_restart: bool) -> None:
    restarting, other = (spikes._source, signal.source) if spikes_restart else (signal.source, spikes._source)
    require(
        spikes_restart == bool(signal.trial_names),
        f"{restarting} has trials whose times each start anew, but {other} has one clock. Give both files a column "
        "`trial` and times within the trials, or add each trial's onset to its times",
    )


def _common_trials(spikes: Spikes, signal: Signal) -> tuple[Spikes, Signal]:
    """Keep the trials that both name, and number those of the signal like the spikes'."""
    assert signal.trial is not None
    is_common = np.isin(spikes.trial_names, signal.trial_names)
    require(
        is_common.any(),
        f"{spikes._source} and {signal.source} share no trial. Theirs are named {comma_list(spikes.trial_names, 3)}, "
        f"and {comma_list(signal.trial_names, 3)}",
    )
    sides = (spikes._source, spikes.trial_names), (signal.source, signal.trial_names)
    for (source, own), (other, others) in (sides, sides[::-1]):
        if lacking := [name for name in own if name not in set(others)]:
            note(f"{source}: {len(lacking)} trials are not in {other}, and are left out: {comma_list(lacking, 10)}")
    spikes = spikes._select_trials(np.flatnonzero(is_common))
    places = {name: index for index, name in enumerate(spikes.trial_names)}
    trial = np.array([places.get(name, -1) for name in signal.trial_names])[signal.trial]
    kept = trial >= 0
    common = {"trial": trial[kept], "trial_names": spikes.trial_names}
    return spikes, replace(signal, times=signal.times[kept], values=signal.values[kept], **common)
