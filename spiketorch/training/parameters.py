"""A network's parameters as one flat row for each run, which the gradient's kernels take."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.kernels.bptt.protocol import Backward, LayerShape, LayerStack, NeuronStep, OptimizerStep
from spiketorch.kernels.selection import Engine
from spiketorch.model.delays import as_bank, bank_backward
from spiketorch.model.layer_neurons import Fields, LayerNeurons
from spiketorch.model.network import (
    Network,
    delay_positions,
    delays_at,
    delays_of,
    fields_of,
    integrator_of,
    limits_of,
    readout_curve_of,
    scales_of,
)
from spiketorch.tracing.surrogates import SurrogateSettings
from spiketorch.training.learner import on_host


class Parameters:
    """Traces the network's neurons, and copies its parameters to the engine's device.

    A readout is simulated step by step if it needs each step, or if `simulates_readout`. Otherwise it has a curve.
    """

    def __init__(
        self, network: Network, engine: Engine, steps: int, surrogates: Sequence[SurrogateSettings],
        simulates_readout: bool,
    ) -> None:  # fmt: skip
        simulated = network.readout_gain is not None and (simulates_readout or network.readout_mode != "mean")
        self._network, curve = network, None if simulated else readout_curve_of(network, steps)
        fields = [fields_of(network, layer) for layer in range(len(network.weights) - bool(network.readout_gain))]
        if simulated:
            fields.append(Fields(integrator_of(network), network.runs, network.sizes[-1], network.dt))
        self._neurons = [
            LayerNeurons(each, network.dt, has_bias=bias is not None, backend=engine.backend, surrogates=surrogates)
            for each, bias in zip(fields, network.biases, strict=False)
        ]
        require(
            network.readout_gain or self._neurons[-1].program.fires,
            "target trains need output neurons that fire, so the first result of their step must come from spike()",
        )
        layers = zip(self._neurons, network.biases, network.fields, network.weights, strict=False)
        rows = [each.per_neuron(bias, fields, weights) for each, bias, fields, weights in layers]
        if curve is not None:
            bias = network.biases[-1]
            rows.append(curve.new_zeros(network.runs, 0, network.sizes[-1]) if bias is None else bias[:, None])
        shapes = [
            LayerShape(
                network.sizes[i], network.sizes[i + 1], delays_of(network, i), each.shape[1], learned is not None
            )
            for i, (each, learned) in enumerate(zip(rows, network.learned_delays, strict=True))
        ]
        self._layout = layout = engine.bptt.layout(shapes, curve is not None)
        like = torch.zeros((), dtype=engine.dtype, device=engine.device)
        self.stack = LayerStack(
            parameters=like.new_zeros(network.runs, layout.size), layout=layout, steps=steps,
            neurons=tuple(NeuronStep(each.program, each.scalars.to(like)) for each in self._neurons),
            curve=None if curve is None else curve.to(like).contiguous(),
            readout_mode=network.readout_mode if simulated else None,
        )  # fmt: skip
        self.weights, self.per_neuron, self.recurrent, self.connections = self.views(self.stack.parameters)
        self._with_delays = [layer for layer, shape in enumerate(shapes) if shape.learns_delays]
        views, given = (
            (*self.weights, *self.per_neuron, *self.recurrent),
            (*network.weights, *rows, *network.recurrent_weights),
        )
        for view, values in zip(views, given, strict=True):
            if values is not None:
                view.copy_(values.detach())
        for layer, delays in enumerate(network.learned_delays):
            if delays is not None:
                self.connections[layer][:, 0] = self.weights[layer].sum(3)
                self.connections[layer][:, 1] = delay_positions(network, layer, delays).round()

    @property
    def learns_delays(self) -> bool:
        return bool(self._with_delays)

    def views(self, rows: Tensor) -> list[list[Tensor]]:
        """Return the weights, the coefficients, the recurrent weights and the connections of each layer in `rows`."""
        layout = self._layout
        return [each(rows) for each in (layout.weights, layout.per_neuron, layout.recurrent, layout.connections)]

    def learned_weights(self, rows: Tensor) -> list[Tensor]:
        """Return views `[runs, pre, post, delay]` of the input weights that learn. A bank is derived from them."""
        pairs = zip(self._layout.weights(rows), self._layout.connections(rows), strict=True)
        return [own[:, 0, :, :, None] if own.numel() else bank for bank, own in pairs]

    def optimizer_step(
        self, backward: Backward, *, input_scales: Tensor, delay_rates: Tensor, moments: Tensor | None,
        hyperparameters: Tensor, exploded: Tensor | None,
    ) -> OptimizerStep:  # fmt: skip
        """Describe the update. Weights and biases move in units of their layer's scale, and the rest in their range."""
        network, new = self._network, self.stack.parameters.new_full
        self._delays_move = (delay_rates > 0).to(self.stack.parameters)[:, None, None]
        # If the runs are alike, they share one row, which stays in the cache.
        differ = any(len(each.fields.neurons) > 1 for each in self._neurons if each.fields.learns)
        runs = network.runs if differ or network.weight_scales is not None or len(delay_rates.unique()) > 1 else 1
        sizes = {1: max(runs, len(input_scales)), -math.inf: runs, math.inf: runs}
        scales, lows, highs = tables = [new((size, self._layout.size), value) for value, size in sizes.items()]
        for column, table in enumerate(tables):
            for view, values in self._ranges(table, input_scales, delay_rates.where(delay_rates > 0, 1)[:, None]):
                view.copy_(values[column][: len(table)].reshape(-1, *values[column].shape[1:], *[1] * (view.ndim - 2)))
        penalised = new((1, self._layout.size), 0)
        for view in (*self.learned_weights(penalised), *self._layout.recurrent(penalised)):
            view.fill_(1)
        return OptimizerStep(
            backward=backward, scale=scales, low=lows, high=highs, penalised=penalised, moments=moments,
            hyperparameters=hyperparameters, exploded=exploded,
        )  # fmt: skip

    def _ranges(
        self, table: Tensor, input_scales: Tensor, delay_rates: Tensor
    ) -> Iterator[tuple[Tensor, Sequence[Tensor]]]:
        """Yield a view of each kind of parameter in `table`, with its scale and its bounds, each `[runs, 1|inputs]`."""
        network, weights = self._network, self.learned_weights(table)
        _, per_neuron, recurrent, connections = self.views(table)
        pairs = zip(scales_of(network).T[..., None], limits_of(network).T[..., None], strict=True)
        for layer, (scale, limit) in enumerate(pairs):
            rows, fields = iter(per_neuron[layer].unbind(1)), fields_of(network, layer)
            yield weights[layer], (scale * input_scales if layer == 0 else scale, -limit, limit)
            yield recurrent[layer], (scale, -limit, limit)
            if network.biases[layer] is not None:
                yield next(rows), (scale, -limit, limit)
            for (name, learns), row in zip(fields.learns.items(), rows, strict=False):
                if learns:
                    low, high = fields.bounds(name)
                    yield row, (high - low, low, high)
            if layer in self._with_delays:
                last = torch.full_like(limit, self.weights[layer].shape[3] - 1)
                yield connections[layer][:, 1], (last * delay_rates, 0 * last, last)

    def _with_derived(self) -> list[tuple[int, LayerNeurons, slice]]:
        """Return each layer that has rows which torch derives from its fields, with the rows of those fields."""
        return [
            (layer, each, slice(int(each.program.has_bias), -each.derived_rows))
            for layer, each in enumerate(self._neurons)
            if each.derived_rows and any(each.fields.learns.values())
        ]

    @torch.enable_grad()
    def backward_through_derived(self, grad: Tensor) -> None:
        """Move the gradient of the derived rows on to the fields, and that of a bank to its connections."""
        for layer, neurons, rows in self._with_derived():
            fields, own = self.per_neuron[layer][:, rows].clone().requires_grad_(), self._layout.per_neuron(grad)[layer]
            derived = neurons.derived(dict(zip(neurons.fields.learns, fields.unbind(1), strict=True)))
            if derived.requires_grad:
                own[:, rows] += torch.autograd.grad(derived, fields, own[:, rows.stop :].to(derived))[0]
            own[:, rows.stop :] = 0
        for layer in self._with_delays:
            bank, own = self._layout.weights(grad)[layer], self._layout.connections(grad)[layer]
            weights, positions = self.connections[layer].unbind(1)
            own[:, 0], grad_positions = bank_backward(weights, positions, bank)
            own[:, 1] = grad_positions * self._delays_move
            bank.zero_()

    def update_derived(self) -> None:
        for layer, neurons, rows in self._with_derived():
            own = self.per_neuron[layer]
            own[:, rows.stop :] = neurons.derived(dict(zip(neurons.fields.learns, own[:, rows].unbind(1), strict=True)))
        for layer in self._with_delays:
            weights, positions = self.connections[layer].unbind(1)
            self.weights[layer].copy_(as_bank(weights, positions, self.weights[layer].shape[3]))

    def copy_rounded(self, rows: Tensor) -> None:
        """Copy the parameters to `rows`, with each learned delay rounded to one of its bank."""
        rows.copy_(self.stack.parameters)
        for layer in self._with_delays:
            bank, (weights, positions) = (
                self._layout.weights(rows)[layer],
                self._layout.connections(rows)[layer].unbind(1),
            )
            bank.copy_(as_bank(weights, positions.round_(), bank.shape[3]))

    def as_network(self, rows: Tensor) -> Network:
        """Return the network with the parameters in `rows`, whose delays are rounded, on the CPU."""
        network, (weights, per_neuron, recurrent, connections) = self._network, map(on_host, self.views(rows))
        biases, fields = list(network.biases), list(network.fields)
        for layer, own in enumerate(per_neuron):
            has_bias = biases[layer] is not None
            biases[layer] = own[:, 0] if has_bias else None
            fields[layer] = dict(zip(fields[layer], own[:, int(has_bias) :].unbind(1), strict=False))
        return dataclasses.replace(
            network, weights=weights, biases=biases, fields=fields,
            recurrent_weights=[each if each.numel() else None for each in recurrent],
            learned_delays=[delays_at(network, i, x[:, 1]) if x.numel() else None for i, x in enumerate(connections)],
        )  # fmt: skip
