"""Typed settings: a dataclass states its bounds in its annotations, and `validate` enforces them."""

import dataclasses
import functools
import math
import numbers
import os
import re
import types
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin, get_type_hints

T = TypeVar("T")
Settings = dict[str, Any]  # nested, as in a settings file
_PLAIN_VALUE = r"[Tt]rue|[Ff]alse|[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"


class InputError(ValueError):
    """A setting or a file cannot be used. The message names the cause, and says what to change."""


class Failure(Exception):
    """Something outside the user's settings went wrong, and the message says what."""


class InputWarning(UserWarning):
    """Part of a file was left out, merged, or read by a convention that the user should check."""


def note(message: str) -> None:
    """Tell the user something, as an `InputWarning`. The commands print each note once."""
    warnings.warn(message, InputWarning, stacklevel=2)


class Bound(NamedTuple):
    """A condition on a setting's value, with the words that describe it in an error."""

    holds: Callable[[Any], bool]
    wording: str


Count = Annotated[int, Bound(lambda x: x >= 1, "at least 1")]
Index = Annotated[int, Bound(lambda x: 0 <= x < 2**63, "0 or more, and below 2**63")]
Positive = Annotated[float, Bound(lambda x: x > 0, "greater than 0")]
NonNegative = Annotated[float, Bound(lambda x: x >= 0, "0 or more")]
Probability = Annotated[float, Bound(lambda x: 0 <= x <= 1, "between 0 and 1")]
Fraction = Annotated[float, Bound(lambda x: 0 < x < 1, "above 0 and below 1")]


def require(condition: object, message: str) -> None:
    """Raise an `InputError` with `message` unless `condition` holds."""
    if not condition:
        raise InputError(message)


annotations: Callable[[Any], dict[str, Any]] = functools.cache(lambda cls: get_type_hints(cls, include_extras=True))


def validate(settings: Any, section: str = "") -> None:
    """Check each field of a frozen dataclass, and store it as its annotated type."""
    for field in dataclasses.fields(settings):
        name = f"{section}.{field.name}".lstrip(".")
        value = checked(name, getattr(settings, field.name), annotations(type(settings))[field.name])
        object.__setattr__(settings, field.name, value)


def build(cls: type[T], section: str, values: Mapping[str, Any]) -> T:
    """Make a dataclass of settings from `values`. An error names any setting that is unknown or missing."""
    fields = {field.name: field for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
    prefix = f"{section}.".lstrip(".")
    for name in values:
        require(name in fields, f"{prefix}{name} is not a setting. Choose from {', '.join(fields)}")
    for name, field in fields.items():
        require(name in values or field.default is not field.default_factory, f"{prefix}{name}=... must be given")
    return cls(**values)


def checked(name: str, value: Any, kind: Any) -> Any:
    """Return `value` as the annotated type `kind`, or raise an error that names the setting."""
    origin = get_origin(kind)
    arguments = get_args(kind)
    if origin in (Union, types.UnionType):  # always `X | None`
        return None if value is None else checked(name, value, arguments[0])
    if origin is Annotated:
        result = checked(name, value, arguments[0])
        require(arguments[1].holds(result), f"{name}={value} must be {arguments[1].wording}")
        return result
    if origin is Literal:
        require(value in arguments, f"{name}={value} must be one of {', '.join(arguments)}")
    elif origin is tuple:
        items = value if isinstance(value, Sequence) and not isinstance(value, str) else [value]
        return tuple(checked(name, item, arguments[0]) for item in items)
    elif kind in (bool, int, float) and isinstance(value, str) and re.fullmatch(_PLAIN_VALUE, value.strip()):
        raise InputError(f'{name}="{value}" is text. Write it without quotes')
    elif kind is bool:
        require(isinstance(value, bool), f"{name}={value} must be true or false")
    elif kind is int:
        require(_is(value, numbers.Integral), f"{name}={value} must be a whole number")
        return int(value)
    elif kind is float:
        require(_is(value, numbers.Real) and abs(value) < 1e30, f"{name}={value} must be a finite number")
        return float(value)
    elif kind is str:
        require(isinstance(value, str | os.PathLike), f"{name}={value} must be text: put it in quotes")
        return str(value)
    return value


def _is(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def whole_steps(name: str, time: float, dt: float) -> int:
    """Convert a time in ms to a number of steps. The time must be a multiple of `dt`."""
    steps = round(time / dt)
    require(math.isclose(steps * dt, time, rel_tol=1e-9), f"{name}={time:g} must be a multiple of dt={dt:g}")
    return steps
