"""Faster loops for inputs that fire often, into a layer whose rows of weights are one vector long.

That is the case of the paper's output layer. A loop over each step's spikes would spend most of its time on
mispredicting their number, and these loops end less often. They add in the same order as those in `layers` and
`outputs`, so the choice between them changes no bit.
"""

from spiketorch.kernels.local.numba.spike_words import WORD, steps_with
from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.simd import (
    LANES,
    WIDE,
    Pointer,
    any_bits,
    fma,
    load,
    load_like,
    lowest_bit,
    popcount,
    shift,
    splat,
    splat_wide,
    store,
    where,
)

_STEPS = 16  # if a neuron fires once in so many steps, these loops and the plain ones take equally long


def scratch_size(time: int) -> int:
    """Return the numbers that `add_drive` needs for a word's spikes and for each delay's sums. They must start as 0."""
    return WORD * WIDE + LANES * (time + WIDE + LANES)


@helper
def is_dense(words: Pointer, neurons: int, time: int) -> bool:
    """Whether a word of neurons fires often enough for these loops to pay. One step in eight is counted."""
    spikes = 0
    for t in range(7, time, 8):
        spikes += popcount(words[t])
    return 8 * spikes * _STEPS > neurons * time


@helper
def add_drive(
    words: Pointer, neurons: int, time: int, weights: Pointer, delays: int, drive: Pointer, scratch: Pointer
) -> None:
    """Add the weights of a word's spikes to the drive of one neuron, whose delays are one step apart.

    Steps lie along the lanes, and each spike is a factor of 0 or 1. So nothing depends on the number of spikes.
    """
    zero = splat(drive, 0)
    wide = splat_wide(drive, 0)
    sums = shift(scratch, WORD * WIDE)
    size = (time + WIDE - 1) // WIDE * WIDE + LANES  # of one delay's sums, which begin with a vector of zeros
    for start in range(0, time, WIDE):
        for i in range(0, min(WIDE, time - start), LANES):
            step_words = load(words, start + i)
            for neuron in range(neurons):
                fired = any_bits(step_words, splat(words, 1 << neuron))
                store(scratch, neuron * WIDE + i, where(fired, splat(drive, 1), zero))
        for k in range(0, delays, 2):
            even = odd = wide
            for neuron in range(neurons):
                spikes = load_like(wide, scratch, neuron * WIDE)
                own = shift(weights, neuron * LANES + k)
                even = fma(splat(wide, own[0]), spikes, even)
                odd = fma(splat(wide, own[1]), spikes, odd)
            store(sums, k * size + LANES + start, even)
            store(sums, (k + 1) * size + LANES + start, odd)
    for u in range(0, time, LANES):
        total = load(drive, u)
        for k in range(delays - 1, -1, -1):  # the oldest spikes first
            total = total + load(sums, k * size + LANES + u - k)
        store(drive, u, total)


@helper
def add_update(words: Pointer, neurons: int, time: int, change: Pointer, by_arrival: Pointer, offsets: Pointer) -> None:
    """Add the weight changes for a word's spikes to `change`.

    It takes one neuron at a time, whose sum stays in registers.
    """
    for neuron in range(neurons):
        total = load(change, neuron * LANES)
        for start in range(0, time, 64):
            fired = steps_with(words, start, time, 1 << neuron)
            own = shift(offsets, start)
            while fired:
                total = total + load(by_arrival, own[lowest_bit(fired)])
                fired &= fired - 1
        store(change, neuron * LANES, total)
