"""From labelled trials to input spikes. A trained classifier keeps its encoder, to read new trials alike."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from spiketorch.checks import InputError, require
from spiketorch.io.spikes import Spikes, on_grid

if TYPE_CHECKING:
    from spiketorch.io.features import Features

_FAINTEST = 0.1  # a receptive field that is less active stays silent


@dataclass(frozen=True, kw_only=True, eq=False)
class Encoder:
    """The inputs are the data's neurons, or `fields` neurons for each feature, and then the clock's.

    The clock neurons fire in turn, alike in every trial. They give the outputs a bias that can vary in time.
    """

    input_names: tuple[str, ...]  # of the neurons or the features
    class_names: tuple[str, ...]
    dt: float  # ms
    start: float  # ms: the data's time at step 0
    steps: int  # that hold the data
    clock: np.ndarray  # [time, neurons], bool. It runs on after the data, while delayed spikes arrive
    fields: int  # 0 for spike events
    low: np.ndarray  # [runs, features]: the range of each run's training trials
    high: np.ndarray

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {f"encoder_{field.name}": np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Encoder":
        def restore(array: np.ndarray) -> Any:
            return array.item() if array.ndim == 0 else tuple(array.tolist()) if array.ndim == 1 else array

        return cls(**{field.name: restore(arrays[f"encoder_{field.name}"]) for field in fields(cls)})

    def encode(self, data: "Spikes | Features", batch: int) -> Iterator[np.ndarray]:
        """Spikes `[runs|1, trials, time, neurons]`, for `batch` trials at a time."""
        require(
            isinstance(data, Spikes) == (self.fields == 0),
            f"the model reads {'a table of features' if self.fields else 'spike events'}, which this data is not",
        )
        source = self._events(data) if isinstance(data, Spikes) else data.values
        width = len(self.input_names) * (self.fields or 1)
        for first in range(0, len(source), batch):
            part = source[first : first + batch]
            sets = len(self.low) if self.fields else 1
            spikes = np.zeros((sets, len(part), len(self.clock), width + self.clock.shape[1]), bool)
            spikes[..., width:] = self.clock
            if self.fields:
                for run in range(sets):
                    spikes[run][self._latencies(part, run)] = True
            else:
                spikes[0, :, : self.steps, :width] = part
            yield spikes

    def _events(self, data: Spikes) -> np.ndarray:
        known = {name: index for index, name in enumerate(self.input_names)}
        places = np.array([known.get(name, -1) for name in data.neuron_names], int)[data.neuron]
        if (places < 0).any():
            spike = int(places.argmin())
            raise InputError(
                f"{data._where(spike)}: the model does not know the neuron {data.neuron_names[data.neuron[spike]]!r}. "
                f"Its neurons are named {self.input_names[0]!r} to {self.input_names[-1]!r}"
            )
        renamed = replace(data, neuron=places, neuron_names=self.input_names)
        return on_grid(renamed, self.dt, self.start, self.steps)

    def _latencies(self, values: np.ndarray, run: int) -> tuple[np.ndarray, ...]:
        """Gaussian fields tile each feature's range, one deviation apart. The more active fire earlier."""
        low, width = self.low[run], self.high[run] - self.low[run]
        place = np.divide(values - low, width, out=np.zeros_like(values), where=width > 0).clip(0, 1)
        distance = place[..., None] * (self.fields - 1) - np.arange(self.fields)
        activity = np.exp(-(distance**2) / 2).reshape(len(values), -1)
        trial, neuron = np.nonzero(activity > _FAINTEST)
        return trial, ((1 - activity[trial, neuron]) * self.steps).astype(int), neuron
