"""The spikes of 32 neurons in one step are the bits of one integer, which is called a word."""

from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.simd import LANES, Pointer, any_bits, load, splat

WORD = 32  # neurons whose spikes in one step share an integer


@helper
def steps_with(words: Pointer, start: int, time: int, neurons: int) -> int:
    """Return a mask of the 64 steps from `start`. A bit is set if a neuron in the mask `neurons` fires at that step."""
    steps = 0
    for i in range(0, 64, LANES):
        if start + i < time:
            steps |= any_bits(load(words, start + i), splat(words, neurons)) << i
    return steps
