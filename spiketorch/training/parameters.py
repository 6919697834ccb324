"""A network's weights, biases and learned fields as one flat row for each run, which the gradient's kernels take."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.kernels.bptt.protocol import Backward, LayerShape, LayerStack, NeuronStep, OptimizerStep
from spiketorch.kernels.selection import Engine
from spiketorch.model.layer_neurons import LayerNeurons
from spiketorch.model.network import Network, delays_of, fields_of, limits_of, readout_curve_of, scales_of
from spiketorch.tracing.surrogates import SurrogateSettings


class Parameters:
    """Traces the network's neurons, and copies its parameters to the engine's device."""

    def __init__(self, network: Network, engine: Engine, steps: int, surrogates: Sequence[SurrogateSettings]) -> None:
        self._network, curve = network, readout_curve_of(network, steps)
        self._neurons = [
            LayerNeurons(
                fields_of(network, layer),
                network.dt,
                has_bias=bias is not None,
                backend=engine.backend,
                surrogates=surrogates,
            )
            for layer, bias in enumerate(network.biases[: None if curve is None else -1])
        ]
        require(
            curve is not None or self._neurons[-1].program.fires,
            "target trains need output neurons that fire, so the first result of their step must come from spike()",
        )
        layers = zip(self._neurons, network.biases, network.fields, network.weights, strict=False)
        rows = [each.per_neuron(bias, fields, weights) for each, bias, fields, weights in layers]
        if curve is not None:
            bias = network.biases[-1]
            rows.append(curve.new_zeros(network.runs, 0, network.sizes[-1]) if bias is None else bias[:, None])
        shapes = [
            LayerShape(network.sizes[i], network.sizes[i + 1], delays_of(network, i), each.shape[1])
            for i, each in enumerate(rows)
        ]
        layout, like = (
            engine.bptt.layout(shapes, curve is not None),
            torch.zeros((), dtype=engine.dtype, device=engine.device),
        )
        self.stack = LayerStack(
            parameters=like.new_zeros(network.runs, layout.size),
            layout=layout,
            neurons=tuple(NeuronStep(each.program, each.scalars.to(like)) for each in self._neurons),
            steps=steps,
            curve=None if curve is None else curve.to(like).contiguous(),
        )
        self.weights, self.per_neuron = layout.weights(self.stack.parameters), layout.per_neuron(self.stack.parameters)
        for view, values in zip([*self.weights, *self.per_neuron], [*network.weights, *rows], strict=True):
            view.copy_(values.detach())

    def optimizer_step(
        self, backward: Backward, input_scales: Tensor, moments: Tensor | None, table: Tensor
    ) -> OptimizerStep:
        """Describe the update. Weights and biases move in units of their layer's scale, and fields in their range."""
        network, layout = self._network, self.stack.layout
        # If the runs are alike, they share one row, which stays in the cache.
        differ = any(len(each.fields.neurons) > 1 for each in self._neurons if each.fields.learns)
        runs = network.runs if differ or network.weight_scales is not None else 1
        sizes = {1: max(runs, len(input_scales)), -math.inf: runs, math.inf: runs}
        scales, lows, highs = tables = [
            self.stack.parameters.new_full((size, layout.size), value) for value, size in sizes.items()
        ]
        penalised = self.stack.parameters.new_zeros(1, layout.size)
        for layer, (scale, limit) in enumerate(
            zip(scales_of(network).T[..., None], limits_of(network).T[..., None], strict=True)
        ):
            layout.weights(penalised)[layer].fill_(1)
            units = scale[: len(scales)] * input_scales if layer == 0 else scale
            for each, values in zip(tables, (units, -limit, limit), strict=True):
                layout.weights(each)[layer].copy_(values[: len(each), :, None, None])
            rows: list[tuple[Tensor, ...] | None] = [] if network.biases[layer] is None else [(scale, -limit, limit)]
            for name, learns in (fields := fields_of(network, layer)).learns.items():
                low, high = fields.bounds(name)
                rows.append((high - low, low, high) if learns else None)
            for index, row in enumerate(rows):
                for each, values in zip(tables, row or (), strict=False):
                    layout.per_neuron(each)[layer][:, index].copy_(values[: len(each)])
        return OptimizerStep(
            backward=backward, scale=scales, low=lows, high=highs, penalised=penalised, moments=moments,
            hyperparameters=table,
        )  # fmt: skip

    def _with_derived(self) -> list[tuple[int, LayerNeurons, slice]]:
        """Return each layer that has rows which torch derives from its fields, with the rows of those fields."""
        return [
            (layer, each, slice(int(each.program.has_bias), -each.derived_rows))
            for layer, each in enumerate(self._neurons)
            if each.derived_rows and any(each.fields.learns.values())
        ]

    @torch.enable_grad()
    def backward_through_derived(self, grad: Tensor) -> None:
        """Move the gradient of the derived rows on to the fields."""
        for layer, neurons, rows in self._with_derived():
            fields, own = (
                self.per_neuron[layer][:, rows].clone().requires_grad_(),
                self.stack.layout.per_neuron(grad)[layer],
            )
            derived = neurons.derived(dict(zip(neurons.fields.learns, fields.unbind(1), strict=True)))
            if derived.requires_grad:
                own[:, rows] += torch.autograd.grad(derived, fields, own[:, rows.stop :].to(derived))[0]
            own[:, rows.stop :] = 0

    def update_derived(self) -> None:
        for layer, neurons, rows in self._with_derived():
            own = self.per_neuron[layer]
            own[:, rows.stop :] = neurons.derived(dict(zip(neurons.fields.learns, own[:, rows].unbind(1), strict=True)))


def with_parameters(network: Network, weights: Sequence[Tensor], per_neuron: Sequence[Tensor]) -> Network:
    """Return the network with a learner's parameters."""
    biases, fields = list(network.biases), list(network.fields)
    for layer, rows in enumerate(per_neuron):
        has_bias = biases[layer] is not None
        biases[layer] = rows[:, 0] if has_bias else None
        fields[layer] = dict(zip(fields[layer], rows[:, int(has_bias) :].unbind(1), strict=False))
    return dataclasses.replace(network, weights=weights, biases=biases, fields=fields)
