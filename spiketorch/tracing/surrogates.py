"""The functions that stand in for the derivative of a spike."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

ShapeName = Literal["fast_sigmoid", "atan", "exponential", "triangle", "boxcar", "logistic"]

SHAPES: dict[str, Callable[[Any, Any], Any]] = {
    "fast_sigmoid": lambda grad, s: grad / ((s + 1) * (s + 1)),
    "atan": lambda grad, s: grad / (s * s + 1),
    "exponential": lambda grad, s: grad * (-s).exp(),
    "triangle": lambda grad, s: (grad * (1 - s)).where(s < 1, 0.0),
    "boxcar": lambda grad, s: grad.where(s < 0.5, 0.0),
    "logistic": lambda grad, s: grad * 4 * (-s).exp() / (((-s).exp() + 1) * ((-s).exp() + 1)),
}
"""Each multiplies `grad` by its shape at s = slope * |x|, which is 1 at 0. They take tensors, and a graph's values."""


class SurrogateSettings(NamedTuple):
    """The fields of a `Surrogate`."""

    slope: float = 5.0
    shape: ShapeName = "fast_sigmoid"
    height: float = 1.0


DEFAULT_SURROGATE = SurrogateSettings()
_current: ContextVar[SurrogateSettings] = ContextVar("surrogate", default=DEFAULT_SURROGATE)


@contextlib.contextmanager
def using_surrogate(surrogate: SurrogateSettings) -> Iterator[None]:
    """Within the block, `spike` on real tensors has this surrogate."""
    token = _current.set(surrogate)
    try:
        yield
    finally:
        _current.reset(token)


class EagerSpike(torch.autograd.Function):
    """`spike` on a real tensor."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        ctx.surrogate = _current.get()
        return (x > 0).to(x.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        slope, shape, height = ctx.surrogate
        return SHAPES[shape](grad, x.abs() * slope) * height
