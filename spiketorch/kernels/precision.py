"""Keeps torch's settings for low precision away from the kernels. A rounded drive would move spikes."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch

_LIBRARIES = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[None]:
    """Within the block, autocast is off, and matrix products in float32 use neither TF32 nor bfloat16."""
    if torch.compiler.is_compiling():  # it can follow only this part
        return torch.autocast(device.type, enabled=False)
    is_cast = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    is_rounded = any(each.fp32_precision not in ("ieee", "none") for each in _LIBRARIES)
    return _restored_precision(device, is_cast, is_rounded) if is_cast or is_rounded else contextlib.nullcontext()


@contextlib.contextmanager
def _restored_precision(device: torch.device, is_cast: bool, is_rounded: bool) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if is_cast:
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if is_rounded:
            for each in _LIBRARIES:
                stack.callback(setattr, each, "fp32_precision", each.fp32_precision)
            # torch has two interfaces for this setting, and cannot report the older one if the newer one was used.
            with contextlib.suppress(RuntimeError):
                stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        yield


def in_full_precision(function: Callable[..., Any], device: torch.device) -> Callable[..., Any]:
    """Wrap a function of a backend in `full_precision`, and also the kernel that it returns, if it binds one."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        with full_precision(device):
            result = function(*arguments, **keywords)
        return in_full_precision(result, device) if callable(result) else result

    return wrapped
