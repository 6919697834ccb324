"""Turns a layer's outputs in one trial into the list of spikes that the functions of `trial` take."""

from typing import Any

from spiketorch.kernels.bptt.numba.trial import Sizes, bits_of
from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.simd import Pointer

BURST = 4  # spikes that are listed without a branch


@helper
def list_spikes(words: Pointer, n: Sizes, codes: Pointer) -> int:
    """Turn a layer's bit masks into a list of codes. Returns the number of spikes.

    A branch for each spike would be mispredicted. So codes are written in bursts, and the next overwrites the surplus.
    """
    words_per_step, bits, count = (n.width + 63) // 64, bits_of(n.post), 0
    for t in range(n.steps):
        for word in range(words_per_step):
            mask, first, place = words[t * words_per_step + word], t << bits | 64 * word, count
            count += simd.popcount(mask)
            while True:
                for i in range(BURST):
                    codes[place + i] = first + simd.lowest_bit(mask | -(1 << 63))
                    mask &= mask - 1
                place += BURST
                if not mask:
                    break
    return count


@helper
def list_sizes(spikes: Any, outputs: Pointer, n: Sizes) -> None:
    """If the outputs are other numbers than 0 and 1, copy each one in the list from `outputs`, `[time, width]`."""
    (codes, (sizes, stride), count), bits = spikes, bits_of(n.post)
    for i in range(count * stride):
        sizes[i] = outputs[(codes[i] >> bits) * n.width + (codes[i] & (1 << bits) - 1)]


@helper
def add_counts(spikes: Any, n: Sizes, counts: Pointer) -> None:
    """Add the spikes in the list to each neuron's count."""
    (codes, _, count), neuron = spikes, (1 << bits_of(n.post)) - 1
    for i in range(count):
        counts[codes[i] & neuron] += 1
