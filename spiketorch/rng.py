"""Random numbers that depend on (seed, run, purpose, position) and on nothing else.

Each number is the SplitMix64 hash of its address. So there is no generator state to save, and one
vectorised call serves all runs, where numpy's generators would need a Python call for each.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spiketorch.checks import Count, Index, checked, require

GOLDEN = 0x9E3779B97F4A7C15
MIX_STEPS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)  # the shifts and factors of the hash
FRACTION_BITS = 53  # of a uniform number
_CHUNK = 1 << 14  # numbers hashed at a time, so that the temporaries stay in cache

Runs = int | Sequence[int] | np.ndarray
"""How many runs, or which ones: `3` means `[0, 1, 2]`."""


def run_numbers(runs: Runs) -> np.ndarray:
    """Return the number of each run, from a count of runs or a list of their numbers."""
    numbers = np.asarray(runs) if np.ndim(runs) else np.arange(checked("runs", runs, Count))
    valid = numbers.ndim == 1 and numbers.size and numbers.dtype.kind in "iu" and numbers.min() >= 0
    require(valid, f"runs={runs} must be a count or a list of run numbers")
    return numbers.astype(np.int64)


def _mix(state: np.ndarray) -> np.ndarray:
    for shift, factor in MIX_STEPS:
        state ^= state >> np.uint64(shift)
        if factor != 1:
            state *= np.uint64(factor)
    return state


def _at(keys: np.ndarray, positions: np.ndarray | int) -> np.ndarray:
    return _mix(keys + (np.atleast_1d(positions).astype(np.uint64) + np.uint64(1)) * np.uint64(GOLDEN))


def _unit(bits: np.ndarray) -> np.ndarray:
    return (bits >> np.uint64(64 - FRACTION_BITS)).view(np.int64) * 2.0**-FRACTION_BITS


@dataclass(frozen=True)
class Rng:
    """A random number generator with one stream of uniform numbers in [0, 1) for each run."""

    keys: np.ndarray

    @classmethod
    def of(cls, seed: int, runs: Runs) -> "Rng":
        return cls(_at(_at(np.zeros(1, np.uint64), checked("seed", seed, Index)), run_numbers(runs)))

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, runs: slice) -> "Rng":
        return Rng(self.keys[runs])

    def fork(self, purpose: str, number: int = 0) -> "Rng":
        """Return an independent generator for one purpose, such as the weights of one layer."""
        return Rng(_at(_at(self.keys, zlib.crc32(purpose.encode())), number))

    def forks(self, purpose: str, numbers: np.ndarray) -> "Rng":
        """Return the `fork` of each number at once. Its keys are `[numbers, runs]`, so it only serves to fork again."""
        return Rng(_at(_at(self.keys, zlib.crc32(purpose.encode())), numbers[:, None]))

    def uniform(self, *shape: int, start: int = 0) -> np.ndarray:
        """Return `[runs, *shape]` consecutive numbers of each run's stream, from position `start` on."""
        positions = np.arange(start, start + int(np.prod(shape)))
        result = np.empty((len(self), len(positions)))
        rows = max(1, _CHUNK // max(1, len(positions)))
        for first in range(0, len(self), rows):
            result[first : first + rows] = _unit(_at(self.keys[first : first + rows, None], positions))
        return result.reshape(len(self), *shape)

    def normal(self, *shape: int, start: int = 0) -> np.ndarray:
        """Return `[runs, *shape]` standard normal numbers, by the method of Box and Muller."""
        values = np.sqrt(-2 * np.log1p(-self.fork("radius").uniform(*shape, start=start)))
        values *= np.cos(2 * np.pi * self.fork("angle").uniform(*shape, start=start))
        return values

    def orthogonal(self, count: int, size: int) -> np.ndarray:
        """Return `[runs, count, size, size]` orthogonal matrices, by Gram and Schmidt's method.

        LAPACK would be faster, but its last bits depend on the machine and on the number of threads.
        """
        matrices = self.normal(count, size, size)
        for matrix in matrices.reshape(-1, size, size):
            for index, row in enumerate(matrix):
                row -= np.einsum("i,ij->j", np.einsum("ij,j->i", matrix[:index], row), matrix[:index])
                row /= np.sqrt(np.square(row).sum())
        return matrices

    def uniform_at(self, run: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Return one uniform number for each pair of a run and a position in that run's stream."""
        return _unit(_at(self.keys[run], position))
