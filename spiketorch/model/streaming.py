"""Advances networks by one step at a time, with so little work around the kernels that they can close a loop.

Each layer keeps the inputs and the outputs of its last steps. Those that arrive now are put side by side, so that the
kernel sees a layer with one delay of 0 and no recurrence. They stand in the order in which the kernel of a whole trial
adds them, and so the drive has the same bits.
"""

from collections.abc import Sequence

import numpy as np
import torch

from spiketorch.kernels.arguments import Delays
from spiketorch.kernels.bptt.protocol import DenseLayer, NeuronStep
from spiketorch.kernels.noise import WORD
from spiketorch.kernels.selection import Engine
from spiketorch.model.chain import Chain
from spiketorch.model.lowering import LoweredLayer
from spiketorch.model.parameters import Values
from spiketorch.model.simulation import NoiseSource


class _History:
    """The values `[runs, trials, neurons]` of the last steps, of which those with some `delays` can be read."""

    def __init__(self, delays: Sequence[int], arrived: np.ndarray) -> None:
        runs, trials, width = arrived.shape
        length = max(delays) + 1
        self._ring = np.zeros((runs, trials, length, width // len(delays)), arrived.dtype)
        self._rows = (np.arange(length)[:, None] - delays) % length  # to read, for each place of the newest step
        self._arrived = arrived
        self._newest = 0

    def add(self, values: np.ndarray) -> None:
        """Take the values of a step, and write those that arrive with each delay to `arrived`."""
        self._newest = (self._newest + 1) % len(self._rows)
        self._ring[:, :, self._newest] = values
        self._arrived[:] = self._ring.take(self._rows[self._newest], 2).reshape(self._arrived.shape)


class _LayerStream:
    def __init__(self, layer: LoweredLayer, index: int, values: Values, engine: Engine, trials: int) -> None:
        like = torch.zeros((), dtype=engine.dtype)
        tensors = layer.tensors(values, like)
        assert tensors.weights is not None
        delays = layer.delays(tensors)
        banks = [tensors.weights.flip(3), *([] if tensors.recurrent is None else [tensors.recurrent])]
        weights = torch.cat([each.movedim(3, 1).flatten(1, 2) for each in banks], 1)
        inputs = like.new_zeros(len(weights), trials, 1, weights.shape[1])
        fed, looped = np.split(inputs.numpy()[:, :, 0], [delays.number * layer.layer.inputs], 2)
        self._inputs = _History([delays.first + k * delays.spacing for k in reversed(range(delays.number))], fed)
        # An output is added at the end of its step, so it already has a delay of one step.
        self._outputs = _History([k * delays.spacing for k in range(delays.recurrent)], looped) if looped.size else None
        keys = NoiseSource(0).keys(layer, index, trials) if layer.neurons.program.has_noise else None
        self._step_keys = None if keys is None else keys.numpy()[..., 0]
        flat = DenseLayer(
            weights=weights[..., None],
            inputs=inputs,
            per_neuron=tensors.per_neuron,
            neurons=NeuronStep(layer.neurons.program, layer.neurons.scalars(like).contiguous()),
            delays=Delays(number=1, spacing=1, first=0, recurrent=0),
            noise_keys=keys,
        )
        self._kernel = engine.bptt.layer_in_pieces(flat)

    def step(self, inputs: np.ndarray) -> np.ndarray:
        self._inputs.add(inputs)
        outputs = self._kernel().numpy()[:, :, 0]
        if self._outputs:
            self._outputs.add(outputs)
        if self._step_keys is not None:
            self._step_keys[:] = (self._step_keys + 1) & WORD
        return outputs


class ChainStream:
    """Simulates so many trials from rest, on the CPU. Any readout gives its outputs at each step."""

    @torch.no_grad()
    def __init__(self, chain: Chain, values: Sequence[Values], engine: Engine, trials: int) -> None:
        self._layers = [
            _LayerStream(LoweredLayer(layer, engine.backend), index, values[index], engine, trials)
            for index, layer in enumerate(chain.layers)
        ]

    def step(self, inputs: np.ndarray) -> np.ndarray:
        """Take the inputs `[trials, pre]`, and return the last layer's outputs `[runs, trials, post]` in float64."""
        for layer in self._layers:
            inputs = layer.step(inputs)
        return inputs.astype(float)
