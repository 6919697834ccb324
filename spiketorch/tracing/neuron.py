"""What a user needs to write a neuron: the base class, `spike`, noise, and fields that differ by neuron."""

import copy
import dataclasses
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary

from spiketorch.checks import Count, InputError, checked, require
from spiketorch.tracing.surrogates import EagerSpike

DRIVE = "drive"  # the input that a layer feeds


class Neuron:
    """The base class of all neurons. A subclass is a frozen dataclass with the methods `initial_state` and `step`.

    `step(self, drive, dt, **state)` returns the step's output and the new state, as `spikes, {"v": v}`. `drive` is the
    sum of all that arrives in this step, plus the bias. `dt` is a number of ms. Each state variable is an argument of
    its own. Within both methods, the numeric fields are tensors.

    A class with `inputs = ("drive", "excitation")` takes those inputs in place of `drive`, in that order. A layer feeds
    only `drive`, and gives 0 for the others.
    """

    if TYPE_CHECKING:
        step: Any  # its arguments are the subclass's own state variables

    def initial_state(self) -> Mapping[str, Any]:
        """Return the value of each state variable at the start of a trial, by name."""
        raise NotImplementedError

    def _require_dt(self, dt: float) -> None:
        """Refuse a time step, in ms, that the equations cannot take."""

    def _title(self) -> str:
        """Return the words for the neuron in a message."""
        return f"the neuron {type(self).__name__}"

    def _source(self) -> tuple[Any, Callable[..., Any]]:
        """Return the object and the method that the user wrote."""
        return self, self.step


def spike(x: Tensor) -> Tensor:
    """Return 1 where `x > 0`, and 0 elsewhere. Its derivative is the layer's surrogate at `x`.

    So `x` should be in units of the threshold. Outside a layer, the derivative is that of `Surrogate()`.
    """
    if has_torch_function_unary(x):
        return handle_torch_function(spike, (x,), x)
    return EagerSpike.apply(torch.as_tensor(x))


def uniform_like(x: Tensor) -> Tensor:
    """Return a random number in [0, 1) for each neuron and trial of `x`, which is an input or a state variable.

    In a layer, it depends only on the seed, the run, the trial, the step, the neuron and the place in the step. Outside
    a layer, it comes from torch's generator.
    """
    return torch.rand_like(x)


def normal_like(x: Tensor) -> Tensor:
    """Return a standard normal number for each neuron and trial of `x`. It is drawn as by `uniform_like`."""
    return torch.randn_like(x)


@dataclass(frozen=True)
class PerNeuron:
    """Stands for a numeric field of a neuron, and gives each neuron of a layer its own value.

    The values start from `values`, or else uniform between `low` and `high`. They are learned as a fraction of that
    range, so that one learning rate suits all fields, and they stay within it. With `learn=False` they are fixed, and
    given `values` need no range.

    With `groups`, there are only so many values. Each is shared by a block of neighbouring neurons.
    """

    low: float | None = None
    high: float | None = None
    values: Any = None  # one number for each neuron or group, or one for all
    learn: bool = True
    groups: int | None = None

    def __post_init__(self) -> None:
        low, high = (checked(f"PerNeuron.{name}", getattr(self, name), float | None) for name in ("low", "high"))
        vars(self).update(low=low, high=high, values=None if self.values is None else _as_tuple(self.values))
        vars(self).update(groups=checked("PerNeuron.groups", self.groups, Count | None))
        if checked("PerNeuron.learn", self.learn, bool) or self.values is None or (low, high) != (None, None):
            require(
                low is not None and high is not None and low < high,
                f"PerNeuron needs low below high, not low={low} and high={high}. Only fixed values (values=..., "
                "learn=False) need no range",
            )
            outside = [each for each in self.values or () if not low <= each <= high]
            require(not outside, f"PerNeuron has values such as {outside[:1]} outside its range, {low:g} to {high:g}")

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and the highest value that a neuron can have."""
        return (min(self.values), max(self.values)) if self.low is None or self.high is None else (self.low, self.high)

    @property
    def typical(self) -> float:
        """The mean of the initial values."""
        return float(np.mean(self.values or self.bounds))


def _as_tuple(values: Any) -> tuple[float, ...]:
    try:
        array = np.array(values.detach().cpu().tolist() if isinstance(values, Tensor) else values, float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"PerNeuron.values must be numbers: {error}") from error
    require(
        array.ndim == 1 and array.size and np.isfinite(array).all(),
        f"PerNeuron.values must be one finite number for each neuron, and has the shape {list(array.shape)}",
    )
    return tuple(array.tolist())


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def input_names(neuron: Neuron) -> tuple[str, ...]:
    """Return the names of the inputs that the neuron's step takes before `dt`."""
    names = getattr(neuron, "inputs", None)
    if not isinstance(names, str | tuple | list) or not all(isinstance(each, str) for each in names):
        return (DRIVE,)  # the class may have a numeric field of that name
    require(
        not isinstance(names, str) and names and len(set(names)) == len(names),
        f'{type(neuron).__name__}.inputs={names!r} must be a tuple of different names, such as ("drive",)',
    )
    return tuple(names)


def numeric_fields(neuron: Any) -> dict[str, Any]:
    """Return the fields of a neuron that are a number or a `PerNeuron`, by name."""
    if dataclasses.is_dataclass(neuron):
        names = [field.name for field in dataclasses.fields(neuron)]
    else:
        names = list(vars(neuron))
    names += [name for cls in type(neuron).__mro__ for name in vars(cls).get("__annotations__", ())]
    values = {name: getattr(neuron, name, None) for name in names if not name.startswith("_")}
    return {name: value for name, value in values.items() if is_number(value) or isinstance(value, PerNeuron)}


def per_neuron_fields(neuron: Any) -> dict[str, PerNeuron]:
    """Return the fields that differ by neuron, sorted by name."""
    return {name: value for name, value in sorted(numeric_fields(neuron).items()) if isinstance(value, PerNeuron)}


def example_fields(neuron: Neuron, neurons: int) -> dict[str, Tensor]:
    """Return values of the `PerNeuron` fields for so many neurons. Unless given, they spread over the range."""
    examples = {}
    for index, (name, field) in enumerate(per_neuron_fields(neuron).items()):
        groups = field.groups or neurons
        low, high = field.bounds
        shares = (0.5 + 0.618 * np.arange(groups) + 0.057 * index) % 1
        values = np.array(field.values) if field.values else low + (high - low) * shares
        examples[name] = torch.from_numpy(values.repeat(neurons // len(values)))
    return examples


def with_fields(neuron: Any, values: Mapping[str, Any]) -> Any:
    """Return a copy of `neuron` with other values of some fields, which are not validated."""
    result = copy.copy(neuron)
    for name, value in values.items():
        object.__setattr__(result, name, value)
    return result


def with_tensors(neuron: Any, per_neuron: Mapping[str, Tensor]) -> Any:
    """Return the neuron as its methods see it. The fields in `per_neuron` have those values. The rest are scalars."""
    hints = {
        name: hint for cls in type(neuron).__mro__[::-1] for name, hint in vars(cls).get("__annotations__", {}).items()
    }
    scalars = {
        name: torch.tensor(
            value, dtype=torch.int64 if hints.get(name) in (int, "int") and value % 1 == 0 else torch.float64
        )
        for name, value in numeric_fields(neuron).items()
        if name not in per_neuron
    }
    return with_fields(neuron, scalars | dict(per_neuron))
