"""What torch does otherwise within a step, for the tracer and for plain torch alike. Above all, it draws the noise."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_Uniform = Callable[[], Tensor]


def _uniform(x: Tensor, uniform: _Uniform) -> Tensor:
    return uniform()


def _normal(x: Tensor, uniform: _Uniform) -> Tensor:
    """This is the method of Box and Muller."""
    return torch.sqrt(-2 * torch.log(1 - uniform())) * torch.cos(2 * math.pi * uniform())


def _bernoulli(x: Tensor, uniform: _Uniform) -> Tensor:
    return (uniform() < x).type_as(x)


_DISTRIBUTIONS: dict[Any, Callable[[Tensor, _Uniform], Tensor]] = {
    torch.rand_like: _uniform,
    torch.randn_like: _normal,
    torch.bernoulli: _bernoulli,
    Tensor.bernoulli: _bernoulli,
}
_FLOOR_DIVISIONS: dict[str, Callable[[Any, Any], Tensor]] = {
    **dict.fromkeys(("floor_divide", "__floordiv__"), lambda a, b: torch.div(a, b, rounding_mode="floor")),
    **dict.fromkeys(("floor_divide_", "__ifloordiv__"), lambda a, b: a.div_(b, rounding_mode="floor")),
    "__rfloordiv__": lambda a, b: torch.div(b, a, rounding_mode="floor"),
}


class StepMode(TorchFunctionMode):
    """Within the block, one step runs on tensors like this one, `[trials, neurons]`.

    Random numbers of that shape are made from `draw(place)`, where the place counts the uniform numbers of the step.
    Without `draw`, they come from torch. A constant that lies on another device is moved to the step's. `//`, for
    which torch has no backward pass, gets the gradient of `floor`.
    """

    def __init__(self, like: Tensor, draw: Callable[[int], Tensor] | None) -> None:
        super().__init__()
        self._like = like
        self._draw = draw
        self._places = itertools.count()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_plain_draw = function in _DISTRIBUTIONS and len(args) == 1 and set(kwargs) <= {"dtype", "device"}
        if (draw := self._draw) and is_plain_draw and torch.is_same_size(args[0], self._like):
            numbers = _DISTRIBUTIONS[function](args[0], lambda: draw(next(self._places)))
            return numbers.to(kwargs["dtype"]) if kwargs.get("dtype") else numbers
        if len(args) == 2 and not kwargs:
            function = _FLOOR_DIVISIONS.get(function.__name__, function)
        try:
            return function(*args, **kwargs)
        except RuntimeError as error:
            if "device" not in str(error):
                raise
        return function(*map(self._moved, args), **{name: self._moved(each) for name, each in kwargs.items()})

    def _moved(self, value: Any) -> Any:
        return value.to(self._like.device) if isinstance(value, Tensor) else value
