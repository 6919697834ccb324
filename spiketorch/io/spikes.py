"""Spike times of named neurons in named trials, and their conversion to and from a grid and Neo."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from spiketorch.checks import InputError, Positive, checked, note, require
from spiketorch.io.camera import Start, TimeUnit, read_camera
from spiketorch.io.coverage import Coverage
from spiketorch.io.grid import SpikeArrays, on_grid, time_window
from spiketorch.io.named_trials import NamedTrials
from spiketorch.io.names import canonical


@dataclass(frozen=True, kw_only=True, eq=False)
class Spikes(NamedTrials):
    """A list of spikes. Make one with `read_spikes` or a `from_` method."""

    times: np.ndarray = field(repr=False)  # [spikes], ms
    trial: np.ndarray = field(repr=False)  # [spikes]: an index into `trial_names`
    neuron: np.ndarray = field(repr=False)  # [spikes]: an index into `neuron_names`
    neuron_names: tuple[str, ...] = field(repr=False)
    _lines: np.ndarray | None = field(default=None, repr=False)  # of each spike in the file
    _coverage: Coverage = field(default_factory=Coverage, repr=False)  # of a continuous recording
    _numbered: bool = False  # whether the neurons have no names but their places

    def __repr__(self) -> str:
        return f"Spikes({len(self.times)} of {len(self.neuron_names)} neurons in {len(self.trial_names)} trials)"

    def _where(self, spike: int) -> str:
        return f"{self._source}, " + (f"spike {spike}" if self._lines is None else f"line {self._lines[spike]}")

    @property
    def _arrays(self) -> SpikeArrays:
        shape = len(self.trial_names), len(self.neuron_names)
        return SpikeArrays(self.times, self.trial, self.neuron, shape, self._where)

    def _select_spikes(self, spikes: np.ndarray) -> "Spikes":
        lines = None if self._lines is None else self._lines[spikes]
        return replace(
            self, times=self.times[spikes], trial=self.trial[spikes], neuron=self.neuron[spikes], _lines=lines
        )

    def _select_trials(self, rows: np.ndarray) -> "Spikes":
        places = np.full(len(self.trial_names), -1, np.int32)
        places[rows] = np.arange(len(rows))
        kept = self._select_spikes(places[self.trial] >= 0)
        return kept._select_names(rows, trial=places[kept.trial])

    @classmethod
    def from_trains(cls, trials: Sequence[Sequence[ArrayLike]], labels: Sequence[object] | None = None) -> "Spikes":
        """Make `Spikes` from the times `trials[trial][neuron]`, which are in ms unless they carry a unit.

        Trials and neurons are numbered from 0.
        """
        require(
            all(hasattr(trial, "__len__") for trial in trials), "trials must be a list of trials, each a list of trains"
        )
        neurons = {len(trial) for trial in trials}
        require(len(neurons) == 1 and 0 not in neurons, "each trial must have the same number of trains, at least one")
        trains = [_milliseconds(train) for trial in trials for train in trial]
        times = np.concatenate(trains)
        require(
            len(times) < 8 * len(trains) or not np.isin(times, (0, 1)).all(),
            "these trains hold only 0 and 1, as a raster does. Use Spikes.from_tensor for [trials, time, neurons]",
        )
        trial, neuron = np.divmod(np.arange(len(trains)).repeat([len(train) for train in trains]), len(trials[0]))
        return cls._numbering(times, trial, neuron, trials=len(trials), neurons=len(trials[0]), labels=labels)

    @classmethod
    def from_tensor(
        cls, spikes: Tensor, *, dt: float = 1.0, start: float = 0.0, labels: Sequence[object] | None = None
    ) -> "Spikes":
        """Make `Spikes` from spikes or spike counts `[trials, time, neurons]`, whose first step is at `start` ms."""
        grid = np.asarray(torch.as_tensor(spikes).detach().cpu())
        require(
            grid.ndim == 3 and grid.size, f"spikes must have the shape [trials, time, neurons], not {list(grid.shape)}"
        )
        places = grid.swapaxes(1, 2).nonzero()
        counts = grid.swapaxes(1, 2)[places].astype(float)
        if not ((counts > 0) & (counts % 1 == 0)).all():
            note("the tensor holds numbers that are no counts, so each entry other than 0 is taken for one spike")
            counts = np.ones_like(counts)
        trial, neuron, step = (index.repeat(counts.astype(int)) for index in places)
        times = start + step * float(dt)
        return cls._numbering(times, trial, neuron, trials=len(grid), neurons=grid.shape[2], labels=labels)

    @classmethod
    def from_events(
        cls,
        events: Any,
        labels: Sequence[object] | None = None,
        *,
        sensor_size: Sequence[int] | None = None,
        start: Start = 0.0,
        time_unit: TimeUnit | None = None,
    ) -> "Spikes":
        """Make `Spikes` from a camera's events, with the arguments of `event_frames`. A data set brings its labels.

        The neurons are numbered as in a flattened frame `[2, height, width]`.
        """
        found = read_camera(events, sensor_size, start, time_unit)
        return cls._numbering(
            found.microseconds / 1000,
            found.trial,
            found.neuron,
            trials=found.trials,
            neurons=math.prod(found.shape),
            labels=found.labels if labels is None else labels,
        )

    @classmethod
    def _numbering(
        cls, times: np.ndarray, trial: np.ndarray, neuron: np.ndarray, trials: int, neurons: int, labels: Any
    ) -> "Spikes":
        require(labels is None or len(labels) == trials, f"there must be a label for each of {trials} trials")
        return cls(
            times=times,
            trial=trial,
            neuron=neuron,
            trial_names=tuple(map(str, range(trials))),
            neuron_names=tuple(map(str, range(neurons))),
            labels=None
            if labels is None
            else tuple("" if each != each else canonical(each) for each in np.ravel(labels)),
            _numbered=True,
        )

    @classmethod
    def from_neo(cls, trials: Sequence[Any], labels: Sequence[object] | None = None) -> "Spikes":
        """Make `Spikes` from Neo `SpikeTrain`s: a list for one trial, or a list of such lists.

        Times are not shifted.
        """
        if len(trials) and hasattr(trials[0], "rescale"):
            trials = [trials]
        require(all(hasattr(t, "rescale") for trial in trials for t in trial), "from_neo takes Neo SpikeTrain objects")
        return cls.from_trains(trials, labels)

    def trains(self, trial: int = 0) -> list[np.ndarray]:
        """Return the sorted spike times of each neuron in one trial, in ms."""
        own = self.trial == range(len(self.trial_names))[trial]
        times = self.times[own]
        neuron = self.neuron[own]
        ends = np.bincount(neuron, minlength=len(self.neuron_names)).cumsum()
        return np.split(times[np.lexsort((times, neuron))], ends[:-1])

    def to_neo(self, *, t_stop: float | None = None) -> list[list[Any]]:
        """Return Neo `SpikeTrain`s as `[trial][neuron]`. They end at `t_stop` ms, or else at the last spike."""
        try:
            import neo
        except ImportError as error:
            raise InputError("to_neo needs the package neo: pip install neo") from error
        first = self.times.min(initial=0)
        last = self.times.max(initial=0)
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
        """Return the spikes as a boolean tensor `[trials, time, neurons]`, with steps of `dt` ms.

        By default it starts at 0 ms, or at an earlier spike, and ends with the last spike.
        """
        checked("dt", dt, Positive)
        start = checked("start", start, float | None)
        duration = checked("duration", duration, Positive | None)
        return on_grid(self._arrays, dt, *time_window(self._arrays, dt, start, duration)).grid[0]


def _milliseconds(train: Any) -> np.ndarray:
    """Convert a train to an array in ms.

    Neo, quantities, pint, astropy, Brian2 and numpy each carry units differently.
    """
    try:
        if isinstance(train, list | tuple) and not all(isinstance(each, int | float) for each in train):
            train = [_milliseconds(each if np.ndim(each) else np.reshape(each, 1)) for each in train]
        elif hasattr(train, "rescale"):
            train = getattr(train, "times", train).rescale("ms").magnitude
        elif hasattr(train, "m_as") or hasattr(train, "to_value"):
            train = (getattr(train, "m_as", None) or train.to_value)("ms")
        elif type(train).__module__.startswith("brian2"):
            require(str(train.dim) == "s", "a train must be in units of time")
            train = np.asarray(train) * 1000
        elif np.asarray(train).dtype.kind == "m":
            train = np.asarray(train) / np.timedelta64(1, "ms")
        times = np.asarray(train.compressed() if np.ma.isMaskedArray(train) else train, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"each train must be a list of finite times: {error}") from error
    require(
        times.ndim and sum(size > 1 for size in times.shape) <= 1 and np.isfinite(times).all(),
        "each train must be a list of finite times",
    )
    return times.ravel()
