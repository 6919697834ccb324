"""The same neurons, delays and kernels as `torch.nn` modules."""

from spiketorch.nn.conversion import from_network, to_network
from spiketorch.nn.layers import Readout, SpikingLayer
from spiketorch.nn.loss import SpikeTimeLoss

__all__ = ["Readout", "SpikeTimeLoss", "SpikingLayer", "from_network", "to_network"]
