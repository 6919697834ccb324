"""The codec of a continuous signal: from spikes to a network's inputs, and from its outputs to the signal."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from spiketorch.checks import build, note, require
from spiketorch.decoding.codec import AnswerTable, Units
from spiketorch.decoding.outputs import Batch, Outputs, Stream
from spiketorch.decoding.signals.counts import binned, filtered_counts
from spiketorch.io.names import canonical, comma_list
from spiketorch.io.options import ReadOptions
from spiketorch.io.reading import read_continuous
from spiketorch.io.spikes import Spikes
from spiketorch.kernels.selection import Engine
from spiketorch.model.network import Network

_CHUNK = 5000  # steps


class Recording(NamedTuple):
    """A continuous recording in steps."""

    times: np.ndarray  # the end of each step, ms
    counts: np.ndarray  # [steps, units], for the codec's units

    def chunks(self) -> list[np.ndarray]:
        return [self.counts[first : first + _CHUNK] for first in range(0, len(self.counts), _CHUNK)]


class DecodedSignal(NamedTuple):
    times: np.ndarray  # the end of each step, ms
    signal: np.ndarray  # [steps, columns]


@dataclass(frozen=True, kw_only=True, eq=False)
class SignalCodec(Units):
    """A `Codec` that answers with a `DecodedSignal`.

    The inputs are the square roots of each unit's filtered counts. An angle has two outputs, its cosine and its sine.
    """

    kind: ClassVar[str] = "signal"
    prefix: ClassVar[str] = "signal_"
    unit_names: tuple[str, ...]
    names: tuple[str, ...]  # of the signal's columns
    dt: float  # ms
    periods: np.ndarray = field(repr=False)  # [columns]: 360 or 2 pi for an angle, and otherwise 0
    lowest: np.ndarray = field(repr=False)  # [columns]: where an angle's range begins

    def inputs(self, filtered: np.ndarray) -> np.ndarray:
        """Return the network's inputs `[steps, inputs]` for the result of `filtered_counts`."""
        return self.scaled_inputs(np.sqrt(filtered)).astype(np.float32)

    def batch(self, filtered: np.ndarray) -> Batch:
        return Batch(torch.from_numpy(self.inputs(filtered))[None, None])

    def joint_signal(self, outputs: Outputs) -> np.ndarray:
        """Return the `signal` for the mean of the runs' outputs for one `batch`."""
        return self.signal(outputs.values.mean(0)[0].double().numpy())

    def signal(self, outputs: np.ndarray) -> np.ndarray:
        """Return the signal `[steps, columns]` in its own units, for a network's outputs `[steps, outputs]`."""
        values = self.in_target_units(outputs)
        result = values[:, : len(self.names)].copy()
        sines = values[:, len(self.names) :]
        is_angle = self.periods > 0
        periods = self.periods[is_angle]
        lowest = self.lowest[is_angle]
        turns = np.arctan2(sines, result[:, is_angle]) / (2 * np.pi)
        result[:, is_angle] = (turns * periods - lowest) % periods + lowest
        return result

    def responder(self, network: Network, backend: str, device: str) -> Stream:
        require(device in ("auto", "cpu"), "a signal is decoded on the CPU. Leave out device")
        return Stream(network, backend)

    def read(self, source: Any, network: Network, **options: Any) -> Recording:
        """The options are those of `read_spikes`. `start` and `duration` choose a part."""
        wants_spikes = options.pop("spikes", False)
        require(not wants_spikes, "spikes=true does not apply to a decoded signal, whose readout never fires")
        settings = build(ReadOptions, "", options)
        for name in ("trials", "onset_column", "label_column", "group_column"):
            require(getattr(settings, name) in (None, "none"), f"{name} does not apply to decoding a continuous signal")
        spikes = read_continuous(source, settings)
        start = spikes.times.min() // self.dt * self.dt if settings.start is None else settings.start
        steps = int(settings.duration // self.dt if settings.duration else (spikes.times.max() - start) // self.dt + 1)
        require(steps > 0, f"{spikes._source} has no step of {self.dt:g} ms from {start:g} ms on")
        with_silent_unit = np.pad(binned(spikes, start, steps, self.dt), ((0, 0), (0, 1)))
        counts = with_silent_unit[:, np.array(self._columns(spikes))]
        usual = np.square(self.input_offset[-len(self.unit_names) :]).sum()
        own = counts.sum() / steps
        if not usual / 5 < own < 5 * usual + 1:
            note(
                f"{spikes._source} has {own:.3g} spikes a step, and the training had about {usual:.3g}. "
                "Check the time unit"
            )
        return Recording(start + self.dt * np.arange(1, steps + 1), counts)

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

    def decode(self, data: Recording, outputs: Iterable[Outputs], engine: Engine) -> DecodedSignal:
        return DecodedSignal(data.times, np.concatenate([self.joint_signal(each) for each in outputs]))

    def tables(self, answer: DecodedSignal, runs: int) -> list[AnswerTable]:
        steps = zip(answer.times.tolist(), answer.signal, strict=True)
        rows = ((round(time / 1000, 6), *(float(f"{value:.6g}") for value in row)) for time, row in steps)
        title = f"Decoded {len(answer.times):,} steps of {self.dt:g} ms by the mean of {runs} networks"
        return [AnswerTable(itertools.chain([("time_s", *self.names)], rows), title)]


def unrolled(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Replace each angle among the columns with its cosine, and append its sine."""
    result = values.copy()
    angles = 2 * np.pi * values[:, periods > 0] / periods[periods > 0]
    result[:, periods > 0] = np.cos(angles)
    return np.hstack([result, np.sin(angles)])
