"""The readable definition of each kernel, for any device."""

from spiketorch.kernels.layerwise import layout, optimizer_step
from spiketorch.kernels.torch.gradients import forward_backward, layer_backward, layer_forward
from spiketorch.kernels.torch.layers import forward, load_spikes, scale, store_spikes, store_weights
from spiketorch.kernels.torch.outputs import learn, score

__all__ = [
    "NAME", "layer_backward", "forward_backward", "layer_forward", "forward", "layout", "learn", "load_spikes", "scale", "score", "optimizer_step",
    "store_spikes", "store_weights",
]  # fmt: skip

NAME = "torch"
