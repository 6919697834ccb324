"""Loops over rows of vectors, which the kernels share."""

from typing import Any

from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.simd import LANES, Pointer, any_bits, fma, greater, load, splat, store, where

WORD = 32  # neurons whose spikes in one step share an integer


@helper
def fill(buffer: Pointer, size: int, value: float) -> None:
    for i in range(0, size, LANES):
        store(buffer, i, splat(buffer, value))


@helper
def add_row(target: Pointer, source: Pointer, factor: float, size: int) -> None:
    for i in range(0, size, LANES):
        store(target, i, fma(splat(target, factor), load(source, i), load(target, i)))


@helper
def clip(value: Any, limit: float) -> Any:
    """NaN becomes `limit`."""
    high, low = splat(value, limit), splat(value, -limit)
    value = where(greater(high, value), value, high)
    return where(greater(value, low), value, low)


@helper
def steps_with(words: Pointer, start: int, time: int, neurons: int) -> int:
    """A mask of the 64 steps from `start`, for those in which one of the mask `neurons` fires."""
    steps = 0
    for i in range(0, 64, LANES):
        if start + i < time:
            steps |= any_bits(load(words, start + i), splat(words, neurons)) << i
    return steps
