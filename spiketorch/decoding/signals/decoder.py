"""Decodes a continuous signal step by step, as the spikes arrive."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spiketorch.checks import require
from spiketorch.decoding.outputs import Stream
from spiketorch.decoding.signals.codec import SignalCodec
from spiketorch.decoding.signals.counts import filtered_counts
from spiketorch.io.options import Paths
from spiketorch.io.spikes import Spikes
from spiketorch.model.network import Network


class SignalDecoder:
    """The mean answer of the networks of `+experiment=regress`. It keeps their state from one call to the next.

    `dt` is the length of a step in ms, `unit_names` are the units in their order, and `names` the signal's columns.
    """

    def __init__(self, network: Network, codec: SignalCodec, backend: str = "auto") -> None:
        self.dt = codec.dt
        self.unit_names = codec.unit_names
        self.names = codec.names
        self._network = network
        self._codec = codec
        self._stream = Stream(network, backend)
        self.reset()

    def reset(self) -> None:
        """Forget all earlier spikes."""
        self._stream.reset()
        self._filtered: np.ndarray | None = None

    def step(self, counts: ArrayLike) -> np.ndarray:
        """Take each unit's number of spikes in the next step, and return the signal at the end of that step.

        Counts `[steps, units]` give the signal `[steps, columns]`.
        """
        given = np.asarray(counts, float)
        units = len(self.unit_names)
        has_shape = given.ndim in (1, 2) and given.size and given.shape[-1] == units
        require(
            has_shape and 0 <= given.min() <= given.max() < np.inf,
            f"counts must have a number of spikes for each of {units} units, as [units] or [steps, units]",
        )
        filtered = filtered_counts(np.atleast_2d(given), self._filtered)
        self._filtered = filtered[-1]
        signal = self._codec.joint_signal(self._stream.respond(self._codec.batch(filtered)))
        return signal if given.ndim == 2 else signal[0]

    def decode(self, data: "Paths | Spikes", **options: Any) -> tuple[np.ndarray, np.ndarray]:
        """Decode a whole recording from rest. Returns the end of each step in ms, and the signal `[steps, columns]`.

        The options are those of `read_spikes`. `start` and `duration` choose a part. `step` can go on from its end.
        """
        recording = self._codec.read(data, self._network, **options)
        self.reset()
        return recording.times, np.concatenate([self.step(counts) for counts in recording.chunks()])
