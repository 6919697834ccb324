"""Conventions of torch that a module must follow wherever it does not go through `Module.__call__`."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch.nn.modules import module as torch_module
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm
from torch.overrides import handle_torch_function, has_torch_function_unary

Method = TypeVar("Method", bound=Callable[..., Any])
_WEIGHT_HOOKS = BasePruningMethod, SpectralNorm, WeightNorm


def as_one_operation(method: Method) -> Method:
    """Let a `TorchFunctionMode` see each call of a module's method as a whole, as `cost` and `to_nir` need it."""

    @functools.wraps(method)
    def call(self: Any, inputs: Any, *arguments: Any, **keywords: Any) -> Any:
        if not torch.compiler.is_compiling() and has_torch_function_unary(inputs):
            return handle_torch_function(call, (inputs,), self, inputs, *arguments, **keywords)
        return method(self, inputs, *arguments, **keywords)

    return cast(Method, call)


def refresh_weights(module: torch.nn.Module) -> None:
    """Compute any pruned or normalised weight anew, as a call of the module does."""
    for hook in module._forward_pre_hooks.values():
        if isinstance(hook, _WEIGHT_HOOKS):
            hook(module, ())


def is_intercepted(module: torch.nn.Module) -> bool:
    """Whether a call may do more than the `forward` of the module's class, apart from what `refresh_weights` does."""
    before = any(not isinstance(each, _WEIGHT_HOOKS) for each in module._forward_pre_hooks.values())
    return bool(before or module._forward_hooks or "forward" in vars(module))


def has_hooks(module: torch.nn.Module) -> bool:
    """Whether anything at all waits for a call of this module, or for the backward pass through it."""
    return bool(
        is_intercepted(module)
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or torch_module._has_any_global_hook()
    )


@contextlib.contextmanager
def evaluating(model: torch.nn.Module) -> Iterator[None]:
    """Within the block, the model is in evaluation mode, keeps no gradient, and is not compiled."""
    with contextlib.ExitStack() as stack, torch.no_grad():
        for each in model.modules():
            stack.callback(setattr, each, "training", each.training)
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        model.eval()
        yield
