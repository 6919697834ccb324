"""Words."""

from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.simd import LANES, Pointer, any_bits, load, splat

WORD = 32  # neurons whose spikes in one step share an integer


@helper
def steps_with(words: Pointer, start: int, time: int, neurons: int) -> int:
    """A mask of the 64 steps from `start`, for those in which one of the mask `neurons` fires."""
    steps = 0
    for i in range(0, 64, LANES):
        if start + i < time:
            steps |= any_bits(load(words, start + i), splat(words, neurons)) << i
    return steps
