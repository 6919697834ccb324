"""The checksum of a user's neurons as format version 3 has it. It covers the first run's graphs and their scalars.

That release traced fewer functions, and some of them to other nodes. So a step is traced here with those alone.
"""

import ast
import dataclasses
import json
import zlib
from collections.abc import Callable, Iterable

from spiketorch.store.step_checksum import UsedNeuron
from spiketorch.tracing.calling import Untraceable
from spiketorch.tracing.eager import in_either_dtype
from spiketorch.tracing.graph import Value
from spiketorch.tracing.neuron import example_fields
from spiketorch.tracing.operations import FUNCTIONS, multiplied_out, real
from spiketorch.tracing.reach import Reach, syntax_of
from spiketorch.tracing.stored import trace_any
from spiketorch.tracing.tracer import trace


def _clamp(input: Value, min: Value | None = None, max: Value | None = None) -> Value:
    x = real(input)
    x = x if min is None else real(min).where(x < real(min), x)
    return x if max is None else real(max).where(x > real(max), x)


_UNCHANGED = """neg abs sqrt exp sigmoid tanh maximum minimum add sub mul div gt ge eq lt le rsub rdiv ne detach data
and logical_and or logical_or invert logical_not clone contiguous positive where relu square reciprocal expm1
zeros_like ones_like full_like to type type_as float double bool"""
_FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: FUNCTIONS[name] for name in _UNCHANGED.split()},
    "whole_power": multiplied_out,
    "clamp": _clamp,
    "clamp_min": lambda input, min: _clamp(input, min=min),
    "clamp_max": lambda input, max: _clamp(input, max=max),
}
_MISREAD = {"apply", "no_grad", "set_grad_enabled", "inference_mode", "data", "shape", "size"}


def step_checksum_3(first_run: Iterable[UsedNeuron]) -> int:
    return zlib.crc32("".join(_text(each) for each in first_run if each.is_users).encode())


def is_repeatable(used: UsedNeuron) -> bool:
    """Whether that checksum can be computed again. It cannot if the old release may have traced the step wrongly."""
    trees = [tree for function in Reach(used.neuron).functions for tree in syntax_of(function)]
    attributes = {node.attr for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    return not used.is_users or bool(_text(used) and not attributes & _MISREAD)


def _text(used: UsedNeuron) -> str:
    neuron, size, dt = used
    fields = example_fields(neuron, size)
    try:
        trace_any(neuron, dt, size, fields)
        traced = in_either_dtype(lambda dtype: trace(neuron, dt, size, fields, dtype=dtype, functions=_FUNCTIONS))
    except Untraceable:
        return ""
    graph = traced.graph
    if any(node[0] == "noise" for node in graph.nodes):
        return ""
    if graph.learned:
        learned_fields = [row for row in graph.learned if row < len(fields)]
        graph = dataclasses.replace(graph, learned=(*learned_fields, *range(len(fields), graph.per_neuron)))
    entries = [value for name, value in dataclasses.asdict(graph).items() if name != "inputs"]
    return json.dumps(entries, separators=(",", ":")) + str([f"{each:.6g}" for each in traced.scalars])
