"""Labels trials while their spikes arrive, and rows of features one after another."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spiketorch.checks import note, require
from spiketorch.decoding.outputs import Batch
from spiketorch.decoding.stream import Stream, require_counts
from spiketorch.decoding.trials.codec import TrialCodec
from spiketorch.io.names import comma_list
from spiketorch.kernels.events import Events
from spiketorch.model.network import Network, chain_of


class TrialStream(Stream):
    """A step takes each neuron's number of spikes. The scores are those of the trial, if no further spike came.

    The readout may count spikes long after they were sent, so each step simulates the whole trial anew.
    """

    def __init__(self, network: Network, codec: TrialCodec, backend: str) -> None:
        self._network = network
        self._codec = codec
        self._responder = codec.responder(network, backend, "cpu")
        self._fires = chain_of(network).readout is None
        names = codec.encoder.input_names
        super().__init__(dt=codec.encoder.dt, inputs=len(names), input_names=names)

    def _as_array(self, x: Any) -> np.ndarray:
        counts = super()._as_array(x)
        require_counts(counts)
        return counts

    def _begin(self, trials: int) -> None:
        encoder = self._codec.encoder
        self._counts = np.zeros((trials, len(encoder.clock), encoder.inputs), np.int32)
        self._counts[..., encoder.width :] = encoder.clock
        self._steps = 0

    def _advance(self, x: np.ndarray) -> np.ndarray:
        encoder = self._codec.encoder
        steps = len(encoder.clock)
        require(self._steps < steps, f"the trial has ended after {steps} steps. Call reset() to begin the next")
        if self._steps < encoder.steps:
            self._counts[:, self._steps, : encoder.width] = x
        elif x.any():
            note(f"spikes after the model's window of {encoder.steps} steps are left out, as they were in training")
        self._steps += 1
        places = self._counts.nonzero()
        trial, step, neuron = (each.repeat(self._counts[places]) for each in places)
        return self._respond(Batch(Events.of((1, *self._counts.shape), trial, step, neuron, counted=encoder.counted)))

    def _respond(self, batch: Batch) -> np.ndarray:
        self._distances = self._responder.respond(batch).values.numpy()
        return self._codec.scores(self._distances, self._fires)

    def _joint_answers(self) -> tuple[str, ...]:
        labels, _ = self._codec.vote(self._distances, np.zeros(self._distances.shape[1], bool))
        return labels


class FeatureStream(TrialStream):
    """A row of features is a whole trial. So a step takes one row, as a mapping from the columns' names to values."""

    def _as_array(self, x: Any) -> np.ndarray:
        import pandas as pd

        # The model has its features in the order of their names, which need not be the order of a user's array.
        require(
            isinstance(x, Mapping | pd.Series),
            f"x must be one row of features, as a dict or a pandas Series: {comma_list(self.input_names)}",
        )
        return vars(self._codec.trials(pd.DataFrame([dict(x)]), None, {}))["values"][0]

    def _advance(self, x: np.ndarray) -> np.ndarray:
        encoder = self._codec.encoder.select(range(self._network.runs))
        return self._respond(Batch(encoder.encode_features(x)))


def stream_of_trials(network: Network, codec: TrialCodec, backend: str) -> TrialStream:
    return (FeatureStream if codec.encoder.fields else TrialStream)(network, codec, backend)
