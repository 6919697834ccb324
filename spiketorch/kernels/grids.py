"""Rounds weights `[runs, ...]` to whole multiples of one step in each run, in plain torch.

`levels` is int32, and broadcasts to the weights. It is the largest whole number of each run, or 0 for full precision.
"""

import torch
from torch import Tensor


def grid_step(weights: Tensor, levels: Tensor) -> Tensor:
    """Return the step of each run's grid, on which the largest weight is the largest whole number.

    The step's last bits are 0, so that each multiple is exact in float32. Rounding twice then changes nothing.
    """
    synapses = tuple(range(1, weights.ndim))
    largest = torch.maximum(weights.amax(synapses, True), -weights.amin(synapses, True))
    step = (largest / levels.clamp(min=1)).float()
    step = (step.view(torch.int32) & ~levels).view(torch.float32)
    return step.to(weights.dtype).masked_fill(step == 0, 1)


def rounded(weights: Tensor, levels: Tensor, rounds_all: bool, out: Tensor | None = None) -> Tensor:
    """Round the weights. `rounds_all` says that no level is 0. Any `out` must be another tensor than the weights."""
    step = grid_step(weights, levels)
    levels = levels.to(weights.dtype)
    result = torch.div(weights, step, out=out).round_().clamp_max_(levels).clamp_min_(-levels).mul_(step)
    return result if rounds_all else torch.where(levels > 0, result, weights, out=out)
