"""The numbers that a user gives to a circuit: distributions, and arrays that may differ by run and by neuron."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from spiketorch.checks import InputError, NonNegative, require, validate
from spiketorch.rng import Rng

_AT_A_TIME = 2**20  # random numbers


@dataclass(frozen=True)
class Uniform:
    """Stands for numbers that are drawn evenly from `low` to `high`, anew for each run."""

    low: float
    high: float

    def __post_init__(self) -> None:
        validate(self, "Uniform")
        require(self.low <= self.high, f"Uniform({self.low:g}, {self.high:g}) must have its low end first")

    def _draw(self, rng: Rng, count: int, start: int) -> np.ndarray:
        return self.low + (self.high - self.low) * rng.uniform(count, start=start)


@dataclass(frozen=True)
class Normal:
    """Stands for normal numbers, which are drawn anew for each run. As weights, they are clipped to the bounds."""

    mean: float
    sd: NonNegative

    def __post_init__(self) -> None:
        validate(self, "Normal")

    def _draw(self, rng: Rng, count: int, start: int) -> np.ndarray:
        return self.mean + self.sd * rng.normal(count, start=start)


def draw_into(out: np.ndarray, distribution: Uniform | Normal, rng: Rng) -> None:
    """Fill an array `[runs, count]`, in pieces that take little memory."""
    runs, count = out.shape
    rows = max(1, _AT_A_TIME // count)
    for first in range(0, runs, rows):
        for start in range(0, count, _AT_A_TIME):
            piece = out[first : first + rows, start : start + _AT_A_TIME]
            piece[:] = distribution._draw(rng[first : first + rows], piece.shape[1], start)


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Within the block, an error begins with the population or the connection that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error.__cause__


def as_array(name: str, values: Any, *, may_be_infinite: bool = False) -> np.ndarray:
    """Return numbers or booleans as an array, without a copy if they are one."""
    try:
        array = np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} must be a number or an array of numbers: {error}") from error
    require(
        array.dtype.kind in "biuf", f"{name} must be a number or an array of numbers, not a {type(values).__name__}"
    )
    if array.dtype.kind == "f" and array.size:
        ends = np.array([array.min(), array.max()])
        require(not np.isnan(ends).any(), f"{name} holds NaN")
        require(may_be_infinite or np.abs(ends).max() < 1e30, f"{name} must be finite, and below 1e30")
    return array


def by_neuron(name: str, values: Any, runs: int, size: int, *, may_be_infinite: bool = False) -> np.ndarray:
    """Return a number, an array `[neurons]`, or an array `[runs|1, neurons|1]` in the last of these forms."""
    array = as_array(name, values, may_be_infinite=may_be_infinite)
    table = np.atleast_2d(array)
    require(
        table.ndim == 2 and len(table) in (1, runs) and table.shape[1] in (1, size),
        f"{name} has the shape {list(array.shape)}. Give one number, one for each neuron as [{size}], one for each run "
        f"as [{runs}, 1], or both as [{runs}, {size}]",
    )
    return table


def on_the_grid(name: str, times: np.ndarray, dt: float) -> np.ndarray:
    """Convert times in ms to steps. Each must be a multiple of `dt`, to the precision of its type."""
    tolerance = 2e-7 if times.dtype == np.float32 else 1e-9
    exact = times.astype(float) / dt
    steps = np.rint(exact)
    is_off = (np.abs(exact - steps) > tolerance * np.abs(exact)) | (steps < 0)
    if is_off.any():
        first = float(times[is_off].flat[0])
        nearest = max(0, round(first / dt)) * dt
        raise InputError(
            f"{name}={first:.10g} must be a multiple of dt={dt:g} that is 0 or more, such as {nearest:.10g}"
        )
    return steps.astype(np.int64)
