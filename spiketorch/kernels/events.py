"""Input spikes as a list, whose size grows with the spikes alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.memory import require_memory


def neuron_bits(neurons: int) -> int:
    """Return the number of bits that a neuron's index takes in a code."""
    return (neurons - 1).bit_length()


@dataclass(frozen=True, eq=False)
class Events:
    """The spikes of some sets of trials, as one list of codes. A code is `step << neuron_bits(neurons) | neuron`.

    The trial `set * patterns + pattern` has the codes `codes[starts[trial] : starts[trial + 1]]`, in ascending order.
    """

    shape: tuple[int, int, int, int]  # runs|1, patterns, time, neurons
    starts: np.ndarray  # int64
    codes: np.ndarray  # int32
    counted: bool = False  # whether a code may repeat, for several spikes of a neuron in one step

    @classmethod
    def of(
        cls, shape: Sequence[int], trial: np.ndarray, step: np.ndarray, neuron: np.ndarray, *, counted: bool = False
    ) -> "Events":
        """Make events from spikes in any order. Spikes that coincide merge, unless they are `counted`."""
        sets, patterns, steps, neurons = shape
        require(
            steps << neuron_bits(neurons) < 2**31, f"trials of {steps:,} steps and {neurons:,} neurons are too large"
        )
        keys = trial.astype(np.int64)
        keys <<= 32
        keys |= step.astype(np.int32, copy=False) << neuron_bits(neurons) | neuron.astype(np.int32, copy=False)
        keys.sort()
        if not counted and len(keys):
            keys = keys[np.concatenate([[True], keys[1:] != keys[:-1]])]
        starts = np.searchsorted(keys, np.arange(sets * patterns + 1) << 32)
        return cls((sets, patterns, steps, neurons), starts, keys.astype(np.int32), counted)

    @classmethod
    def from_grid(cls, spikes: Tensor) -> "Events":
        """Make events from boolean spikes `[runs|1, patterns, time, neurons]`."""
        trial, place = np.divmod(np.flatnonzero(spikes.numpy()), math.prod(spikes.shape[2:]))
        return cls.of(spikes.shape, trial, *np.divmod(place, spikes.shape[3]))

    @classmethod
    def joined(cls, parts: Sequence["Events"], sets: int = 1) -> "Events":
        """Put the trials of the parts one after another, and divide them into `sets` sets."""
        sizes = np.concatenate([[0], *(np.diff(part.starts) for part in parts)])
        shape = (sets, (len(sizes) - 1) // sets, *parts[0].shape[2:])
        return cls(shape, sizes.cumsum(), np.concatenate([part.codes for part in parts]), parts[0].counted)

    def select(self, patterns: np.ndarray, runs: np.ndarray | None = None) -> "Events":
        """Return a set for each row of `patterns`. Row i takes its trials from run i, or from run `runs[i]`.

        The pattern -1 gives a trial without spikes.
        """
        sets = (np.arange(len(patterns)) if runs is None else runs) % self.shape[0]
        trials = (sets[:, None] * self.shape[1] + patterns.clip(0)).ravel()
        sizes = np.where(patterns.ravel() < 0, 0, self.starts[trials + 1] - self.starts[trials])
        starts = np.concatenate([[0], sizes.cumsum()])
        codes = self.codes[np.arange(starts[-1]) + (self.starts[trials] - starts[:-1]).repeat(sizes)]
        return Events((len(patterns), patterns.shape[1], *self.shape[2:]), starts, codes, self.counted)

    def spikes(self, first: int = 0, end: int | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the trial, step and neuron of each spike in a range of trials. Trials are counted from `first`."""
        starts, bits = self.starts[first : None if end is None else end + 1], neuron_bits(self.shape[3])
        codes = self.codes[starts[0] : starts[-1]]
        return np.arange(len(starts) - 1).repeat(np.diff(starts)), codes >> bits, codes & (1 << bits) - 1

    def binned(self, bins: np.ndarray, index: int = 0, dtype: type = np.float32) -> np.ndarray:
        """Count the spikes of one set as `[patterns, bins, neurons]`, where step t falls into the bin `bins[t]`."""
        _, patterns, _, neurons = self.shape
        counts: np.ndarray = np.empty((patterns, int(bins.max()) + 1, neurons), dtype)
        base, size = index % self.shape[0] * patterns, max(1, 2**21 * (len(self.starts) - 1) // (len(self.codes) + 1))
        for first in range(0, patterns, size):
            part = counts[first : first + size]
            trial, step, neuron = self.spikes(base + first, base + first + len(part))
            part[:] = np.bincount((trial * part.shape[1] + bins[step]) * neurons + neuron, minlength=part.size).reshape(
                part.shape
            )
        return counts

    def counts(self) -> Tensor:
        """Return dense spike counts `[runs|1, patterns, time, neurons]`. This is meant for a few trials only."""
        each = [self.binned(np.arange(self.shape[2]), index) for index in range(self.shape[0])]
        return torch.from_numpy(np.stack(each))

    @cached_property
    def grid(self) -> Tensor:
        """The spikes as a boolean tensor `[runs|1, patterns, time, neurons]`."""
        require_memory("these trials as a dense tensor", {"the number of trials or their steps": math.prod(self.shape)})
        spikes = np.zeros((len(self.starts) - 1, *self.shape[2:]), bool)
        for first in range(0, len(spikes), 256):
            spikes[first:][self.spikes(first, first + 256)] = True
        return torch.from_numpy(spikes.reshape(self.shape))
