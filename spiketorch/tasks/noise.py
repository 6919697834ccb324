"""Noise on input spikes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spiketorch.checks import NonNegative, Probability, validate
from spiketorch.kernels.events import Events
from spiketorch.rng import Rng


@dataclass(frozen=True, kw_only=True)
class Noise:
    """Drawn anew for each trial. A spike that jitter moves out of the trial stays at its first or last step."""

    jitter: NonNegative = 0.0  # standard deviation of a spike's shift, ms
    drop: Probability = 0.0  # that a spike is lost
    add: Probability = 0.0  # extra spikes per neuron and ms

    def __post_init__(self) -> None:
        validate(self, "noise")

    def __bool__(self) -> bool:
        return bool(self.jitter or self.drop or self.add)


def corrupt(spikes: np.ndarray, noise: Noise, rng: Rng, dt: float) -> np.ndarray:
    """A noisy copy of `[runs, trials, time, neurons]`. Spikes that land on the same step merge."""
    run, place = np.divmod(np.flatnonzero(spikes), spikes[0].size)
    noisy = np.zeros((len(spikes), spikes[0].size), bool)
    noisy[_apply_noise(run, place, place, spikes.shape, noise, rng, dt)] = True
    return noisy.reshape(spikes.shape)


def add_noise(events: Events, noise: Noise, rng: Rng, dt: float) -> Events:
    """The same for a list, with a set for each run. If it counts spikes that share a step, each has its own fate."""
    _, trials, steps, neurons = events.shape
    trial, step, neuron = events.spikes()
    run, place = np.divmod(flat := (trial * steps + step) * neurons + neuron, trials * steps * neurons)
    address = place + (np.arange(len(flat)) - np.searchsorted(flat, flat) << 48)
    run, place = _apply_noise(run, place, address, events.shape, noise, rng, dt)
    trial, step, neuron = np.unravel_index(place, events.shape[1:])
    return Events.of(events.shape, run * trials + trial, step, neuron, counted=events.counted)


def _apply_noise(
    run: np.ndarray,
    place: np.ndarray,
    address: np.ndarray,
    shape: Sequence[int],
    noise: Noise,
    rng: Rng,
    dt: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each spike has a flat `place` in its run's trials, and an `address` in its random numbers."""
    _, trials, steps, neurons = shape
    if noise.drop:
        kept = rng.fork("drop").uniform_at(run, address) >= noise.drop
        run, place, address = run[kept], place[kept], address[kept]
    if noise.jitter:
        radius = np.sqrt(-2 * np.log1p(-rng.fork("radius").uniform_at(run, address)))
        normal = radius * np.cos(2 * np.pi * rng.fork("angle").uniform_at(run, address))
        t = place // neurons % steps
        place = place + (np.clip(t + np.rint(normal * noise.jitter / dt), 0, steps - 1).astype(int) - t) * neurons
    parts = [(run, place), *_extra_spikes(trials * steps * neurons, noise.add * dt, rng.fork("add"))]
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _extra_spikes(size: int, probability: float, rng: Rng) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Runs and places that are each chosen with `probability`. Only the geometric gaps between them are drawn."""
    batch, drawn, last = int(size * min(probability, 1) * 1.2) + 16, 0, np.full((len(rng), 1), -1.0)
    while probability and (last < size).any():
        scale = np.log1p(-probability) if probability < 1 else -np.inf
        places = last + (np.floor(np.log1p(-rng.uniform(batch, start=drawn)) / scale) + 1).cumsum(1)
        yield (places < size).nonzero()[0], places[places < size].astype(int)
        drawn, last = drawn + batch, places[:, -1:]
