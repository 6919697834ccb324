"""Input spikes as a list, whose size grows with the spikes alone."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.memory import require_memory


def neuron_bits(neurons: int) -> int:
    """Return the number of bits that a neuron's index takes in a code."""
    return (neurons - 1).bit_length()


def require_codes(steps: int, neurons: int) -> None:
    require(steps << neuron_bits(neurons) < 2**31, f"trials of {steps:,} steps and {neurons:,} neurons are too large")


class DeviceEvents(NamedTuple):
    """The fields of some `Events`, on a device."""

    shape: tuple[int, int, int, int]
    starts: Tensor
    codes: Tensor
    counted: bool
    sizes: Tensor | None
    repeats: Tensor | None  # those of `Events.repeats`, if noise needs them
    longest: int  # the spikes of the trial that has most
    dtype: torch.dtype  # of the dense inputs


@dataclass(frozen=True, eq=False)
class Events:
    """The spikes of some sets of trials, as one list of codes. A code is `step << neuron_bits(neurons) | neuron`.

    The trial `set * patterns + pattern` has the codes `codes[starts[trial] : starts[trial + 1]]`, in ascending order.
    """

    shape: tuple[int, int, int, int]  # runs|1, patterns, time, neurons
    starts: np.ndarray  # int64
    codes: np.ndarray  # int32
    counted: bool = False  # whether a code may repeat, for several spikes of a neuron in one step
    sizes: np.ndarray | None = None  # for inputs that are real numbers, the value at each code

    @classmethod
    def of(
        cls, shape: Sequence[int], trial: np.ndarray, step: np.ndarray, neuron: np.ndarray, *, counted: bool = False
    ) -> "Events":
        """Make events from spikes in any order. Spikes that coincide merge, unless they are `counted`."""
        sets, patterns, steps, neurons = shape
        require_codes(steps, neurons)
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
    def from_values(cls, values: np.ndarray) -> "Events":
        """Make one set of events from real numbers `[patterns, time, neurons]`. Ones and zeros need no sizes."""
        patterns, steps, neurons = values.shape
        require_codes(steps, neurons)
        trial, place = np.divmod(where := np.flatnonzero(values), steps * neurons)
        codes = place // neurons << neuron_bits(neurons) | place % neurons
        sizes = values.ravel()[where]
        starts = np.searchsorted(trial, np.arange(len(values) + 1))
        shape = 1, patterns, steps, neurons
        return cls(shape, starts, codes.astype(np.int32), sizes=None if (sizes == 1).all() else sizes)

    @classmethod
    def joined(cls, parts: Sequence["Events"], sets: int = 1) -> "Events":
        """Put the trials of the parts one after another, and divide them into `sets` sets."""
        counts = np.concatenate([[0], *(np.diff(part.starts) for part in parts)])
        shape = (sets, (len(counts) - 1) // sets, *parts[0].shape[2:])
        sizes = None
        if any(part.sizes is not None for part in parts):
            sizes = np.concatenate([np.ones(len(p.codes), np.float32) if p.sizes is None else p.sizes for p in parts])
        return cls(shape, counts.cumsum(), np.concatenate([part.codes for part in parts]), parts[0].counted, sizes)

    @classmethod
    def side_by_side(cls, parts: Sequence["Events"]) -> "Events":
        """Put the patterns of the parts one after another, within each of their sets."""
        if (sets := parts[0].shape[0]) == 1:
            return cls.joined(parts)
        own = [each.select(np.arange(each.shape[1])[None], np.array([run])) for run in range(sets) for each in parts]
        return cls.joined(own, sets)

    def select(self, patterns: np.ndarray, runs: np.ndarray | None = None) -> "Events":
        """Return a set for each row of `patterns`. Row i takes its trials from run i, or from run `runs[i]`.

        The pattern -1 gives a trial without spikes.
        """
        sets = (np.arange(len(patterns)) if runs is None else runs) % self.shape[0]
        trials = (sets[:, None] * self.shape[1] + patterns.clip(0)).ravel()
        counts = np.where(patterns.ravel() < 0, 0, self.starts[trials + 1] - self.starts[trials])
        starts = np.concatenate([[0], counts.cumsum()])
        chosen = np.arange(starts[-1]) + (self.starts[trials] - starts[:-1]).repeat(counts)
        shape = (len(patterns), patterns.shape[1], *self.shape[2:])
        sizes = self.sizes
        return Events(shape, starts, self.codes[chosen], self.counted, None if sizes is None else sizes[chosen])

    def spikes(self, first: int = 0, end: int | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the trial, step and neuron of each spike in a range of trials. Trials are counted from `first`."""
        starts = self.starts[first : None if end is None else end + 1]
        bits = neuron_bits(self.shape[3])
        codes = self.codes[starts[0] : starts[-1]]
        return np.arange(len(starts) - 1).repeat(np.diff(starts)), codes >> bits, codes & (1 << bits) - 1

    @property
    def longest(self) -> int:
        """The number of spikes in the trial that has most."""
        return int(np.diff(self.starts).max())

    def repeats(self) -> np.ndarray:
        """Return for each spike how many earlier ones of its trial have the same code."""
        is_first = np.diff(self.codes, prepend=-1) != 0
        is_first[self.starts[self.starts < len(self.codes)]] = True
        index = np.arange(len(self.codes))
        return index - np.maximum.accumulate(index * is_first)

    def on_device(self, like: Tensor, has_noise: bool) -> DeviceEvents:
        """Return the events on the device of a tensor, with its dtype. All kernels share one copy."""

        def copy(name: str, values: Callable[[], np.ndarray], dtype: torch.dtype) -> Tensor:
            key = name, like.device, dtype
            if key not in self._copies:
                self._copies[key] = torch.from_numpy(values()).to(dtype).to(like.device, non_blocking=True)
            return self._copies[key]

        sizes = self.sizes
        return DeviceEvents(
            shape=self.shape,
            starts=copy("starts", lambda: self.starts, torch.int64),
            codes=copy("codes", lambda: self.codes, torch.int32),
            counted=self.counted,
            sizes=None if sizes is None else copy("sizes", lambda: sizes, like.dtype),
            repeats=copy("repeats", self.repeats, torch.int32) if self.counted and has_noise else None,
            longest=self.longest,
            dtype=like.dtype,
        )

    @cached_property
    def _copies(self) -> dict[tuple[str, torch.device, torch.dtype], Tensor]:
        return {}

    def binned(self, bins: np.ndarray, index: int = 0, dtype: type = np.float32) -> np.ndarray:
        """Count the spikes of one set as `[patterns, bins, neurons]`, where step t falls into the bin `bins[t]`."""
        _, patterns, _, neurons = self.shape
        counts: np.ndarray = np.empty((patterns, int(bins.max()) + 1, neurons), dtype)
        base = index % self.shape[0] * patterns
        size = max(1, 2**21 * (len(self.starts) - 1) // (len(self.codes) + 1))
        for first in range(0, patterns, size):
            part = counts[first : first + size]
            trial, step, neuron = self.spikes(base + first, base + first + len(part))
            own = slice(*self.starts[[base + first, base + first + len(part)]])
            places = (trial * part.shape[1] + bins[step]) * neurons + neuron
            sizes = self.sizes
            part[:] = np.bincount(places, None if sizes is None else sizes[own], part.size).reshape(part.shape)
        return counts

    def active_steps(self, chosen: np.ndarray) -> np.ndarray:
        """Count the steps in which each input is not 0, over the patterns of a mask `[runs, patterns]`."""
        sets, patterns, _, neurons = self.shape
        totals = np.zeros((len(chosen), self.shape[3]))
        size = max(1, 2**20 // max(neurons, len(self.codes) // (sets * patterns)))
        for index, first in itertools.product(range(sets), range(0, patterns, size)):
            runs = slice(None) if sets == 1 else index
            mask = chosen[:, first : first + size]
            if not mask[runs].any():
                continue
            trial, step, neuron = self.spikes(index * patterns + first, index * patterns + first + mask.shape[1])
            new = np.diff(np.stack([trial, step, neuron]), prepend=-1).any(0)
            counts = np.bincount((trial * neurons + neuron)[new], minlength=mask.shape[1] * neurons)
            totals[runs] += mask[runs] @ counts.reshape(-1, neurons).astype(float)
        return totals

    def counts(self) -> Tensor:
        """Return dense spike counts `[runs|1, patterns, time, neurons]`. This is meant for a few trials only."""
        dtype = np.float32 if self.sizes is None else np.float64
        each = [self.binned(np.arange(self.shape[2]), index, dtype) for index in range(self.shape[0])]
        return torch.from_numpy(np.stack(each))

    @cached_property
    def grid(self) -> Tensor:
        """The spikes as a boolean tensor `[runs|1, patterns, time, neurons]`, or the real numbers."""
        require_memory("these trials as a dense tensor", {"the number of trials or their steps": math.prod(self.shape)})
        if self.sizes is not None:
            return self.counts()
        spikes = np.zeros((len(self.starts) - 1, *self.shape[2:]), bool)
        for first in range(0, len(spikes), 256):
            spikes[first:][self.spikes(first, first + 256)] = True
        return torch.from_numpy(spikes.reshape(self.shape))
