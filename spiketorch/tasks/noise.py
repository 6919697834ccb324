"""Noise on input spikes."""

from dataclasses import dataclass

import numpy as np

from spiketorch.checks import NonNegative, Probability, validate
from spiketorch.streams import Streams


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


def corrupt(spikes: np.ndarray, noise: Noise, streams: Streams, dt: float) -> np.ndarray:
    """A noisy copy of `[runs, trials, time, neurons]`. Spikes that land on the same step merge."""
    _, _, steps, neurons = spikes.shape
    size = spikes[0].size
    run, place = np.divmod(np.flatnonzero(spikes), size)
    if noise.drop:
        kept = streams.fork("drop").pick(run, place) >= noise.drop
        run, place = run[kept], place[kept]
    if noise.jitter:
        radius = np.sqrt(-2 * np.log1p(-streams.fork("radius").pick(run, place)))
        normal = radius * np.cos(2 * np.pi * streams.fork("angle").pick(run, place))
        t = place // neurons % steps
        place = place + (np.clip(t + np.rint(normal * noise.jitter / dt), 0, steps - 1).astype(int) - t) * neurons
    noisy = np.zeros((len(spikes), size), bool)
    noisy[run, place] = True
    if noise.add:
        _add(noisy, noise.add * dt, streams.fork("add"))
    return noisy.reshape(spikes.shape)


def _add(spikes: np.ndarray, probability: float, streams: Streams) -> None:
    """Set each entry with `probability`, drawing only the geometric gaps between those that are set."""
    if probability >= 1:
        spikes[:] = True
        return
    size = spikes.shape[1]
    batch, drawn, last = int(size * probability * 1.2) + 16, 0, np.full((len(spikes), 1), -1.0)
    while (last < size).any():
        gaps = np.floor(np.log1p(-streams.uniform(batch, start=drawn)) / np.log1p(-probability)) + 1
        places = last + gaps.cumsum(1)
        spikes[(places < size).nonzero()[0], places[places < size].astype(int)] = True
        drawn, last = drawn + batch, places[:, -1:]
