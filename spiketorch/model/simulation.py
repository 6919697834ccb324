"""The simulation of plain LIF networks on the kernels of `kernels/local/`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from spiketorch.kernels.local.protocol import Layer
from spiketorch.kernels.selection import Engine


def stored_weights(weights: Sequence[Tensor], engine: Engine) -> list[Tensor]:
    """Return copies of the weights on the engine's device, laid out for its kernels."""
    return [engine.local.store_weights(each.detach().to(engine.device, engine.dtype)) for each in weights]


class Simulation:
    """A network's layers, bound to a backend and to one set of input trials.

    `changed[layer, run]` says whose weights changed since the last `run`. Without it, all runs are simulated.
    """

    def __init__(
        self, engine: Engine, weights: list[Tensor], inputs: Tensor, *, membranes: Sequence[Tensor], spacing: int,
        changed: Tensor | None = None,
    ) -> None:  # fmt: skip
        self._backend, device = engine.local, engine.device
        runs, (_, patterns, steps, _) = len(weights[0]), inputs.shape
        if changed is None:
            changed = torch.ones(len(weights), runs, dtype=torch.bool, device=device)
        source = self._backend.store_spikes(inputs.to(device))
        self.layers: list[Layer] = []
        for index, post in enumerate(each.shape[2] for each in weights):
            silent = self._backend.store_spikes(torch.zeros(1, 1, steps, post, dtype=torch.bool, device=device))
            layer = Layer(
                inputs=source,
                weights=weights[index],
                spikes=silent.repeat(runs, patterns, 1, 1),
                spike_counts=torch.zeros(runs, patterns, post, dtype=torch.int32, device=device),
                membrane=membranes[index].to(device, engine.dtype),
                changed=changed[: index + 1],
                steps=steps,
                spacing=spacing,
            )
            self.layers.append(layer)
            source = layer.spikes
        self._kernels = [self._backend.forward(layer) for layer in self.layers]

    def replace_inputs(self, inputs: Tensor) -> None:
        self.layers[0].inputs.copy_(self._backend.store_spikes(inputs), non_blocking=True)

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
