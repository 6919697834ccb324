"""How the layers' functions appear to `torch.compile`."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def as_operator(function: Callable[..., Any], shapes: Callable[..., Any]) -> Callable[..., Any]:
    """Register a function for `torch.compile`. `shapes` takes the same arguments, and returns empty results."""
    operator = torch.library.custom_op(f"spiketorch::{function.__name__.lstrip('_')}", function, mutates_args=())
    operator.register_fake(shapes)
    return lambda *arguments: (operator if torch.compiler.is_compiling() else function)(*arguments)


def as_list_operator(function: Callable[..., Any], shapes: Callable[..., Any]) -> Callable[..., Any]:
    """Do the same for a function whose result is a list of tensors, some of which may be None.

    An operator cannot return None, so within `torch.compile` an empty tensor stands for it.
    """

    def filled(inner: Callable[..., Any]) -> Callable[..., list[Tensor]]:
        @functools.wraps(inner)
        def call(*arguments: Any) -> list[Tensor]:
            results = inner(*arguments)
            like = next(each for each in results if each is not None)
            return [like.new_empty(0) if each is None else each for each in results]

        vars(call)["__signature__"] = inspect.signature(inner).replace(return_annotation=list[Tensor])
        return call

    operator = as_operator(filled(function), filled(shapes))
    return lambda *arguments: (operator if torch.compiler.is_compiling() else function)(*arguments)


def never_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do what `torch.compiler.disable` does, without loading torch's compiler, which takes as long as loading torch."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if "torch._dynamo" in sys.modules:
            return torch.compiler.disable(function)(*arguments, **keywords)
        return function(*arguments, **keywords)

    return call
