"""The readable definition of each kernel, for any device."""

from spiketorch.kernels.torch.layers import forward, load_spikes, scale, store_spikes, store_weights
from spiketorch.kernels.torch.outputs import learn, score

__all__ = ["NAME", "forward", "learn", "load_spikes", "scale", "score", "store_spikes", "store_weights"]

NAME = "torch"
