"""Finds the layer that fired some spikes, by following autograd's graph back from them."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from spiketorch.checks import InputError
from spiketorch.model.functions import Options

# The backward pass of these operations only moves numbers to where they came from.
_TRANSPOSING = "Transpose", "Permute"
_REARRANGING = *_TRANSPOSING, "Alias", "Clone", "Index", "Select", "Slice", "Squeeze", "ToCopy", "Unsqueeze", "View"
_OPAQUE = {
    "CheckpointFunction": "a reentrant checkpoint. Use checkpoint(..., use_reentrant=False)",
    "CompiledFunction": "torch.compile. Give it the very tensor that the compiled layer returned",
}


class Drive(NamedTuple):
    """The drive of the layer that fired some spikes."""

    placeholder: Tensor  # zeros [runs, batch, arrival steps, neurons]. Their gradient goes past the surrogate
    dt: float
    batch_first: bool  # of the spikes as they were given
    moves: Sequence[Callable[[Tensor], Tensor]]  # they take values at those spikes to [runs, batch, time, neurons]


def find_drive(spikes: Tensor) -> Drive | None:
    """Return None if the spikes are no selection from the outputs of one layer."""
    if compiled := getattr(spikes, "_spiketorch_drive", None):
        placeholder, dt, batch_first = compiled
        if placeholder.requires_grad:
            moves = [
                lambda x: (x if batch_first else x.transpose(-3, -2)).reshape(*placeholder.shape[:2], -1, x.shape[-1])
            ]
            return Drive(placeholder, dt, batch_first, moves)
    node: Any = spikes.grad_fn
    index = spikes.output_nr
    moves = []
    batch_first = True
    while node is not None:
        name = re.sub(r"Backward\d*$", "", node.name())
        if isinstance(getattr(node, "options", None), Options):
            return Drive(node.saved_tensors[-1], node.options.dt, batch_first, moves) if index == 0 else None
        if name in _OPAQUE:
            raise InputError(f"SpikeTimeLoss cannot reach the layer through {_OPAQUE[name]}")
        if name == "_DDPSink":  # DistributedDataParallel copies each of the model's results
            if len(node.next_functions) != len(node.needs_input_grad) - 1:
                raise InputError("in DistributedDataParallel, SpikeTimeLoss needs a model that returns only tensors")
            node, index = node.next_functions[index]
        elif name in _REARRANGING:
            moves.append(node)
            batch_first ^= name in _TRANSPOSING
            node, index = node.next_functions[0]
        else:
            break
    return None
