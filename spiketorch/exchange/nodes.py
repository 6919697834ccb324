"""Reads a NIR graph, and translates its single nodes."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import torch

from spiketorch.checks import InputError, require
from spiketorch.exchange.neuron import NODE_FIELDS, NirNeuron, name_in_node, unit_in_node
from spiketorch.exchange.package import nir_package
from spiketorch.tracing.neuron import PerNeuron

STATELESS = "Conv1d", "Conv2d", "SumPool2d", "AvgPool2d", "Flatten"


class FlatGraph(NamedTuple):
    """A graph without subgraphs. Their nodes have names such as `outer.inner`."""

    nodes: dict[str, Any]
    sources: dict[str, list[str]]  # of each node's edges
    input: str
    output: str
    metadata: dict[str, Any]


def kind_of(node: Any) -> str:
    return type(node).__name__


def read_graph(source: Any) -> Any:
    """Return a graph as it is, or read it from a path."""
    nir = nir_package()
    if isinstance(source, str | os.PathLike):
        require((path := Path(source).expanduser()).is_file(), f"{path} is no file")
        try:
            with h5py.File(path) as file:
                source = nir.dict2NIRNode(_unchecked(nir.serialization.hdf2dict(file["node"])))
        except Exception as error:  # the package lets the errors of h5py and of its own classes through
            raise InputError(f"{path} is damaged, or holds no NIR graph ({kind_of(error)}: {error})") from error
    require(isinstance(source, nir.NIRGraph), f"from_nir takes a path or a nir.NIRGraph, not a {kind_of(source)}")
    return source


def _unchecked(node: dict[str, Any]) -> dict[str, Any]:
    """Turn off the type check of each graph. It refuses many older files, and changes subgraphs with wrong shapes."""
    if node["type"] != "NIRGraph":
        return node
    return node | {"type_check": False, "nodes": {name: _unchecked(each) for name, each in node["nodes"].items()}}


def flattened(graph: Any, prefix: str = "") -> FlatGraph:
    nodes = dict[str, Any]()
    sources = dict[str, list[str]]()
    inner = {}
    for name, node in graph.nodes.items():
        if kind_of(node) == "NIRGraph":
            inner[prefix + name] = own = flattened(node, f"{prefix}{name}.")
            new = own.nodes
            own_sources = own.sources
        else:
            new = {prefix + name: node}
            own_sources = {prefix + name: []}
        require(not new.keys() & nodes.keys(), f"the NIR graph has two nodes of the same name, in {prefix}{name}")
        nodes |= new
        sources |= own_sources
    for start, end in ((prefix + start, prefix + end) for start, end in graph.edges):
        start = inner[start].output if start in inner else start
        end = inner[end].input if end in inner else end
        require({start, end} <= nodes.keys(), f"the NIR edge from {start} to {end} has no such node")
        require(start not in sources[end], f"the NIR graph has the edge from {start} to {end} twice")
        sources[end].append(start)
    ends = [
        [prefix + name for name, node in graph.nodes.items() if kind_of(node) == each] for each in ("Input", "Output")
    ]
    require(
        all(len(each) == 1 for each in ends),
        f"from_nir needs one Input and one Output in each graph, not {ends[0]} and {ends[1]}",
    )
    return FlatGraph(nodes, sources, ends[0][0], ends[1][0], graph.metadata)


@contextlib.contextmanager
def naming(name: str, node: Any) -> Iterator[None]:
    """Put the node's name into any error within the block. numpy and torch raise those if shapes do not fit."""
    try:
        yield
    except (ValueError, RuntimeError, TypeError, IndexError) as error:
        raise InputError(f"the NIR node {name} ({kind_of(node)}) cannot be imported: {error}") from error


def numbers(node: Any, field: str) -> np.ndarray:
    """Return a field of a node, which an exporter may have left as a tensor or a list."""
    value = getattr(node, field)
    array = np.asarray(value.numpy(force=True) if isinstance(value, torch.Tensor) else value)
    require(array.dtype.kind in "biuf" and np.isfinite(array).all(), f"its {field} must be finite numbers")
    return array if array.dtype.kind == "f" else array.astype(np.float32)


def neuron_of(node: Any, shape: tuple[int, ...]) -> NirNeuron:
    fields: dict[str, Any] = {}
    for name in NODE_FIELDS[kind := kind_of(node)]:
        values = numbers(node, name_in_node(kind, name)).astype(float) * unit_in_node(name)
        while values.ndim > len(shape) and len(values) == 1:
            values = values[0]
        require(
            values.size == 1 or (values.ndim == len(shape) and all(map(lambda a, b: a in (1, b), values.shape, shape))),
            f"its {name} has the shape {list(values.shape)}, but its inputs have {list(shape)}",
        )
        flat = np.broadcast_to(values, shape).ravel()
        fields[name] = float(flat[0]) if (flat == flat[0]).all() else PerNeuron(values=flat, learn=False)
    return NirNeuron(**fields)


def _whole(value: Any, count: int) -> Any:
    return value if isinstance(value, str) else tuple(np.broadcast_to(value, count).astype(int).tolist())


def stateless_module(node: Any) -> torch.nn.Module:
    """Return the module for one step of a node of the kinds `STATELESS`."""
    if (kind := kind_of(node)) == "Flatten":  # NIR counts the dimensions without the batch
        return torch.nn.Flatten(*(each + (each >= 0) for each in (int(node.start_dim), int(node.end_dim))))
    if kind.endswith("Pool2d"):
        size, stride, padding = (_whole(each, 2) for each in (node.kernel_size, node.stride, node.padding))
        return torch.nn.AvgPool2d(size, stride, padding, divisor_override=1 if kind == "SumPool2d" else None)
    weight = numbers(node, "weight")
    groups = int(node.groups)
    options = {name: _whole(getattr(node, name), weight.ndim - 2) for name in ("stride", "padding", "dilation")}
    make = getattr(torch.nn, kind)
    module = make(
        weight.shape[1] * groups, len(weight), weight.shape[2:], groups=groups, bias=node.bias is not None, **options
    )
    module.weight.data = torch.tensor(weight)
    if node.bias is not None:
        module.bias.data = torch.tensor(np.broadcast_to(numbers(node, "bias"), len(weight)))
    return module
