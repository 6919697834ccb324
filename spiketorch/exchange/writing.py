"""Writes the stages of a model as the nodes and the edges of a NIR graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from spiketorch.checks import InputError, note, require
from spiketorch.exchange import stages
from spiketorch.exchange.as_nir_neuron import equivalent, without_threshold
from spiketorch.exchange.neuron import name_in_node, unit_in_node
from spiketorch.exchange.package import MS, PREFIX, nir_package
from spiketorch.exchange.signals import Signal
from spiketorch.exchange.simplifying import folded, is_by_channel
from spiketorch.model.chain import ChainLayer
from spiketorch.model.parameters import FIELDS, Values, Weights
from spiketorch.nn.base import described

Ends = list[str]
"""The nodes whose sum is the value of a stage. NIR adds up all edges into a node."""


class Writer:
    """Collects the nodes and the edges. `dt` is the length of a step in the graph, in ms."""

    def __init__(self, run: int, dt: float, dtype: np.dtype) -> None:
        self.neurons: dict[stages.Stage, str] = {}  # the name of each layer's neuron node
        self._nir = nir_package()
        self._run = run
        self._dt = dt
        self._dtype = dtype
        self._nodes = dict[str, Any]()
        self._edges = list[tuple[str, str]]()
        self._ends: dict[stages.Stage, Ends] = {}
        self._has_wrong_types = False

    def graph(self, last: stages.Stage, metadata: dict[str, Any]) -> Any:
        """Return the graph whose output is a stage that was added."""
        nodes = self._nodes | {"output": self._nir.Output(np.array(last.shape))}
        edges = self._edges + [(each, "output") for each in self._ends[last]]
        metadata = {f"{PREFIX}dt": self._dt / MS} | metadata
        if self._has_wrong_types:
            note(
                "the package nir infers wrong shapes for convolutions with groups, or with kernels that are not "
                "square. So the graph is made without its type check. Open its file with from_nir, or with "
                "nir.read(..., type_check=False)"
            )
        try:
            return self._nir.NIRGraph(nodes, edges, metadata=metadata, type_check=not self._has_wrong_types)
        except ValueError as error:
            raise InputError(f"the modules do not fit together: {error}") from error

    def add(self, stage: stages.Stage, name: str) -> None:
        """Write a stage, after all its sources. `name` begins the names of its nodes."""
        sources = [self._ends[each] for each in stage.sources]
        match stage:
            case stages.Refused():
                raise InputError(stage.reason)
            case stages.OfLayer():
                ends = [self._layer(name, stage, sources[0])]
            case stages.Weighted():
                ends = [self._weighted(name, stage, sources[0])]
            case stages.Elementwise():
                ends = [self._elementwise(name, stage, sources[0])]
            case stages.Pooled():
                pooling = self._nir.AvgPool2d if stage.is_mean else self._nir.SumPool2d
                ends = [self._node(name, pooling(**stage.options), sources[0])]
            case stages.AnySpike():
                ones = np.ones(stage.shape)
                node = self._nir.IF(r=ones * MS / self._dt, v_threshold=ones / 2, v_reset=0 * ones)
                ends = [self._node(f"{name}_any", node, sources[0])]
            case stages.Flattened():
                node = self._nir.Flatten(np.array(stage.sources[0].shape), stage.first, stage.last)
                ends = [self._node(f"{name}_flatten", node, sources[0])]
            case stages.OfSignal():
                ends = self._signal(name, stage, sources)
            case _ if sources:
                ends = self._sum(name, stage.shape, sources)
            case _:
                ends = [self._node("input", self._nir.Input(np.array(stage.shape)), [])]
        self._ends[stage] = ends

    def _free(self, name: str) -> str:
        """Return the name, with a number if it is taken."""
        names = (f"{name}_{number}" if number > 1 else name for number in range(1, len(self._nodes) + 2))
        return next(each for each in names if each not in self._nodes)

    def _node(self, name: str, node: Any, sources: Ends) -> str:
        name = self._free(name)
        self._nodes[name] = node
        self._edges += ((each, name) for each in sources)
        return name

    def _array(self, by_run: Tensor) -> np.ndarray:
        return _finite(stages.as_array(by_run[self._run % len(by_run)]))

    def _sum(self, name: str, shape: tuple[int, ...], sources: Sequence[Ends]) -> Ends:
        """A graph has an edge only once, so a node that counts twice gets another in between."""
        ends: Ends = []
        for each in (each for own in sources for each in own):
            ends.append(self._scale(f"{name}_again", np.ones(shape), [each]) if each in ends else each)
        return ends

    def _scale(self, name: str, factors: np.ndarray, sources: Ends) -> str:
        return self._node(name, self._nir.Scale(_finite(factors.astype(self._dtype))), sources)

    def _linear(self, name: str, weight: np.ndarray, bias: np.ndarray | None, sources: Ends, mask: Any = True) -> str:
        weight = _finite(np.ascontiguousarray(weight, self._dtype))
        node = self._nir.Linear(weight) if bias is None else self._nir.Affine(weight, _finite(bias.astype(self._dtype)))
        if not np.all(mask):
            node.metadata = {f"{PREFIX}mask": np.broadcast_to(mask, weight.shape).copy()}
        return self._node(name, node, sources)

    def _delayed(self, name: str, steps: int, shape: Any, sources: Ends) -> Ends:
        return [self._node(name, self._nir.Delay(np.full(shape, steps * self._dt / MS)), sources)] if steps else sources

    def _weighted(self, name: str, stage: stages.Weighted, sources: Ends) -> str:
        if not stage.options:
            return self._linear(name, stage.weight, stage.bias, sources)
        weight = _finite(stage.weight.astype(self._dtype))
        bias = np.zeros(len(weight), self._dtype) if stage.bias is None else _finite(stage.bias.astype(self._dtype))
        options: dict[str, Any] = {"input_shape": stage.sources[0].shape[1:]} | stage.options
        if weight.ndim == 3:
            options = {key: each[0] if isinstance(each, tuple) else each for key, each in options.items()}
        self._has_wrong_types |= options["groups"] > 1 or len(set(weight.shape[2:])) > 1
        node = (self._nir.Conv1d if weight.ndim == 3 else self._nir.Conv2d)(weight=weight, bias=bias, **options)
        return self._node(name, node, sources)

    def _elementwise(self, name: str, stage: stages.Elementwise, sources: Ends) -> str:
        """NIR's `Scale` has no offset, so that takes weights which mix nothing."""
        if not stage.offsets.any():
            return self._scale(f"{name}_scale", stage.factors, sources)
        channels = stage.shape[0]
        require(len(stage.shape) <= 3 and is_by_channel(stage), "NIR has no offsets that differ within a channel")
        count = len(stage.shape) - 1
        if not count:
            return self._linear(name, np.diag(stage.factors), stage.offsets, sources, np.eye(channels, dtype=bool))
        options = {"stride": (1,) * count, "padding": (0,) * count, "dilation": (1,) * count, "groups": 1}
        identity = stages.Weighted(
            sources=stage.sources,
            shape=stage.shape,
            weight=np.eye(channels).reshape(channels, channels, *[1] * count),
            options=options,
        )
        return self._weighted(name, folded(identity, stage), sources)

    def _signal(self, name: str, stage: stages.OfSignal, sources: Sequence[Ends]) -> Ends:
        """A bias joins a matrix with the same delay. If there is none, it gets one of zeros."""
        signal: Signal = stage.signal
        biases: dict[int, np.ndarray] = {}
        for delay, values in signal.biases:
            biases[delay] = biases.get(delay, 0) + values
        terms = list(signal.terms)
        for delay in biases.keys() - {each.delay for each in terms if each.is_matrix}:
            zeros = np.zeros((*stage.shape, *stage.sources[0].shape))
            terms.append(terms[0]._replace(source="0", delay=delay, weight=zeros, is_matrix=True, synapses=zeros != 0))
        ends: Ends = []
        for term in terms:
            own = sources[int(term.source)]
            if term.is_matrix:
                end = self._linear(name, term.weight, biases.pop(term.delay, None), own, term.synapses)
            else:
                end = self._scale(f"{name}_scale", np.broadcast_to(term.weight, stage.shape), own)
            ends += self._delayed(f"{name}_delay", term.delay, stage.shape, [end])
        return ends

    def _layer(self, name: str, stage: stages.OfLayer, sources: Ends) -> str:
        name = self._free(name)
        layer, values = described(stage.layer)
        node, is_late = self._neurons(layer, values, stage)
        ends = [] if layer.feed else sources
        for weights in layer.weights:
            if weights.connection is layer.feed:
                ends += self._bank(f"{name}_weight", layer, weights, values, sources)
            else:
                ends += self._bank(f"{name}_recurrent", layer, weights, values, [name])
        self.neurons[stage] = self._node(name, node, self._delayed(f"{name}_current_delay", is_late, stage.shape, ends))
        return self.neurons[stage]

    def _bank(self, name: str, layer: ChainLayer, weights: Weights, values: Values, sources: Ends) -> Ends:
        """Add a `Delay` and a `Linear` node for each delay that has any weight. Returns the `Linear` ones."""
        is_feed = weights.connection is layer.feed
        bank = self._array(values[weights.key])
        bias = self._array(values["bias"]) if is_feed and "bias" in values else None
        mask = True if weights.limits.mask is None else self._array(weights.limits.mask)
        synapses = bank != 0 if weights.connection.transforms else np.broadcast_to(mask, bank.shape)
        first = layer.delays.first if is_feed else 0  # the cycle itself takes one step
        ends: Ends = []
        for k in [k for k in range(bank.shape[2]) if bank[:, :, k].any()] or [0]:
            own = f"{name}_{k}" if bank.shape[2] > 1 else name
            delayed = self._delayed(f"{own}_delay", first + k * layer.delays.spacing, len(bank), sources)
            ends.append(self._linear(own, bank[:, :, k].T, None if ends else bias, delayed, synapses[:, :, k].T))
        return ends

    def _neurons(self, layer: ChainLayer, values: Values, stage: stages.OfLayer) -> tuple[Any, bool]:
        """Return the node of a layer's neurons, and `Equivalent.is_late`."""
        fields = layer.fields
        per_neuron = {name: self._array(values[FIELDS + name]).reshape(stage.shape) for name in fields.learns}
        own = equivalent(fields.neurons[fields.index[self._run % layer.runs]], per_neuron, layer.dt)
        if readout := layer.readout:
            own = without_threshold(own, readout.gain)
        stretch = self._dt / layer.dt
        arrays = {}
        for name, value in own.fields.items():
            # A node without a leak sums its input over time, so a longer step needs a smaller r.
            factor = (
                stretch if name.startswith("tau") else 1 / stretch if name == "r" and "tau" not in own.fields else 1
            )
            arrays[name_in_node(own.kind, name)] = np.broadcast_to(value, stage.shape) * factor / unit_in_node(name)
        metadata = {} if stage.report is None else {f"{PREFIX}report": str(stage.report)}
        return getattr(self._nir, own.kind)(**arrays, metadata=metadata), own.is_late


def _finite(array: np.ndarray) -> np.ndarray:
    require(np.isfinite(array).all(), "its parameters hold NaN or infinity")
    return array
