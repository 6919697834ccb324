"""A network's parameters as one flat row for each run, which the gradient's kernels take. It knows no kind of them."""

import dataclasses
import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.kernels.arguments import Kernel
from spiketorch.kernels.bptt.protocol import Backward, Grid, LayerStack, OptimizerStep, Rounding
from spiketorch.kernels.selection import Engine
from spiketorch.learning.optimizers import Optimizer
from spiketorch.model.chain import Chain
from spiketorch.model.lowering import LoweredLayer, layer_stack
from spiketorch.model.network import Network, as_arguments, values_by_layer
from spiketorch.model.parameters import WEIGHTS, Parameter
from spiketorch.per_run import PerRun, tabulate
from spiketorch.tracing.surrogates import SurrogateSettings
from spiketorch.training.learner import on_host


class FlatParameters:
    """Traces the network's neurons, and copies its parameters to the engine's device, into `learned.parameters`.

    The kernels run on `stack`. That is the same, unless weights have bits. Then it is a copy with those rounded,
    and its gradient passes straight through to the learned values.

    The methods that take `rows` work on any tensor with that layout, such as a gradient, a moment or a copy.
    """

    def __init__(
        self,
        network: Network,
        chain: Chain,
        engine: Engine,
        *,
        steps: int,
        has_lengths: bool,
        surrogates: Sequence[SurrogateSettings],
    ) -> None:
        self._network = network
        self._layers = [LoweredLayer(each, engine.backend, surrogates) for each in chain.layers]
        require(
            chain.readout or self._layers[-1].neurons.program.fires,
            "target trains need output neurons that fire, so the first result of their step must come from spike()",
        )
        self.stack = layer_stack(self._layers, [each.shape for each in self._layers], engine, steps, has_lengths)
        self._layout = self.stack.layout
        self._deriving = [index for index, each in enumerate(self._layers) if each.derives]
        self._views = self._layout.views(self.stack.parameters)
        self._moves: Tensor | None = None  # rows that are 0 where a value must not move, if there is any such
        self.table: dict[str, Parameter] = {
            layer.name_of(parameter.key): parameter for layer in chain.layers for parameter in layer.parameters
        }
        self.are_rounded = any(each.is_rounded for each in self.table.values())
        self._load()
        self._engine = engine
        self._grids = self._find_grids()
        self.learned = copy_of(self.stack) if self._grids else self.stack
        self._round_for_training = self._rounding(self.learned.parameters, self.stack.parameters)

    def _find_grids(self) -> tuple[Grid, ...]:
        """Return where the weights that have bits lie in a row. Any padding between them is part of the grid."""
        grids = []
        for name, view in self.by_name(self.stack.parameters).items():
            if (levels := self.table[name].limits.levels) is not None:
                start = int(view.storage_offset())
                last = sum((size - 1) * stride for size, stride in zip(view[0].shape, view[0].stride(), strict=True))
                grids.append(Grid(start, start + last + 1, levels.flatten()))
        return tuple(grids)

    def _rounding(self, source: Tensor, target: Tensor) -> Kernel:
        """Return a kernel that copies some rows to others, and rounds the weights that have bits."""
        if source is target:
            return lambda: None
        return self._engine.bptt.round_weights(Rounding(source=source, target=target, grids=self._grids))

    @torch.no_grad()
    def _load(self) -> None:
        for lowered, views, stored in zip(self._layers, self._views, values_by_layer(self._network), strict=True):
            for view, values in zip(views.tensors, lowered.tensors(stored, stored[WEIGHTS]), strict=True):
                if view is not None and values is not None:
                    view.copy_(values)
            if lowered.layer.transforms:
                learned = lowered.layer.learned_values(stored)
                own = lowered.by_key(views)
                for key in (WEIGHTS, *(each.key for each in lowered.layer.transforms)):
                    is_rounded = self.table[lowered.layer.name_of(key)].is_rounded
                    own[key].copy_(learned[key].round() if is_rounded else learned[key])

    def by_layer(self, rows: Tensor) -> list[dict[str, Tensor]]:
        """Return views of the learned values of each layer, by their keys."""
        return [layer.by_key(views) for layer, views in zip(self._layers, self._layout.views(rows), strict=True)]

    def by_name(self, rows: Tensor, prefix: str = "") -> dict[str, Tensor]:
        """Return views of all learned values by their names in the `table`, after any `prefix`."""
        views = (view for layer in self.by_layer(rows) for view in layer.values())
        return {prefix + name: view for name, view in zip(self.table, views, strict=True)}

    def optimizer_step(
        self,
        backward: Backward,
        optimizer: PerRun[Optimizer],
        *,
        input_scales: Tensor,
        moments: Tensor | None,
        hyperparameters: Tensor,
        exploded: Tensor | None,
        average: Tensor | None,
    ) -> OptimizerStep:
        """Describe the update, in which each parameter that learns moves in the units of its `Range`."""
        self._grad = backward.grad
        self._grads = self._layout.views(backward.grad)
        learned = self.by_name(self.learned.parameters)
        initial = self._initial_values()
        first_layer = self._layers[0].layer.parameters
        scales = {}
        lows = {}
        highs = {}
        moves = {}
        for name, parameter in self.table.items():
            if not parameter.learns:
                continue
            scale = parameter.range.scale[:, None]
            if parameter.follows_inputs and parameter in first_layer:
                scale = scale * input_scales
            if setting := parameter.rate_setting:
                rates = tabulate("optimizer", optimizer, len(scale), operator.attrgetter(setting))
                scale = scale * rates[:, None]
            # The update divides by the scale, so a value that must not move loses its gradient instead.
            scales[name] = scale.where(scale != 0, 1)
            lows[name], highs[name] = parameter.bounds(initial[name])
            is_free = _aligned(scale != 0, learned[name]) & parameter.limits.learn
            moves[name] = is_free if parameter.limits.mask is None else is_free & parameter.limits.mask
        if not all(each.all() for each in moves.values()):
            self._moves = self._filled(moves, 1)
        penalised = {name: torch.ones(1) for name, each in self.table.items() if each.is_penalised}
        return OptimizerStep(
            backward=backward,
            scale=self._filled(scales, 1),
            low=self._filled(lows, -math.inf),
            high=self._filled(highs, math.inf),
            penalised=self._filled(penalised, 0),
            moments=moments,
            hyperparameters=hyperparameters,
            exploded=exploded,
            average=average,
        )

    def _initial_values(self) -> dict[str, Tensor]:
        """Return the network's learned values by name, on the host, so that nothing waits for the device."""
        return {
            lowered.layer.name_of(key): values.detach().to("cpu", self.stack.parameters.dtype)
            for lowered, stored in zip(self._layers, values_by_layer(self._network), strict=True)
            for key, values in lowered.layer.learned_values(stored).items()
        }

    def _filled(self, by_name: dict[str, Tensor], elsewhere: float) -> Tensor:
        """Return rows with values `[runs, ...]` at their parameters. Runs that are alike share one, to save cache."""
        differ = any((each != each[:1]).any() for each in by_name.values())
        count = self._network.runs if differ else 1
        rows = self.stack.parameters.new_full((count, self._layout.size), elsewhere)
        views = self.by_name(rows)
        for name, values in by_name.items():
            views[name].copy_(_aligned(values[:count], views[name]))
        return rows

    def finish_gradient(self) -> None:
        """Turn the kernels' gradient into that of the learned values. This needs an earlier `optimizer_step`."""
        for index in self._deriving:
            self._layers[index].backward_through_derived(self._views[index], self._grads[index])
        if self._moves is not None:
            self._grad.mul_(self._moves)

    def update_derived(self, rows: Tensor | None = None) -> None:
        """Compute what is derived from the learned values, in `rows` or in the stack's own."""
        if rows is None:
            self._round_for_training()
        views = self._views if rows is None else self._layout.views(rows)
        for index in self._deriving:
            self._layers[index].update_derived(views[index])

    def copy_rounded(self, rows: Tensor, average: Tensor | None) -> None:
        """Copy the parameters or their `average` to `rows`, and round those that a network stores as whole numbers."""
        if average is None:
            rows.copy_(self.stack.parameters)
        else:
            self._rounding(average, rows)()
            self.update_derived(rows)
        for name, view in self.by_name(rows).items():
            if self.table[name].is_rounded:
                view.round_()
        for layer, views in zip(self._layers, self._layout.views(rows), strict=True):
            layer.update_weights(views)

    def as_network(self, rows: Tensor) -> Network:
        """Return the network with the rounded parameters in `rows`, on the CPU."""
        values = []
        for lowered, learned in zip(self._layers, self.by_layer(rows), strict=True):
            values.append(lowered.layer.stored_values({key: on_host(each) for key, each in learned.items()}))
        return dataclasses.replace(self._network, **as_arguments(values))


def copy_of(stack: LayerStack) -> LayerStack:
    return dataclasses.replace(stack, parameters=stack.parameters.clone())


def _aligned(values: Tensor, like: Tensor) -> Tensor:
    """Add dimensions to the end of `values`, so that they broadcast over the last dimensions of `like`."""
    return values.reshape(*values.shape, *[1] * (like.ndim - values.ndim))
