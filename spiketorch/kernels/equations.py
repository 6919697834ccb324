"""The model's equations in plain torch, for any device."""

from collections.abc import Sequence

import torch
from torch import Tensor

from spiketorch.kernels.arguments import EDGE, TIE, Delays


def as_float(spikes: Tensor, like: Tensor) -> Tensor:
    """Convert spikes to the dtype of `like`."""
    if spikes.dtype == like.dtype:
        return spikes
    return (spikes.view(torch.uint8) if spikes.dtype == torch.bool else spikes).to(like.dtype)  # faster than from bool


def delayed_drive(inputs: Tensor, weights: Tensor, delays: Delays, pending: Tensor | None = None) -> Tensor:
    """Sum the weights that arrive at each step: from `[runs|1, trials, time, pre]` to `[runs, post, trials, arrivals]`.

    `pending` is what arrives in the first steps from earlier spikes, `[runs, post, trials, delays.longest]`.
    """
    _, trials, steps, _ = inputs.shape
    lines = weights.permute(0, 3, 2, 1).flatten(1, 2) @ as_float(inputs.flatten(1, 2), weights).mT
    lines = lines.view(len(weights), delays.number, weights.shape[2], trials, steps)
    buffer = lines.new_zeros(*lines[:, 0].shape[:3], steps + delays.longest)
    if pending is not None:
        buffer[..., : delays.longest] = pending
    for k in reversed(range(delays.number)):  # oldest spikes first, so that a trial in pieces adds in the same order
        delay = delays.first + k * delays.spacing
        buffer[..., delay : delay + steps] += lines[:, k]
    return buffer


def recurrent_drive(outputs: Sequence[Tensor] | Tensor, t: int, weights: Tensor, spacing: int) -> Tensor | float:
    """Sum what arrives in step t from a layer's own earlier `outputs`, each `[..., trials, post]`."""
    sent = zip(range(t - 1, -1, -spacing), weights.unbind(-1), strict=False)
    return sum((outputs[step] @ each for step, each in sent), 0.0)


def by_delay(arrivals: Tensor, steps: int, delays: Delays) -> Tensor:
    """View `[..., arrival steps]` as `[..., delay, time]`: the value where a spike of each step arrives."""
    return arrivals[..., delays.first :].unfold(-1, steps, delays.spacing)[..., : delays.number, :]


def readout_forward(spikes: Tensor, weights: Tensor, curves: Tensor) -> tuple[Tensor, Tensor]:
    """Compute a class readout from spikes `[runs, trials, time, pre]` and its curve `[runs, delay, time]`.

    Returns the logits `[runs, trials, classes]`, and the features `[runs, trials, delay, pre]` that they are linear in.
    """
    features = curves[:, None] @ spikes
    return torch.bmm(features.flatten(2), weights.permute(0, 3, 1, 2).flatten(1, 2)), features


def step_shares(outputs: Tensor, mode: str, lengths: Tensor) -> Tensor:
    """Return the share that each step of a readout's `outputs` `[..., time, classes]` has in its "mean" or "max".

    Only the first `lengths` steps of each trial count. The result can be broadcast to the outputs.

    If several steps reach the maximum within `TIE`, the first counts. An output that settles on a level would otherwise
    leave it to rounding which step gets the gradient.
    """
    steps = torch.arange(outputs.shape[-2], device=outputs.device)[:, None]
    lengths = lengths[..., None, None]
    if mode == "mean":
        return (steps < lengths).to(outputs.dtype) / lengths
    within = outputs.masked_fill(steps >= lengths, -torch.inf)
    scale = outputs.masked_fill(steps >= lengths, 0).abs().amax(-2, keepdim=True)
    level = within.amax(-2, keepdim=True) - TIE * scale
    return (steps == within.minimum(level).argmax(-2, keepdim=True)).to(outputs.dtype)


def scaling_factors(spikes: Tensor, trials: Tensor, bounds: Tensor) -> Tensor:
    """Return synaptic scaling's 1 + f for neurons that fired `spikes` `[runs, post]` in `trials` `[runs, 1]`."""
    fewest, most, step = bounds[..., None].unbind(1)
    return 1 + torch.where(spikes < fewest * trials - EDGE, step, torch.where(spikes > most * trials + EDGE, -step, 0))


def scaled(weights: Tensor, factors: Tensor, limit: Tensor | float) -> Tensor:
    """Multiply each neuron's positive weights by its factor `[runs, post]`, and divide its negative ones by it."""
    factor = factors[:, None, :, None].to(weights.dtype)
    return torch.where(weights > 0, weights * factor, weights / factor).clamp(-limit, limit)  # type: ignore[arg-type]
