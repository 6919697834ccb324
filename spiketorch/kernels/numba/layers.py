"""What the CPU kernels of both kinds of learning know of a layer: the layout of its drive, and its neuron."""

from typing import Any

import numpy as np

from spiketorch.kernels.numba.jit import helper, round_up
from spiketorch.kernels.numba.simd import LANES, Pointer, splat


def arrival_offsets(steps: int, delays: int, spacing: int, stride: int) -> tuple[np.ndarray, int]:
    """Return the offset of each arrival step in a trial's drive, and the size of that drive.

    The steps are grouped by their remainder modulo `spacing`, so that all delays of one spike are adjacent.
    """
    rows = -(-steps // spacing) + delays
    later, phase = np.divmod(np.arange(steps + delays * spacing), spacing)
    return (phase * rows + later) * stride, round_up(spacing * rows * stride + LANES, LANES)


@helper
def coefficients(m: Pointer, like: Any) -> Any:
    """Return the fields of the `Membrane` m, each in all lanes of a vector like `like`."""
    decay, threshold, reset = splat(like, m[0]), splat(like, m[1]), splat(like, m[2])
    return decay, threshold, reset, splat(like, m[3]), splat(like, m[4]), splat(like, m[5])
