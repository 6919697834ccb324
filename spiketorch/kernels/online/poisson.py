"""Draws the spikes of Poisson populations, on the host and for all backends.

A neuron that fires with the chance p has the *hazard* -log(1 - p). The walk over steps and neurons uses up their
hazards. Where it has used up an exponential random number, a neuron fires. So each spike takes one random number.

A run's `pending` array holds the count of its numbers so far, and what is left of the last one. Hazards are whole
multiples of 2**-36. So their sums are exact, and it does not matter how a duration is split or how a rate is given.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import types
from numba.extending import intrinsic

from spiketorch.kernels.numba.jit import Launch, helper, worker_buffers, worker_range
from spiketorch.kernels.numba.noise import INT32, counting, emit_hash, repeated
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, Vector, row, shift, store
from spiketorch.kernels.numba.vector_code import INT, VectorCode
from spiketorch.kernels.online.protocol import END, SpikeLists

_UNIT = 2.0**36
_CERTAIN = 64.0  # a hazard that is above any of the random numbers
_BLOCK = 4 * LANES  # numbers that are drawn at a time


class _Arguments(NamedTuple):
    hazards: Rows = None  # these two come first, so that each call can replace them
    codes: Rows = None
    steps: int = 0  # and these four next
    capacity: int = 0  # of a run's codes
    is_by_time: int = 0
    is_by_neuron: int = 0  # if so, the hazards of a step are `size + 1` sums, from 0 on
    size: int = 0
    runs: int = 0
    keys: Rows = None
    stopped: Rows = None
    pending: Rows = None
    new_pending: Rows = None
    lengths: Rows = None  # the spikes of each run, even if they did not fit
    numbers: Rows = None  # scratch


class Rates(NamedTuple):
    """The chances of a population's neurons, in the form that the walk takes."""

    hazards: np.ndarray  # int64 [runs|1, steps|1, 1|size + 1]
    spikes_a_step: float  # in the run that has the most, on average

    @classmethod
    def of(cls, chances: np.ndarray, size: int) -> "Rates":
        """`chances` is `[runs|1, steps|1, size|1]`."""
        with np.errstate(divide="ignore"):
            hazards = np.rint(np.minimum(-np.log1p(-chances), _CERTAIN) * _UNIT).astype(np.int64)
        if chances.shape[2] > 1:
            hazards = np.concatenate([np.zeros_like(hazards[..., :1]), hazards.cumsum(2)], 2)
        return cls(np.ascontiguousarray(hazards), float(chances.mean((1, 2)).max()) * size)


class PoissonSpikes:
    """Draws the spikes of one population. `keys`, `pending` and `stopped` are arrays of a `Layout`."""

    def __init__(self, size: int, keys: np.ndarray, pending: np.ndarray, stopped: np.ndarray) -> None:
        runs = len(pending)
        self._pending = pending
        self._new_pending = np.zeros((runs, 2), np.int64)
        self._lengths = np.zeros((runs, 1), np.int64)
        self._reserve(64)
        arguments = _Arguments(
            hazards=np.zeros((1, 1), np.int64),
            codes=self._codes,
            size=size,
            runs=runs,
            keys=keys,
            stopped=stopped,
            pending=pending,
            new_pending=self._new_pending,
            lengths=self._lengths,
            numbers=worker_buffers(torch.float64, _BLOCK, 1 if runs == 1 else None),
        )
        self._launch = Launch(_draw, arguments, torch.float64, most_workers=runs)

    def _reserve(self, capacity: int) -> None:
        self._codes = np.empty((len(self._pending), capacity), np.int32)
        self._address = self._codes.ctypes.data
        self._lists = SpikeLists(self._codes.reshape(-1), np.arange(len(self._codes)) * capacity)

    def draw(self, rates: Rates, steps: int) -> SpikeLists:
        """Return the spikes of the next steps. The result holds until the next call."""
        hazards = rates.hazards
        runs, times, entries = hazards.shape
        expected = rates.spikes_a_step * steps
        needed = int(expected + 6 * math.sqrt(expected)) + 16
        while True:
            if needed > self._codes.shape[1]:
                self._reserve(needed)
            capacity = self._codes.shape[1]
            own_hazards = hazards.__array_interface__["data"][0], times * entries * (runs > 1)
            self._launch(*own_hazards, self._address, capacity, steps, capacity, times > 1, entries > 1)
            needed = int(self._lengths.max()) + 1
            if needed <= capacity:
                self._pending[:] = self._new_pending
                return self._lists

    def spikes_of(self, run: int) -> np.ndarray:
        """Return the codes of one run in the last call."""
        return self._codes[run, : self._lengths[run, 0]]


@intrinsic
def _exponentials(_: Any, first_word: Any, second_word: Any, index: Any) -> Any:
    """Return a key's random numbers from this index on, which must be a multiple of `LANES`."""

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        first_key, second_key, first = arguments
        real = VectorCode(builder, 64, LANES)
        low = emit_hash(builder, counting(builder, builder.add(first_key, first), LANES))
        high = emit_hash(builder, builder.trunc(builder.add(second_key, builder.lshr(first, INT(32))), INT32))
        bits = emit_hash(builder, builder.add(low, repeated(builder, builder.zext(high, INT), LANES)))
        # The bits count as a signed number, so adding a half gives a uniform number above 0 and below 1.
        scaled = real.apply("mul", builder.sitofp(bits, real.type), real.apply("constant", 2.0**-32))
        uniform = real.apply("add", scaled, real.apply("constant", 0.5 + 2.0**-33))
        return real.apply("floor", real.apply("mul", real.apply("log", uniform), real.apply("constant", -_UNIT)))

    return Vector(types.float64, LANES)(types.int64, types.int64, types.int64), code


class _Walk(NamedTuple):
    drawn: int  # the random numbers so far
    left: float  # of the last one
    length: int  # of the run's list


@helper
def _fill(numbers: Pointer, key: Pointer, count: int) -> None:
    """Draw the block of numbers that has the one with the index `count`."""
    for index in range(0, _BLOCK, LANES):
        store(numbers, index, _exponentials(key[0], key[1], count // _BLOCK * _BLOCK + index))


@helper
def _fire(a: _Arguments, run: int, numbers: Pointer, walk: _Walk, code: int) -> _Walk:
    """List a spike, and take the next random number."""
    row(a.codes, run)[min(walk.length, a.capacity - 1)] = code
    place = walk.drawn & _BLOCK - 1
    if place == 0:
        _fill(numbers, row(a.keys, run), walk.drawn)
    return _Walk(drawn=walk.drawn + 1, left=numbers[place], length=walk.length + 1)


@helper
def _at_one_rate(a: _Arguments, run: int, numbers: Pointer, walk: _Walk, hazard: float, code: int, end: int) -> _Walk:
    """Walk over the codes up to `end`, which all have the same hazard."""
    while hazard > 0:
        spike = code + int(walk.left / hazard)
        if spike >= end:
            break
        walk = _fire(a, run, numbers, walk, spike)
        code = spike + 1
    return _Walk(drawn=walk.drawn, left=walk.left - (end - code) * hazard, length=walk.length)


@helper
def _by_neuron(a: _Arguments, run: int, numbers: Pointer, walk: _Walk, sums: Pointer, step: int) -> _Walk:
    """Walk over one step. A binary search finds each neuron that fires."""
    neuron = 0
    while sums[neuron] + int(walk.left) < sums[a.size]:
        reached = sums[neuron] + int(walk.left)
        span = a.size - neuron
        while span > 1:
            half = span >> 1
            neuron += half if sums[neuron + half] <= reached else 0
            span -= half
        walk = _fire(a, run, numbers, walk, step * a.size + neuron)
        neuron += 1
    return _Walk(drawn=walk.drawn, left=walk.left - (sums[a.size] - sums[neuron]), length=walk.length)


def _draw(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    numbers = row(a.numbers, worker)
    first_run, end_run = worker_range(a.runs, worker, workers)
    for run in range(first_run, end_run):
        hazards = row(a.hazards, run)
        walk = _Walk(drawn=row(a.pending, run)[0], left=float(row(a.pending, run)[1]), length=0)
        _fill(numbers, row(a.keys, run), walk.drawn)
        if walk.drawn == 0:
            walk = _Walk(drawn=1, left=numbers[0], length=0)
        step = a.steps if row(a.stopped, run)[0] else 0
        while step < a.steps:
            end = step + 1
            if a.is_by_neuron:
                walk = _by_neuron(a, run, numbers, walk, shift(hazards, a.is_by_time * step * (a.size + 1)), step)
            else:
                hazard = hazards[a.is_by_time * step]
                while a.is_by_time and end < a.steps and hazards[end] == hazard:
                    end += 1
                end = end if a.is_by_time else a.steps
                walk = _at_one_rate(a, run, numbers, walk, float(hazard), step * a.size, end * a.size)
            step = end
        row(a.codes, run)[min(walk.length, a.capacity - 1)] = END
        row(a.lengths, run)[0] = walk.length
        row(a.new_pending, run)[0] = walk.drawn
        row(a.new_pending, run)[1] = int(walk.left)
