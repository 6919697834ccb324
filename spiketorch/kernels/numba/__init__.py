"""Vectorised, threaded kernels for the CPU."""

from spiketorch.kernels.numba.descent import descend, layout
from spiketorch.kernels.numba.gradients import blame, fire
from spiketorch.kernels.numba.layers import forward, load_spikes, scale, store_spikes, store_weights
from spiketorch.kernels.numba.optimizer import step
from spiketorch.kernels.numba.outputs import learn, score

__all__ = [
    "NAME", "blame", "descend", "fire", "forward", "layout", "learn", "load_spikes", "scale", "score", "step",
    "store_spikes", "store_weights",
]  # fmt: skip

NAME = "numba"
