"""Lets an imported model load a `state_dict` of format version 3.

Such an import merged each path of matrices into one, and had no masks. A trained product cannot be split again, and a
mask would drop trained weights. So the model takes on the structure that the `state_dict` needs.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import note
from spiketorch.exchange.modules import Branches, DelayedSum
from spiketorch.nn.layers import SpikingLayer


class Migration:
    """A hook before `load_state_dict`. `merged` is the import with merged matrices, if that differs."""

    def __init__(self, merged: torch.nn.Module | None) -> None:
        self._merged = merged

    def __call__(self, model: torch.nn.Module, state_dict: Mapping[str, Any], prefix: str, *_: Any) -> None:
        given = {key.removeprefix(prefix): each for key, each in state_dict.items() if key.startswith(prefix)}
        if self._merged is not None and not _fits(model, given) and _fits(self._merged, given):
            _take_modules(model, self._merged)
            self._merged = None
            note(
                "the state_dict holds the products of the graph's matrices, so the model now has those as its "
                "parameters. Make any optimiser after loading it"
            )
        if not _fits(model, given):
            return
        for key, mask, remove in list(_masks(model)):
            # A pruned or parametrized weight is stored under another key.
            if key in given and given[key].cpu().masked_fill(mask.cpu(), 0).any():
                remove()
                note(f"the state_dict has synapses that the graph lacks, so {key} now has no mask")


def _fits(model: torch.nn.Module, given: Mapping[str, Any]) -> bool:
    shapes = {key: getattr(each, "shape", None) for key, each in given.items()}
    return shapes == {key: each.shape for key, each in model.state_dict().items()}


def _take_modules(model: Any, other: torch.nn.Module) -> None:
    """Make `model` compute what `other` does, with its own device, type and mode."""
    like = next(model.parameters())
    other.to(like.device, like.dtype).train(model.training)
    model.__class__ = type(other)
    model._modules = other._modules
    if isinstance(other, Branches):
        model.sources = other.sources


def _masks(model: torch.nn.Module) -> Iterator[tuple[str, Tensor, Callable[[], None]]]:
    """Yield the key of each weight that the import has masked, its mask, and a function that removes the mask."""
    for name, module in model.named_modules():
        for buffer, mask in module.named_buffers(recurse=False):
            if isinstance(module, DelayedSum):
                yield f"{name}.weights.{buffer.removeprefix('synapses_')}", mask, partial(delattr, module, buffer)
            elif isinstance(module, SpikingLayer) and buffer in ("mask", "recurrent_mask") and mask.ndim == 3:
                prefix = buffer.removesuffix("mask")
                yield f"{name}.{prefix}weight", mask, partial(setattr, module, f"{prefix}constraint", None)
