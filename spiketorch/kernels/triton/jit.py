"""How the GPU kernels are compiled and launched."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

LANES = tl.constexpr(256)
TERMS = tl.constexpr(16)  # terms of a sum that are loaded at a time
# Without fused multiply-adds the membrane rounds as it does on the other backends.
# Without `maxnreg`, ptxas spills a few values to keep some kernels at 32 registers.
OPTIONS = {"num_warps": 8, "num_stages": 1, "enable_fp_fusion": False, "maxnreg": 168}

# Triton infers the types of arguments from their values, and takes only its own classes as annotations.
Pointer: TypeAlias = tl.tensor
Int: TypeAlias = tl.tensor


def program(function: Callable[..., None]) -> Any:
    """Declare a kernel. Sizes and alignments stay run-time values, so the binary of the self-test serves all shapes."""
    return triton.jit(function, do_not_specialize=list(inspect.signature(function).parameters))


@triton.jit
def tile(size: Int) -> Any:
    """Return this program's item and its lanes. The programs cover `size` lanes of each item in turn."""
    tiles = tl.cdiv(size, LANES)
    return (tl.program_id(0) // tiles).to(tl.int64), tl.program_id(0) % tiles * LANES + tl.arange(0, LANES)


@triton.jit
def has_changed(changed: Pointer, flags: Int, runs: Int, run: Int) -> Any:
    """Whether `run` exists and must be computed. If `changed` is None, all runs must be."""
    found = run < runs
    if changed is not None:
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
    """A `Kernel` that runs some launches in order."""

    device: torch.device
    launches: tuple[Launch, ...]

    def __call__(self) -> None:
        with torch.cuda.device(self.device.index if self.device.type == "cuda" else -1):
            for kernel, programs, arguments in self.launches:
                kernel[(programs,)](*arguments, **OPTIONS)


def launch(kernel: Any, sizes: dict[str, int], *, items: int, lanes: int, **given: Any) -> Launch:
    """Prepare enough programs to give `lanes` lanes to each of `items`.

    The kernel's arguments are found by name, among the keywords and `sizes`. An argument `x_stride` is the stride
    between the runs of the tensor `x`, and `flags` is the length of `changed`.
    """
    values = sizes | given | {"flags": 0 if given.get("changed") is None else len(given["changed"])}
    for name, value in given.items():
        if isinstance(value, Tensor):
            values[name] = value.view(torch.uint8) if value.dtype == torch.bool else value
            values[f"{name}_stride"] = value.stride(0) if len(value) > 1 else 0
    return Launch(kernel, items * -(-lanes // LANES.value), tuple(values[name] for name in kernel.arg_names))
