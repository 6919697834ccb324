"""Decoding a continuous signal, such as a position, from a continuous recording."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from spiketorch.checks import Positive, Settings, note, require
from spiketorch.decoding.sequences.targets import SequenceTargets
from spiketorch.decoding.signals import stretches
from spiketorch.decoding.signals.angles import periods_of, unrolled
from spiketorch.decoding.signals.codec import SignalCodec
from spiketorch.decoding.signals.counts import binned, filtered_counts, valid_parts
from spiketorch.decoding.signals.stretches import SCORED, WARM_UP
from spiketorch.decoding.signals.task import RegressionTask
from spiketorch.decoding.task import DecodingSpec
from spiketorch.io.names import comma_list
from spiketorch.io.options import Paths
from spiketorch.io.reading import read_continuous
from spiketorch.io.signals import Signal, SignalFormat
from spiketorch.io.spikes import Spikes
from spiketorch.io.trial_clock import on_one_clock
from spiketorch.kernels.events import Events
from spiketorch.rng import Runs, run_numbers
from spiketorch.tasks.task import TaskShape

_STEPS = 3000, 40_000  # the fewest and the most that a derived time step gives
_STEPS_OF_MEMORY = 40  # in the time over which the signal's autocorrelation falls to a half


class _Series(NamedTuple):
    """The recording and the signal on one grid of steps."""

    codec: SignalCodec
    start: float  # ms
    inputs: np.ndarray  # [steps, inputs]
    targets: np.ndarray  # [steps, outputs], at the end of each step. NaN for none


@dataclass(frozen=True, kw_only=True)
class Regression(SignalFormat, DecodingSpec):
    """A continuous recording, and a signal to decode from it at each step. Times are in ms.

    Run k is tested on the k-th fifth of the recording. Runs after the fifth draw the place of theirs.
    """

    path: Paths = None  # the recording
    spikes: Spikes | None = None  # in place of that file
    signal: str | None = None  # a table of times and values, or the name of a series in the NWB file `path`
    signal_columns: tuple[str, ...] = ()  # the columns to decode. Empty: all that hold numbers
    angles: tuple[str, ...] = ()  # the columns that are angles
    dt: Positive | None = None  # ms: the length of a step. None: derived from how fast the signal changes

    _section: ClassVar[str] = "task"
    task_name: ClassVar[str] = "regression"
    fixed_by_codec: ClassVar[tuple[str, ...]] = "dt", "angles", "signal_columns"
    of_one_recording: ClassVar[tuple[str, ...]] = "signal_offset", "start", "duration"

    @classmethod
    def data_settings(cls, codec: SignalCodec, data: Any, y: Any, options: Settings) -> Settings:
        require(
            isinstance(y, str | os.PathLike), "give the signal as y=: a table of times and values, or an NWB series"
        )
        return {"spikes" if isinstance(data, Spikes) else "path": data, "signal": y}

    def _settings_of_codec(self, codec: SignalCodec) -> Settings:
        require(isinstance(codec, SignalCodec), "this model was not trained on a signal")
        return {"dt": codec.dt, "signal_columns": codec.names}

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            (self.path is None) == isinstance(self.spikes, Spikes) and self.signal,
            "task.path must name a recording (from Python: either path or spikes), and task.signal a table of times "
            "and values, or a series in that NWB file",
        )

    def _read_signal(self) -> tuple[Signal, np.ndarray, np.ndarray]:
        """Return the signal with its angles unrolled, and the `periods` and the `lowest` of a `SignalCodec`."""
        from spiketorch.io.signal_reading import read_signal  # pandas is slow to load

        found = read_signal(str(self.signal), self.path, self.signal_columns, self)
        if codec := self._given_codec:
            return codec.unrolled(found, self), codec.periods, codec.lowest
        periods = periods_of(found, self.angles, self)
        lowest = -periods / 2 * (np.nanmin(found.values, 0) < 0)
        return replace(found, values=unrolled(found.values, periods)), periods, lowest

    def _span(self, spikes: Spikes, signal: Signal) -> tuple[float, float]:
        """Return the start and the end of the time that has both spikes and the signal."""
        start = max(spikes.times.min(), signal.times.min())
        end = min(spikes.times.max(), signal.times.max())
        shorter, longer = sorted(np.ptp(each.times) for each in (spikes, signal))
        where = (
            f"the spikes lie {_in_seconds(spikes.times)}, and {signal.source} {_in_seconds(signal.times)}. Check their "
            "time units, and task.signal_offset"
        )
        require(end - start > longer / 200, f"too little of the recording has the signal: {where}")
        if end - start < 0.8 * shorter:
            note(f"only a part of the recording has the signal: {where}")
        first = start if self.start is None else self.start
        start = max(start, first)
        end = min(end, first + (self.duration or np.inf))
        require(start < end, f"task.start and task.duration leave nothing: {where}")
        return float(start), float(end)

    @cached_property
    def _series(self) -> _Series:
        recorded = read_continuous(self.spikes or self.path, self)
        measured, periods, lowest = self._read_signal()
        spikes, signal, _ = on_one_clock(recorded, measured)
        assert signal is not None
        start, end = self._span(spikes, signal)
        dt = self.dt or _time_step(signal, start, end)
        steps = int((end - start) / dt)
        counts = (
            self._given_codec.counts(spikes, start, steps) if self._given_codec else binned(spikes, start, steps, dt)
        )
        edges = start + dt * np.arange(steps + 1)
        targets = signal.at(edges[1:], 2 * dt)
        stretches.require_steps(targets, dt)
        valid_units = np.ones(len(spikes.neuron_names), bool)
        if not self.keep_invalid:
            valid_steps, valid_units = valid_parts(spikes, edges, dt)
            targets[~valid_steps] = np.nan
            stretches.require_steps(targets, dt)
        if codec := self._given_codec:
            return _Series(codec, start, codec.inputs(filtered_counts(counts)), codec.scaled_targets(targets))
        filtered = filtered_counts(counts[:, valid_units])
        roots = np.sqrt(filtered)
        deviations = np.nanstd(targets, 0)
        require(deviations.all(), f"{signal.source} has a column that never changes during the recording")
        columns = np.r_[: len(periods), np.flatnonzero(periods)]  # the cosine and the sine of an angle share a unit
        codec = SignalCodec(
            unit_names=tuple(np.array(spikes.neuron_names)[valid_units].tolist()),
            names=signal.names,
            dt=dt,
            periods=periods,
            lowest=lowest,
            input_offset=roots.mean(0),
            input_unit=roots.std(0) + 0.5 * roots.std(0).mean() + 1e-9,
            target_offset=np.nanmean(targets, 0),
            target_unit=np.sqrt(np.bincount(columns, deviations**2) / np.bincount(columns))[columns],
        )
        return _Series(codec, start, codec.inputs(filtered), codec.scaled_targets(targets))

    def time_step(self) -> float:
        return self._series.codec.dt

    def shape(self) -> TaskShape:
        series = self._series
        trials = len(stretches.window_starts(series.targets))
        steps = WARM_UP + SCORED
        inputs = series.inputs.shape[1]
        return TaskShape(
            patterns=trials,
            steps=steps,
            inputs=inputs,
            classes=series.targets.shape[1],
            outputs=1,
            shared_inputs=True,
            step_targets="values",
            spikes=trials * steps * inputs,
            sequences=True,
            has_sizes=True,
            validates=True,
        )

    def files(self) -> list[Paths]:
        signal_file = self.signal if Path(str(self.signal)).expanduser().is_file() else None
        return [name for name in (self.path, signal_file) if name]

    def description(self) -> list[str]:
        codec, start, _, targets = self._series
        kinds = {0: "", 360: " (an angle in degrees)", 2 * np.pi: " (an angle in radians)"}
        columns = comma_list([name + kinds[period] for name, period in zip(codec.names, codec.periods, strict=True)])
        return [
            f"Decoding {columns} from {len(codec.unit_names)} units, in {len(targets):,} steps of {codec.dt:g} ms "
            f"from {start / 1000:g} s on. {np.isnan(targets).all(1).mean():.1%} of the steps have no signal."
        ]

    def draw(self, runs: Runs = 5, seed: int = 0) -> RegressionTask:
        """Cut the recording into overlapping windows, and give each run those of its training, validation and test."""
        rng = self._rng(runs, seed)
        codec, start, inputs, targets = self._series
        starts = stretches.window_starts(targets)
        splits = stretches.split(targets, starts, run_numbers(runs), rng)
        trained, validation, held_out = (stretches.windows_in(starts, each) for each in splits)
        require(
            all(each.any(1).all() for each in (trained, validation, held_out)),
            "the signal has too few steps between its gaps to train, validate and test. Lower task.dt",
        )
        steps = starts[:, None] + np.arange(-WARM_UP, SCORED)
        y = np.where((steps >= starts[:, None])[..., None], targets[steps], np.nan).astype(np.float32)
        x = (inputs[each] * (each >= 0)[..., None] for each in np.array_split(steps, 1 + len(steps) // 100))
        return RegressionTask.of_events(
            Events.joined([Events.from_values(each) for each in x]),
            targets=torch.zeros(1, y.shape[2], y.shape[1], 1, dtype=torch.bool),
            labels=torch.zeros(len(y), dtype=torch.int64),
            runs=runs,
            seed=seed,
            dt=codec.dt,
            held_out=torch.from_numpy(held_out),
            validation=torch.from_numpy(validation),
            _coding=codec,
            _start=start,
            _inputs=inputs,
            _signal=targets,
            _windows=SequenceTargets("values", y),
            _training=trained,
            _splits=splits,
            _settings=self.settings(),
        )


def _in_seconds(times: np.ndarray) -> str:
    return f"from {times.min() / 1000:g} to {times.max() / 1000:g} s"


def _time_step(signal: Signal, start: float, end: float) -> float:
    """Return a round step that resolves the signal's fastest column, within the limits of `_STEPS`."""
    coarsest, finest = (end - start) / np.array(_STEPS)
    values = signal.at(np.arange(start, end, finest), 0)
    stretches.require_steps(values, finest)
    centred = np.nan_to_num(values - np.nanmean(values, 0))
    correlation = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * len(centred), 0)) ** 2, axis=0)[: len(centred)]
    memory = finest * (correlation <= correlation[0] / 2).argmax(0).min()
    wanted = min(max(memory / _STEPS_OF_MEMORY, finest), coarsest)
    rounded = np.array([1, 2, 5, 10]) * 10.0 ** np.floor(np.log10(wanted))
    return float(rounded[np.abs(np.log(rounded / wanted)).argmin()])
