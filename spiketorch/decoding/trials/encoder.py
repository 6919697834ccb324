"""Encodes labelled trials as input spikes. A trained classifier keeps its encoder, to treat new trials alike."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.decoding.codec import StoredFields
from spiketorch.io.grid import on_grid
from spiketorch.io.names import canonical, comma_list
from spiketorch.io.spikes import Spikes
from spiketorch.kernels.events import Events

if TYPE_CHECKING:
    from spiketorch.io.layouts.features import Features

_MIN_ACTIVITY = 0.1  # a receptive field that is less active stays silent


@dataclass(frozen=True, kw_only=True, eq=False)
class Encoder(StoredFields):
    """Turns trials into input spikes.

    The inputs are the data's neurons, or `fields` neurons for each feature, and then the clock neurons. Those fire
    alike in every trial, and so give the outputs a bias that can vary in time.
    """

    prefix: ClassVar[str] = "encoder_"
    input_names: tuple[str, ...]  # of the neurons or the features
    class_names: tuple[str, ...]
    dt: float  # ms
    start: float  # ms: the data's time at step 0
    steps: int  # the number of steps that hold the data
    clock: np.ndarray  # [time, neurons], bool. It runs on after the data, while delayed spikes arrive
    fields: int  # 0 for spike events
    low: np.ndarray  # [runs|1, features]: the range of each run's training trials
    high: np.ndarray
    # The defaults are those of the first format.
    mirrored: bool = False  # whether a feature's two neurons fire at its value and at 1 minus that, not by fields
    counted: bool = False  # whether spikes that share a step all count
    totals: tuple[float, ...] = (0, np.inf)  # the fewest and the most spikes in a trial that was read for training

    @property
    def width(self) -> int:
        """The number of inputs that come from the data, without the clock neurons."""
        return len(self.input_names) * (self.fields or 1)

    @property
    def inputs(self) -> int:
        """The number of all input neurons."""
        return self.width + self.clock.shape[1]

    def select(self, runs: Sequence[int]) -> "Encoder":
        rows = np.array(runs) % len(self.low)
        return replace(self, low=self.low[rows], high=self.high[rows])

    def description(self) -> dict[str, Any]:
        """Describe the inputs of the first run, for someone who must make them without this package."""
        found: dict[str, Any] = {"input_names": self.input_names, "window_steps": self.steps, "steps": len(self.clock)}
        if not self.fields:
            each = "its number of spikes in a step" if self.counted else "1 in a step in which it fires"
            inputs = f"for each neuron, {each}"
            found |= {"start_ms": self.start, "step_ms": self.dt}
        else:
            place = "With p = clip((value - low) / (high - low), 0, 1)"
            if self.mirrored:
                inputs = f"2 for each feature. {place}, they fire in the steps round(window_steps * [p, 1 - p])"
            else:
                inputs = (
                    f"{self.fields} for each feature. {place} and a = exp(-({self.fields - 1} * p - k)^2 / 2), input k "
                    f"fires in the step floor(window_steps * (1 - a)) if a > {_MIN_ACTIVITY}"
                )
            found |= {"low": self.low[0].tolist(), "high": self.high[0].tolist()}
        if self.clock.size:
            inputs += f". {self.clock.shape[1]} more inputs follow, which fire the clock's spikes in every trial"
            found["clock_spikes_as_step_input"] = np.add(np.argwhere(self.clock), (0, self.width)).tolist()
        return {"inputs": inputs} | found

    def encode(self, data: "Spikes | Features") -> Events:
        """Return the input spikes: one set of trials, or a set for each run if the runs' feature ranges differ."""
        require(
            isinstance(data, Spikes) == (self.fields == 0),
            f"the model reads {'a table of features' if self.fields else 'spike events'}, which this data is not",
        )
        if isinstance(data, Spikes):
            return on_grid(
                data._arrays,
                self.dt,
                self.start,
                self.steps,
                counted=self.counted,
                inputs=self._input_indices(data),
                neurons=self.width,
                clock=self.clock,
            )
        return self.encode_features(data.values)

    def encode_features(self, values: np.ndarray) -> Events:
        """Encode features `[trials, features]` for all runs."""
        are_alike = (self.low == self.low[0]).all() and (self.high == self.high[0]).all()
        sets = [self.encode_values(values, run) for run in range(1 if are_alike else len(self.low))]
        return Events.joined(sets, len(sets))

    def _input_indices(self, data: Spikes) -> np.ndarray:
        known = {canonical(name): index for index, name in enumerate(self.input_names)}
        places = np.array([known.get(canonical(name), -1) for name in data.neuron_names], np.int32)
        if (places < 0).any() and data._numbered and len(places) == len(known):
            note(f"{data._source} does not name its neurons, so they are taken in the order of the model's")
            return np.arange(len(known), dtype=np.int32)
        if (places < 0).any() and (unknown := (places < 0)[data.neuron]).any():
            spike = int(unknown.argmax())
            raise InputError(
                f"{data._where(spike)}: the model does not know the neuron {data.neuron_names[data.neuron[spike]]!r}. "
                f"Its neurons are named {self.input_names[0]!r} to {self.input_names[-1]!r}"
            )
        return places

    def encode_values(self, values: np.ndarray, run: int) -> Events:
        """Encode features `[trials, features]` by the ranges of one run. A missing value fires no spike."""
        low = self.low[run]
        width = self.high[run] - self.low[run]
        place = np.divide(values - low, width, out=values * 0, where=width > 0).clip(0, 1)
        if self.mirrored:
            latency = np.rint(np.stack([place, 1 - place], 2).reshape(len(values), -1) * self.steps)
        else:  # Gaussian fields tile each feature's range, one deviation apart. The more active fire earlier.
            distance = place[..., None] * (self.fields - 1) - np.arange(self.fields)
            activity = np.exp(-(distance**2) / 2).reshape(len(values), -1)
            latency = np.where(activity > _MIN_ACTIVITY, (1 - activity) * self.steps, np.nan)
        trial, neuron = np.nonzero(latency >= 0)
        ticks, clock_neurons = self.clock.nonzero()
        trials = len(values)
        return Events.of(
            (1, trials, len(self.clock), self.inputs),
            np.concatenate([trial, np.arange(trials).repeat(len(ticks))]),
            np.concatenate([latency[trial, neuron].astype(int), np.tile(ticks, trials)]),
            np.concatenate([neuron, np.tile(clock_neurons + self.width, trials)]),
            counted=self.counted,
        )

    def counts(self, events: Events, bins: int) -> np.ndarray:
        """Count the spikes of the data's neurons in equal parts of the window: `[trials, bins, neurons]`."""
        return events.binned((np.arange(events.shape[2]) * bins // self.steps).clip(0, bins - 1))[..., : self.width]

    def spike_totals(self, events: Events) -> np.ndarray:
        """Count the spikes in each trial of the first set, without those of the clock neurons."""
        return np.diff(events.starts[: events.shape[1] + 1]) - self.clock.sum()

    def check_new_data(self, data: "Spikes | Features", events: Events) -> np.ndarray:
        """Note the trials that are unlike all training trials. Returns a mask of those that are too empty to label."""
        totals = self.spike_totals(events)
        fewest, _ = self.totals
        is_empty = (totals == 0) & (fewest > 0)
        _note_trials(data, is_empty, "have no input in the model's window, as no training trial had, and get no label")
        if isinstance(data, Spikes):
            self._check_spikes(data, totals, is_empty)
        else:
            self._check_features(data)
        return is_empty

    def _check_spikes(self, data: Spikes, totals: np.ndarray, is_empty: np.ndarray) -> None:
        fewest, most = self.totals
        _note_trials(
            data,
            ~is_empty & ((totals < fewest / 3) | (totals > 3 * most + 5)),
            f"have far more or fewer spikes than the {fewest:g} to {most:g} of training, so their labels are doubtful",
        )
        if totals.sum() >= 20 and data.times.max() - self.start < self.steps * self.dt / 50:
            note(f"{data._source}: all spikes lie at the very start of the model's window. Check their time unit")
        present = set(map(canonical, data.neuron_names))
        absent = [name for name in self.input_names if canonical(name) not in present]
        if absent and not data._numbered:
            silent = comma_list(absent, 10)
            note(f"{data._source} lacks {len(absent)} of the model's neurons, which count as silent: {silent}")

    def _check_features(self, data: "Features") -> None:
        low = self.low.min(0)
        high = self.high.max(0)
        is_far = (data.values < low - (high - low) / 2) | (data.values > high + (high - low) / 2)
        columns = comma_list([name for name, each in zip(self.input_names, is_far.T, strict=True) if each.any()], 10)
        problem = f"have values far outside the training range, in {columns}, so their labels are doubtful"
        _note_trials(data, is_far.any(1), problem)


def _note_trials(data: "Spikes | Features", trials: np.ndarray, problem: str) -> None:
    """Point out the trials in a mask, if there are any."""
    if trials.any():
        first = data.trial_names[int(trials.argmax())]
        note(f"{data._source}: {trials.sum()} of {len(trials)} trials (first: {first}) {problem}")
