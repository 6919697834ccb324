"""How the GPU kernels are compiled and launched, and what they share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

from spiketorch.kernels.local.protocol import Layer

LANES = tl.constexpr(256)
TERMS = tl.constexpr(16)  # terms of a sum that are loaded at a time
# Without fused multiply-adds the membrane rounds as it does on the other backends.
# Without `maxnreg`, ptxas spills a few values to keep some kernels at 32 registers.
OPTIONS = {"num_warps": 8, "num_stages": 1, "enable_fp_fusion": False, "maxnreg": 168}

# Triton infers the types of arguments from their values, and takes only its own classes as annotations.
Pointer: TypeAlias = tl.tensor
Int: TypeAlias = tl.tensor


def program(function: Callable[..., None]) -> Any:
    """Sizes and alignments stay run-time values, so the binary that start-up checks serves every shape."""
    return triton.jit(function, do_not_specialize=list(inspect.signature(function).parameters))


@triton.jit
def tile(size: Int) -> Any:
    """Programs cover `size` lanes of each item in turn: this program's item, and its lanes."""
    tiles = tl.cdiv(size, LANES)
    return (tl.program_id(0) // tiles).to(tl.int64), tl.program_id(0) % tiles * LANES + tl.arange(0, LANES)


@triton.jit
def has_changed(changed: Pointer, flags: Int, runs: Int, run: Int) -> Any:
    found = run < 0
    for flag in range(flags):
        found |= tl.load(changed + flag * runs + run, run < runs, 0) != 0
    return found


class Launch(NamedTuple):
    kernel: Any
    programs: int
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class Launches:
    """A `Kernel` made of launches."""

    device: torch.device
    launches: tuple[Launch, ...]

    def __call__(self) -> None:
        with torch.cuda.device(self.device.index if self.device.type == "cuda" else -1):
            for kernel, programs, arguments in self.launches:
                kernel[(programs,)](*arguments, **OPTIONS)


def launch(kernel: Any, items: int, lanes: int, *arguments: Any) -> Launch:
    """Enough programs to give each of `items` so many lanes."""
    as_bytes = (a.view(torch.uint8) if getattr(a, "dtype", None) is torch.bool else a for a in arguments)
    return Launch(kernel, items * -(-lanes // LANES.value), tuple(as_bytes))


def with_stride(tensor: Tensor) -> tuple[Tensor, int]:
    return tensor, tensor.stride(0) if len(tensor) > 1 else 0


def flags_of(layer: Layer) -> tuple[Tensor, int, int]:
    return layer.changed, len(layer.changed), len(layer.weights)


def constant(value: float, layer: Layer, dtype: torch.dtype = torch.float64) -> Tensor:
    return layer.weights.new_full((1,), value, dtype=dtype)
