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

from spiketorch.kernels.arguments import EDGE, Kernel, Membrane, ScalingBounds
from spiketorch.kernels.input_noise import add_noise
from spiketorch.kernels.local.numba import dense_spikes
from spiketorch.kernels.local.numba.spike_words import WORD, steps_with
from spiketorch.kernels.local.protocol import Layer, NoisyTrials, Update
from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.jit import Launch, helper, round_up, scratch, worker_range
from spiketorch.kernels.numba.layers import arrival_offsets
from spiketorch.kernels.numba.records import record_loader
from spiketorch.kernels.numba.simd import LANES, NATIVE, Pointer, Rows, greater, load, row, shift, splat, store, where
from spiketorch.kernels.numba.vectors import clip, fill

_CHAINS = 4  # membrane vectors scanned together, to hide the latency of each one's recurrence
_AHEAD = 16  # weights that each step of a scan fetches for the next run: a cache line of float32
_SHORT = 4 * LANES  # rows up to this length are summed over a step's spikes before they join the drive


def stride_of(post: int) -> int:
    """Return the floats from one delay to the next. Wide layers are padded to half vectors, to keep stores aligned."""
    return post if post <= 6 else round_up(post, LANES // 2)


def length_of(weights: Tensor) -> int:
    """Return the floats in one input's row of weights, with its padding."""
    return round_up(weights.shape[3] * stride_of(weights.shape[2]), LANES)


def store_weights(weights: Tensor) -> Tensor:
    runs, pre, post, _ = weights.shape
    length = length_of(weights)
    memory = weights.new_zeros(runs, pre, length)
    return memory.as_strided(weights.shape, (pre * length, length, 1, stride_of(post))).copy_(weights)


def store_spikes(spikes: Tensor) -> Tensor:
    *batch, steps, neurons = spikes.shape
    words = torch.zeros(*batch, -(-neurons // WORD), round_up(steps, LANES), dtype=torch.int32)
    flat = spikes.flatten(0, 1).numpy()
    bits = words.flatten(0, 1).numpy().view(np.uint32)
    for first in range(0, len(flat), size := max(1, 2**22 // flat[0].size)):
        step, neuron = np.divmod(np.flatnonzero(flat[first : first + size]).astype(np.uint32), np.uint32(neurons))
        trial, t = np.divmod(step, np.uint32(steps))
        offsets = (trial * bits.shape[1] + neuron // WORD) * bits.shape[2] + t
        np.add.at(bits[first:].reshape(-1), offsets, np.uint32(1) << neuron % WORD)
    return words


def load_spikes(stored: Tensor, steps: int, neurons: int) -> Tensor:
    octets = stored[..., :steps].mT.numpy().copy().view(np.uint8)
    return torch.from_numpy(np.unpackbits(octets, axis=-1, count=neurons, bitorder="little").view(bool))


def draw_inputs(layer: Layer, trials: NoisyTrials) -> Kernel:
    def kernel() -> None:
        noisy = add_noise(trials.inputs.select(trials.patterns.numpy()), trials.noise)
        layer.inputs.copy_(store_spikes(noisy.grid))

    return kernel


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
    runs, pre, post, delays = layer.weights.shape
    _, patterns, _, time = layer.spikes.shape
    offsets, span = arrival_offsets(layer.steps, layer.delays, stride_of(post))
    sizes = Sizes(
        runs=runs,
        patterns=patterns,
        steps=layer.steps,
        time=time,
        pre=pre,
        post=post,
        delays=delays,
        arrivals=len(offsets),
        stride=stride_of(post),
        length=length_of(layer.weights),
        span=span,
    )
    return sizes, offsets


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
    count = seen = first = last = 0
    for run in range(runs):
        count += has_changed(changed, flags, run)
    begin, end = worker_range(count, worker, workers)
    for run in range(runs):
        seen += has_changed(changed, flags, run)
        first += seen <= begin
        last += seen <= end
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
    dtype = layer.weights.dtype
    masks = layer.spikes.view(torch.uint16 if NATIVE == 16 else torch.uint8)
    is_single = int(n.post == layer.spacing == 1 and n.length == LANES)
    arguments = _Forward(
        n=n,
        offsets=offsets,
        changed=layer.changed,
        flags=len(layer.changed),
        inputs=layer.inputs.view(torch.uint32),
        weights=layer.weights,
        spikes=masks,
        counts=layer.spike_counts,
        membrane=layer.membrane,
        group=group,
        drives=scratch(dtype, group, n.span),
        is_single=is_single,
        rows=scratch(dtype, dense_spikes.scratch_size(n.time) if is_single else 1),
    )
    return Launch(_forward, arguments, dtype, only_if=layer.changed)


def _forward(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    n = a.n
    drive = row(a.drives, worker)
    offsets = row(a.offsets, 0)
    words = -(-a.n.pre // WORD)
    rows = row(a.rows, worker)
    begin, end = changed_range(a.changed, a.flags, n.runs, worker, workers)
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
            upcoming = shift(row(a.weights, run + 1), first // a.group * _AHEAD * n.steps)
            _scan(
                drive,
                offsets,
                n,
                patterns=size,
                m=row(a.membrane, run),
                spikes=spikes,
                counts=counts,
                upcoming=upcoming,
            )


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
                    bits = np.int64(words[t])
                    total = splat(drive, 0)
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


class _Register(NamedTuple):
    """Where one register of neurons has its data, in one pattern."""

    drive: Pointer
    spikes: Pointer
    lanes: int  # a bit for each that is no padding
    counts: Pointer


class _State(NamedTuple):
    voltage: Any
    current: Any
    spikes: Any  # so far


_load_membrane = record_loader(Membrane)
_load_bounds = record_loader(ScalingBounds)


@helper
def _in_all_lanes(membrane: Membrane, like: Any) -> Membrane:
    return Membrane(
        decay=splat(like, membrane.decay),
        threshold=splat(like, membrane.threshold),
        reset=splat(like, membrane.reset),
        pulse_gain=splat(like, membrane.pulse_gain),
        current_gain=splat(like, membrane.current_gain),
        current_decay=splat(like, membrane.current_decay),
    )


@helper
def _lif_step(state: _State, register: _Register, t: int, place: int, m: Membrane, has_current: bool) -> _State:
    """Take one step of `Membrane` for a register of neurons, and store their spikes."""
    arrivals = simd.load_native(register.drive, place)
    rise = arrivals
    current = state.current
    if has_current:
        rise = current * m.current_gain + arrivals * m.pulse_gain
        current = current * m.current_decay + arrivals
    voltage = state.voltage * m.decay + rise
    fired = greater(voltage, m.threshold)
    register.spikes[WORD // NATIVE * t] = fired & register.lanes
    spikes = state.spikes + where(fired, splat(voltage, 1), splat(voltage, 0))
    return _State(voltage=where(fired, m.reset, voltage), current=current, spikes=spikes)


@helper
def _register(index: int, drive: Pointer, spikes: Pointer, counts: Pointer, n: Sizes) -> _Register:
    """Locate the `index`-th register of neurons in some patterns."""
    pattern, number = divmod(index, (n.post + NATIVE - 1) // NATIVE)
    first = number * NATIVE
    word = pattern * ((n.post + WORD - 1) // WORD) + first // WORD
    return _Register(
        drive=shift(drive, pattern * n.span + first),
        spikes=shift(spikes, word * n.time * (WORD // NATIVE) + first % WORD // NATIVE),
        lanes=(1 << min(NATIVE, n.post - first)) - 1,
        counts=shift(counts, pattern * n.post + first),
    )


@helper
def _write_counts(state: _State, register: _Register) -> None:
    for i in range(simd.popcount(register.lanes)):
        register.counts[i] = simd.lane(state.spikes, i)


@helper
def _scan(
    drive: Pointer,
    offsets: Pointer,
    n: Sizes,
    patterns: int,
    m: Pointer,
    spikes: Pointer,
    counts: Pointer,
    upcoming: Pointer,
) -> None:
    """Simulate all neurons of some patterns over time, four registers of them at once.

    The weights of a thousand runs fit in no core's cache. A scan leaves the memory idle, so it fetches the `upcoming`.
    """
    zero = simd.splat_native(m, 0)
    numbers = _load_membrane(m)
    membrane = _in_all_lanes(numbers, zero)
    has_current = numbers.current_gain != 0
    last = patterns * -(-n.post // NATIVE) - 1
    for i in range(0, last + 1, _CHAINS):
        # Past the last register, it is scanned again: that writes the same values.
        a = _register(i, drive, spikes, counts, n)
        b = _register(min(i + 1, last), drive, spikes, counts, n)
        c = _register(min(i + 2, last), drive, spikes, counts, n)
        d = _register(min(i + 3, last), drive, spikes, counts, n)
        of_a = of_b = of_c = of_d = _State(voltage=zero, current=zero, spikes=zero)
        for t in range(n.steps):
            place = offsets[t]
            simd.prefetch(upcoming, _AHEAD * t)
            of_a = _lif_step(of_a, a, t, place, membrane, has_current)
            of_b = _lif_step(of_b, b, t, place, membrane, has_current)
            of_c = _lif_step(of_c, c, t, place, membrane, has_current)
            of_d = _lif_step(of_d, d, t, place, membrane, has_current)
        _write_counts(of_a, a)
        _write_counts(of_b, b)
        _write_counts(of_c, c)
        _write_counts(of_d, d)


class _Scale(NamedTuple):
    n: Sizes
    changed: Rows
    weights: Rows
    counts: Rows
    presentations: Rows
    bounds: Rows
    limit: float
    factors: Rows  # scratch from here on
    spikes: Rows  # of each neuron in the epoch. They are whole numbers, so their sums are exact


def scale(layer: Layer, bounds: Tensor, update: Update) -> Kernel:
    n = sizes_of(layer)[0]
    dtype = layer.weights.dtype
    arguments = _Scale(
        n=n,
        changed=update.changed,
        weights=layer.weights,
        counts=layer.spike_counts,
        bounds=bounds,
        presentations=update.presentations,
        limit=update.limit,
        factors=scratch(dtype, 2 * n.length),
        spikes=scratch(torch.float64, n.post),
    )
    return Launch(_scale, arguments, dtype)


@helper
def _write_factors(a: _Scale, run: int, worker: int) -> bool:
    """Write a row of factors for the excitatory weights, and then one for the inhibitory, unless all would be 1."""
    n = a.n
    factors = row(a.factors, worker)
    spikes = row(a.spikes, worker)
    counts = row(a.counts, run)
    presentations = row(a.presentations, run)
    trials = 0
    for neuron in range(n.post):
        spikes[neuron] = 0
    for pattern in range(n.patterns):
        times = np.float64(presentations[pattern])
        trials += presentations[pattern]
        for neuron in range(n.post):
            spikes[neuron] += times * counts[pattern * n.post + neuron]
    bounds = _load_bounds(row(a.bounds, run))
    fewest = bounds.fewest * trials - EDGE
    most = bounds.most * trials + EDGE
    outside = False
    for neuron in range(n.post):
        outside |= (spikes[neuron] < fewest) | (spikes[neuron] > most)
    if outside:
        fill(factors, 2 * n.length, 1.0)
        for neuron in range(n.post):
            if spikes[neuron] < fewest or spikes[neuron] > most:
                factor = 1 + (bounds.factor if spikes[neuron] < fewest else -bounds.factor)
                for delay in range(n.delays):
                    factors[delay * n.stride + neuron] = factor
                    factors[n.length + delay * n.stride + neuron] = 1 / factor
    return outside


def _scale(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    n = a.n
    excitatory = row(a.factors, worker)
    inhibitory = shift(excitatory, n.length)
    begin, end = worker_range(n.runs, worker, workers)
    for run in range(begin, end):
        if _write_factors(a, run, worker):
            row(a.changed, run)[0] = True
            for first in range(0, n.pre * n.length, n.length):
                weights = shift(row(a.weights, run), first)
                for i in range(0, n.length, LANES):
                    simd.prefetch(row(a.weights, run + 1), first + i)
                    value = load(weights, i)
                    factor = where(greater(value, splat(value, 0)), load(excitatory, i), load(inhibitory, i))
                    store(weights, i, clip(value * factor, a.limit))
