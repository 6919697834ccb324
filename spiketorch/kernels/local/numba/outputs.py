"""The output layer's two kernels: its scores, and the weight update by a learning window.

Spikes and weights are laid out as in `layers`. `by_arrival` holds the weight change for a spike that arrives at each
step. It is laid out like the drive, so the update is the transpose of computing the drive.
"""

from typing import NamedTuple

import numpy as np
import torch

from spiketorch.kernels.arguments import Kernel, Scores, Targets, Window
from spiketorch.kernels.local.numba import dense_spikes
from spiketorch.kernels.local.numba.layers import Sizes, changed_range, has_changed, sizes_of, store_weights
from spiketorch.kernels.local.numba.spike_words import WORD, steps_with
from spiketorch.kernels.local.protocol import Layer, Update
from spiketorch.kernels.numba import spike_trains
from spiketorch.kernels.numba.jit import Launch, helper, scratch, worker_range
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, load, lowest_bit, row, shift, store
from spiketorch.kernels.numba.vectors import clip, fill


@helper
def _actual(spikes: Pointer, n: Sizes, pattern: int, neuron: int, steps: Pointer) -> spike_trains.Train:
    """Write the steps at which one neuron fired to `steps`, and return that train."""
    words = shift(spikes, (pattern * -(-n.post // WORD) + neuron // WORD) * n.time)
    count = 0
    for start in range(0, n.time, 64):
        fired = steps_with(words, start, n.time, 1 << neuron % WORD)
        while fired:
            steps[count] = start + lowest_bit(fired)
            fired &= fired - 1
            count += 1
    return spike_trains.Train(steps=steps, length=count)


class _Score(NamedTuple):
    n: Sizes
    changed: Rows
    flags: int
    spikes: Rows
    targets: spike_trains.TargetLists
    labels: Rows
    held_out: Rows
    distances: Rows
    errors: Rows
    lists: Rows  # scratch


def score(layer: Layer, targets: Targets, scores: Scores) -> Kernel:
    arguments = _Score(
        n=sizes_of(layer)[0],
        changed=layer.changed,
        flags=len(layer.changed),
        spikes=layer.spikes.view(torch.uint32),
        targets=spike_trains.target_lists(targets),
        labels=targets.labels,
        held_out=scores.held_out,
        distances=scores.distances,
        errors=scores.errors,
        lists=scratch(torch.int64, layer.steps),
    )
    return Launch(_score, arguments, layer.weights.dtype, only_if=layer.changed)


def _score(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    n = a.n
    classes = a.targets.classes
    begin, end = changed_range(a.changed, a.flags, n.runs, worker, workers)
    for run in range(begin, end):
        if has_changed(a.changed, a.flags, run):
            errors = row(a.errors, run)
            for i in range(6):
                errors[i] = 0
            for pattern in range(n.patterns):
                distances = shift(row(a.distances, run), pattern * classes)
                label = np.int64(row(a.labels, run)[pattern])
                mistimed = False
                for neuron in range(n.post):
                    actual = _actual(row(a.spikes, run), n, pattern, neuron, row(a.lists, worker))
                    mistimed |= spike_trains.compare(actual, a.targets, run, label, neuron, distances)
                sums = shift(errors, 3 * row(a.held_out, run)[pattern])
                spike_trains.add_errors(distances, classes, label, mistimed, sums)


@helper
def _add_update(words: Pointer, time: int, change: Pointer, length: int, by_arrival: Pointer, offsets: Pointer) -> None:
    """For each spike of one word of neurons, add its part of `by_arrival` to that neuron's row of `change`."""
    for start in range(0, time, 64):
        active = steps_with(words, start, time, -1)
        while active:
            t = start + lowest_bit(active)
            active &= active - 1
            for i in range(0, length, LANES):
                bits = np.int64(words[t])
                term = load(by_arrival, offsets[t] + i)
                while bits:
                    place = lowest_bit(bits) * length + i
                    bits &= bits - 1
                    store(change, place, load(change, place) + term)


class _Learn(NamedTuple):
    n: Sizes
    offsets: Rows
    changed: Rows
    inputs: Rows
    weights: Rows
    spikes: Rows
    targets: spike_trains.TargetLists
    labels: Rows
    presentations: Rows
    class_weights: Rows
    window: spike_trains.ReversedWindow
    limit: float
    mask: Rows  # 1 for the weights of a row, and 0 for its padding
    lists: Rows  # scratch from here on
    by_arrival: Rows
    changes: Rows


def learn(layer: Layer, targets: Targets, window: Window, update: Update) -> Kernel:
    n, offsets = sizes_of(layer)
    dtype = layer.weights.dtype
    arguments = _Learn(
        n=n,
        offsets=offsets,
        changed=update.changed,
        inputs=layer.inputs.view(torch.uint32),
        weights=layer.weights,
        spikes=layer.spikes.view(torch.uint32),
        targets=spike_trains.target_lists(targets),
        labels=targets.labels,
        presentations=update.presentations,
        class_weights=update.class_weights,
        window=spike_trains.reversed_window(window, n.arrivals),
        limit=update.limit,
        mask=store_weights(torch.ones_like(layer.weights[:1, :1])),
        lists=scratch(torch.int64, n.steps),
        by_arrival=scratch(dtype, n.span),
        changes=scratch(dtype, n.pre * n.length),
    )
    return Launch(_learn, arguments, dtype)


@helper
def _update_by_arrival(a: _Learn, run: int, pattern: int, worker: int) -> bool:
    """Write `by_arrival` for one pattern, unless each output is on target. Returns whether it was written."""
    n = a.n
    sums = row(a.window.sums, worker)
    label = row(a.labels, run)[pattern]
    times = row(a.presentations, run)[pattern] * row(a.class_weights, run)[label]
    missed = False
    for neuron in range(n.post if times else 0):
        actual = _actual(row(a.spikes, run), n, pattern, neuron, row(a.lists, worker))
        desired = spike_trains.desired_list(a.targets, run, label, neuron)
        if spike_trains.correlate(actual, desired, a.window, run, times, sums, n):
            spike_trains.store_sums(sums, neuron, row(a.by_arrival, worker), row(a.offsets, 0), n, clear=not missed)
            missed = True
    return missed


def _learn(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    n = a.n
    offsets = row(a.offsets, 0)
    words = -(-a.n.pre // WORD)
    by_arrival = shift(row(a.by_arrival, worker), n.stride)
    change = row(a.changes, worker)
    begin, end = worker_range(n.runs, worker, workers)
    for run in range(begin, end):
        learned = False
        for pattern in range(n.patterns):
            if _update_by_arrival(a, run, pattern, worker):
                if not learned:
                    fill(change, n.pre * n.length, 0.0)
                    row(a.changed, run)[0] = learned = True
                for word in range(words):
                    inputs = shift(row(a.inputs, run), (pattern * words + word) * n.time)
                    own = shift(change, word * WORD * n.length)
                    neurons = min(WORD, n.pre - word * WORD)
                    if n.length == LANES and dense_spikes.is_dense(inputs, neurons, n.time):
                        dense_spikes.add_update(inputs, neurons, n.time, own, by_arrival, offsets)
                    else:
                        _add_update(inputs, n.time, own, n.length, by_arrival, offsets)
        synapses = row(a.weights, run)
        for first in range(0, n.pre * n.length * learned, n.length):
            for i in range(0, n.length, LANES):
                value = load(synapses, first + i) + load(change, first + i) * load(row(a.mask, 0), i)
                store(synapses, first + i, clip(value, a.limit))
