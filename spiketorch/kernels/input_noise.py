"""Noise on the input spikes of trials. `add_noise` defines it, and draws it on the host for the numba backend.

The other backends draw the same noise on their device, as they make their dense inputs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.events import Events
from spiketorch.rng import Rng

REPEAT_SHIFT = 48  # the bits of a spike's address from here on count the earlier spikes at the same place


class Streams(NamedTuple):
    """One value for each stream of random numbers. The names are the purposes with which the streams are forked."""

    drop: Any
    radius: Any  # this and the angle make a normal number for the jitter
    angle: Any
    add: Any


@dataclass(frozen=True, kw_only=True)
class InputNoise:
    """The fields of a `Noise`, and the keys of its random numbers. Each group of slots has keys of its own."""

    jitter: float  # ms
    drop: float
    add: float  # spikes per neuron and ms
    dt: float  # ms
    group_size: int  # slots
    keys: Annotated[Tensor, "noise_groups, 4, runs", torch.int64]  # of an `Rng` for each of the `Streams`

    def keys_of(self, slot: int) -> Streams:
        """Return the keys `[runs]` of the group that a slot is in."""
        return Streams(*self.keys[slot // self.group_size])

    @property
    def extra_probability(self) -> float:
        """The probability that a neuron gets an extra spike in a step."""
        return min(self.add * self.dt, 1)

    @property
    def gap_scale(self) -> float:
        """The gap between two extra spikes is `floor(log(1 - uniform) / gap_scale) + 1` places."""
        return float(np.log1p(-self.extra_probability)) if self.extra_probability < 1 else -math.inf


def add_noise(events: Events, noise: InputNoise, first_slot: int = 0) -> Events:
    """Return a noisy copy of `events`, which have a set of trials for each run. They fill a group from its first slot.

    Spikes that land on the same step merge, unless the events are `counted`. Then each also gets noise of its own.
    """
    _, trials, steps, neurons = events.shape
    rng = Streams(*(Rng(each.numpy().view(np.uint64)) for each in noise.keys_of(first_slot)))
    trial, step, neuron = events.spikes()
    # A spike has a flat `index` in its run's trials, and an `address` in its run's random numbers.
    run, index = np.divmod((trial * steps + step) * neurons + neuron, trials * steps * neurons)
    address = index + (events.repeats() << REPEAT_SHIFT) if events.counted else index
    if noise.drop:
        kept = rng.drop.uniform_at(run, address) >= noise.drop
        run = run[kept]
        index = index[kept]
        address = address[kept]
        step = step[kept]
    if noise.jitter:
        radius = np.sqrt(-2 * np.log1p(-rng.radius.uniform_at(run, address)))
        normal = radius * np.cos(2 * np.pi * rng.angle.uniform_at(run, address))
        moved = np.clip(step + np.rint(normal * noise.jitter / noise.dt), 0, steps - 1).astype(int)
        index = index + (moved - step) * neurons
    parts = [(run, index), *_extra_spikes(trials * steps * neurons, noise, rng.add)]
    run, index = (np.concatenate(each) for each in zip(*parts, strict=True))
    trial, step, neuron = np.unravel_index(index, events.shape[1:])
    return Events.of(events.shape, run * trials + trial, step, neuron, counted=events.counted)


def _extra_spikes(size: int, noise: InputNoise, rng: Rng) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the runs and flat indices of added spikes. Only the geometric gaps between them are drawn."""
    batch = int(size * noise.extra_probability * 1.2) + 16
    drawn = 0
    last = np.full((len(rng), 1), -1.0)
    while noise.add and (last < size).any():
        places = last + (np.floor(np.log1p(-rng.uniform(batch, start=drawn)) / noise.gap_scale) + 1).cumsum(1)
        yield (places < size).nonzero()[0], places[places < size].astype(int)
        drawn = drawn + batch
        last = places[:, -1:]
