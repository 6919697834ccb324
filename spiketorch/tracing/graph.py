"""One step of a neuron as data: a list of nodes, each an operation on earlier nodes. It holds no text of a user's."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import torch

from spiketorch.checks import require
from spiketorch.tracing.surrogates import SHAPES

Node = tuple[Any, ...]
"""A leaf is its kind and a number. Any other node is an operation, and the indices of its arguments."""

LEAVES = ("drive", "state", "coefficient", "constant", "grad_output", "grad_state", "grad_initial", "sum")

OPERATIONS = {
    **dict.fromkeys(("neg", "abs", "sqrt", "exp", "sigmoid", "tanh", "detach"), "r>r"),
    **dict.fromkeys(("add", "sub", "mul", "div", "maximum", "minimum"), "rr>r"),
    **dict.fromkeys(("gt", "ge", "eq"), "rr>b"),
    **{"and": "bb>b", "or": "bb>b", "not": "b>b", "real": "b>r", "where": "brr>r", "fma": "rrr>r"},
    "spike": "rb>r",  # x, and whether x > 0
    **dict.fromkeys(SHAPES, "rbrr>r"),  # a spike with this surrogate, and its slope and height
}
"""The kinds of each operation's arguments and result: r is a real number, and b a boolean."""

TORCH_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(torch, name) for name in OPERATIONS if hasattr(torch, name) and name not in ("real", *SHAPES)},
    **{"and": torch.logical_and, "or": torch.logical_or, "not": torch.logical_not},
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


@dataclass(frozen=True)
class Graph:
    """The output and the new state, as functions of the drive, the old state and some coefficients.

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

    @cached_property
    def text(self) -> str:
        return json.dumps(astuple(self), separators=(",", ":"))

    @classmethod
    def from_text(cls, text: str) -> "Graph":
        """Read `Graph.text`. It may come from a stranger, so it must hold only known operations and numbers."""
        nodes, output, states, initial, count, per_neuron, learned, has_bias = json.loads(text)
        nodes = [tuple(node) for node in nodes]
        varies = list[bool]()

        def is_below(index: Any, end: int) -> bool:
            return type(index) is int and 0 <= index < end

        require(is_below(count, 10**5) and is_below(per_neuron, count + 1), "its number of coefficients is invalid")
        leaves = {"drive": 1, "state": len(states), "coefficient": count}
        for index, (name, *rest) in enumerate(nodes):
            if name == "constant":
                valid = len(rest) == 1 and type(rest[0]) is float and abs(rest[0]) < 1e30
            elif name in leaves:
                valid = len(rest) == 1 and is_below(rest[0], leaves[name])
            else:
                valid = name in OPERATIONS and name != "fma" and all(is_below(each, index) for each in rest)
                valid = valid and OPERATIONS[name][:-2] == "".join("rb"[is_boolean(nodes[each])] for each in rest)
            require(valid, f"its node {index} is no known operation on earlier nodes")
            varies.append(name in ("drive", "state") or any(varies[each] for each in arguments(nodes[index])))
        results = all(is_below(i, len(nodes)) and not is_boolean(nodes[i]) for i in (output, *states, *initial))
        require(results and len(states) == len(initial) and not any(varies[i] for i in initial), "its state is invalid")
        require(all(is_below(each, per_neuron) for each in learned), "its learned coefficients are invalid")
        return cls(
            tuple(nodes), output, tuple(states), tuple(initial), count, per_neuron, tuple(learned), bool(has_bias)
        )

    @cached_property
    def fires(self) -> bool:
        """Whether the output is always 0 or 1."""
        binary: list[bool] = []
        for name, *rest in self.nodes:
            if name in ("detach", "mul", "maximum", "minimum", "where"):
                binary.append(all(binary[each] for each in rest[name == "where" :]))
            elif name == "sub":
                binary.append(self.nodes[rest[0]] == ("constant", 1.0) and binary[rest[1]])
            else:
                binary.append(name in ("spike", "real", *SHAPES) or (name == "constant" and rest[0] in (0, 1)))
        return binary[self.output]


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
    abs = _operator("abs")
    exp = _operator("exp")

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
