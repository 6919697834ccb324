"""How the GPU kernels are compiled and launched."""

import inspect
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

from spiketorch.checks import require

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


def require_small(*sizes: int) -> None:
    """Refuse sizes of one run's weights, or of one trial's values, that are too large for 32-bit offsets."""
    require(
        max(sizes) < 2**30,
        "backend=triton takes under 2**30 weights a layer, and steps x delays x neurons a trial. Use backend=torch",
    )


def as_bits(number: float) -> int:
    """Return a float64 as an argument of the type `tl.int64`. Triton would pass the number in single precision."""
    return int(struct.unpack("q", struct.pack("d", number))[0])


@triton.jit
def as_real(bits: Int) -> Any:
    """Return the number that `as_bits` was given."""
    return tl.cast(bits, tl.int64).to(tl.float64, bitcast=True)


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


def launch(kernel: Any, sizes: dict[str, int], /, *, items: int, lanes: int, **given: Any) -> Launch:
    """Prepare enough programs to give `lanes` lanes to each of `items`.

    The kernel's arguments are found by name, among the keywords and `sizes`. An argument `x_stride` is the stride
    between the runs of the tensor `x`, and `flags` is the length of `changed`.
    """
    values = sizes | given | {"flags": 0 if given.get("changed") is None else len(given["changed"])}
    for name, value in given.items():
        if value is None:
            values[f"{name}_stride"] = 0
        elif isinstance(value, Tensor):
            values[name] = value.view(torch.uint8) if value.dtype == torch.bool else value
            values[f"{name}_stride"] = value.stride(0) if len(value) > 1 else 0
    return Launch(kernel, items * -(-lanes // LANES.value), tuple(values[name] for name in kernel.arg_names))


def launch_now(kernel: Any, sizes: dict[str, int], /, **arguments: Any) -> None:
    """Launch a kernel at once, on the device of its tensors. The arguments are those of `launch`."""
    prepared = launch(kernel, sizes, **arguments)
    if prepared.programs:
        Launches(next(each.device for each in prepared.arguments if isinstance(each, Tensor)), (prepared,))()
