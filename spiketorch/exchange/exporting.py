"""Writes a model as a NIR graph."""

import json
from collections.abc import Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import Index, InputError, Positive, checked, note, require
from spiketorch.exchange.as_nir_neuron import equivalent, without_threshold
from spiketorch.exchange.neuron import name_in_node, unit_in_node
from spiketorch.exchange.package import MS, nir_package
from spiketorch.model.chain import ChainLayer
from spiketorch.model.coding import Export
from spiketorch.model.network import Network
from spiketorch.model.parameters import FIELDS, WEIGHTS, RecurrentWeights, Values
from spiketorch.nn.base import Layer, described
from spiketorch.nn.conversion import from_network
from spiketorch.nn.layers import SpikingLayer
from spiketorch.nn.neurons import Neurons
from spiketorch.nn.readout import Readout
from spiketorch.nn.stack import Stack
from spiketorch.nn.time_distributed import TimeDistributed

PREFIX = "spiketorch_"  # of each name in a graph's metadata


@runtime_checkable
class _CodedNetworks(Protocol):
    """A `Model`."""

    @property
    def network(self) -> Network: ...

    def for_export(self, run: int) -> Export: ...


def to_nir(
    model: torch.nn.Module | Network | _CodedNetworks, *, run: int | None = None, dt: float | None = None
) -> Any:
    """Return a `nir.NIRGraph` that fires the model's spikes, if it is stepped by forward Euler. `nir.write` saves it.

    `model` is a `Model`, a `Network`, a layer, or a `Sequential` of layers and `Linear`s. The graph of a `Model` takes
    raw inputs, and has its classes and its encoding in its metadata. Of several runs, `run` is exported. The graph is
    for steps of the layers' own `dt`. If `dt` is given, all times are stretched to suit steps of so many ms.
    """
    bare = model.network if isinstance(model, _CodedNetworks) else model
    if isinstance(model, Network) and model.trained_with and model.trained_with.scales_inputs:
        note("these networks take scaled inputs, and so will the graph. Export result.model for a graph of raw inputs")
    modules = list(_in_order(from_network(bare) if isinstance(bare, Network) else bare, ""))
    layers = [each for _, each in modules if isinstance(each, Layer)]
    require(layers, "to_nir needs a model with a layer of spiketorch")
    require(len({each.dt for each in layers}) == 1, "a NIR graph has one time step, but the layers differ in dt")
    runs = max(each.runs or 1 for each in layers)
    run = checked("run", run, Index | None)
    require(
        run is not None or runs == 1, f"a NIR graph holds one network, but there are {runs} runs. Choose one by run="
    )
    require((run or 0) < runs, f"run={run} must be from 0 to {runs - 1}")
    writer = _Writer(run or 0, checked("dt", dt, Positive | None) or layers[0].dt)
    coded = model.for_export(run or 0) if isinstance(model, _CodedNetworks) else Export(None, None, {})
    dtype = next(layers[0].parameters(), torch.zeros(())).detach().cpu().numpy().dtype
    if coded.inputs:
        writer.add_scaling("input_scaling", 1 / coded.inputs.unit, -coded.inputs.offset / coded.inputs.unit, dtype)
    with torch.no_grad():
        for name, module in modules:
            try:
                writer.add(name or "0", module, is_last=module is modules[-1][1])
            except InputError as error:
                raise InputError(f"the {type(module).__name__} {name} cannot be exported: {error}") from None
    if coded.outputs:
        writer.add_scaling("output_scaling", coded.outputs.unit, coded.outputs.offset, dtype)
    return writer.graph({PREFIX + name: _storable(each) for name, each in coded.metadata.items()})


def _storable(value: Any) -> Any:
    """Return a value in a form that NIR's files keep as it is. A list becomes JSON."""
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | tuple) else value


def _in_order(model: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield the modules that a call passes in evaluation mode, with their names."""
    forward = getattr(type(model), "forward", None)
    if forward in (torch.nn.Sequential.forward, Stack.forward, TimeDistributed.forward):
        for own, each in model._modules.items():
            yield from _in_order(each, f"{name}_{own}" if name else own)
    elif forward in (SpikingLayer.forward, Neurons.forward, Readout.forward, torch.nn.Linear.forward):
        yield name, model
    elif forward not in (torch.nn.Dropout.forward, torch.nn.Identity.forward):
        raise InputError(
            f"to_nir cannot export a {type(model).__name__}. It takes a Sequential of SpikingLayer, Neurons, Readout, "
            "Linear and Dropout"
        )


class _Writer:
    """Collects the nodes and the edges. `dt` is the length of a step in the graph, in ms."""

    def __init__(self, run: int, dt: float) -> None:
        self._nir = nir_package()
        self._run = run
        self._dt = dt
        self._nodes = dict[str, Any]()
        self._edges = list[tuple[str, str]]()
        self._last = "input"

    def graph(self, metadata: dict[str, Any]) -> Any:
        self._node("output", self._nir.Output(np.array(self._nodes[self._last].output_type["output"])), self._last)
        try:
            return self._nir.NIRGraph(self._nodes, self._edges, metadata={f"{PREFIX}dt": self._dt / MS} | metadata)
        except ValueError as error:
            raise InputError(f"the modules do not fit together: {error}") from error

    def _node(self, name: str, node: Any, *sources: str) -> str:
        if not self._nodes:
            self._nodes["input"] = self._nir.Input(np.array(node.input_type["input"]))
        require(name not in self._nodes, f"the name {name} is taken")
        self._nodes[name] = node
        self._edges += ((each, name) for each in sources)
        return name

    def _array(self, by_run: Tensor) -> np.ndarray:
        array = by_run[self._run % len(by_run)].numpy(force=True).copy()
        require(np.isfinite(array).all(), "its parameters hold NaN or infinity")
        return array

    def _linear(self, name: str, weight: np.ndarray, bias: np.ndarray | None, source: str) -> str:
        weight = np.ascontiguousarray(weight)
        return self._node(name, self._nir.Linear(weight) if bias is None else self._nir.Affine(weight, bias), source)

    def _delay(self, name: str, steps: int, shape: Any, *sources: str) -> str:
        return self._node(name, self._nir.Delay(np.full(shape, steps * self._dt / MS)), *sources)

    def _bank(self, name: str, weights: Tensor, delays: range, bias: Tensor | None, source: str) -> list[str]:
        """Add a `Delay` and a `Linear` node for each delay that has any weight. Returns the `Linear` ones."""
        bank = self._array(weights)
        ends = list[str]()
        for k in [k for k in range(bank.shape[2]) if bank[:, :, k].any()] or [0]:
            own = f"{name}_{k}" if bank.shape[2] > 1 else name
            start = self._delay(f"{own}_delay", delays[k], len(bank), source) if delays[k] else source
            ends.append(self._linear(own, bank[:, :, k].T, None if bias is None or ends else self._array(bias), start))
        return ends

    def add_scaling(self, name: str, factors: np.ndarray, offsets: np.ndarray, dtype: np.dtype) -> None:
        """Multiply each value by its factor, and add its offset."""
        self._last = self._linear(name, np.diag(factors).astype(dtype), offsets.astype(dtype), self._last)

    def add(self, name: str, module: Any, is_last: bool) -> None:
        name = f"layer_{name}"
        if isinstance(module, torch.nn.Linear):
            bias = None if module.bias is None else self._array(module.bias[None])
            self._last = self._linear(name, self._array(module.weight[None]), bias, self._last)
            return
        layer, values = described(module)
        shape = module.shape if isinstance(module, Neurons) else (layer.size,)
        node, is_late = self._neurons(layer, values, shape, is_last)
        sources = [self._last]
        if layer.feed:
            delays = range(layer.delays.first, 2**62, layer.delays.spacing)
            sources = self._bank(f"{name}_weight", values[WEIGHTS], delays, values.get("bias"), self._last)
        if layer.loop:
            delays = range(0, 2**62, layer.delays.spacing)  # the cycle itself takes one step
            sources += self._bank(f"{name}_recurrent", values[RecurrentWeights.attribute], delays, None, name)
        if is_late:
            sources = [self._delay(f"{name}_current_delay", 1, node.r.shape, *sources)]
        self._last = self._node(name, node, *sources)

    def _neurons(self, layer: ChainLayer, values: Values, shape: tuple[int, ...], is_last: bool) -> tuple[Any, bool]:
        """Return the node of a layer's neurons, and `Equivalent.is_late`."""
        fields = layer.fields
        per_neuron = {name: self._array(values[FIELDS + name]).reshape(shape) for name in fields.learns}
        own = equivalent(fields.neurons[fields.index[self._run % layer.runs]], per_neuron, layer.dt)
        metadata = {}
        if readout := layer.readout:
            own = without_threshold(own, readout.gain)
            if readout.mode != "steps":
                require(is_last, "NIR has no output for a whole trial, so it must be the last module")
                metadata[f"{PREFIX}report"] = readout.mode if readout.at is None else str(readout.at)
                what = f"their {readout.mode} over time" if readout.at is None else f"their value in step {readout.at}"
                note(f"the NIR graph gives the readout's outputs at each step. In another simulator, take {what}")
        stretch = self._dt / layer.dt
        arrays = {}
        for name, value in own.fields.items():
            # A node without a leak sums its input over time, so a longer step needs a smaller r.
            factor = (
                stretch if name.startswith("tau") else 1 / stretch if name == "r" and "tau" not in own.fields else 1
            )
            arrays[name_in_node(own.kind, name)] = np.broadcast_to(value, shape) * factor / unit_in_node(name)
        return getattr(self._nir, own.kind)(**arrays, metadata=metadata), own.is_late
