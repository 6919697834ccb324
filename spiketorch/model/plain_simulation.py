"""The simulation of plain LIF networks on the kernels of `kernels/local/`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from spiketorch.kernels.local.protocol import Layer
from spiketorch.kernels.selection import Engine
from spiketorch.model.chain import Chain


def stored_weights(weights: Sequence[Tensor], engine: Engine) -> list[Tensor]:
    """Return copies of the weights on the engine's device, laid out for its kernels."""
    return [engine.local.store_weights(each.detach().to(engine.device, engine.dtype)) for each in weights]


class PlainSimulation:
    """A chain of plain layers, bound to a backend and to one set of input trials.

    `changed[layer, run]` says whose weights changed since the last `run`. Without it, all runs are simulated.
    """

    def __init__(
        self, chain: Chain, engine: Engine, weights: list[Tensor], inputs: Tensor, changed: Tensor | None = None
    ) -> None:
        self._backend = engine.local
        device = engine.device
        runs = len(weights[0])
        _, patterns, steps, _ = inputs.shape
        if changed is None:
            changed = torch.ones(len(weights), runs, dtype=torch.bool, device=device)
        source = self._backend.store_spikes(inputs.to(device))
        self.layers: list[Layer] = []
        for index, own in enumerate(chain.layers):
            post = own.size
            silent = self._backend.store_spikes(torch.zeros(1, 1, steps, post, dtype=torch.bool, device=device))
            layer = Layer(
                inputs=source,
                weights=weights[index],
                spikes=silent.repeat(runs, patterns, 1, 1),
                spike_counts=torch.zeros(runs, patterns, post, dtype=torch.int32, device=device),
                membrane=own.membranes().to(device, engine.dtype),
                changed=changed[: index + 1],
                steps=steps,
                spacing=own.delays.spacing,
            )
            self.layers.append(layer)
            source = layer.spikes
        self._kernels = [self._backend.forward(layer) for layer in self.layers]

    def run(self) -> None:
        for kernel in self._kernels:
            kernel()

    def spikes(self) -> list[Tensor]:
        """Return each layer's spikes, on the CPU."""
        return [self._backend.load_spikes(each.spikes.cpu(), each.steps, each.weights.shape[2]) for each in self.layers]

    def layer_spikes(self, run: int, patterns: list[int]) -> list[Tensor]:
        """Return the inputs and each layer's spikes for some patterns of one run, on the CPU."""
        first = self.layers[0]
        stored = [
            (first.inputs, first.weights.shape[1]),
            *((each.spikes, each.weights.shape[2]) for each in self.layers),
        ]
        return [self._backend.load_spikes(s[run % len(s), patterns].cpu(), first.steps, size) for s, size in stored]
