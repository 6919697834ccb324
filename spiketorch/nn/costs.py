"""What any model costs on a neuromorphic chip, counted while it runs."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.utils.parametrize import ParametrizationList
from torch.overrides import TorchFunctionMode

from spiketorch.checks import Count, checked, note, require
from spiketorch.model.chain import ChainLayer
from spiketorch.model.cost import COSTS, needs_multiplying, with_kinds
from spiketorch.model.layer import LayerOutput
from spiketorch.nn.as_torch_does import evaluating
from spiketorch.nn.base import Layer, described
from spiketorch.nn.constrained import ConstrainedWeight
from spiketorch.nn.readout import Readout

# For each function that is counted, the dimensions of one sample.
_WEIGHTED = {functional.linear: 1, functional.conv1d: 2, functional.conv2d: 3, functional.conv3d: 4}
_COUNTED = Layer, torch.nn.Linear, torch.nn.Conv1d, torch.nn.Conv2d, torch.nn.Conv3d, ParametrizationList


def cost(model: torch.nn.Module, *inputs: Any, trials: int | None = None) -> dict[str, Any]:
    """Call `model(*inputs)` in evaluation mode, and return the costs of a mean trial, as `spiketorch.cost` does.

    They are counted in spiketorch's layers, `Linear` and convolutions. Steps after the `lengths` that a `Readout` gets
    do not count. The number of `trials` is the batch size of the first input, unless it is given. With `runs`, each
    value is an array `[runs]`.
    """
    runs = {each.runs for each in model.modules() if isinstance(each, Layer)}
    require(runs and len(runs - {None}) < 2, "cost needs a model with layers of spiketorch, which have the same runs")
    count = max(each or 1 for each in runs)
    with evaluating(model), _Counter(count) as counter:
        model(*inputs)
    require(counter.first_call, "cost needs at least one trial that reaches a layer of spiketorch")
    for each in model.modules():
        matrices = [own for own in each.parameters(recurse=False) if own.ndim > 1 and id(own) not in counter.weights]
        if matrices and not isinstance(each, _COUNTED):
            note(f"cost cannot count the synaptic operations of a {type(each).__name__}, and leaves them out")
    trials = checked("trials", trials, Count | None) or _count_trials(inputs[0], counter.first_call)
    spikes, operations, multiplied = counter.totals() / trials
    found = with_kinds(dict(zip(COSTS, (_parameters(model, count), spikes, operations), strict=True)), multiplied)
    return found if any(runs) else {name: float(each[0]) for name, each in found.items()}


def _parameters(model: torch.nn.Module, runs: int) -> np.ndarray:
    """Count each run's parameters, without the synapses that a mask takes away."""
    layers = [each for each in model.modules() if isinstance(each, Layer)]
    by_run = {id(own): each.runs for each in layers if each.runs for own in each.parameters()}
    total = np.zeros(runs) + sum(each.numel() // by_run.get(id(each), 1) for each in model.parameters())
    for layer, _ in map(described, layers):
        total -= sum(math.prod(each.shape) - each.count().numpy() for each in layer.weights)
    return total - sum(each.absent for each in model.modules() if isinstance(each, ConstrainedWeight))


class _Call(NamedTuple):
    """The inputs of one call of a layer."""

    runs: int  # 1 if the runs share them
    trials: int
    steps: int
    batch_first: bool


def _count_trials(given: Any, first: _Call) -> int:
    """Find the batch size of a model's input. The model may have split it, or swapped it with the time."""
    if isinstance(given, Sequence) and all(isinstance(each, Tensor) and each.ndim == 2 for each in given):
        return len(given)
    if not isinstance(given, Tensor) or given.ndim < 2:
        return first.trials
    has_runs = (
        given.ndim > 3
        and len(given) == first.runs
        and (first.runs > 1 or given.shape[1:3].numel() == first.trials * first.steps)
    )
    sizes = given.shape[1:3] if has_runs else given.shape[:2]
    trials, steps = sizes if first.batch_first or given.ndim == 2 else reversed(sizes)
    is_swapped = (steps == first.trials) + (trials == first.steps) > (trials == first.trials) + (steps == first.steps)
    return steps if is_swapped and given.ndim > 2 else trials


@dataclass(kw_only=True)
class _Counts:
    """The counts in each step of one call, as `[runs|1, samples]`, or for a layer as `[runs|1, batch, time]`."""

    counts: Tensor
    connection: Hashable = None  # whose operations are counted. None stands for spikes
    multiplies: Tensor | None = None  # whether a step has an input that a weight must be multiplied with
    is_layer: bool = True

    def drop_padding(self, within: Tensor, batch_first: bool) -> None:
        """`within` is `[batch, time]`. Counts of other trials or steps than those stay as they are."""
        if self.counts[0].numel() == within.numel() and (not self.is_layer or self.counts.shape[1:] == within.shape):
            own = (within if batch_first or self.is_layer else within.T).reshape(self.counts.shape[1:])
            self.counts = self.counts * own
            self.multiplies = None if self.multiplies is None else self.multiplies & own


class _Counter(TorchFunctionMode):
    """Sees each call of a layer and of a function with weights."""

    def __init__(self, runs: int) -> None:
        self.first_call: Any = None
        self.weights: set[int] = set()  # the ids of those that were counted
        self._runs = runs
        self._with_runs: _Call | None = None  # the last call of a layer whose outputs have the runs first
        self._layers: dict[Layer, tuple[ChainLayer, dict[str, Tensor]]] = {}
        self._finished: list[_Counts] = []
        self._open: list[_Counts] = []  # those whose trials have not reached a readout, which may give their lengths

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        keywords = keywords or {}
        module = arguments[0] if arguments and isinstance(arguments[0], torch.nn.Module) else None
        if module is not None and not isinstance(module, Layer):  # an `as_one_operation`, whose parts are counted
            with self:
                return function.__wrapped__(*arguments, **keywords)
        result = function(*arguments, **keywords)
        if module is not None:
            self._add_layer(module, arguments[1], result.outputs if isinstance(result, LayerOutput) else result)
            if isinstance(module, Readout) and not isinstance(result, LayerOutput):
                self._end_trials(module, arguments[1], *arguments[2:], **keywords)
        elif function in _WEIGHTED:
            self._add_weighted(function, *arguments, **keywords)
        return result

    def _add_layer(self, module: Any, inputs: Tensor, outputs: Tensor) -> None:
        if module not in self._layers:
            layer, stored = described(module)
            synapses = {each.key: stored[each.key].count_nonzero((2, 3)).double() for each in layer.weights}
            self._layers[module] = layer, synapses
        layer, synapses = self._layers[module]
        source = module._checked(inputs)
        runs, trials, steps, _ = source.shape
        call = _Call(runs=runs, trials=trials, steps=steps, batch_first=module.batch_first)
        self.first_call = self.first_call or (call if call.trials else None)
        self._with_runs = call if module.runs else self._with_runs
        sent = {"input": source}
        if not layer.readout:
            own = sent[layer.population.name] = module._batch_first(
                outputs, getattr(module, "shape", [layer.size])
            ).flatten(3)
            if module._neurons.program.fires:
                self._open.append(_Counts(counts=own.count_nonzero(3)))
        for weights in layer.weights:
            values = sent[weights.connection.pre]
            counts = ((values != 0).double() @ synapses[weights.key][:, None, :, None])[..., 0]
            multiplies = needs_multiplying(values).any(3)
            self._open.append(_Counts(counts=counts, connection=(module, weights.key), multiplies=multiplies))

    def _end_trials(self, readout: Readout, inputs: Tensor, lengths: Any = None) -> None:
        within = readout._within(lengths, readout._checked(inputs))
        for each in self._open if within is not None else ():
            assert within is not None
            each.drop_padding(within[..., 0], readout.batch_first)
        self._finished += self._open
        self._open = []

    def _add_weighted(
        self, function: Any, input: Tensor, weight: Tensor, bias: Any = None, *others: Any, **keywords: Any
    ) -> None:
        """Apply the function itself to ones and zeros, so that strides, groups and padding count as they are."""
        self.weights.add(id(weight))
        own = tuple(range(-_WEIGHTED[function], 0))
        counts = function((input != 0).double(), (weight != 0).double(), None, *others, **keywords).sum(own)
        runs = self._runs if self._has_runs(counts) else 1
        self._open.append(
            _Counts(
                counts=counts.reshape(runs, -1),
                connection=(function, weight.shape, weight.sum().item()),  # a pruned weight is new in each call
                multiplies=needs_multiplying(input).any(own).reshape(runs, -1),
                is_layer=False,
            )
        )

    def _has_runs(self, counts: Tensor) -> bool:
        """Whether the samples of a function are those of all runs, and not those that the runs share."""
        if (call := self._with_runs) is None:
            return False
        is_first = counts.ndim > 1 and len(counts) == self._runs
        return counts.numel() == self._runs * call.trials * call.steps or (
            is_first and counts.shape[1:] == (call.trials,)
        )

    def totals(self) -> np.ndarray:
        """Return the spikes, the operations, and those of the operations that multiply, as `[3, runs]`."""
        records = self._finished + self._open
        multiplying = {each.connection for each in records if each.multiplies is not None and each.multiplies.any()}
        spikes, operations, multiplied = totals = np.zeros((3, self._runs))
        for each in records:
            counts = each.counts.flatten(1).sum(1).cpu().numpy()
            if each.connection is None:
                spikes += counts
            else:
                operations += counts
                multiplied += counts * (each.connection in multiplying)
        return totals
