"""The operations that the generated kernels make of simpler ones, each with the special values that torch gives."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from spiketorch.tracing.graph import OPERATIONS, Builder, Node, Value, arguments

V = TypeVar("V")
_TANH_SERIES = (21844 / 6081075, -1382 / 155925, 62 / 2835, -17 / 315, 2 / 15, -1 / 3, 1.0)


def _sigmoid(x: Value) -> Value:
    return 1 / ((-x).exp() + 1)


def _tanh(x: Value) -> Value:
    square = x * x
    series = x.builder.leaf("constant", 0)
    for factor in _TANH_SERIES:  # near 0, where the other form loses digits
        series = series.apply("fma", square, factor)
    return _sigmoid(x + x).apply("fma", 2.0, -1.0).where(square > 0.01, x * series)


def _log1p(x: Value) -> Value:
    """The last factor makes up for the rounding of 1 + x. It is left out for a large x, which may be infinite."""
    total = x + 1
    factor = (x / (total - 1)).where(x < 1e10, 1.0)
    return x.where(total.eq(1), total.log() * factor)


def _with_sign_of(x: Value, size: Value) -> Value:
    return (-size).where(x < 0, size)


def _round(x: Value) -> Value:
    """A half goes to the even neighbour."""
    below = x.abs().floor()
    rest = x.abs() - below
    is_odd = below > (below * 0.5).floor() * 2
    return _with_sign_of(x, (below + 1).where((rest > 0.5) | (rest.eq(0.5) & is_odd), below))


def _has_other_sign(rest: Value, divisor: Value) -> Value:
    return ((rest < 0) & (divisor > 0)) | ((rest > 0) & (divisor < 0))


def _remainder(a: Value, b: Value) -> Value:
    rest = a.apply("fmod", b)
    return (rest + b).where(_has_other_sign(rest, b), rest)


def _floor_divide(a: Value, b: Value) -> Value:
    """Like Python's, it agrees with the remainder, which `floor(a / b)` does not where the quotient is rounded up."""
    rest = a.apply("fmod", b)
    quotient = (a - rest) / b
    quotient = (quotient - 1).where(_has_other_sign(rest, b), quotient)
    below = quotient.floor()
    return (a / b).where(b.eq(0), (below + 1).where(quotient - below > 0.5, below))


_COMPOUND: dict[str, Callable[..., Value]] = {
    "maximum": lambda a, b: b.where((b > a) | b.isnan(), a),
    "minimum": lambda a, b: b.where((b < a) | b.isnan(), a),
    "sigmoid": _sigmoid,
    "tanh": _tanh,
    "log1p": _log1p,
    "sign": lambda x: (x > 0).apply("real") - (x < 0).apply("real"),
    "ceil": lambda x: -(-x).floor(),
    "trunc": lambda x: _with_sign_of(x, x.abs().floor()),
    "round": _round,
    "remainder": _remainder,
    "floor_divide": _floor_divide,
}


@functools.cache
def _nodes_of(name: str) -> list[Node]:
    """Return the graph of an operation. Its leaves "drive" are the arguments, and its last node is the result."""
    builder = Builder()
    count = OPERATIONS[name].index(">")
    result = _COMPOUND[name](*(builder.leaf("drive", index) for index in range(count)))
    return builder.nodes[: result.index + 1]


def with_compound_operations(basic: Callable[..., V]) -> Callable[..., V]:
    """Extend a backend's `apply`, as `Evaluator` takes it, by the operations of this module."""

    def apply(name: str, *given: Any) -> V:
        if name not in _COMPOUND:
            return basic(name, *given)
        values: list[V] = []
        for node in _nodes_of(name):
            if node[0] == "drive":
                values.append(given[node[1]])
            else:
                values.append(basic(node[0], *([values[each] for each in arguments(node)] or node[1:])))
        return values[-1]

    return apply
