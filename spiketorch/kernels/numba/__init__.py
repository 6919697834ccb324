"""Vectorised, threaded kernels for the CPU."""

from spiketorch.kernels.numba.gradients import layer_backward, layer_forward
from spiketorch.kernels.numba.layers import forward, load_spikes, scale, store_spikes, store_weights
from spiketorch.kernels.numba.optimizer import optimizer_step
from spiketorch.kernels.numba.outputs import learn, score
from spiketorch.kernels.numba.whole_network import forward_backward, layout

__all__ = [
    "NAME", "layer_backward", "forward_backward", "layer_forward", "forward", "layout", "learn", "load_spikes", "scale", "score", "optimizer_step",
    "store_spikes", "store_weights",
]  # fmt: skip

NAME = "numba"
