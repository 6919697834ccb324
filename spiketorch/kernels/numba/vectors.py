"""Loops over rows of vectors, which the kernels share."""

from typing import Any

from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.simd import LANES, Pointer, fma, greater, load, splat, store, where


@helper
def fill(buffer: Pointer, size: int, value: float) -> None:
    for i in range(0, size, LANES):
        store(buffer, i, splat(buffer, value))


@helper
def add_row(target: Pointer, source: Pointer, factor: float, size: int) -> None:
    """Add `factor` times `source` to `target`."""
    for i in range(0, size, LANES):
        store(target, i, fma(splat(target, factor), load(source, i), load(target, i)))


@helper
def clamp(value: Any, low: Any, high: Any) -> Any:
    """Clip a vector to lie between two others. NaN becomes `high`."""
    value = where(greater(high, value), value, high)
    return where(greater(value, low), value, low)


@helper
def clip(value: Any, limit: float) -> Any:
    """Clip a vector to [-limit, limit]."""
    return clamp(value, splat(value, -limit), splat(value, limit))
