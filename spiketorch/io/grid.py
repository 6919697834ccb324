"""Puts spike times on a grid of steps, and reports the spikes that are lost on the way."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.kernels.events import Events

MAX_STEPS = 100_000
_CHUNK = 2**20  # spikes


class SpikeArrays(NamedTuple):
    """What the functions here need to know of `Spikes`."""

    times: np.ndarray  # ms
    trial: np.ndarray
    neuron: np.ndarray
    shape: tuple[int, int]  # the numbers of trials and of neurons
    where: Callable[[int], str]  # names the file and the line of a spike, for a message


def bins_of(times: np.ndarray, dt: float, start: float) -> np.ndarray:
    """Return the step of each time.

    A time that misses the next step by single-precision rounding counts for that step.
    """
    return np.floor((times - start + np.abs(times) * 1.2e-7) / dt + 1e-9)


def time_window(
    spikes: SpikeArrays, dt: float, start: float | None, duration: float | None, section: str = ""
) -> tuple[float, int]:
    """Return the time of the first step in ms, and the number of steps. By default they cover all spikes."""
    ends = np.array([spikes.times.min(), spikes.times.max()] if len(spikes.times) else [])
    first = min(0.0, bins_of(ends, dt, 0).min(initial=0) * dt) if start is None else start
    if duration is not None:
        require(duration / dt <= MAX_STEPS, f"{section}duration={duration:g} is over {MAX_STEPS:,} steps of dt={dt:g}")
    refuse_stray_times(spikes, dt, start, duration, section=section, longest=MAX_STEPS * dt)
    last = bins_of(ends, dt, first).max(initial=0)
    return float(first), int(last) + 1 if duration is None else math.ceil(duration / dt - 1e-9)


def refuse_stray_times(
    spikes: SpikeArrays, dt: float, start: float | None, duration: float | None, *, section: str, longest: float
) -> None:
    """Refuse a time that would alone make the trials many times longer, or longer than `longest` ms."""
    if not len(times := spikes.times):
        return
    bulk = np.quantile(np.abs(times[:: 1 + len(times) // _CHUNK] - (start or 0)), 0.99, method="lower")
    for spike, sign in ((int(times.argmin()), -(start is None)), (int(times.argmax()), int(duration is None))):
        if (reach := sign * (times[spike] - (start or 0))) >= min(longest, 10 * bulk + 1000 * dt):
            raise InputError(
                f"{spikes.where(spike)}: the time {times[spike]:g} ms would make each trial {reach / dt:,.0f} steps "
                f"long, while most spikes lie within {bulk:g} ms (the limit is {MAX_STEPS:,} steps). Check it and "
                f"its unit, or set {section}start and {section}duration, or {section}dt"
            )


def on_grid(
    spikes: SpikeArrays, dt: float, start: float, steps: int, *, counted: bool = False, clock: np.ndarray | None = None,
    inputs: np.ndarray | None = None, neurons: int | None = None,
) -> Events:  # fmt: skip
    """Put the spikes on `steps` steps from `start` ms on, as one set of trials.

    Neuron i becomes input `inputs[i]`, of `neurons` inputs. A boolean `clock` `[time, n]` adds n more inputs.
    """
    clock = np.zeros((steps, 0), bool) if clock is None else clock
    trials = spikes.shape[0]
    neurons = neurons or spikes.shape[1]
    total = len(spikes.times)
    cuts = [0, trials]
    if (ordered := bool((spikes.trial[1:] >= spikes.trial[:-1]).all())) and total:  # then a few trials at a time
        cuts = sorted({0, *spikes.trial[::_CHUNK].tolist(), trials})
    parts = []
    outside = []
    ticks, clock_neurons = clock.nonzero()
    for low, high in pairwise(cuts):
        first, end = np.searchsorted(spikes.trial, np.array([low, high], spikes.trial.dtype)) if ordered else (0, total)
        step = np.empty(end - first, np.int32)
        for at in range(first, end, _CHUNK):
            step[at - first : at - first + _CHUNK] = bins_of(spikes.times[at : min(end, at + _CHUNK)], dt, start).clip(
                -1, steps
            )
        inside = (step >= 0) & (step < steps)
        outside.append(first + np.flatnonzero(~inside))
        neuron = spikes.neuron[first:end][inside]
        columns = (
            (spikes.trial[first:end][inside] - low, np.arange(high - low).repeat(len(ticks))),
            (step[inside], np.tile(ticks, high - low)),
            (neuron if inputs is None else inputs[neuron], np.tile(clock_neurons + neurons, high - low)),
        )
        shape = 1, high - low, len(clock), neurons + clock.shape[1]
        parts.append(Events.of(shape, *(np.concatenate(each, dtype=np.int32) for each in columns), counted=counted))
    events = Events.joined(parts) if len(parts) > 1 else parts[0]
    lost = np.concatenate(outside)
    if len(lost):
        note(
            f"{len(lost)} of {total} spikes lie outside the window from {start:g} to {start + steps * dt:g} ms and are "
            f"left out (first: {spikes.where(int(lost[0]))})"
        )
    if merged := total - len(lost) + trials * len(ticks) - len(events.codes):
        note(
            f"{merged} of {total} spikes share a {dt:g} ms bin with another of their neuron and are merged. A smaller "
            "dt may keep them"
        )
    return events
