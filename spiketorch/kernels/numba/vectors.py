"""Loops over rows of vectors, which the kernels share."""

from typing import Any

from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.simd import LANES, Pointer, fused, greater, load, nth, overlap, shift, splat, store, where

WORD = 32  # neurons whose spikes in one step share an integer


@helper
def fill(buffer: Pointer, size: int, value: float) -> None:
    for i in range(0, size, LANES):
        store(buffer, i, splat(buffer, value))


@helper
def add_row(target: Pointer, source: Pointer, factor: float, size: int) -> None:
    for i in range(0, size, LANES):
        store(target, i, fused(splat(target, factor), load(source, i), load(target, i)))


@helper
def clip(value: Any, limit: float) -> Any:
    """NaN becomes `limit`."""
    high, low = splat(value, limit), splat(value, -limit)
    value = where(greater(high, value), value, high)
    return where(greater(value, low), value, low)


@helper
def product(out: Pointer, left: Any, right: Any, rows: int, terms: int, length: int) -> None:
    """`out[r, :]` is the sum over m of `left[r, m] * right[m, :]`, where a row of `out` has `length` numbers.

    `left` is a pointer with the places of its r and its m, and `right` one with those of its m. Places are
    as `simd.nth` takes them. Four rows share each load; past the last row, that one is done again alike.
    """
    (factors, by_row, by_term), (vectors, places) = left, right
    for a in range(0, rows, 4):
        b, c, d = min(a + 1, rows - 1), min(a + 2, rows - 1), min(a + 3, rows - 1)
        of_a, of_b = shift(factors, nth(by_row, a)), shift(factors, nth(by_row, b))
        of_c, of_d = shift(factors, nth(by_row, c)), shift(factors, nth(by_row, d))
        for i in range(0, length, LANES):
            sum_a = sum_b = sum_c = sum_d = splat(out, 0)
            for m in range(terms):
                vector, term = load(vectors, nth(places, m) + i), nth(by_term, m)
                sum_a = fused(splat(out, of_a[term]), vector, sum_a)
                sum_b = fused(splat(out, of_b[term]), vector, sum_b)
                sum_c = fused(splat(out, of_c[term]), vector, sum_c)
                sum_d = fused(splat(out, of_d[term]), vector, sum_d)
            store(out, a * length + i, sum_a)
            store(out, b * length + i, sum_b)
            store(out, c * length + i, sum_c)
            store(out, d * length + i, sum_d)


@helper
def steps_with(words: Pointer, start: int, time: int, neurons: int) -> int:
    """A mask of the 64 steps from `start`, for those in which one of the mask `neurons` fires."""
    steps = 0
    for i in range(0, 64, LANES):
        if start + i < time:
            steps |= overlap(load(words, start + i), splat(words, neurons)) << i
    return steps
