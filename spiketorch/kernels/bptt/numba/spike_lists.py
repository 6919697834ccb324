"""Turns a layer's inputs or outputs in one trial into the list of spikes that the functions of `trial` take."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spiketorch.kernels.bptt.numba.trial import Sizes, SpikeList, bits_of
from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.simd import Pointer, shift

_BURST = 4  # spikes that are listed without a branch
_AHEAD = 2048  # numbers. A user's batch is seldom in the cache, and mispredicted branches hold up its loads


@intrinsic
def _write_set_bits(_: Any, codes: Any, byte: Any, first: Any) -> Any:
    """Write eight codes, which begin with `first` plus the position of each bit that is set in a byte."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        kind = ir.VectorType(ir.IntType(32), 8)
        rows = [kind(sorted(range(8), key=lambda bit: ~each >> bit & 1)) for each in range(256)]
        table = cgutils.global_constant(builder, "set_bits", ir.ArrayType(kind, 256)(rows))
        start = builder.insert_element(kind(None), builder.trunc(arguments[2], kind.element), kind.element(0))
        positions = builder.load(builder.gep(table, [kind.element(0), arguments[1]]), align=4)
        values = builder.add(positions, builder.shuffle_vector(start, start, kind(None)))
        builder.store(values, builder.bitcast(arguments[0], kind.as_pointer()), align=4)

    return types.void(codes, types.int64, types.int64), emit


@helper
def list_spikes(words: Pointer, n: Sizes, codes: Pointer) -> int:
    """Turn a layer's bit masks into a list of codes. Returns the number of spikes.

    A branch for each spike would be mispredicted. So codes are written in bursts, and the next overwrites the surplus.
    """
    words_per_step = (n.width + 63) // 64
    bits = bits_of(n.post)
    count = 0
    if n.recurrent and n.post <= 64:  # such a layer is seldom sparse
        for t in range(n.steps):
            for first in range(0, n.post, 8):
                _write_set_bits(shift(codes, count), words[t] >> first & 255, t << bits | first)
                count += simd.popcount(words[t] >> first & 255)
        return count
    for t in range(n.steps):
        for word in range(words_per_step):
            mask = words[t * words_per_step + word]
            first = t << bits | 64 * word
            place = count
            count += simd.popcount(mask)
            while True:
                for i in range(_BURST):
                    codes[place + i] = first + simd.lowest_bit(mask | -(1 << 63))
                    mask &= mask - 1
                place += _BURST
                if not mask:
                    break
    return count


@helper
def list_nonzero(values: Pointer, steps: int, neurons: int, codes: Pointer, sizes: Pointer) -> int:
    """List the `values`, `[time, neurons]`, that are not zero. Returns their number."""
    size = steps * neurons
    bits = bits_of(neurons)
    count = 0
    inverse = 1 / neurons
    for start in range(0, size, 64):
        active = 0
        if start + 64 <= size:
            for i in range(0, 64, simd.LANES):
                simd.prefetch(values, start + i + _AHEAD)
                active |= simd.not_equal(simd.load(values, start + i), simd.splat(values, 0)) << i
        else:
            for i in range(size - start):
                active |= (values[start + i] != 0) << i
        while active:
            place = start + simd.lowest_bit(active)
            active &= active - 1
            t = int((place + 0.5) * inverse)  # a division of integers is slower
            codes[count] = t << bits | place - t * neurons
            sizes[count] = values[place]
            count += 1
    return count


@helper
def sum_of(sizes: Pointer, count: int) -> float:
    """Return the sum of the sizes from `list_nonzero`. It is finite only if all of them are."""
    total = 0.0
    for i in range(count):
        total += sizes[i]
    return total


@helper
def list_sizes(spikes: SpikeList, outputs: Pointer, n: Sizes) -> None:
    """If the outputs are other numbers than 0 and 1, copy each one in the list from `outputs`, `[time, width]`."""
    bits = bits_of(n.post)
    for i in range(spikes.length * spikes.stride):
        code = spikes.codes[i]
        spikes.sizes[i] = outputs[(code >> bits) * n.width + (code & (1 << bits) - 1)]


@helper
def add_counts(spikes: SpikeList, n: Sizes, counts: Pointer) -> None:
    """Add the spikes in the list to each neuron's count."""
    neuron_mask = (1 << bits_of(n.post)) - 1
    for i in range(spikes.length):
        counts[spikes.codes[i] & neuron_mask] += 1
