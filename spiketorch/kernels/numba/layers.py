"""The layout of a layer's drive, which the CPU kernels of both kinds of learning share."""

import numpy as np

from spiketorch.kernels.arguments import Delays
from spiketorch.kernels.numba.jit import round_up
from spiketorch.kernels.numba.simd import LANES


def arrival_offsets(steps: int, delays: Delays, stride: int) -> tuple[np.ndarray, int]:
    """Return the offset of each arrival step in a trial's drive, and the size of that drive.

    The steps are grouped by their remainder modulo `spacing`, so that all delays of one spike are adjacent.
    """
    arrivals = steps + delays.longest
    spacing = delays.spacing
    rows = -(-arrivals // spacing)
    later, phase = np.divmod(np.arange(arrivals), spacing)
    return (phase * rows + later) * stride, round_up(spacing * rows * stride + LANES, LANES)
