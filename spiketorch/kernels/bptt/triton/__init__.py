"""Learning by gradient on the GPU."""

import functools

from spiketorch.kernels.bptt.layerwise import Layerwise, in_pieces, layout, optimizer_step
from spiketorch.kernels.bptt.triton.single_layer import layer_backward, layer_forward
from spiketorch.kernels.triton.spike_trains import score_trains

forward_backward = Layerwise(layer_forward, layer_backward, score_trains).forward_backward
layer_in_pieces = functools.partial(in_pieces, layer_forward)

__all__ = ["forward_backward", "layer_backward", "layer_forward", "layer_in_pieces", "layout", "optimizer_step"]
