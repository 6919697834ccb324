"""Noise on input spikes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spiketorch.checks import NonNegative, Probability, validate
from spiketorch.kernels.events import Events
from spiketorch.rng import Rng


@dataclass(frozen=True, kw_only=True)
class Noise:
    """Noise on the input spikes, drawn anew for each trial.

    If jitter would move a spike out of the trial, the spike stays at the trial's first or last step.
    """

    jitter: NonNegative = 0.0  # standard deviation of a spike's shift, ms
    drop: Probability = 0.0  # the probability that a spike is lost
    add: Probability = 0.0  # extra spikes per neuron and ms

    def __post_init__(self) -> None:
        validate(self, "noise")

    def __bool__(self) -> bool:
        return bool(self.jitter or self.drop or self.add)


def add_noise(events: Events, noise: Noise, rng: Rng, dt: float) -> Events:
    """Return a noisy copy of `events`, which have a set of trials for each run.

    Spikes that land on the same step merge, unless the events are `counted`. Then each also gets noise of its own.
    """
    _, trials, steps, neurons = events.shape
    trial, step, neuron = events.spikes()
    # A spike has a flat `index` in its run's trials, and an `address` in its run's random numbers.
    run, index = np.divmod(flat := (trial * steps + step) * neurons + neuron, trials * steps * neurons)
    address = index + (np.arange(len(flat)) - np.searchsorted(flat, flat) << 48) if events.counted else index
    if noise.drop:
        kept = rng.fork("drop").uniform_at(run, address) >= noise.drop
        run = run[kept]
        index = index[kept]
        address = address[kept]
        step = step[kept]
    if noise.jitter:
        radius = np.sqrt(-2 * np.log1p(-rng.fork("radius").uniform_at(run, address)))
        normal = radius * np.cos(2 * np.pi * rng.fork("angle").uniform_at(run, address))
        index = index + (np.clip(step + np.rint(normal * noise.jitter / dt), 0, steps - 1).astype(int) - step) * neurons
    parts = [(run, index), *_extra_spikes(trials * steps * neurons, noise.add * dt, rng.fork("add"))]
    run, index = (np.concatenate(each) for each in zip(*parts, strict=True))
    trial, step, neuron = np.unravel_index(index, events.shape[1:])
    return Events.of(events.shape, run * trials + trial, step, neuron, counted=events.counted)


def _extra_spikes(size: int, probability: float, rng: Rng) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the runs and flat indices of added spikes. Only the geometric gaps between them are drawn."""
    batch = int(size * min(probability, 1) * 1.2) + 16
    drawn = 0
    last = np.full((len(rng), 1), -1.0)
    while probability and (last < size).any():
        scale = np.log1p(-probability) if probability < 1 else -np.inf
        places = last + (np.floor(np.log1p(-rng.uniform(batch, start=drawn)) / scale) + 1).cumsum(1)
        yield (places < size).nonzero()[0], places[places < size].astype(int)
        drawn = drawn + batch
        last = places[:, -1:]
