"""The paper's learning in vectorised, threaded kernels for the CPU."""

from spiketorch.kernels.local.numba.layers import draw_inputs, forward, load_spikes, scale, store_spikes, store_weights
from spiketorch.kernels.local.numba.outputs import learn, score

__all__ = ["draw_inputs", "forward", "learn", "load_spikes", "scale", "score", "store_spikes", "store_weights"]
