"""What each torch function that can be traced adds to a graph. Each takes the arguments of its torch function."""

import math
from collections.abc import Callable

from spiketorch.tracing.graph import Value, is_boolean, with_gradient

SUPPORTED = (
    "+ - * / // % **, comparisons, .detach(), assignment through a mask, and torch's where, abs, sign, floor, round, "
    "clamp, minimum, maximum, relu, softplus, sqrt, exp, log, log1p, sin, cos, sigmoid and tanh"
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
    return real(input).where(flag(condition), real(other))


def _clamp(input: Value, min: Value | None = None, max: Value | None = None) -> Value:
    x = real(input)
    x = x if min is None else x.apply("clamp_min", real(min))
    return x if max is None else x.apply("clamp_max", real(max))


def _hardtanh(input: Value, min_val: Value, max_val: Value) -> Value:
    """Unlike `clamp`, it has no gradient on a bound."""
    return input.where((input > min_val) & (input < max_val), _detach(_clamp(input, min_val, max_val)))


def _softplus(input: Value, beta: Value | None = None, threshold: Value | float = 20.0) -> Value:
    scaled = input if beta is None else input * beta
    is_linear = scaled > threshold
    smooth = input.builder.apply("where", is_linear, 0.0, scaled).exp().apply("log1p")
    return input.where(is_linear, smooth if beta is None else smooth / beta)


def _divide(input: Value, other: Value, *, rounding_mode: str | None = None) -> Value:
    if rounding_mode == "floor":
        return real(input).apply("floor_divide", real(other))
    quotient = real(input) / real(other)
    return quotient.apply("trunc") if rounding_mode == "trunc" else quotient


def can_multiply_out(exponent: float) -> bool:
    return abs(exponent) == 0.5 or (exponent % 1 == 0 and abs(exponent) <= 2**16)


def multiplied_out(x: Value, exponent: float) -> Value:
    """Return a whole power or a square root. The exponent is a number, since it decides the graph."""
    if exponent < 0:
        return 1 / multiplied_out(x, -exponent)
    if exponent == 0.5:
        return real(x).apply("sqrt")
    if exponent < 2:
        return real(x) if exponent else x.builder.leaf("constant", 1)
    half = multiplied_out(x, exponent // 2)
    return half * half * real(x) if exponent % 2 else half * half


def _whole_power(x: Value, exponent: float) -> Value:
    """At 0 and at infinity, the chain rule would give NaN for one over a product. So that has its own gradient."""
    result = multiplied_out(x, exponent)
    if exponent > -2:
        return result
    incoming = x.builder.incoming()
    grad = incoming * (multiplied_out(x, exponent - 1) * exponent)
    return with_gradient([result], [incoming], [(real(x), grad)])[0]


def _expm1(input: Value) -> Value:
    """Near 0, where exp(x) - 1 would lose digits, sum the series."""
    near = (x := real(input)).abs() < 0.1
    small = x.where(near, 0.0)
    series = x.builder.leaf("constant", 0)
    for order in range(10, 0, -1):
        series = (series + 1 / math.factorial(order)) * small
    return series.where(near, x.exp() - 1)


def _same(input: Value) -> Value:
    return input


def _detach(input: Value) -> Value:
    return input if is_flag(input) else input.apply("detach")


def _select(input: Value, mask: Value) -> Value:
    """Return `input[mask]`. The other neurons compute on with a 1, and pass no gradient back."""
    return _where(mask, input, input.builder.leaf("constant", 1))


def _full_like(input: Value, fill_value: Value, **_: object) -> Value:
    return fill_value


def _named(names: str, function: Callable[..., Value]) -> dict[str, Callable[..., Value]]:
    return dict.fromkeys(names.split(), function)


_UNARY = "neg abs sqrt exp log log1p sin cos sigmoid tanh sign floor ceil trunc round"
_BINARY = "add sub mul pow fmod remainder floor_divide maximum minimum gt ge eq"
_REFLECTED = {"lt": "gt", "le": "ge", "rsub": "sub", "rdiv": "div", "rpow": "pow"}
_REFLECTED |= {"rmod": "remainder", "rfloordiv": "floor_divide"}

CASTS = ("to", "type", "type_as", "float", "double", "bool", "int", "long", "byte", "half", "as_tensor")
COPIES = ("clone", "contiguous", "positive", "expand", "expand_as", "view", "view_as", "reshape", "reshape_as")
"""These two kinds take only their first argument. The recorder takes the type from the result, and checks its shape."""

FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: _on_reals(name) for name in f"{_UNARY} {_BINARY}".split()},
    **{name: _on_reals(operation, reflected=True) for name, operation in _REFLECTED.items()},
    **dict.fromkeys((*CASTS, *COPIES), _same),
    **_named("detach data", _detach),
    **_named("and logical_and", lambda input, other: flag(input) & flag(other)),
    **_named("or logical_or", lambda input, other: flag(input) | flag(other)),
    **_named("xor logical_xor", lambda input, other: ~real(flag(input)).eq(real(flag(other)))),
    **_named("invert logical_not", _not),
    **_named("zeros_like empty_like zero", lambda input, **_: input.builder.leaf("constant", 0)),
    **_named("fill copy", lambda input, value: value),
    "ones_like": lambda input, **_: input.builder.leaf("constant", 1),
    "full_like": _full_like,
    "div": _divide,
    "ne": lambda input, other: ~real(input).eq(real(other)),
    "isnan": lambda input: real(input).isnan(),
    "where": _where,
    "masked_fill": lambda input, mask, value: _where(mask, value, input),
    "getitem": _select,
    "setitem": lambda input, mask, value: _where(mask, value, input),
    "heaviside": lambda input, values: real(values).where(real(input).eq(0), real(real(input) > 0)),
    "clamp": _clamp,
    "clamp_min": lambda input, min: _clamp(input, min=min),
    "clamp_max": lambda input, max: _clamp(input, max=max),
    "hardtanh": _hardtanh,
    "relu": lambda input: input.builder.apply("where", real(input) <= 0, 0.0, real(input)),
    "leaky_relu": lambda input, negative_slope: input.where(input > 0, input * negative_slope),
    "softplus": _softplus,
    "whole_power": _whole_power,
    "square": lambda input: multiplied_out(input, 2),
    "rsqrt": lambda input: multiplied_out(input, -0.5),
    "reciprocal": lambda input: 1 / real(input),
    "expm1": _expm1,
}
"""The functions by their names without underscores. A `TypeError` means that this use of one cannot be traced."""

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
    "floordiv": "floor_divide",
    "mod": "remainder",
    "sgn": "sign",
    "fix": "trunc",
    "special_expit": "sigmoid",
    "bitwise_and": "and",
    "bitwise_or": "or",
    "bitwise_xor": "xor",
    "bitwise_not": "invert",
    "greater": "gt",
    "less": "lt",
    "greater_equal": "ge",
    "less_equal": "le",
    "not_equal": "ne",
}
