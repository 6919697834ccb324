"""CPU kernels that simulate a layer and scale its weights.

Memory layout, for one run:
- Spikes are bits, `[patterns, words, time]`, 32 neurons a word. One vector comparison finds the busy
  steps among 16, and a run's spikes stay in the first-level cache.
- Weights are `[pre, length]`, each row being `[delay, stride]` padded with zeros to whole vectors.
- A trial's drive is `[time, stride]`. So all that one spike delivers, to each neuron at each delay, is
  one contiguous row of weights added at `places[t] + stride`. With delays several steps apart,
  `places` groups the steps by their remainder, which keeps that row contiguous.
"""

from typing import Any

import numpy as np
from numba import prange
from numpy import ndarray

from spiketorch.kernels.numba.jit import entry, flagged_runs, helper, portion
from spiketorch.kernels.numba.simd import (
    LANES,
    Pointer,
    greater,
    load,
    lowest,
    overlap,
    row,
    shift,
    splat,
    store,
    where,
)
from spiketorch.kernels.protocol import EDGE

WORD = 32
CHAINS = 4  # membrane vectors scanned together, to hide the latency of each one's recurrence


@entry
def pack(spikes: ndarray, words: ndarray) -> None:
    """Bytes `[trials, time, neurons]` into zeroed bits `[trials, words, time]`."""
    for trial in prange(len(spikes)):
        for word in range(words.shape[1]):
            for t in range(spikes.shape[1]):
                step = shift(row(spikes, trial), t * spikes.shape[2] + word * WORD)
                bits = np.int64(0)
                for neuron in range(min(WORD, spikes.shape[2] - word * WORD)):
                    bits |= np.int64(step[neuron]) << neuron
                words[trial, word, t] = bits


@helper
def clear(buffer: Pointer, size: int) -> None:
    for i in range(0, size, LANES):
        store(buffer, i, splat(buffer, 0))


@helper
def clip(value: Any, limit: float) -> Any:
    high, low = splat(value, limit), splat(value, -limit)
    return where(greater(value, high), high, where(greater(low, value), low, value))


@helper
def _deliver(words: Pointer, time: int, weights: Pointer, length: int, drive: Pointer, places: Pointer) -> None:
    """Add the weights of the spikes of one word of neurons to the drive."""
    for start in range(0, time, LANES):
        busy = overlap(load(words, start), splat(words, -1))
        while busy:
            t = start + lowest(busy)
            busy &= busy - 1
            arrivals = shift(drive, places[t])
            if length <= 4 * LANES:  # short rows: sum a step's spikes in a register, then store once
                for i in range(0, length, LANES):
                    bits, total = np.int64(words[t]), splat(drive, 0)
                    while bits:
                        total = total + load(weights, lowest(bits) * length + i)
                        bits &= bits - 1
                    store(arrivals, i, load(arrivals, i) + total)
            else:
                bits = np.int64(words[t])
                while bits:
                    synapses = shift(weights, lowest(bits) * length)
                    bits &= bits - 1
                    for i in range(0, length, LANES):
                        store(arrivals, i, load(arrivals, i) + load(synapses, i))


@helper
def _lif_step(state: Any, chain: Any, t: int, place: int, membrane: Any, has_current: bool) -> Any:
    """One step of `protocol.Membrane` for 16 neurons."""
    voltage, current, count = state
    drive, spikes, lanes, _ = chain
    decay, threshold, reset, pulse_gain, current_gain, current_decay = membrane
    arrivals = load(drive, place)
    if has_current:
        arrivals, current = current * current_gain + arrivals * pulse_gain, current * current_decay + arrivals
    voltage = voltage * decay + arrivals
    fired = greater(voltage, threshold)
    spikes[2 * t] = fired & lanes
    return where(fired, reset, voltage), current, where(fired, count + splat(count, 1), count)


@helper
def _chain(index: int, drive: Pointer, spikes: Pointer, sizes: Any) -> Any:
    """Where the `index`-th vector of neurons of a group of patterns reads and writes."""
    post, span, words, time = sizes
    pattern, vector = divmod(index, -(-post // LANES))
    half_word = 2 * (pattern * words + vector // 2) * time + vector % 2
    width = min(LANES, post - vector * LANES)
    first = vector * LANES
    return shift(drive, pattern * span + first), shift(spikes, half_word), (1 << width) - 1, pattern * post + first


@helper
def _write_counts(state: Any, chain: Any, counts: Pointer, spare: Pointer) -> None:
    store(spare, 0, state[2])
    for lane in range(lowest(chain[2] + 1)):
        counts[chain[3] + lane] = spare[lane]


@helper
def _scan(
    drive: Pointer, spikes: Pointer, counts: Pointer, spare: Pointer, chains: int,
    sizes: Any, places: Pointer, steps: int, m: Pointer,
) -> None:  # fmt: skip
    membrane = splat(m, m[0]), splat(m, m[1]), splat(m, m[2]), splat(m, m[3]), splat(m, m[4]), splat(m, m[5])
    has_current = m[4] != 0
    for first in range(0, chains, CHAINS):
        # Past the last chain, it is scanned again: that writes the same values.
        a = _chain(first, drive, spikes, sizes)
        b = _chain(min(first + 1, chains - 1), drive, spikes, sizes)
        c = _chain(min(first + 2, chains - 1), drive, spikes, sizes)
        d = _chain(min(first + 3, chains - 1), drive, spikes, sizes)
        state_a = state_b = state_c = state_d = (splat(m, 0), splat(m, 0), splat(m, 0))
        for t in range(steps):
            place = places[t]
            state_a = _lif_step(state_a, a, t, place, membrane, has_current)
            state_b = _lif_step(state_b, b, t, place, membrane, has_current)
            state_c = _lif_step(state_c, c, t, place, membrane, has_current)
            state_d = _lif_step(state_d, d, t, place, membrane, has_current)
        _write_counts(state_a, a, counts, spare)
        _write_counts(state_b, b, counts, spare)
        _write_counts(state_c, c, counts, spare)
        _write_counts(state_d, d, counts, spare)


@helper
def _forward_run(
    run: int, worker: int, source: ndarray, weights: ndarray, spikes: ndarray, counts: ndarray,
    membrane: ndarray, places: ndarray, steps: int, stride: int, drives: ndarray,
) -> None:  # fmt: skip
    _, patterns, source_words, time = source.shape
    length, post, words = weights.shape[2], counts.shape[2], spikes.shape[2]
    group, span = drives.shape[1] - 1, drives.shape[2]
    drive = row(drives, worker)
    for first in range(0, patterns, group):
        size = min(group, patterns - first)
        for member in range(size):
            clear(shift(drive, member * span), span)
            for word in range(source_words):
                _deliver(
                    shift(row(source, run), ((first + member) * source_words + word) * time), time,
                    shift(row(weights, run), word * WORD * length), length,
                    shift(drive, member * span + stride), row(places, 0),
                )  # fmt: skip
        _scan(
            drive, shift(row(spikes, run), 2 * first * words * time), shift(row(counts, run), first * post),
            shift(drive, group * span), size * -(-post // LANES), (post, span, words, time),
            row(places, 0), steps, row(membrane, run),
        )  # fmt: skip


@entry
def forward(
    changed: ndarray, source: ndarray, weights: ndarray, spikes: ndarray, counts: ndarray,
    membrane: ndarray, places: ndarray, steps: int, stride: int, drives: ndarray,
) -> None:  # fmt: skip
    """`spikes` is viewed as half words. `drives` is `[workers, patterns in a group + 1 spare, span]`."""
    runs = flagged_runs(changed)
    if len(runs):
        for worker in prange(len(drives)):
            first, last = portion(len(runs), worker, len(drives))
            for i in range(first, last):
                _forward_run(runs[i], worker, source, weights, spikes, counts, membrane, places, steps, stride, drives)


@helper
def _scale_run(
    weights: Pointer, pre: int, length: int, counts: Pointer, post: int, shown: Pointer, patterns: int,
    bounds: Pointer, delays: int, stride: int, limit: float, factors: Pointer,
) -> bool:  # fmt: skip
    trials, scaled = 0, False
    for pattern in range(patterns):
        trials += shown[pattern]
    fewest, most = bounds[0] * trials - EDGE, bounds[1] * trials + EDGE
    for neuron in range(post):
        spikes = 0
        for pattern in range(patterns):
            spikes += shown[pattern] * counts[pattern * post + neuron]
        if spikes < fewest or spikes > most:
            if not scaled:
                for i in range(0, 2 * length, LANES):
                    store(factors, i, splat(factors, 1))
                scaled = True
            factor = 1 + (bounds[2] if spikes < fewest else -bounds[2])
            for delay in range(delays):
                factors[delay * stride + neuron] = factor
                factors[length + delay * stride + neuron] = 1 / factor
    if scaled:
        for i in range(0, length, LANES):
            excitatory, inhibitory = load(factors, i), load(factors, length + i)
            for source in range(pre):
                value = load(weights, source * length + i)
                value = value * where(greater(value, splat(value, 0)), excitatory, inhibitory)
                store(weights, source * length + i, clip(value, limit))
    return scaled


@entry
def scale(
    changed: ndarray, weights: ndarray, counts: ndarray, shown: ndarray, bounds: ndarray,
    delays: int, stride: int, limit: float, factors: ndarray,
) -> None:  # fmt: skip
    for worker in prange(len(factors)):
        first, last = portion(len(weights), worker, len(factors))
        for run in range(first, last):
            if _scale_run(
                row(weights, run), weights.shape[1], weights.shape[2], row(counts, run), counts.shape[2],
                row(shown, run), shown.shape[1], row(bounds, run), delays, stride, limit, row(factors, worker),
            ):  # fmt: skip
                changed[run] = True
