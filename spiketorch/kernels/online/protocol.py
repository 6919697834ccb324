"""What a backend computes for a circuit that learns online. One step has this order:

1. Each trace decays.
2. For each population in turn: the spikes that are due arrive (`on_pre`), and then its neurons take their step.
3. For each connection in turn: `on_post`, `on_teacher`, and at the end of a period `on_tick`.
4. The probes are read. A run whose state has become NaN, or whose rate is too high, stops for good.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch

from spiketorch.kernels.online.layout import Arrays, Layout

END = np.iinfo(np.int32).max  # of a run's list of spikes


class SpikeLists(NamedTuple):
    """The spikes of a source during a `Chunk`. They are sorted by their codes, `step * size + neuron`."""

    codes: np.ndarray  # int32. The list of each run is followed by `END`
    starts: np.ndarray  # int64 [runs|1]: where each list begins
    outputs: np.ndarray | None = None  # the number that each spike has, if that is not 1


class Probe(NamedTuple):
    """Copies some entries of an array at the end of each interval of the clock."""

    array: str
    scale: str | None  # the array with the scale, for a trace
    entries: np.ndarray  # int64 [runs|1, count]. An entry of -1 gives 0
    interval: int  # in steps
    first_step: int  # of the call
    places: np.ndarray  # int64 [runs]: the row of `samples` for each run, or -1 if it is not recorded
    samples: np.ndarray  # [recorded runs, samples of the call, count]


class Chunk(NamedTuple):
    """Some consecutive steps of all runs that have not stopped."""

    first: int  # on the clock
    steps: int
    sources: Mapping[str, SpikeLists]  # for each population that has no neurons
    drives: Mapping[str, np.ndarray]  # [runs|1, steps|1, size], which is added to the drive of some populations
    learning: Collection[str]  # the connections whose weights may change
    counts: Mapping[str, np.ndarray]  # int64 [runs, size] for each population. Its spikes are added
    recorded: Mapping[str, np.ndarray]  # for some populations, bool [runs]: the runs whose spikes are returned
    probes: Sequence[Probe]


RecordedSpikes = dict[str, list[np.ndarray]]
"""By population, some arrays with rows of (run, step of the chunk, neuron). Those of each run are in order."""


class Backend(Protocol):
    """A module with these names is a backend for circuits."""

    SHARES_TRACES: bool  # as the `Layout` must have it

    def bind(self, layout: Layout, arrays: Arrays, device: torch.device) -> Callable[[Chunk], RecordedSpikes]:
        """Return a function that advances the `arrays` in place. They are on the host, and come from `zeros_by_run`."""


def zeros_by_run(runs: int, shape: Sequence[int], dtype: np.dtype | type) -> np.ndarray:
    """Return zeros `[runs, *shape]`. No two runs share a line of the cache, which two threads would fight for."""
    itemsize = np.dtype(dtype).itemsize
    size = math.prod(shape)
    stride = -(-size * itemsize // 128) * 128
    memory = np.zeros(runs * stride + 128, np.uint8)
    start = -memory.__array_interface__["data"][0] % 128
    rows = memory[start : start + runs * stride].view(dtype).reshape(runs, stride // itemsize)
    return rows[:, :size].reshape(runs, *shape)


def rows_of_synapses(starts: np.ndarray, capacity: int) -> np.ndarray:
    """Return the row of each synapse, `[runs|1, capacity]`, from the array "starts". The padding has -1."""
    rows = np.full((len(starts), capacity), -1, np.int32)
    for own, own_starts in zip(rows, starts, strict=True):
        own[: own_starts[-1]] = np.arange(len(own_starts) - 1, dtype=np.int32).repeat(np.diff(own_starts))
    return rows
