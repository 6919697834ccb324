"""Decodes a continuous signal step by step, as the spikes arrive."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spiketorch.checks import require
from spiketorch.decoding.signals.codec import SignalCodec
from spiketorch.decoding.signals.counts import DECAYS, filtered_counts
from spiketorch.decoding.stream import Stream, require_counts
from spiketorch.io.options import Paths
from spiketorch.io.spikes import Spikes
from spiketorch.model.network import Network, chain_of, engine_for, values_by_layer
from spiketorch.model.streaming import ChainStream


class SignalStream(Stream):
    """A step takes each unit's number of spikes. The scores are each run's signal at the end of that step."""

    def __init__(self, network: Network, codec: SignalCodec, backend: str) -> None:
        self._network = network
        self._codec = codec
        self._engine = engine_for(network, backend, "cpu")
        super().__init__(dt=codec.dt, inputs=len(codec.unit_names), input_names=codec.unit_names)

    def _as_array(self, x: Any) -> np.ndarray:
        counts = super()._as_array(x)
        require(counts.ndim == 1, "a signal has no trials, so x must be one step: a number of spikes for each unit")
        require_counts(counts)
        return counts

    def _begin(self, trials: int) -> None:
        self._chain = ChainStream(chain_of(self._network), values_by_layer(self._network), self._engine, trials)
        self._filtered = np.zeros((len(DECAYS), len(self.input_names)))

    def _advance(self, x: np.ndarray) -> np.ndarray:
        decays = DECAYS[:, None]
        self._filtered = (1 - decays) * x + decays * self._filtered
        self._outputs = self._chain.step(self._codec.inputs(self._filtered.reshape(1, -1)))
        return self._codec.signal(self._outputs)

    def _joint_answers(self) -> np.ndarray:
        return self._codec.signal(self._outputs.mean(0))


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
        self._responder = codec.responder(network, backend, "cpu")
        self.reset()

    def reset(self) -> None:
        """Forget all earlier spikes."""
        self._responder.runner.reset()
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
        outputs = self._responder.respond(self._codec.batch(filtered)).values
        signal = self._codec.signal(outputs[:, 0].double().mean(0).numpy())
        return signal if given.ndim == 2 else signal[0]

    def decode(self, data: "Paths | Spikes", **options: Any) -> tuple[np.ndarray, np.ndarray]:
        """Decode a whole recording from rest. Returns the end of each step in ms, and the signal `[steps, columns]`.

        The options are those of `read_spikes`. `start` and `duration` choose a part. `step` can go on from its end.
        """
        recording = self._codec.read(data, self._network, **options)
        self.reset()
        return recording.times, np.concatenate([self.step(counts) for counts in recording.chunks()])
