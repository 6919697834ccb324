"""Decodes a continuous signal from new spikes: a whole recording at once, or step by step as the spikes arrive."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from spiketorch.checks import build, note, require
from spiketorch.decoding.signals.codec import SignalCoding, binned, filtered_counts
from spiketorch.io.names import canonical, comma_list
from spiketorch.io.options import Paths, ReadOptions
from spiketorch.io.reading import read_continuous
from spiketorch.io.spikes import Spikes
from spiketorch.model.network import Network

_CHUNK = 5000  # steps


class SignalDecoder:
    """The mean answer of the networks of `+experiment=regress`. It keeps their state from one call to the next.

    `dt` is the length of a step in ms, `unit_names` are the units in their order, and `names` the signal's columns.
    """

    def __init__(self, network: Network, coding: SignalCoding, backend: str = "auto") -> None:
        from spiketorch.nn.conversion import from_network  # other run folders open without the modules

        self.dt, self.unit_names, self.names = coding.dt, coding.unit_names, coding.names
        self._coding, self._dtype = coding, network.weights[0].dtype
        self._layers: list[Any] = list(from_network(network, backend=backend).eval())
        self.reset()

    def reset(self) -> None:
        """Forget all earlier spikes."""
        self._states: list[Any] = [None] * len(self._layers)
        self._filtered: np.ndarray | None = None

    @torch.no_grad()
    def step(self, counts: ArrayLike) -> np.ndarray:
        """Take each unit's number of spikes in the next step, and return the signal at the end of that step.

        Counts `[steps, units]` give the signal `[steps, columns]`.
        """
        given = np.asarray(counts, float)
        units = len(self.unit_names)
        require(
            given.ndim in (1, 2)
            and given.size
            and given.shape[-1] == units
            and 0 <= given.min() <= given.max() < np.inf,
            f"counts must have a number of spikes for each of {units} units, as [units] or [steps, units]",
        )
        filtered = filtered_counts(np.atleast_2d(given), self._filtered)
        values, self._filtered = torch.from_numpy(self._coding.inputs(filtered)).to(self._dtype)[None], filtered[-1]
        for index, layer in enumerate(self._layers):
            result = layer.run(values, self._states[index])
            values, self._states[index] = result.outputs, result.state
        signal = self._coding.signal(values.mean(0)[0].double().numpy())
        return signal if given.ndim == 2 else signal[0]

    def decode(self, data: "Paths | Spikes", **options: Any) -> tuple[np.ndarray, np.ndarray]:
        """Decode a whole recording from rest. Returns the end of each step in ms, and the signal `[steps, columns]`.

        The options are those of `read_spikes`. `start` and `duration` choose a part.
        """
        settings = build(ReadOptions, "", options)
        for name in ("trials", "onset_column", "label_column", "group_column"):
            require(getattr(settings, name) in (None, "none"), f"{name} does not apply to decoding a continuous signal")
        spikes = read_continuous(data, settings)
        start = spikes.times.min() // self.dt * self.dt if settings.start is None else settings.start
        steps = int(settings.duration // self.dt if settings.duration else (spikes.times.max() - start) // self.dt + 1)
        require(steps > 0, f"{spikes._source} has no step of {self.dt:g} ms from {start:g} ms on")
        counts = np.pad(binned(spikes, start, steps, self.dt), ((0, 0), (0, 1)))[:, self._columns(spikes)]
        usual, own = np.square(self._coding.input_offset[-counts.shape[1] :]).sum(), counts.sum() / steps
        if not usual / 5 < own < 5 * usual + 1:
            note(
                f"{spikes._source} has {own:.3g} spikes a step, and the training had about "
                f"{usual:.3g}. Check the time unit"
            )
        self.reset()
        signal = np.concatenate([self.step(counts[first : first + _CHUNK]) for first in range(0, steps, _CHUNK)])
        return start + self.dt * np.arange(1, steps + 1), signal

    def _columns(self, spikes: Spikes) -> list[int]:
        """Return the place of each of the model's units in a recording, or -1 if it is not there."""
        places = {canonical(name): index for index, name in enumerate(spikes.neuron_names)}
        columns = [places.pop(canonical(name), -1) for name in self.unit_names]
        absent = [name for name, column in zip(self.unit_names, columns, strict=True) if column < 0]
        require(
            2 * len(absent) <= len(columns),
            f"{spikes._source} lacks most of the model's units: {comma_list(absent, 10)}",
        )
        if absent:
            note(
                f"{spikes._source} lacks {len(absent)} of the model's units, which count as silent: "
                f"{comma_list(absent, 10)}"
            )
        if places:
            note(
                f"{spikes._source}: the model does not know these units, which are left out: "
                f"{comma_list(list(places), 10)}"
            )
        return columns
