"""Loops over rows of vectors, which the kernels share."""

from typing import Any

from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.simd import (
    LANES,
    WIDE,
    Pointer,
    fma,
    greater,
    lane,
    load,
    load_like,
    shift,
    splat,
    splat_wide,
    store,
    sum_of_lanes,
    where,
)


@helper
def fill(buffer: Pointer, size: int, value: float) -> None:
    for i in range(0, size, LANES):
        store(buffer, i, splat(buffer, value))


@helper
def add_row(target: Pointer, source: Pointer, factor: float, size: int) -> None:
    """Add `factor` times `source` to `target`."""
    wide = splat_wide(target, factor)
    for i in range(0, size // WIDE * WIDE, WIDE):
        store(target, i, fma(wide, load_like(wide, source, i), load_like(wide, target, i)))
    for i in range(size // WIDE * WIDE, size, LANES):
        store(target, i, fma(splat(target, factor), load(source, i), load(target, i)))


@helper
def nan_unless_finite(values: Pointer, size: int) -> float:
    """Return 0 if all of so many `values` are finite."""
    zero = total = splat(values, 0)
    for i in range(0, size, LANES):
        total = total + zero * load(values, i)
    return lane(sum_of_lanes(total), 0)


@helper
def copy_rows(source: Pointer, source_width: int, target: Pointer, target_width: int, rows: int) -> None:
    """Copy rows to rows of another width, where the wider is the narrower with padding.

    Whole vectors are copied, so a narrow row spills into the next ones. Only near the end are single numbers copied.
    """
    size = min(source_width, target_width)
    for index in range(rows):
        old = shift(source, index * source_width)
        new = shift(target, index * target_width)
        if (rows - index) * size >= size + LANES:
            for i in range(0, size, LANES):
                store(new, i, load(old, i))
        else:
            for i in range(size):
                new[i] = old[i]


@helper
def clamp(value: Any, low: Any, high: Any) -> Any:
    """Clip a vector to lie between two others. NaN becomes `high`."""
    value = where(greater(high, value), value, high)
    return where(greater(value, low), value, low)


@helper
def clip(value: Any, limit: float) -> Any:
    """Clip a vector to [-limit, limit]."""
    return clamp(value, splat(value, -limit), splat(value, limit))
