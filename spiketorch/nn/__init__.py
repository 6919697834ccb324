"""The same neurons, delays and kernels as `torch.nn` modules."""

import importlib
from typing import TYPE_CHECKING, Any

from spiketorch.nn.clipping import clip_grad_norm_
from spiketorch.nn.constrained import constrain
from spiketorch.nn.conversion import from_network, to_network
from spiketorch.nn.costs import cost
from spiketorch.nn.layers import SpikingLayer
from spiketorch.nn.loss import SpikeTimeLoss
from spiketorch.nn.neurons import Neurons
from spiketorch.nn.readout import Readout
from spiketorch.nn.stack import Stack
from spiketorch.nn.time_distributed import TimeDistributed

if TYPE_CHECKING:
    from spiketorch.exchange.exporting import to_nir
    from spiketorch.exchange.importing import from_nir

__all__ = [
    "Neurons",
    "Readout",
    "SpikeTimeLoss",
    "SpikingLayer",
    "Stack",
    "TimeDistributed",
    "clip_grad_norm_",
    "constrain",
    "cost",
    "from_network",
    "from_nir",
    "to_network",
    "to_nir",
]


def __getattr__(name: str) -> Any:
    """`exchange/` builds on the modules, so its two functions are imported on first use."""
    if module := {"from_nir": "importing", "to_nir": "exporting"}.get(name):
        return getattr(importlib.import_module(f"spiketorch.exchange.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
