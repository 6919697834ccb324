"""Answers sequences step by step."""

from typing import Any

import numpy as np
import torch

from spiketorch.decoding.outputs import Batch
from spiketorch.decoding.sequences.codec import SequenceCodec
from spiketorch.decoding.stream import Stream
from spiketorch.model.network import Network, chain_of, values_by_layer
from spiketorch.model.streaming import ChainStream


class SequenceStream(Stream):
    """The scores after each step are those that `predict` gives for the sequence up to that step."""

    def __init__(self, network: Network, codec: SequenceCodec, backend: str) -> None:
        self._network = network
        self._codec = codec
        self._responder = codec.responder(network, backend, "cpu")
        super().__init__(dt=network.dt, inputs=network.sizes[0])

    def _begin(self, trials: int) -> None:
        network = self._network
        self._chain = ChainStream(chain_of(network), values_by_layer(network), self._responder.engine, trials)
        self._steps = 0
        self._earlier: list[np.ndarray] = []

    def _advance(self, x: np.ndarray) -> np.ndarray:
        inputs = self._codec.network_inputs(x)
        self._steps += 1
        outputs = self._reported(self._chain.step(inputs)) if self._network.readout_time is None else self._at(inputs)
        self._scores = self._codec.scores(outputs)
        return self._scores.copy()

    def _reported(self, outputs: np.ndarray) -> np.ndarray:
        """Return what the readout reports of the steps so far, given the outputs of the last one."""
        mode = self._network.readout_mode
        if self._steps == 1 or mode == "steps":
            self._report = outputs
        elif mode == "max":
            self._report = np.maximum(self._report, outputs)
        else:
            self._report = self._report + (outputs - self._report) / self._steps
        return self._report

    def _at(self, inputs: np.ndarray) -> np.ndarray:
        """Return the outputs at the `readout_time`. It may lie ahead, so the trials are simulated anew."""
        self._earlier.append(inputs)
        return self._responder.respond(Batch(torch.from_numpy(np.stack(self._earlier, 1))[None])).values.numpy()

    def _joint_answers(self) -> Any:
        joint = self._scores.mean(0)
        return self._codec.labels(joint).tolist() if self._codec.classes else joint
