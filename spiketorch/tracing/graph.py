"""One step of a neuron as data: a list of nodes, each an operation on earlier nodes. It holds no text of a user's."""

import functools
import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import torch

from spiketorch.checks import require
from spiketorch.tracing.surrogates import SHAPES

Node = tuple[Any, ...]
"""A leaf is its kind and a number. Any other node is an operation, and the indices of its arguments."""

VARYING_LEAVES = ("drive", "state", "noise")
"""A step's input, a state variable, or a uniform random number, by its place in the step."""
LEAVES = (*VARYING_LEAVES, "coefficient", "constant", "incoming", "grad_output", "grad_state", "grad_initial", "sum")

OPERATIONS = {
    **dict.fromkeys(("neg", "abs", "sqrt", "exp", "log", "log1p", "sin", "cos", "sigmoid", "tanh", "detach"), "r>r"),
    **dict.fromkeys(("sign", "floor", "ceil", "trunc", "round"), "r>r"),
    **dict.fromkeys(("add", "sub", "mul", "div", "pow", "fmod", "remainder", "floor_divide"), "rr>r"),
    **dict.fromkeys(("maximum", "minimum", "clamp_min", "clamp_max"), "rr>r"),
    **dict.fromkeys(("gt", "ge", "eq"), "rr>b"),
    **{"and": "bb>b", "or": "bb>b", "not": "b>b", "real": "b>r", "where": "brr>r", "fma": "rrr>r"},
    "spike": "rb>r",  # x, and whether x > 0
    **dict.fromkeys(SHAPES, "rbrr>r"),  # a spike with this surrogate, and its slope and height
    "function": "rrr>r",  # these two are explained at `with_gradient`
    "backward": "(rr)+>r",
}
"""The kinds of each operation's arguments and result: r is a real number, and b a boolean."""

TORCH_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(torch, name) for name in OPERATIONS if hasattr(torch, name) and name not in ("real", *SHAPES)},
    **{"and": torch.logical_and, "or": torch.logical_or, "not": torch.logical_not},
    "floor_divide": functools.partial(torch.div, rounding_mode="floor"),
    "fma": lambda a, b, c: a * b + c,
}


def arguments(node: Node) -> tuple[int, ...]:
    return () if node[0] in LEAVES else node[1:]


def is_boolean(node: Node) -> bool:
    return OPERATIONS.get(node[0], "r").endswith("b")


def ancestors(nodes: Sequence[Node], wanted: Iterable[int], known: Iterable[int] = ()) -> list[int]:
    """Return, in order, the nodes that must be computed to get those in `wanted` from those that are `known`."""
    found = set(wanted)
    given = set(known)
    for index in range(len(nodes) - 1, -1, -1):
        if index in found and index not in given:
            found.update(arguments(nodes[index]))
    return sorted(found - given)


def is_binary(nodes: Sequence[Node], wanted: int) -> bool:
    """Whether a node is known to be 0 or 1."""
    binary: list[bool] = []
    for node in nodes[: wanted + 1]:
        name = node[0]
        given = [binary[each] for each in arguments(node)]
        if name in ("detach", "mul", "maximum", "minimum", "clamp_min", "clamp_max", "where"):
            binary.append(all(given))
        elif name == "function":
            binary.append(given[0])
        elif name == "sub":
            binary.append(nodes[node[1]] == ("constant", 1.0) and given[1])
        else:
            is_spike = name in ("spike", "real", *SHAPES)
            binary.append(is_spike or is_boolean(node) or node in (("constant", 0.0), ("constant", 1.0)))
    return binary[wanted]


@dataclass(frozen=True)
class Graph:
    """The output and the new state, as functions of the inputs, the old state, noise and some coefficients.

    The values of the coefficients are no part of it, so neurons that differ only in their fields have the same graph.
    """

    nodes: tuple[Node, ...]
    output: int
    states: tuple[int, ...]  # the node with each variable's new value
    initial: tuple[int, ...]  # the node with its value at the start of a trial
    coefficients: int
    per_neuron: int  # the first so many coefficients have a value for each neuron, and the others one for each run
    learned: tuple[int, ...]  # the coefficients that get a gradient
    has_bias: bool = False  # if so, it is coefficient 0
    inputs: int = 1  # the number of leaves "drive". The graph of a layer has one

    @cached_property
    def text(self) -> str:
        return json.dumps(astuple(self), separators=(",", ":"))

    @classmethod
    def from_text(cls, text: str) -> "Graph":
        """Read `Graph.text`. It may come from a stranger, so it must hold only known operations and numbers."""
        stored = cls(*json.loads(text))
        nodes = tuple(tuple(node) for node in stored.nodes)
        states = tuple(stored.states)
        initial = tuple(stored.initial)
        count = stored.coefficients
        varies = list[bool]()

        def is_below(index: Any, end: int) -> bool:
            return type(index) is int and 0 <= index < end

        are_counts = is_below(count, 10**5) and is_below(stored.per_neuron, count + 1) and is_below(stored.inputs, 1000)
        require(are_counts, "its number of coefficients or inputs is invalid")
        leaves = {"drive": stored.inputs, "state": len(states), "coefficient": count, "noise": 10**5, "incoming": 10**7}
        for index, (name, *rest) in enumerate(nodes):
            if name == "constant":
                valid = len(rest) == 1 and type(rest[0]) is float and abs(rest[0]) < 1e30
            elif name in leaves:
                valid = len(rest) == 1 and is_below(rest[0], leaves[name])
            else:
                valid = name in OPERATIONS and name != "fma" and all(is_below(each, index) for each in rest)
                kinds = "".join("rb"[is_boolean(nodes[each])] for each in rest) if valid else ""
                valid = valid and bool(re.fullmatch(OPERATIONS[name][:-2], kinds))
            require(valid, f"its node {index} is no known operation on earlier nodes")
            varies.append(name in VARYING_LEAVES or any(varies[each] for each in arguments(nodes[index])))
        results = all(is_below(i, len(nodes)) and not is_boolean(nodes[i]) for i in (stored.output, *states, *initial))
        require(results and len(states) == len(initial) and not any(varies[i] for i in initial), "its state is invalid")
        require(all(is_below(each, stored.per_neuron) for each in stored.learned), "its learned rows are invalid")
        return replace(
            stored,
            nodes=nodes,
            states=states,
            initial=initial,
            learned=tuple(stored.learned),
            has_bias=bool(stored.has_bias),
        )

    @cached_property
    def fires(self) -> bool:
        """Whether the output is always 0 or 1."""
        return is_binary(self.nodes, self.output)


class Builder:
    """Collects nodes. A node that is added twice is kept once."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.varies: list[bool] = []  # whether a node changes from step to step
        self._indices: dict[Node, int] = {}

    def leaf(self, kind: str, number: float = 0) -> "Value":
        return self._add(
            (kind, float(number) if kind == "constant" else number), kind not in ("coefficient", "constant")
        )

    def incoming(self) -> "Value":
        """Return a new leaf for the gradient of one result of `with_gradient`."""
        return self.leaf("incoming", len(self.nodes))

    def apply(self, name: str, *values: "Value | float") -> "Value":
        indices = [(each if isinstance(each, Value) else self.leaf("constant", each)).index for each in values]
        return self._add((name, *indices), any(self.varies[each] for each in indices))

    def _add(self, node: Node, varies: bool) -> "Value":
        if node not in self._indices:
            self._indices[node] = len(self.nodes)
            self.nodes.append(node)
            self.varies.append(varies)
        return Value(self, self._indices[node])


def _operator(name: str, reflected: bool = False) -> Callable[..., "Value"]:
    return lambda *values: values[0].builder.apply(name, *values[:: -1 if reflected else 1])


@dataclass(frozen=True, eq=False)
class Value:
    """A node of a `Builder`. It has the operators of a tensor, so that equations on graphs read like equations."""

    builder: Builder
    index: int

    __add__ = _operator("add")
    __sub__ = _operator("sub")
    __mul__ = _operator("mul")
    __truediv__ = _operator("div")
    __rsub__ = _operator("sub", True)
    __rtruediv__ = _operator("div", True)
    __neg__ = _operator("neg")
    __gt__ = _operator("gt")
    __lt__ = _operator("gt", True)
    __ge__ = _operator("ge")
    __le__ = _operator("ge", True)
    __and__ = _operator("and")
    __or__ = _operator("or")
    __invert__ = _operator("not")
    __pow__ = _operator("pow")
    eq = _operator("eq")
    abs = _operator("abs")
    exp = _operator("exp")
    log = _operator("log")
    sin = _operator("sin")
    cos = _operator("cos")
    floor = _operator("floor")

    def apply(self, name: str, *others: "Value | float") -> "Value":
        return self.builder.apply(name, self, *others)

    def isnan(self) -> "Value":
        return ~self.eq(self)

    def where(self, condition: "Value", other: "Value | float") -> "Value":
        return self.builder.apply("where", condition, self, other)

    @property
    def name(self) -> str:
        """The node's operation, or its kind of leaf."""
        return self.builder.nodes[self.index][0]

    @property
    def arguments(self) -> list["Value"]:
        return [Value(self.builder, each) for each in arguments(self.builder.nodes[self.index])]

    @property
    def varies(self) -> bool:
        return self.builder.varies[self.index]


def with_gradient(
    results: Sequence[Value], incoming: Sequence[Value], grads: Sequence[tuple[Value, Value]]
) -> list[Value]:
    """Give some results a backward pass of their own, as a `torch.autograd.Function` does.

    `incoming` has a leaf for the gradient of each result. `grads` pairs each argument with its gradient, which is
    computed from those leaves. One node "backward" lists the pairs, and a node "function" ties each result to it.
    """
    if not grads:
        return [each.apply("detach") for each in results]
    backward = results[0].builder.apply("backward", *(each for pair in grads for each in pair))
    return [result.apply("function", leaf, backward) for result, leaf in zip(results, incoming, strict=True)]
