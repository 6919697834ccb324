"""Learning by gradient in vectorised, threaded kernels for the CPU."""

from spiketorch.kernels.bptt.numba.buffers import layout
from spiketorch.kernels.bptt.numba.dense_trials import fuse
from spiketorch.kernels.bptt.numba.optimizer import optimizer_step
from spiketorch.kernels.bptt.numba.single_layer import layer_backward, layer_forward, layer_in_pieces
from spiketorch.kernels.bptt.numba.whole_network import forward_backward
from spiketorch.kernels.bptt.optimizer import round_weights

__all__ = [
    "forward_backward",
    "fuse",
    "layer_backward",
    "layer_forward",
    "layer_in_pieces",
    "layout",
    "optimizer_step",
    "round_weights",
]
