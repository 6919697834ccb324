"""What each torch function that can be traced adds to a graph. Each takes the arguments of its torch function."""

import math
from collections.abc import Callable
from typing import Any

import torch

from spiketorch.tracing.graph import Value, is_boolean

SUPPORTED = (
    "+ - * /, whole powers, comparisons, .detach(), and torch's where, abs, clamp, minimum, maximum, relu, sqrt, exp, "
    "sigmoid and tanh"
)


def is_flag(x: Value) -> bool:
    return is_boolean((x.name,))


def real(x: Value) -> Value:
    return x.builder.apply("real", x) if is_flag(x) else x


def flag(x: Value) -> Value:
    return x if is_flag(x) else x.builder.apply("not", x.builder.apply("eq", x, 0))


def _on_reals(name: str, reflected: bool = False) -> Callable[..., Value]:
    def apply(input: Value, other: Value | None = None) -> Value:
        values = [input] if other is None else [other, input] if reflected else [input, other]
        if name in ("add", "mul") and all(map(is_flag, values)):  # as in torch, the result is a boolean
            return input.builder.apply("or" if name == "add" else "and", *values)
        return input.builder.apply(name, *map(real, values))

    return apply


def _not(x: Value) -> Value:
    return x.builder.apply("not", flag(x))


def _where(condition: Value, input: Value, other: Value) -> Value:
    result = real(input).where(flag(condition), real(other))
    return flag(result) if is_flag(input) and is_flag(other) else result


def _clamp(input: Value, min: Value | None = None, max: Value | None = None) -> Value:
    """On a bound, the gradient goes to the input, as in torch."""
    x = real(input)
    x = x if min is None else real(min).where(x < real(min), x)
    return x if max is None else real(max).where(x > real(max), x)


def power(x: Value, exponent: float) -> Value:
    """Multiply out a whole power. The exponent is a number, since it decides the graph."""
    if exponent < 0:
        return 1 / power(x, -exponent)
    if exponent == 0.5:
        return x.builder.apply("sqrt", real(x))
    if exponent % 1 or exponent > 2**16:
        raise TypeError("no whole power")
    if exponent < 2:
        return real(x) if exponent else x.builder.leaf("constant", 1)
    half = power(x, exponent // 2)
    return half * half * real(x) if exponent % 2 else half * half


def _expm1(input: Value) -> Value:
    """Near 0, where exp(x) - 1 would lose digits, sum the series."""
    near = (x := real(input)).abs() < 0.1
    small = x.where(near, 0.0)
    series = x.builder.leaf("constant", 0)
    for order in range(10, 0, -1):
        series = (series + 1 / math.factorial(order)) * small
    return series.where(near, x.exp() - 1)


def _to(input: Value, target: Any = None, *, dtype: Any = None, device: Any = None) -> Value:
    """All real values of a graph have the layer's dtype and device, so only a change to or from booleans counts."""
    if isinstance(target, Value):
        dtype = torch.bool if is_flag(target) else torch.float64
    dtype = target if isinstance(target, torch.dtype) else dtype
    if dtype in (None, torch.bool):
        return flag(input) if dtype else input
    if not (dtype in (torch.float32, torch.float64) or is_flag(input)):
        raise TypeError("it would round")
    return real(input)


def _full_like(input: Value, fill_value: Value | float, *, dtype: Any = None, device: Any = None) -> Value:
    value = fill_value if isinstance(fill_value, Value) else input.builder.leaf("constant", fill_value)
    return flag(value) if dtype == torch.bool or (dtype is None and is_flag(input)) else real(value)


def _named(names: str, function: Callable[..., Value]) -> dict[str, Callable[..., Value]]:
    return dict.fromkeys(names.split(), function)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: _on_reals(name) for name in ("neg", "abs", "sqrt", "exp", "sigmoid", "tanh", "maximum", "minimum")},
    **{name: _on_reals(name) for name in ("add", "sub", "mul", "div", "gt", "ge", "eq")},
    **{"lt": _on_reals("gt", True), "le": _on_reals("ge", True), "rsub": _on_reals("sub", True)},
    **{"rdiv": _on_reals("div", True), "ne": lambda input, other: _not(_on_reals("eq")(input, other))},
    **_named("detach data", lambda input: input if is_flag(input) else input.builder.apply("detach", input)),
    **_named("and logical_and bitwise_and", lambda a, b: a.builder.apply("and", flag(a), flag(b))),
    **_named("or logical_or bitwise_or", lambda a, b: a.builder.apply("or", flag(a), flag(b))),
    **_named("invert logical_not bitwise_not", _not),
    **_named("clone contiguous positive", lambda input: input),
    **_named("to type type_as", _to),
    **_named("float double", real),
    "bool": flag,
    "where": _where,
    "clamp": _clamp,
    "clamp_min": lambda input, min: _clamp(input, min=min),
    "clamp_max": lambda input, max: _clamp(input, max=max),
    "relu": lambda input: input.builder.apply("where", real(input) <= 0, 0.0, real(input)),
    "square": lambda input: power(input, 2),
    "reciprocal": lambda input: 1 / real(input),
    "expm1": _expm1,
    "zeros_like": lambda input, **options: _full_like(input, 0, **options),
    "ones_like": lambda input, **options: _full_like(input, 1, **options),
    "full_like": _full_like,
}
SYNONYMS = {
    "multiply": "mul",
    "subtract": "sub",
    "divide": "div",
    "true_divide": "div",
    "truediv": "div",
    "rtruediv": "rdiv",
    "negative": "neg",
    "absolute": "abs",
    "clip": "clamp",
    "radd": "add",
    "rmul": "mul",
    "ipow": "pow",
    "greater": "gt",
    "less": "lt",
    "greater_equal": "ge",
    "less_equal": "le",
    "not_equal": "ne",
}
