"""Builds a model from a NIR graph."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from spiketorch.checks import InputError, Positive, checked, note, require
from spiketorch.exchange.earlier_imports import Migration
from spiketorch.exchange.modules import REPORTS, Branches, DelayedSum, TrialOutput
from spiketorch.exchange.neuron import NODE_FIELDS, name_in_node
from spiketorch.exchange.nodes import (
    STATELESS,
    FlatGraph,
    flattened,
    kind_of,
    naming,
    neuron_of,
    numbers,
    read_graph,
    stateless_module,
)
from spiketorch.exchange.package import MS, PREFIX
from spiketorch.exchange.signals import Signal, Term
from spiketorch.model.constraint import Constraint
from spiketorch.nn.base import on_host
from spiketorch.nn.layers import SpikingLayer
from spiketorch.nn.neurons import Neurons
from spiketorch.nn.time_distributed import TimeDistributed

INPUT_SHAPE = "nir_input_shape"  # the attribute of an imported model that has the shape of one step of its input
STEP = "nir_dt"  # likewise, the length of a step in ms
_MOST_STEPS = 200  # in a time constant of a second or more, beyond which it was probably meant in ms
_MATRICES = "Linear", "Affine"
_LINEAR = *_MATRICES, "Scale", "Delay", "Input", "Output", "Identity"


def from_nir(graph: Any, dt: float, *, backend: str = "auto") -> torch.nn.Module:
    """Return a model that simulates a NIR graph in steps of `dt` ms. `graph` is a `nir.NIRGraph`, or a file's path.

    The model maps `[batch, time, *input shape]` to the output of each step, and can be trained. The graph's times are
    in seconds. It is stepped by forward Euler: an input acts in its own step, and a cycle takes one step.
    """
    dt = checked("dt", dt, Positive)
    graph = read_graph(graph)
    if not math.isclose(written := graph.metadata.get(f"{PREFIX}dt", dt / MS) * MS, dt, rel_tol=1e-6):
        note(f"the graph was exported for dt={written:g} ms, and will give other spikes with dt={dt:g}")
    flat = flattened(graph)
    if f"{PREFIX}dt" not in graph.metadata:
        _warn_of_milliseconds(flat, dt)
    model = imported(flat, dt, backend).model
    merged = imported(flat, dt, backend, merges_matrices=True).model if _matrices_apart(flat) else None
    model.register_load_state_dict_pre_hook(Migration(merged))
    return model


class Imported(NamedTuple):
    model: torch.nn.Module
    neurons: dict[str, torch.nn.Module]  # the module of each neuron node, by the node's name


def imported(graph: FlatGraph, dt: float, backend: str, *, merges_matrices: bool = False) -> Imported:
    """Do the work of `from_nir`. With `merges_matrices`, each path of matrices becomes one."""
    with on_host(), torch.random.fork_rng([]):  # the initial weights are dropped, and should use up no random numbers
        return _Builder(graph, dt, backend, merges_matrices).build()


def _warn_of_milliseconds(graph: FlatGraph, dt: float) -> None:
    for name, node in graph.nodes.items():
        fields = [name_in_node(kind_of(node), each) for each in NODE_FIELDS.get(kind_of(node), ()) if "tau" in each]
        with naming(name, node):
            shortest = min((float(numbers(node, each).min()) for each in fields), default=0)
        if shortest >= 1 and shortest * MS / dt >= _MOST_STEPS:
            note(
                f"the NIR node {name} has time constants of {shortest:g} s or more, which is {shortest * MS / dt:,.0f} "
                f"steps. NIR counts in seconds. If the graph's times are in ms, import it with dt={dt * MS:g}"
            )
            return


class _Builder:
    """Works back from the output. Each node that is not linear becomes a module, with the linear ones before it.

    A matrix gets a module of its own wherever merging it would change what training can learn.
    """

    def __init__(self, graph: FlatGraph, dt: float, backend: str, merges_matrices: bool) -> None:
        self._graph = graph
        self._dt = dt
        self._backend = backend
        for name, node in graph.nodes.items():
            require(
                kind_of(node) in (*_LINEAR, *STATELESS, *NODE_FIELDS),
                f"the NIR node {name} is a {kind_of(node)}, which from_nir does not take",
            )
        weights = (numbers(each, "weight") for each in graph.nodes.values() if hasattr(each, "weight"))
        self._dtype = torch.float64 if any(each.dtype == np.float64 for each in weights) else torch.float32
        self._modules = list[torch.nn.Module]()
        self._sources = list[list[int]]()
        self._neurons = dict[str, torch.nn.Module]()
        self._merges_matrices = merges_matrices
        self._apart = set() if merges_matrices else _matrices_apart(graph)
        self._results = {graph.input: 0}  # the place of each node's output, as `Branches` counts them
        with naming(graph.input, node := graph.nodes[graph.input]):
            self._shapes = [tuple(np.atleast_1d(node.input_type["input"]).astype(int).tolist())]

    def build(self) -> Imported:
        output = self._graph.output
        signal = self._incoming(output, ())
        for each in signal.terms:
            self._build(each.source, ())
        with naming(output, self._graph.nodes[output]):
            self._computed(signal)
        if (report := self._graph.metadata.get(f"{PREFIX}report")) is not None:
            self._add(_trial_output(torch.nn.Identity(), report, has_bias=True), [len(self._modules)], self._shapes[-1])
        is_chain = all(each == [place] for place, each in enumerate(self._sources))
        model = torch.nn.Sequential(*self._modules) if is_chain else Branches(self._modules, self._sources)
        setattr(model, INPUT_SHAPE, self._shapes[0])
        setattr(model, STEP, self._dt)
        return Imported(model, self._neurons)

    def _incoming(self, name: str, path: tuple[str, ...]) -> Signal:
        """Return the sum of a node's inputs. `path` has the linear nodes that wait for it."""
        require(self._graph.sources[name], f"no edge leads to the NIR node {name}")
        return Signal.sum([self._signal(each, path) for each in self._graph.sources[name]])

    def _signal(self, name: str, path: tuple[str, ...]) -> Signal:
        is_source = name == self._graph.input or name in self._apart or kind_of(self._graph.nodes[name]) not in _LINEAR
        return Signal.of(name) if is_source else self._linear(name, path)

    def _linear(self, name: str, path: tuple[str, ...]) -> Signal:
        """Return the output of a linear node."""
        node = self._graph.nodes[name]
        kind = kind_of(node)
        require(name not in path, f"the NIR nodes {', '.join(path)} form a cycle without a neuron")
        signal = self._incoming(name, (*path, name))
        with naming(name, node):
            if kind in _MATRICES:
                weight = numbers(node, "weight")
                bias = numbers(node, "bias") if kind == "Affine" else None
                require(weight.ndim == 2, f"its weight must be [post, pre], not {list(weight.shape)}")
                synapses = np.asarray(node.metadata.get(f"{PREFIX}mask", True), bool) | (weight != 0)
                if not self._merges_matrices and any(each.is_matrix for each in signal.terms):
                    note(
                        f"the NIR node {name} follows another matrix within a cycle. They are trained as their product"
                    )
                return signal.affine(weight, None if bias is None else np.broadcast_to(bias, len(weight)), synapses)
            if kind == "Delay":
                steps = numbers(node, "delay").astype(float) * MS / self._dt
                whole = np.allclose(steps, steps.round(), rtol=1e-6, atol=1e-4) and (steps > -0.5).all()
                require(whole, f"its delays must be multiples of dt={self._dt:g} ms, and 0 or more")
                return signal.delayed(steps.round())
            return signal.scaled(numbers(node, "scale")) if kind == "Scale" else signal

    def _build(self, name: str, path: tuple[str, ...]) -> None:
        """Add the modules of a node, after those of its sources. `path` has the nodes that wait for it."""
        if name in self._results:
            return
        node = self._graph.nodes[name]
        signal = self._linear(name, ()) if name in self._apart else self._incoming(name, ())
        loop = [each for each in signal.terms if each.source == name]
        if name in path or (loop and kind_of(node) in STATELESS):
            raise InputError(
                f"the NIR nodes {', '.join(path[path.index(name) :] if name in path else [name])} form a cycle. "
                "from_nir takes only cycles from one neuron node to itself, through Linear, Affine, Scale and Delay"
            )
        signal = signal._replace(terms=tuple(each for each in signal.terms if each.source != name))
        require(signal.terms, f"the input does not reach the NIR node {name}")
        for each in signal.terms:
            self._build(each.source, (*path, name))
        with naming(name, node):
            if name in self._apart:
                self._results[name] = self._computed(signal)
            elif kind_of(node) in STATELESS:
                module = TimeDistributed(stateless_module(node)).to(self._dtype)
                self._results[name] = self._add(module, [self._computed(signal)])
            else:
                self._results[name] = self._add_neurons(node, signal, loop)
                self._neurons[name] = self._modules[-1]

    def _add(self, module: torch.nn.Module, sources: list[int], shape: tuple[int, ...] | None = None) -> int:
        """Append a module, and return the place of its result. Without a `shape`, a call shows that of a step."""
        self._shapes.append(shape or self._shape_after(module, sources))
        self._modules.append(module)
        self._sources.append(sources)
        return len(self._modules)

    def _shape_after(self, module: torch.nn.Module, sources: Sequence[int]) -> tuple[int, ...]:
        return tuple(module(*(torch.zeros(1, 1, *self._shapes[each], dtype=self._dtype) for each in sources)).shape[2:])

    def _as_sum(self, signal: Signal) -> tuple[DelayedSum, list[int]]:
        module = DelayedSum(signal, self._dtype)
        return module, [self._results[each] for each in module.sources]

    def _computed(self, signal: Signal) -> int:
        """Return the place of a signal's value. That may take a module."""
        return self._add(*self._as_sum(signal)) if signal.plain_source is None else self._results[signal.plain_source]

    def _add_neurons(self, node: Any, signal: Signal, loop: Sequence[Term]) -> int:
        summed, sources = self._as_sum(signal)
        shape = self._shape_after(summed, sources)
        options: dict[str, Any] = {"neuron": neuron_of(node, shape), "dt": self._dt, "backend": self._backend}
        has_weights = (
            len(sources) == len(shape) == len(self._shapes[sources[0]]) == 1
            and all(each.is_matrix for each in signal.terms)
            and not any(each.delay for each in signal.biases)
        )
        if not has_weights:
            sources = [self._computed(signal)]
        layer: Any
        if has_weights or loop:
            require(len(shape) == 1, f"it is recurrent, so it must have one dimension, not the shape {list(shape)}")
            layer = _spiking_layer(signal if has_weights else Signal.of(""), loop, shape[0], self._dtype, options)
            layer.weight.requires_grad_(has_weights)
        else:
            layer = Neurons(shape, **options).to(self._dtype)
        if (report := node.metadata.get(f"{PREFIX}report")) is not None:
            layer = _trial_output(layer, report, bool(signal.biases))
        return self._add(layer, sources, shape)


def _trial_output(layer: torch.nn.Module, report: str, has_bias: bool) -> TrialOutput:
    return TrialOutput(layer, report if report in REPORTS else int(report), has_bias)


def _matrices_apart(graph: FlatGraph) -> set[str]:
    """Find the matrices that lead to another one, which would make a product, or along two paths, which would make two.

    One within a cycle must be merged all the same, since only a layer can run a cycle.
    """
    targets: dict[str, list[str]] = {name: [] for name in graph.nodes}
    for name, sources in graph.sources.items():
        for source in sources:
            targets[source].append(name)

    def reached(start: str, through: Callable[[str], bool]) -> set[str]:
        found = set[str]()
        waiting = list(targets[start])
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += targets[name] if through(name) else ()
        return found

    def is_passed(name: str) -> bool:
        return kind_of(graph.nodes[name]) in _LINEAR and name not in matrices

    matrices = {name for name, node in graph.nodes.items() if kind_of(node) in _MATRICES}
    apart = set()
    for name in matrices:
        later = reached(name, is_passed)
        forks = any(len(targets[each]) > 1 for each in (name, *filter(is_passed, later)))
        if (forks or later & matrices) and name not in reached(name, lambda _: True):
            apart.add(name)
    return apart


def _spiking_layer(signal: Signal, loop: Sequence[Term], size: int, dtype: torch.dtype, options: Any) -> SpikingLayer:
    """Put the terms of one source, and those of the `loop`, into the banks of delays of a layer."""
    first = min(each.delay for each in signal.terms)
    spacing = math.gcd(*(each.delay - first for each in signal.terms), *(each.delay for each in loop)) or 1

    def bank(terms: Sequence[Term], shortest: int, matrix: Callable[[Term, int], np.ndarray]) -> torch.Tensor:
        places = [(each.delay - shortest) // spacing for each in terms]
        weights = torch.zeros(terms[0].matrix(size).shape[1], size, max(places) + 1, dtype=dtype)
        for place, each in zip(places, terms, strict=True):
            weights[:, :, place] += torch.tensor(matrix(each, size).T)
        return weights

    def constraint(terms: Sequence[Term], shortest: int) -> Constraint | None:
        """The bank has room for synapses that the graph lacks."""
        synapses = bank(terms, shortest, Term.synapse_matrix) > 0
        return None if synapses.all() else Constraint(mask=synapses[None])

    weight = bank(signal.terms, first, Term.matrix)
    recurrent = bank(loop, 0, Term.matrix) if loop else None
    dt = options["dt"]
    layer = SpikingLayer(
        len(weight),
        size,
        delays=weight.shape[2],
        first_delay=first * dt,
        delay_step=spacing * dt,
        bias=bool(signal.biases),
        recurrent=0 if recurrent is None else recurrent.shape[2],
        constraint=constraint(signal.terms, first),
        recurrent_constraint=constraint(loop, 0) if loop else None,
        **options,
    ).to(dtype)
    bias = torch.tensor(sum(each.values.astype(float) for each in signal.biases))
    for name, values in (("weight", weight), ("recurrent_weight", recurrent), ("bias", bias)):
        if (parameter := getattr(layer, name)) is not None:
            parameter.data.copy_(values)
    return layer
