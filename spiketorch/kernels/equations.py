"""Single steps of the model in plain torch, for any device."""

from collections.abc import Sequence

import torch
from torch import Tensor


def as_numbers(spikes: Tensor, like: Tensor) -> Tensor:
    return spikes.view(torch.uint8).to(like.dtype)  # several times faster than from bool


def transmit(spikes: Tensor, weights: Tensor) -> Tensor:
    """What spikes `[runs, trials, pre]` put on each delay line: `[runs, delay, post, trials]`."""
    lines = weights.permute(0, 3, 2, 1).flatten(1, 2) @ as_numbers(spikes, weights).mT
    return lines.unflatten(1, (weights.shape[3], weights.shape[2]))


def lif_step(
    voltage: Tensor, current: Tensor | None, arrivals: Tensor, membrane: Sequence[Tensor]
) -> tuple[Tensor, Tensor, Tensor | None]:
    """One step of `protocol.Membrane`: the spikes, the voltage and the current (None for pure pulses)."""
    decay, threshold, reset, pulse_gain, current_gain, current_decay = membrane
    if current is not None:
        arrivals, current = current * current_gain + arrivals * pulse_gain, current * current_decay + arrivals
    voltage = voltage * decay + arrivals
    spikes = voltage > threshold
    return spikes, torch.where(spikes, reset, voltage), current
