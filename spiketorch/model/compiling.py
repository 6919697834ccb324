"""How the layers' functions appear to `torch.compile`."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import torch


def as_operator(function: Callable[..., Any], shapes: Callable[..., Any]) -> Callable[..., Any]:
    """Register a function for `torch.compile`. `shapes` takes the same arguments, and returns empty results."""
    operator = torch.library.custom_op(f"spiketorch::{function.__name__.lstrip('_')}", function, mutates_args=())
    operator.register_fake(shapes)
    return lambda *arguments: (operator if torch.compiler.is_compiling() else function)(*arguments)


def never_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do what `torch.compiler.disable` does, without loading torch's compiler, which takes as long as loading torch."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if "torch._dynamo" in sys.modules:
            return torch.compiler.disable(function)(*arguments, **keywords)
        return function(*arguments, **keywords)

    return call
