"""Learning by gradient on the GPU."""

from spiketorch.kernels.bptt.layerwise import Layerwise, layout, optimizer_step
from spiketorch.kernels.bptt.triton.single_layer import layer_backward, layer_forward
from spiketorch.kernels.triton.spike_trains import score_trains

forward_backward = Layerwise(layer_forward, layer_backward, score_trains).forward_backward

__all__ = ["forward_backward", "layer_backward", "layer_forward", "layout", "optimizer_step"]
