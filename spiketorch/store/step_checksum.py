"""The checksum of a user's neurons, by which a resume notices that one of them was edited."""

import ast
import dataclasses
import json
import types
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch

from spiketorch.model.neuron import is_lif
from spiketorch.neurons.names import BUILT_IN
from spiketorch.tracing.calling import Untraceable
from spiketorch.tracing.eager import simulate_typical
from spiketorch.tracing.neuron import Neuron, example_fields, per_neuron_fields
from spiketorch.tracing.reach import Reach, syntax_of
from spiketorch.tracing.stored import trace_any


class UsedNeuron(NamedTuple):
    """A neuron in a layer of so many neurons, with a time step in ms."""

    neuron: Neuron
    size: int
    dt: float

    @property
    def is_users(self) -> bool:
        return not is_lif(self.neuron) and type(self.neuron) not in BUILT_IN.values()


def step_checksum(neurons: Iterable[UsedNeuron]) -> int:
    """It is 0 if all neurons are built in."""
    return zlib.crc32("".join(json.dumps(_description(each)) for each in neurons if each.is_users).encode())


def _description(used: UsedNeuron) -> list[Any]:
    """A graph says all that a step does, whatever its code looks like. Only what torch computes needs the code."""
    neuron, size, dt = used
    ranges = {name: dataclasses.astuple(each) for name, each in per_neuron_fields(neuron).items()}
    try:
        traced = trace_any(neuron, dt, size, example_fields(neuron, size))
    except Untraceable:
        return [ranges, _code_and_values(used)]
    numbers = [*traced.scalars, *(value for row in traced.derived for value in row.tolist())]
    digits = [f"{each:.10g}" for each in numbers]  # processors differ in the last ones
    return [ranges, traced.graph.text, traced.input_names, digits, traced.follows_fields and _code_and_values(used)]


def _code_and_values(used: UsedNeuron) -> list[Any]:
    """Describe all that the step can reach, except for what changes while it runs, such as a counter."""
    neuron, size, dt = used
    before = Reach(neuron)
    simulate_typical(neuron, torch.zeros(2, 2), dt, size)
    reach = Reach(neuron)
    changing = {*reach.changed_since(before), *reach.generators}
    values = sorted((names, each) for names, each in reach.values.items() if names not in changing)
    return [[_code_of(each) for each in reach.functions], values]


def _code_of(function: types.FunctionType) -> str:
    """Return a function's code without its comments, its docstring and its layout."""
    trees: list[Any] = syntax_of(function)
    if not trees:
        return repr([each for each in function.__code__.co_consts if isinstance(each, int | float)])
    lines: list[ast.AST] = []
    for tree in trees:
        is_function = isinstance(tree, ast.FunctionDef)
        lines += tree.body[ast.get_docstring(tree) is not None :] if is_function else [tree]
    return "\n".join(map(ast.unparse, lines))
