"""The codec of a continuous signal: from spikes to a network's inputs, and from its outputs to the signal."""

import itertools
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from spiketorch.checks import build, note, require
from spiketorch.decoding.codec import AnswerTable, Codec, Units, real_measures
from spiketorch.decoding.outputs import Batch, ContinuedValues, Outputs
from spiketorch.decoding.signals.angles import known_period, unrolled
from spiketorch.decoding.signals.counts import TIME_CONSTANTS, binned, filtered_counts, valid_parts
from spiketorch.io.names import canonical, comma_list
from spiketorch.io.options import is_path
from spiketorch.io.reading import read_continuous
from spiketorch.io.signals import Signal, SignalFormat
from spiketorch.io.spikes import Spikes
from spiketorch.io.trial_clock import TrialClock, on_one_clock
from spiketorch.kernels.selection import Engine
from spiketorch.model.coding import Coding, Export
from spiketorch.model.network import Network, engine_for

_CHUNK = 5000  # steps
_DIGITS = 6  # that are written of a column, counted from the size of its standard deviation


class Recording(NamedTuple):
    """A continuous recording in steps."""

    times: np.ndarray  # the end of each step, ms
    counts: np.ndarray  # [steps, units], for the codec's units
    targets: np.ndarray | None  # [steps, outputs] in the networks' units, with NaN for none, if a signal was given
    clock: TrialClock | None = None  # if the recording has trials whose times start anew

    def chunks(self) -> list[np.ndarray]:
        return [self.counts[first : first + _CHUNK] for first in range(0, len(self.counts), _CHUNK)]


@dataclass(frozen=True, kw_only=True, eq=False)
class SignalPrediction:
    """A decoded signal, in its own units. It can also be unpacked into its `times` and its `signal`."""

    names: tuple[str, ...]  # of the columns
    times: np.ndarray = field(repr=False)  # [steps]: the end of each step, ms
    signal: np.ndarray = field(repr=False)  # [steps, columns]: the joint answer of the runs
    scores: np.ndarray = field(repr=False)  # [runs, steps, columns]: each run's own
    backend: str
    device: str
    trials: np.ndarray | None = field(default=None, repr=False)  # [steps]: their names, if each has times of its own

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.times, self.signal))


@dataclass(frozen=True, kw_only=True, eq=False)
class SignalCodec(Units, Codec[Recording, SignalPrediction]):
    """A `Codec` that answers with a `SignalPrediction`.

    The inputs are the square roots of each unit's filtered counts. An angle has two outputs, its cosine and its sine.
    """

    kind: ClassVar[str] = "signal"
    is_continuous: ClassVar[bool] = True
    prefix: ClassVar[str] = "signal_"
    unit_names: tuple[str, ...]
    names: tuple[str, ...]  # of the signal's columns
    dt: float  # ms
    periods: np.ndarray = field(repr=False)  # [columns]: 360 or 2 pi for an angle, and otherwise 0
    lowest: np.ndarray = field(repr=False)  # [columns]: where an angle's range begins

    @property
    def classes(self) -> tuple[str, ...]:
        return ()

    def coding(self) -> Coding:
        return self.coding_with(inputs=self.unit_names, outputs=self.names)

    def for_export(self, run: int) -> Export:
        metadata = {
            "inputs": "for each time constant and unit, the square root of the running mean of its spikes in a step",
            "input_names": self.unit_names,
            "time_constants_in_steps": TIME_CONSTANTS.tolist(),
            "outputs": "the columns, with the cosine in place of an angle, and then the sine of each angle",
            "output_names": self.names,
            "angle_periods": self.periods.tolist(),
        }
        return self.export_with(metadata)

    def inputs(self, filtered: np.ndarray) -> np.ndarray:
        """Return the network's inputs `[steps, inputs]` for the result of `filtered_counts`."""
        return self.scaled_inputs(np.sqrt(filtered)).astype(np.float32)

    def batch(self, filtered: np.ndarray) -> Batch:
        return Batch(torch.from_numpy(self.inputs(filtered))[None, None])

    def signal(self, outputs: np.ndarray) -> np.ndarray:
        """Return the signal `[..., columns]` in its own units, for a network's outputs `[..., outputs]`."""
        values = self.in_target_units(outputs)
        if values.shape[-1] == len(self.names):
            return values
        result = values[..., : len(self.names)].copy()
        sines = values[..., len(self.names) :]
        is_angle = self.periods > 0
        periods = self.periods[is_angle]
        lowest = self.lowest[is_angle]
        turns = np.arctan2(sines, result[..., is_angle]) / (2 * np.pi)
        result[..., is_angle] = (turns * periods - lowest) % periods + lowest
        return result

    def responder(self, network: Network, backend: str, device: str) -> ContinuedValues:
        require(device in ("auto", "cpu"), "a signal is decoded on the CPU. Leave out device")
        return ContinuedValues(network, engine_for(network, backend, "cpu"))

    def read(self, source: Any, network: Network, y: Any = None, **options: Any) -> Recording:
        """The options are those of `read_spikes` and of `SignalFormat`. `start` and `duration` choose a part.

        `y` is the true signal, as `Regression.signal` takes it.
        """
        from spiketorch.io.signal_reading import read_signal  # pandas is slow to load

        wants_spikes = options.pop("spikes", False)
        require(not wants_spikes, "spikes=true does not apply to a decoded signal, whose readout never fires")
        for name in ("trials", "onset_column", "label_column", "group_column"):
            require(options.pop(name, None) in (None, "none"), f"{name} does not apply to decoding a continuous signal")
        settings = build(SignalFormat, "", options)
        require(
            is_path(source) or isinstance(source, Spikes),
            f"a model of a signal takes a recording as a file or as Spikes, not a {type(source).__name__}",
        )
        require(isinstance(y, str | os.PathLike | None), "y must be a table of times and values, or an NWB series")
        recording = None if isinstance(source, Spikes) else source
        true = None if y is None else self.unrolled(read_signal(str(y), recording, self.names, settings), settings)
        spikes, signal, clock = on_one_clock(read_continuous(source, settings), true, self.dt)
        start = spikes.times.min() // self.dt * self.dt if settings.start is None else settings.start
        steps = int(settings.duration // self.dt if settings.duration else (spikes.times.max() - start) // self.dt + 1)
        require(steps > 0, f"{spikes._source} has no step of {self.dt:g} ms from {start:g} ms on")
        counts = self.counts(spikes, start, steps)
        edges = start + self.dt * np.arange(steps + 1)
        if signal is None:
            return Recording(edges[1:], counts, None, clock)
        targets = signal.at(edges[1:], 2 * self.dt)
        if not settings.keep_invalid:
            valid_steps, _ = valid_parts(spikes, edges, self.dt)
            targets[~valid_steps] = np.nan
        require(
            (~np.isnan(targets)).sum(0).min() > 1,
            f"{signal.source} has no values during {spikes._source}. Check their time units, and signal_offset",
        )
        return Recording(edges[1:], counts, self.scaled_targets(targets), clock)

    def unrolled(self, signal: Signal, settings: SignalFormat) -> Signal:
        """Unroll the angles of new data. They have the unit of the training, unless that data shows another."""
        if settings.angle_unit == "by_size":  # that was settled in the training
            settings = replace(settings, angle_unit=None)
        periods = self.periods.copy()
        for column in np.flatnonzero(periods).tolist():
            periods[column] = known_period(signal, column, settings) or periods[column]
        return replace(signal, values=unrolled(signal.values, periods))

    def counts(self, spikes: Spikes, start: float, steps: int) -> np.ndarray:
        """Count the spikes of the model's units, `[steps, units]`."""
        with_silent_unit = np.pad(binned(spikes, start, steps, self.dt), ((0, 0), (0, 1)))
        counts = with_silent_unit[:, np.array(self._columns(spikes))]
        usual = np.square(self.input_offset[-len(self.unit_names) :]).sum()
        own = counts.sum() / steps
        if not usual / 5 < own < 5 * usual + 1:
            note(
                f"{spikes._source} has {own:.3g} spikes a step, and the training had about {usual:.3g}. "
                "Check the time unit"
            )
        return counts

    def _columns(self, spikes: Spikes) -> list[int]:
        """Return the place of each of the model's units in a recording, or -1 if it is not there."""
        source = spikes._source
        places = {canonical(name): index for index, name in enumerate(spikes.neuron_names)}
        columns = [places.pop(canonical(name), -1) for name in self.unit_names]
        absent = [name for name, column in zip(self.unit_names, columns, strict=True) if column < 0]
        listed = comma_list(absent, 10)
        require(2 * len(absent) <= len(columns), f"{source} lacks most of the model's units: {listed}")
        if absent:
            note(f"{source} lacks {len(absent)} of the model's units, which count as silent: {listed}")
        if places:
            note(f"{source}: the model does not know these units, which are left out: {comma_list(list(places), 10)}")
        return columns

    def encode(self, data: Recording, network: Network) -> Iterator[Batch]:
        last = None
        for counts in data.chunks():
            filtered = filtered_counts(counts.astype(float), last)
            last = filtered[-1]
            yield self.batch(filtered)

    def decode(self, data: Recording, outputs: Iterable[Outputs], engine: Engine) -> SignalPrediction:
        values = np.concatenate([each.values[:, 0].double().numpy() for each in outputs], 1)
        trials, times = data.clock.own_times(data.times) if data.clock else (None, data.times)
        return SignalPrediction(
            names=self.names,
            times=times,
            trials=trials,
            signal=self.signal(values.mean(0)),
            scores=self.signal(values),
            backend=engine.backend,
            device=str(engine.device),
        )

    def measure(self, data: Recording, outputs: Iterable[Outputs]) -> dict[str, np.ndarray]:
        require(data.targets is not None, "the true signal is missing. Give its table, or its NWB series, as y=")
        assert data.targets is not None
        return real_measures(np.concatenate([each.values.numpy() for each in outputs], 2), data.targets[None])

    def tables(self, answer: SignalPrediction, runs: int) -> list[AnswerTable]:
        scatter = np.where(self.periods > 0, self.periods, self.target_unit[: len(self.names)])
        decimals = (_DIGITS - np.floor(np.log10(scatter))).astype(int).tolist()
        steps = zip(answer.times.tolist(), answer.signal, strict=True)
        rows: Iterable[tuple[Any, ...]] = (
            (round(time / 1000, 6), *map(round, row.tolist(), decimals)) for time, row in steps
        )
        header = "time_s", *self.names
        if answer.trials is not None:
            rows = ((trial, *row) for trial, row in zip(answer.trials.tolist(), rows, strict=True))
            header = "trial", *header
        title = f"Decoded {len(answer.times):,} steps of {self.dt:g} ms by the mean of {runs} networks"
        return [AnswerTable(itertools.chain([header], rows), title)]
