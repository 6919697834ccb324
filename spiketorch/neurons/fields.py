"""The types of the built-in neurons' fields, their checks, the kinds of reset, and the refractory period."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import torch
from torch import Tensor

from spiketorch.checks import NonNegative, Positive, annotations, checked, require
from spiketorch.tracing.neuron import PerNeuron

if TYPE_CHECKING:  # within a step, each field is a tensor
    Number: TypeAlias = Any
    PositiveNumber: TypeAlias = Any
    NonNegativeNumber: TypeAlias = Any
else:
    Number, PositiveNumber, NonNegativeNumber = (each | PerNeuron for each in (float, Positive, NonNegative))
State: TypeAlias = dict[str, Tensor]
ResetMode = Literal["value", "subtract", "delayed_subtract", "none"]


def validate_fields(neuron: Any, may_be_infinite: str = "") -> None:
    """Check each field against its annotation. For a `PerNeuron`, check both ends of its range.

    A tensor or an array with a value for each neuron becomes a fixed `PerNeuron`.
    """
    for field in dataclasses.fields(neuron):
        name = f"neuron.{field.name}"
        value = getattr(neuron, field.name)
        kind = annotations(type(neuron))[field.name]
        if PerNeuron in get_args(kind):
            kind = get_args(kind)[0]
            if getattr(value, "ndim", 0):
                require(not getattr(value, "requires_grad", False), f"to learn {name}, make it a PerNeuron(low, high)")
                value = PerNeuron(values=value, learn=False)
                object.__setattr__(neuron, field.name, value)
        if isinstance(value, PerNeuron):
            for bound in value.bounds:
                checked(name, bound, kind)
        elif not (field.name == may_be_infinite and isinstance(value, float) and value == math.inf):
            object.__setattr__(neuron, field.name, checked(name, value, kind))


def bounds(field: Any) -> tuple[float, float]:
    """Return the lowest and the highest value of a field."""
    return field.bounds if isinstance(field, PerNeuron) else (field, field)


def require_below(neuron: Any, lower: str, upper: str) -> None:
    highest = bounds(getattr(neuron, lower))[1]
    lowest = bounds(getattr(neuron, upper))[0]
    require(highest < lowest, f"neuron.{lower}={highest:g} must be below neuron.{upper}={lowest:g}")


def after_spike(mode: ResetMode, v: Tensor, above: Tensor, reset: Tensor, height: Tensor) -> Tensor:
    """Return the voltage at the end of a step. `height` is the threshold above the `reset` voltage."""
    if mode in ("value", "subtract"):
        return torch.where(above, reset if mode == "value" else v - height, v)
    return v


def is_used(field: Any) -> bool:
    """Whether a field differs by neuron, or is not 0."""
    return bool(getattr(field, "ndim", 0) or field != 0)


def refractory_period(
    wait: Tensor, refractory: Tensor, dt: float, *, fired: Tensor, above: Tensor, old: Tensor, new: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the spikes, the voltage and the steps left to `wait`. A neuron that waits keeps its `old` voltage."""
    active = wait < 1.999  # a part of a step does not count, and rounding must not decide that
    fired = fired * active
    new = torch.where(active, new, old)
    return fired, new, torch.where(active & above, refractory / dt, torch.relu(wait - 1))
