"""A word of neurons that fire often, into a layer whose rows of weights are one vector: the paper's output.

A loop over each step's spikes would spend most of its time on mispredicting their number. These loops end less
often. Their sums have the order of those in `layers` and `outputs`, so the choice between them changes no bit.
"""

import numpy as np

from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.simd import LANES, Pointer, load, lowest, ones, shift, splat, store
from spiketorch.kernels.numba.vectors import WORD, steps_with

ROOM = (WORD + 1) * LANES  # for a word's rows of weights, and last one of zeros
_BURST = 4  # spikes
_STEPS = 16  # for each spike of a neuron, at which both ways take about as long


@helper
def is_crowded(words: Pointer, neurons: int, time: int) -> bool:
    """Judged by one step in eight."""
    spikes = 0
    for t in range(7, time, 8):
        spikes += ones(words[t])
    return 8 * spikes * _STEPS > neurons * time


@helper
def deliver(
    words: Pointer, neurons: int, time: int, weights: Pointer, drive: Pointer, places: Pointer, rows: Pointer
) -> None:
    """A step's spikes are summed in bursts, which the row of zeros fills up."""
    for i in range(0, neurons * LANES, LANES):
        store(rows, i, load(weights, i))
    for start in range(0, time, 64):
        busy = steps_with(words, start, time, -1)
        while busy:
            t = start + lowest(busy)
            busy &= busy - 1
            bits, total = np.int64(words[t]), splat(drive, 0)
            while True:
                for _ in range(_BURST):
                    total = total + load(rows, lowest(bits | 1 << WORD) * LANES)
                    bits &= bits - 1
                if not bits:
                    break
            store(drive, places[t], load(drive, places[t]) + total)


@helper
def collect(words: Pointer, neurons: int, time: int, change: Pointer, credit: Pointer, places: Pointer) -> None:
    """A neuron at a time, so that its sum stays in registers."""
    for neuron in range(neurons):
        total = load(change, neuron * LANES)
        for start in range(0, time, 64):
            fired, own = steps_with(words, start, time, 1 << neuron), shift(places, start)
            while fired:
                total = total + load(credit, own[lowest(fired)])
                fired &= fired - 1
        store(change, neuron * LANES, total)
