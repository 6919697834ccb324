"""The readable definition of each kernel, for any device."""

from spiketorch.kernels.layerwise import layout, step
from spiketorch.kernels.torch.gradients import blame, descend, fire
from spiketorch.kernels.torch.layers import forward, load_spikes, scale, store_spikes, store_weights
from spiketorch.kernels.torch.outputs import learn, score

__all__ = [
    "NAME", "blame", "descend", "fire", "forward", "layout", "learn", "load_spikes", "scale", "score", "step",
    "store_spikes", "store_weights",
]  # fmt: skip

NAME = "torch"
