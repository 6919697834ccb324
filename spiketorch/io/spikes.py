"""Spike times of named neurons in named trials, and their conversion to and from a grid and Neo."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from spiketorch.checks import InputError, Positive, checked, note, require
from spiketorch.io.names import tidy

MOST_STEPS = 100_000
MOST_BINS = 4_000_000_000


@dataclass(frozen=True, kw_only=True, eq=False)
class Spikes:
    """A list of spikes. Make one with `read_spikes` or a `from_` method."""

    times: np.ndarray = field(repr=False)  # [spikes], ms
    trial: np.ndarray = field(repr=False)  # [spikes]: an index into `trial_names`
    neuron: np.ndarray = field(repr=False)  # [spikes]: an index into `neuron_names`
    trial_names: tuple[str, ...] = field(repr=False)
    neuron_names: tuple[str, ...] = field(repr=False)
    labels: tuple[str, ...] | None = field(default=None, repr=False)  # one for each trial
    _source: str = "spikes"
    _lines: np.ndarray | None = field(default=None, repr=False)  # of each spike in the file
    _trial_lines: np.ndarray | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        return f"Spikes({len(self.times)} of {len(self.neuron_names)} neurons in {len(self.trial_names)} trials)"

    def _where(self, spike: int) -> str:
        return f"{self._source}, " + (f"spike {spike}" if self._lines is None else f"line {self._lines[spike]}")

    def _where_trial(self, trial: int) -> str:
        return self._source + ("" if self._trial_lines is None else f", line {self._trial_lines[trial]}")

    @classmethod
    def from_trains(cls, trials: Sequence[Sequence[ArrayLike]], labels: Sequence[object] | None = None) -> "Spikes":
        """From times in ms, `trials[trial][neuron]`. Trials and neurons are named by their numbers from 0."""
        neurons = {len(trial) for trial in trials}
        require(len(neurons) == 1 and 0 not in neurons, "each trial must have the same number of trains, at least one")
        require(labels is None or len(labels) == len(trials), f"there must be a label for each of {len(trials)} trials")
        trains = [np.asarray(train, float) for trial in trials for train in trial]
        require(all(t.ndim == 1 and np.isfinite(t).all() for t in trains), "each train must be a list of finite times")
        trial, neuron = np.divmod(np.arange(len(trains)).repeat([len(train) for train in trains]), len(trials[0]))
        return cls(
            times=np.concatenate(trains),
            trial=trial,
            neuron=neuron,
            trial_names=tuple(map(str, range(len(trials)))),
            neuron_names=tuple(map(str, range(len(trials[0])))),
            labels=None if labels is None else tuple(map(tidy, np.asarray(labels))),
        )

    @classmethod
    def from_tensor(cls, spikes: Tensor, *, dt: float = 1.0, start: float = 0.0) -> "Spikes":
        """From `[trials, time, neurons]`, whose first step is at `start` ms."""
        grid = np.asarray(torch.as_tensor(spikes).cpu())
        require(grid.ndim == 3, f"spikes must have the shape [trials, time, neurons], not {list(grid.shape)}")
        return cls.from_trains([[start + np.flatnonzero(train) * dt for train in trial.T] for trial in grid])

    @classmethod
    def from_neo(cls, trials: Sequence[Any], labels: Sequence[object] | None = None) -> "Spikes":
        """From Neo `SpikeTrain`s: a list for one trial, or a list of such lists. Times are not shifted."""
        if len(trials) and hasattr(trials[0], "rescale"):
            trials = [trials]
        require(all(hasattr(t, "rescale") for trial in trials for t in trial), "from_neo takes Neo SpikeTrain objects")
        return cls.from_trains([[t.times.rescale("ms").magnitude for t in trial] for trial in trials], labels)

    def trains(self, trial: int = 0) -> list[np.ndarray]:
        """The sorted times in ms of each neuron in one trial."""
        own = self.trial == range(len(self.trial_names))[trial]
        times, neuron = self.times[own], self.neuron[own]
        ends = np.bincount(neuron, minlength=len(self.neuron_names)).cumsum()
        return np.split(times[np.lexsort((times, neuron))], ends[:-1])

    def to_neo(self, *, t_stop: float | None = None) -> list[list[Any]]:
        """`[trial][neuron]` of Neo `SpikeTrain`s, which end at `t_stop` ms or else at the last spike."""
        try:
            import neo
        except ImportError as error:
            raise InputError("to_neo needs the package neo: pip install neo") from error
        first, last = self.times.min(initial=0), self.times.max(initial=0)
        require(t_stop is None or t_stop >= last, f"t_stop={t_stop} is before the last spike at {last:g} ms")
        span = {"units": "ms", "t_start": first, "t_stop": last if t_stop is None else t_stop}
        return [
            [
                neo.SpikeTrain(t, name=name, **span)
                for t, name in zip(self.trains(trial), self.neuron_names, strict=True)
            ]
            for trial in range(len(self.trial_names))
        ]

    def to_tensor(self, *, dt: float = 1.0, start: float | None = None, duration: float | None = None) -> Tensor:
        """Boolean `[trials, time, neurons]`. By default it spans from 0, or an earlier spike, to the last one."""
        checked("dt", dt, Positive)
        first, steps = span(
            self, dt, checked("start", start, float | None), checked("duration", duration, Positive | None)
        )
        return torch.from_numpy(on_grid(self, dt, first, steps))


def _bins(times: np.ndarray, dt: float, start: float) -> np.ndarray:
    """A time that falls short of a grid point by no more than single-precision rounding is on it."""
    return np.floor((times - start + np.abs(times) * 1.2e-7) / dt + 1e-9)


def span(
    spikes: Spikes, dt: float, start: float | None, duration: float | None, section: str = ""
) -> tuple[float, int]:
    """The time of the first step, and the number of steps."""
    first = min(0.0, _bins(spikes.times, dt, 0).min(initial=0) * dt) if start is None else start
    if duration is not None:
        require(
            duration / dt <= MOST_STEPS, f"{section}duration={duration:g} is over {MOST_STEPS:,} steps of dt={dt:g}"
        )
    if len(spikes.times) and (start is None or duration is None):
        _refuse_stray(spikes, dt, start, duration, section)
    last = _bins(spikes.times, dt, first).max(initial=0)
    return float(first), int(last) + 1 if duration is None else math.ceil(duration / dt - 1e-9)


def _refuse_stray(spikes: Spikes, dt: float, start: float | None, duration: float | None, section: str) -> None:
    """Refuse a time that would alone make the trials many times longer, or past the limit."""
    reach = spikes.times - (start or 0)
    reach = np.maximum(-reach * (start is None), reach * (duration is None))
    bulk = np.quantile(np.abs(spikes.times - (start or 0)), 0.99, method="lower")
    furthest = int(reach.argmax())
    require(
        reach[furthest] < min(MOST_STEPS * dt, 10 * bulk + 1000 * dt),
        f"{spikes._where(furthest)}: the time {spikes.times[furthest]:g} ms would make each trial "
        f"{reach[furthest] / dt:,.0f} steps long, while most spikes lie within {bulk:g} ms (the limit is "
        f"{MOST_STEPS:,} steps). Check it and its unit, or set {section}start and {section}duration, or {section}dt",
    )


def on_grid(spikes: Spikes, dt: float, start: float, steps: int) -> np.ndarray:
    """Boolean `[trials, steps, neurons]`. Spikes that are lost on the way are reported."""
    shape = len(spikes.trial_names), steps, len(spikes.neuron_names)
    require(
        math.prod(shape) <= MOST_BINS,
        f"{spikes._source}: {' x '.join(map(str, shape))} trials, steps and neurons are over {MOST_BINS:,} bins",
    )
    bins = _bins(spikes.times, dt, start)
    inside = (bins >= 0) & (bins < steps)
    if not inside.all():
        note(
            f"{(~inside).sum()} of {len(bins)} spikes lie outside the window from {start:g} to "
            f"{start + steps * dt:g} ms and are left out (first: {spikes._where(int(inside.argmin()))})"
        )
    places = np.ravel_multi_index((spikes.trial[inside], bins[inside].astype(int), spikes.neuron[inside]), shape)
    _, firsts = np.unique(places, return_index=True)
    if len(firsts) < len(places):
        example = np.delete(np.flatnonzero(inside), firsts)[0]
        note(
            f"{len(places) - len(firsts)} of {len(bins)} spikes share a {dt:g} ms bin with another of their neuron and "
            f"are merged (first: {spikes._where(example)}). A smaller dt may keep them"
        )
    grid = np.zeros(shape, bool)
    grid.flat[places] = True
    return grid
