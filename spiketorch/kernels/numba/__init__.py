"""Vectorised, threaded kernels for the CPU."""

from spiketorch.kernels.numba.layers import forward, load_spikes, scale, store_spikes, store_weights
from spiketorch.kernels.numba.outputs import learn, score

__all__ = ["NAME", "forward", "learn", "load_spikes", "scale", "score", "store_spikes", "store_weights"]

NAME = "numba"
