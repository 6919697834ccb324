"""Checks of each tensor's shape, type and layout, made once when it is bound to a kernel.

The numba and Triton kernels work on raw pointers, so a tensor that is too small would be read or written beyond its
end. The protocols state what they expect in annotations such as `Annotated[Tensor, "runs|1, time", torch.bool]`:

- All dimensions of one name have the same size within a call. `runs|1` may also be 1, if the runs share the tensor.
- Without a dtype, the tensor is float32 or float64, like the other such tensors of the call.
- The tensor is contiguous, unless the annotation has `STRIDED`.

A dataclass of arguments may add checks that an annotation cannot state, in a method `check(self, checker)`. If it is
passed in each training step, it has a method `signature`, and is checked only once for each value of that.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from types import SimpleNamespace
from typing import Any, get_args

import torch
from torch import Tensor

from spiketorch.checks import InputError, annotations

STRIDED = "strided"
_REMEMBERED = 1000  # signatures that have passed, at most


class Checker:
    """Holds the sizes, the device and the floating-point type that the tensors of one call have shown so far."""

    def __init__(self, backend: Any) -> None:
        self.backend = backend
        self.known: dict[str, Any] = {}

    def equal(self, what: str, value: object, expected: object) -> None:
        if value != expected:
            raise InputError(f"the {what} must be {expected}, not {value}")

    def sizes(self, **sizes: int) -> None:
        for name, size in sizes.items():
            self.equal(f"dimension {name!r}", self.known.setdefault(name, size), size)

    def tensor(self, name: str, tensor: Tensor, dimensions: str, *options: Any) -> None:
        names = dimensions.split(", ")
        fits = tensor.ndim == len(names)
        for dimension, size in zip(names, tensor.shape, strict=False):
            if size != 1 or not dimension.endswith("|1"):
                key = dimension.removesuffix("|1")
                fits &= size == (int(key) if key.isdecimal() else self.known.setdefault(key, size))
        if not fits:
            sizes = ", ".join(f"{each}={self.known.get(each.removesuffix('|1'), each)}" for each in names)
            raise InputError(f"the shape of {name} must be [{sizes}], not {list(tensor.shape)}")
        real = self.known.get("real", torch.float64 if tensor.dtype == torch.float64 else torch.float32)
        dtype = next((each for each in options if each != STRIDED), None) or self.known.setdefault("real", real)
        self.equal(f"dtype of {name}", tensor.dtype, dtype)
        self.equal(f"device of {name}", tensor.device, self.known.setdefault("device", tensor.device))
        if STRIDED not in options and not tensor.is_contiguous():
            raise InputError(f"{name} must be contiguous, but has the strides {tensor.stride()}")

    def arguments(self, values: dict[str, Any], hints: dict[str, Any]) -> None:
        for name, hint in hints.items():
            if isinstance(value := values.get(name), Tensor) and hasattr(hint, "__metadata__"):
                self.tensor(name, value, *get_args(hint)[1:])
            elif dataclasses.is_dataclass(value):
                self.arguments(vars(value), annotations(type(value)))
                getattr(value, "check", lambda _: None)(self)


def signature_of(*tensors: Tensor | None) -> Hashable:
    """Return all that a check can find out about some tensors."""
    return tuple([None if each is None else (each.shape, each.stride(), each.dtype, each.device) for each in tensors])


def with_checks(backend: Any, protocol: type) -> Any:
    """Wrap a backend, so that each function of `protocol` checks its tensors before the backend gets them."""
    passed: set[Hashable] = set()

    def call(name: str, hints: dict[str, Any], /, *arguments: Any) -> Callable[..., Any]:
        has_signature = all(hasattr(each, "signature") for each in arguments)
        key = (name, *[each.signature() for each in arguments]) if has_signature else None
        if key not in passed:
            Checker(backend).arguments(dict(zip(hints, arguments, strict=False)), hints)
            if len(passed) >= _REMEMBERED:
                passed.clear()
            if has_signature:
                passed.add(key)
        return getattr(backend, name)(*arguments)

    functions = {name: each for name, each in vars(protocol).items() if not name.startswith("_")}
    wrapped = {name: functools.partial(call, name, annotations(each)) for name, each in functions.items()}
    return SimpleNamespace(**wrapped)
