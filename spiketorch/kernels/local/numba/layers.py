"""Simulating a layer, and scaling its weights.

Memory layout, for one run:
- Spikes are bits, `[patterns, words, time]`, 32 neurons a word. One vector comparison finds the
  steps with spikes among 16, and a run's spikes stay in the first-level cache.
- Weights are `[pre, length]`, each row being `[delay, stride]` padded with zeros to whole vectors.
- A trial's drive is `[time, stride]`. So all that one spike adds, for each neuron at each delay, is
  one contiguous row of weights added at `offsets[t] + stride`. With delays several steps apart,
  `offsets` groups the steps by their remainder, which keeps that row contiguous.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.arguments import EDGE, Kernel
from spiketorch.kernels.local.numba import dense_spikes
from spiketorch.kernels.local.numba.spike_words import WORD, steps_with
from spiketorch.kernels.local.protocol import Layer, Update
from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.jit import Launch, helper, round_up, scratch, worker_range
from spiketorch.kernels.numba.layers import arrival_offsets
from spiketorch.kernels.numba.simd import LANES, NATIVE, Pointer, Rows, greater, load, row, shift, splat, store, where
from spiketorch.kernels.numba.vectors import clip, fill

_CHAINS = 4  # membrane vectors scanned together, to hide the latency of each one's recurrence
_SHORT = 4 * LANES  # rows up to this length are summed over a step's spikes before they join the drive


def stride_of(post: int) -> int:
    """Return the floats from one delay to the next. Wide layers are padded to half vectors, to keep stores aligned."""
    return post if post <= 6 else round_up(post, LANES // 2)


def length_of(weights: Tensor) -> int:
    """Return the floats in one input's row of weights, with its padding."""
    return round_up(weights.shape[3] * stride_of(weights.shape[2]), LANES)


def store_weights(weights: Tensor) -> Tensor:
    (runs, pre, post, _), length = weights.shape, length_of(weights)
    memory = weights.new_zeros(runs, pre, length)
    return memory.as_strided(weights.shape, (pre * length, length, 1, stride_of(post))).copy_(weights)


def store_spikes(spikes: Tensor) -> Tensor:
    *batch, steps, neurons = spikes.shape
    words = torch.zeros(*batch, -(-neurons // WORD), round_up(steps, LANES), dtype=torch.int32)
    flat, bits = spikes.flatten(0, 1).numpy(), words.flatten(0, 1).numpy().view(np.uint32)
    for first in range(0, len(flat), size := max(1, 2**22 // flat[0].size)):
        step, neuron = np.divmod(np.flatnonzero(flat[first : first + size]).astype(np.uint32), np.uint32(neurons))
        trial, t = np.divmod(step, np.uint32(steps))
        offsets = (trial * bits.shape[1] + neuron // WORD) * bits.shape[2] + t
        np.add.at(bits[first:].reshape(-1), offsets, np.uint32(1) << neuron % WORD)
    return words


def load_spikes(stored: Tensor, steps: int, neurons: int) -> Tensor:
    octets = stored[..., :steps].mT.numpy().copy().view(np.uint8)
    return torch.from_numpy(np.unpackbits(octets, axis=-1, count=neurons, bitorder="little").view(bool))


class Sizes(NamedTuple):
    """The sizes of a layer."""

    runs: int
    patterns: int
    steps: int
    time: int  # the steps, padded
    pre: int
    post: int
    delays: int
    arrivals: int  # the steps at which a spike can arrive
    stride: int  # from one delay to the next
    length: int  # of a row of weights
    span: int  # of a trial's drive


def sizes_of(layer: Layer) -> tuple[Sizes, np.ndarray]:
    """Return the sizes of a layer, and its `arrival_offsets`."""
    (runs, pre, post, delays), (_, patterns, _, time) = layer.weights.shape, layer.spikes.shape
    offsets, span = arrival_offsets(layer.steps, layer.delays, stride_of(post))
    sizes = {"arrivals": len(offsets), "stride": stride_of(post), "length": length_of(layer.weights), "span": span}
    return Sizes(runs, patterns, layer.steps, time, pre=pre, post=post, delays=delays, **sizes), offsets


@helper
def has_changed(changed: Rows, flags: int, run: int) -> bool:
    """Whether any of a run's flags is set."""
    found = 0
    for flag in range(flags):
        found |= row(changed, flag)[run]
    return found != 0


@helper
def changed_range(changed: Rows, flags: int, runs: int, worker: int, workers: int) -> tuple[int, int]:
    """Return one worker's range of runs. To stay balanced, the workers divide only the runs that changed."""
    count = features = first = last = 0
    for run in range(runs):
        count += has_changed(changed, flags, run)
    begin, end = worker_range(count, worker, workers)
    for run in range(runs):
        features += has_changed(changed, flags, run)
        first, last = first + (features <= begin), last + (features <= end)
    return first, last


class _Forward(NamedTuple):
    n: Sizes
    offsets: Rows
    changed: Rows
    flags: int
    inputs: Rows
    weights: Rows
    spikes: Rows  # viewed as the masks of one register
    counts: Rows
    membrane: Rows
    group: int  # patterns that are scanned together
    drives: Rows  # scratch: one for each pattern of a group
    rows: Rows
    is_single: int  # whether the layer is one neuron whose delays are adjacent steps, and fit in a vector


def forward(layer: Layer) -> Kernel:
    n, offsets = sizes_of(layer)
    group = _CHAINS // math.gcd(-(-n.post // NATIVE), _CHAINS)
    dtype, masks = layer.weights.dtype, layer.spikes.view(torch.uint16 if NATIVE == 16 else torch.uint8)
    is_single = int(n.post == layer.spacing == 1 and n.length == LANES)
    arguments = _Forward(
        n=n, offsets=offsets, changed=layer.changed, flags=len(layer.changed), inputs=layer.inputs.view(torch.uint32),
        weights=layer.weights, spikes=masks, counts=layer.spike_counts, membrane=layer.membrane, group=group,
        drives=scratch(dtype, group, n.span), is_single=is_single,
        rows=scratch(dtype, dense_spikes.scratch_size(n.time) if is_single else 1),
    )  # fmt: skip
    return Launch(_forward, arguments, dtype, only_if=layer.changed)


def _forward(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    n, drive, offsets, words = a.n, row(a.drives, worker), row(a.offsets, 0), -(-a.n.pre // WORD)
    rows, (begin, end) = row(a.rows, worker), changed_range(a.changed, a.flags, n.runs, worker, workers)
    for run in range(begin, end):
        for first in range(0, n.patterns if has_changed(a.changed, a.flags, run) else 0, a.group):
            size = min(a.group, n.patterns - first)
            for member in range(size):
                own = shift(drive, member * n.span)
                arrivals = shift(own, n.stride)
                fill(own, n.span, 0.0)
                for word in range(words):
                    inputs = shift(row(a.inputs, run), ((first + member) * words + word) * n.time)
                    weights = shift(row(a.weights, run), word * WORD * n.length)
                    neurons = min(WORD, n.pre - word * WORD)
                    if a.is_single and dense_spikes.is_dense(inputs, neurons, n.time):
                        dense_spikes.add_drive(inputs, neurons, n.time, weights, n.delays, arrivals, scratch=rows)
                    else:
                        _add_drive(inputs, n.time, weights, n.length, arrivals, offsets)
            spikes = shift(row(a.spikes, run), first * -(-n.post // WORD) * n.time * (WORD // NATIVE))
            counts = shift(row(a.counts, run), first * n.post)
            _scan(drive, offsets, n, patterns=size, m=row(a.membrane, run), spikes=spikes, counts=counts)


@helper
def _add_drive(words: Pointer, time: int, weights: Pointer, length: int, drive: Pointer, offsets: Pointer) -> None:
    """Add the weights of the spikes of one word of neurons to the drive."""
    for start in range(0, time, 64):
        active = steps_with(words, start, time, -1)
        while active:
            t = start + simd.lowest_bit(active)
            active &= active - 1
            arrivals = shift(drive, offsets[t])
            if length <= _SHORT:
                for i in range(0, length, LANES):
                    bits, total = np.int64(words[t]), splat(drive, 0)
                    while bits:
                        total = total + load(weights, simd.lowest_bit(bits) * length + i)
                        bits &= bits - 1
                    store(arrivals, i, load(arrivals, i) + total)
            else:
                bits = np.int64(words[t])
                while bits:
                    synapses = shift(weights, simd.lowest_bit(bits) * length)
                    bits &= bits - 1
                    for i in range(0, length, LANES):
                        store(arrivals, i, load(arrivals, i) + load(synapses, i))


@helper
def _lif_step(state: Any, chain: Any, t: int, place: int, membrane: Any, has_current: bool) -> Any:
    """Take one step of `Membrane` for a register of neurons, and store their spikes."""
    voltage, current, count = state
    drive, spikes, lanes, _ = chain
    decay, threshold, reset, pulse_gain, current_gain, current_decay = membrane
    arrivals = simd.load_native(drive, place)
    if has_current:
        arrivals, current = current * current_gain + arrivals * pulse_gain, current * current_decay + arrivals
    voltage = voltage * decay + arrivals
    fired = greater(voltage, threshold)
    spikes[WORD // NATIVE * t] = fired & lanes
    return where(fired, reset, voltage), current, count + where(fired, splat(count, 1), splat(count, 0))


@helper
def _chain(index: int, drive: Pointer, spikes: Pointer, n: Sizes) -> Any:
    """Locate the `index`-th register of neurons.

    Returns its drive, its spikes, a mask of its lanes, and its first count.
    """
    post, time, span = n.post, n.time, n.span
    registers = (post + NATIVE - 1) // NATIVE
    pattern, first = index // registers, index % registers * NATIVE
    mask = (pattern * ((post + WORD - 1) // WORD) + first // WORD) * time * (WORD // NATIVE) + first % WORD // NATIVE
    lanes = (1 << min(NATIVE, post - first)) - 1
    return shift(drive, pattern * span + first), shift(spikes, mask), lanes, pattern * post + first


@helper
def _write_counts(state: Any, chain: Any, counts: Pointer) -> None:
    for i in range(simd.popcount(chain[2])):
        counts[chain[3] + i] = simd.lane(state[2], i)


@helper
def _scan(
    drive: Pointer, offsets: Pointer, n: Sizes, patterns: int, m: Pointer, spikes: Pointer, counts: Pointer
) -> None:
    """Simulate all neurons of some patterns over time, four registers of them at once."""
    zero = simd.splat_native(m, 0)
    membrane, last = _coefficients(m, zero), patterns * -(-n.post // NATIVE) - 1
    for i in range(0, last + 1, _CHAINS):
        # Past the last chain, it is scanned again: that writes the same values.
        a, b = _chain(i, drive, spikes, n), _chain(min(i + 1, last), drive, spikes, n)
        c, d = _chain(min(i + 2, last), drive, spikes, n), _chain(min(i + 3, last), drive, spikes, n)
        of_a = of_b = of_c = of_d = (zero, zero, zero)
        has_current = m[4] != 0
        for t in range(n.steps):
            place = offsets[t]
            of_a = _lif_step(of_a, a, t, place, membrane, has_current)
            of_b = _lif_step(of_b, b, t, place, membrane, has_current)
            of_c = _lif_step(of_c, c, t, place, membrane, has_current)
            of_d = _lif_step(of_d, d, t, place, membrane, has_current)
        _write_counts(of_a, a, counts)
        _write_counts(of_b, b, counts)
        _write_counts(of_c, c, counts)
        _write_counts(of_d, d, counts)


class _Scale(NamedTuple):
    n: Sizes
    changed: Rows
    weights: Rows
    counts: Rows
    presentations: Rows
    bounds: Rows
    limit: float
    factors: Rows  # scratch


def scale(layer: Layer, bounds: Tensor, update: Update) -> Kernel:
    n, dtype = sizes_of(layer)[0], layer.weights.dtype
    arguments = _Scale(
        n=n, changed=update.changed, weights=layer.weights, counts=layer.spike_counts, bounds=bounds,
        presentations=update.presentations, limit=update.limit, factors=scratch(dtype, 2 * n.length),
    )  # fmt: skip
    return Launch(_scale, arguments, dtype)


def _scale(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    n, factors = a.n, row(a.factors, worker)
    begin, end = worker_range(n.runs, worker, workers)
    for run in range(begin, end):
        weights, counts, bounds = row(a.weights, run), row(a.counts, run), row(a.bounds, run)
        presentations, trials, scaled = row(a.presentations, run), 0, False
        for pattern in range(n.patterns):
            trials += presentations[pattern]
        fewest, most = bounds[0] * trials - EDGE, bounds[1] * trials + EDGE
        for neuron in range(n.post):
            spikes = 0
            for pattern in range(n.patterns):
                spikes += presentations[pattern] * counts[pattern * n.post + neuron]
            if spikes < fewest or spikes > most:
                if not scaled:
                    fill(factors, 2 * n.length, 1.0)
                    row(a.changed, run)[0] = scaled = True
                factor = 1 + (bounds[2] if spikes < fewest else -bounds[2])
                for delay in range(n.delays):
                    factors[delay * n.stride + neuron] = factor
                    factors[n.length + delay * n.stride + neuron] = 1 / factor
        for i in range(0, n.length * scaled, LANES):
            excitatory, inhibitory = load(factors, i), load(factors, n.length + i)
            for place in range(i, n.pre * n.length, n.length):
                value = load(weights, place)
                scale_by = where(greater(value, splat(value, 0)), excitatory, inhibitory)
                store(weights, place, clip(value * scale_by, a.limit))


@helper
def _coefficients(m: Pointer, like: Any) -> Any:
    """Return the fields of the `Membrane` m, each in all lanes of a vector like `like`."""
    decay, threshold, reset = splat(like, m[0]), splat(like, m[1]), splat(like, m[2])
    return decay, threshold, reset, splat(like, m[3]), splat(like, m[4]), splat(like, m[5])
