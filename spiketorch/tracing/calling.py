"""Calls a user's `initial_state` and `step`, checks what they return, and names the user's line in any error."""

import inspect
import linecache
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import InputError, require
from spiketorch.tracing.neuron import DRIVE, Neuron, input_names

T = TypeVar("T")
_NOT_THE_USERS = tuple(str(Path(each).parent) for each in (torch.__file__, np.__file__, __file__))
_STANDARD_LIBRARY = Path(traceback.__file__).parent


class Line(NamedTuple):
    """A line of a user's code."""

    file: str
    number: int

    def __str__(self) -> str:
        text = linecache.getline(self.file, self.number).strip()
        return f"{self.file}, line {self.number}" + f": `{text}`" * bool(text)


class Untraceable(InputError):
    """A step may be valid torch, but cannot be made into a graph. Without a `line`, the traceback shows where."""

    def __init__(self, message: str, line: Line | None = None) -> None:
        super().__init__(message)
        self.line = line


def _first_of_the_users(frames: Iterable[tuple[FrameType, int]]) -> Line | None:
    for frame, number in frames:
        file = frame.f_code.co_filename
        if not file.startswith(_NOT_THE_USERS) and Path(file).parent != _STANDARD_LIBRARY:
            return Line(file, number)
    return None


def current_line() -> Line | None:
    """Return the line that the user's code has come to."""
    return _first_of_the_users(traceback.walk_stack(sys._getframe()))


def line_of_step(neuron: Neuron) -> Line | None:
    code = getattr(inspect.unwrap(neuron._source()[1]), "__code__", None)
    return code and Line(code.co_filename, code.co_firstlineno)


def _at(line: Line | None) -> str:
    return f" at {line}" if line else ""


def refusal(neuron: Neuron, reason: str, line: Line | None = None) -> Untraceable:
    """Return the error for a step that cannot be traced. Without a `line`, it names the step's first."""
    return Untraceable(f"{neuron._title()} cannot be traced{_at(line or line_of_step(neuron))}: {reason}")


def explaining_errors(neuron: Neuron, action: Callable[[], T]) -> T:
    """Run a user's code. Any error becomes an `InputError` that names the neuron and the user's line."""
    try:
        return action()
    except MemoryError:
        raise
    except Exception as error:
        raised_at = _first_of_the_users(reversed(list(traceback.walk_tb(error.__traceback__))))
        line = getattr(error, "line", None) or raised_at or line_of_step(neuron)
        if isinstance(error, Untraceable):
            raise refusal(neuron, str(error), line) from None
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{neuron._title()} fails{_at(line)}: {cause}") from error


def require_neuron(neuron: Any) -> None:
    name = type(neuron).__name__
    given = f"the class {neuron.__name__} itself" if isinstance(neuron, type) else f"a {name}"
    require(
        isinstance(neuron, Neuron), f"neuron must be an instance of a subclass of Neuron, such as LIF(), not {given}"
    )
    complete = hasattr(neuron, "step") and type(neuron).initial_state is not Neuron.initial_state
    require(complete, f"the neuron {name} needs the methods initial_state and step")


def require_drive(neuron: Neuron) -> None:
    names = input_names(neuron)
    require(
        DRIVE in names,
        f"a layer feeds only the input {DRIVE!r}, but the neuron {type(neuron).__name__} has inputs={names}. Add it",
    )


def initial_state(neuron: Neuron) -> Mapping[str, Any]:
    """Call the neuron's `initial_state`, and check what it returns."""
    state = neuron.initial_state()
    require(
        isinstance(state, Mapping) and all(isinstance(key, str) and is_value(each) for key, each in state.items()),
        'initial_state must return a number for each state variable, as in {"v": 0.0}',
    )
    taken = (*input_names(neuron), "dt", "self")
    require(not set(taken) & set(state), f"a state variable cannot be named {', '.join(taken[:-1])} or self")
    return state


def take_step(neuron: Neuron, inputs: Sequence[Tensor], dt: float, state: Mapping[str, Tensor]) -> list[Any]:
    """Call the neuron's `step`. Returns its output, and then the new state in the order of the old one."""
    result = neuron.step(*inputs, dt, **state)
    valid = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)
    require(
        valid and set(result[1]) == set(state) and all(map(is_value, (result[0], *result[1].values()))),
        f"step must return the spikes, and a dict with the new value of each of: {', '.join(state)}",
    )
    return [result[0], *(result[1][name] for name in state)]


def is_value(value: Any) -> bool:
    return isinstance(value, Tensor | int | float | np.number)


def for_each_neuron(value: Tensor | float, like: Tensor) -> Tensor:
    """Return an output or a state variable with the dtype, the device and the shape `[trials, neurons]` of `like`."""
    tensor = torch.as_tensor(value, dtype=like.dtype).to(like.device)
    if tensor.ndim > 2 or any(own not in (1, size) for own, size in zip(tensor.shape[::-1], like.shape[::-1])):  # noqa: B905
        raise InputError(
            f"an output or a state variable has the shape {list(tensor.shape)}, where the layer has "
            f"{list(like.shape)} trials and neurons. A neuron has one drive, one output and one number for each state "
            "variable. To model dendritic branches, give each branch a state variable"
        )
    return tensor.expand_as(like)


def tensors_in(value: Any) -> list[Tensor]:
    """Return the tensors within the arguments or the results of a call."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [tensor for each in value for tensor in tensors_in(each)]
    return [value] if isinstance(value, Tensor) else []
