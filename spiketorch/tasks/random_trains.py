"""Random spike trains. Times are in steps, and trains are boolean with time last."""

import math

import numpy as np

from spiketorch.rng import Rng


def bernoulli_trains(rng: Rng, trains: int, steps: int, probability: float, gap: int) -> np.ndarray:
    """Draw trains `[runs, trains, steps]` that fire with `probability` at each step.

    Spikes are at least `gap` apart.
    """
    spikes = np.zeros((len(rng), trains, steps), bool)
    ready = np.zeros((len(rng), trains), int)
    for t in range(steps):
        fired = (rng.uniform(trains, start=t * trains) < probability) & (ready <= t)
        ready[fired] = t + gap
        spikes[:, :, t] = fired
    return spikes


def fits(count: int, first: int, steps: int, gap: int) -> bool:
    """Whether `count` spikes that are `gap` steps apart fit between the steps `first` and `steps`."""
    return first + (count - 1) * gap < steps


def spaced_steps(rng: Rng, count: int, first: int, ends: np.ndarray, gap: int) -> np.ndarray:
    """Draw sorted steps `[runs, trains, count]` from `first` to below `ends[run, train]`, at least `gap` apart.

    All such sets are equally likely: they are the subsets of a shorter range, stretched by the gaps.
    """
    positions = ends - first - (count - 1) * (gap - 1)
    chosen = np.empty((*ends.shape, count), int)
    draws = rng.uniform(ends.shape[1], count)
    for i in range(count):  # Floyd's sampling without replacement
        top = positions - count + i
        pick = (draws[..., i] * (top + 1)).astype(int)
        chosen[..., i] = np.where((chosen[..., :i] == pick[..., None]).any(-1), top, pick)
    return first + np.sort(chosen, -1) + np.arange(count) * (gap - 1)


def trains_with_count(
    rng: Rng, trains: int, steps: int, probability: float, gap: int, count: int, first: int
) -> np.ndarray:
    """Draw the steps `[runs, trains, count]` of `bernoulli_trains` that have `count` spikes, none before `first`.

    This has the distribution of redrawing until a train qualifies, but takes one draw however rare that is. A train's
    probability falls with the number of steps at which it could have fired and did not. Among trains with `count`
    spikes that varies only through the last spike, whose gap the end may cut short. So draw the last spike, and then
    the others uniformly.
    """
    lasts = np.arange(first + (count - 1) * gap, steps)
    positions = lasts - first - (count - 1) * (gap - 1)
    ways = np.array([math.lgamma(n + 1) - math.lgamma(n - count + 2) for n in positions])
    log_weight = ways - np.minimum(gap, steps - lasts) * math.log1p(-probability)
    cumulative = np.exp(log_weight - log_weight.max()).cumsum()
    last = lasts[np.searchsorted(cumulative, rng.fork("last").uniform(trains) * cumulative[-1])]
    earlier = spaced_steps(rng.fork("earlier"), count - 1, first, last - gap + 1, gap)
    return np.concatenate([earlier, last[..., None]], -1)


def shuffled(rng: Rng, *shape: int) -> np.ndarray:
    """Return `[runs, *shape]` indices that are a random permutation along the last dimension."""
    return rng.uniform(*shape).argsort(-1, kind="stable")


def from_steps(steps: np.ndarray, length: int) -> np.ndarray:
    """Convert steps `[..., neurons, spikes]` to boolean spikes `[..., time, neurons]`."""
    spikes = np.zeros((*steps.shape[:-2], length, steps.shape[-2]), bool)
    np.put_along_axis(spikes, steps.swapaxes(-1, -2), True, axis=-2)
    return spikes
