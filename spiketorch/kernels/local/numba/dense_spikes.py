"""Faster loops for inputs that fire often, into a layer whose rows of weights are one vector long.

That is the case of the paper's output layer. A loop over each step's spikes would spend most of its time on
mispredicting their number, and these loops end less often. They add in the same order as those in `layers` and
`outputs`, so the choice between them changes no bit.
"""

import numpy as np

from spiketorch.kernels.local.numba.spike_words import WORD, steps_with
from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.simd import LANES, Pointer, load, lowest_bit, popcount, shift, splat, store

BUFFER_SIZE = (WORD + 1) * LANES  # for a word's rows of weights, and last one of zeros
_BURST = 4  # spikes
_STEPS = 16  # if a neuron fires once in so many steps, these loops and the plain ones take equally long


@helper
def is_dense(words: Pointer, neurons: int, time: int) -> bool:
    """Whether a word of neurons fires often enough for these loops to pay. One step in eight is counted."""
    spikes = 0
    for t in range(7, time, 8):
        spikes += popcount(words[t])
    return 8 * spikes * _STEPS > neurons * time


@helper
def add_drive(
    words: Pointer, neurons: int, time: int, weights: Pointer, drive: Pointer, offsets: Pointer, rows: Pointer
) -> None:
    """Add the weights of a word's spikes to the drive. They are summed in bursts, which a row of zeros fills up."""
    for i in range(0, neurons * LANES, LANES):
        store(rows, i, load(weights, i))
    for start in range(0, time, 64):
        active = steps_with(words, start, time, -1)
        while active:
            t = start + lowest_bit(active)
            active &= active - 1
            bits, total = np.int64(words[t]), splat(drive, 0)
            while True:
                for _ in range(_BURST):
                    total = total + load(rows, lowest_bit(bits | 1 << WORD) * LANES)
                    bits &= bits - 1
                if not bits:
                    break
            store(drive, offsets[t], load(drive, offsets[t]) + total)


@helper
def add_update(words: Pointer, neurons: int, time: int, change: Pointer, by_arrival: Pointer, offsets: Pointer) -> None:
    """Add the weight changes for a word's spikes to `change`.

    It takes one neuron at a time, whose sum stays in registers.
    """
    for neuron in range(neurons):
        total = load(change, neuron * LANES)
        for start in range(0, time, 64):
            fired, own = steps_with(words, start, time, 1 << neuron), shift(offsets, start)
            while fired:
                total = total + load(by_arrival, own[lowest_bit(fired)])
                fired &= fired - 1
        store(change, neuron * LANES, total)
