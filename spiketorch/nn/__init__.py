"""The same neurons, delays and kernels as `torch.nn` modules."""

from spiketorch.nn.clipping import clip_grad_norm_
from spiketorch.nn.conversion import from_network, to_network
from spiketorch.nn.layers import SpikingLayer
from spiketorch.nn.loss import SpikeTimeLoss
from spiketorch.nn.readout import Readout

__all__ = ["Readout", "SpikeTimeLoss", "SpikingLayer", "clip_grad_norm_", "from_network", "to_network"]
