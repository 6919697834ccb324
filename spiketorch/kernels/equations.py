"""The model's equations in plain torch, for any device."""

from collections.abc import Sequence

import torch
from torch import Tensor

from spiketorch.kernels.arguments import EDGE


def as_float(spikes: Tensor, like: Tensor) -> Tensor:
    """Convert spikes to the dtype of `like`."""
    return (spikes.view(torch.uint8) if spikes.dtype == torch.bool else spikes).to(like.dtype)  # faster than from bool


def delay_lines(spikes: Tensor, weights: Tensor) -> Tensor:
    """Return the weights that spikes `[runs, trials, pre]` send through each delay: `[runs, delay, post, trials]`."""
    lines = weights.permute(0, 3, 2, 1).flatten(1, 2) @ as_float(spikes, weights).mT
    return lines.unflatten(1, (weights.shape[3], weights.shape[2]))


def delayed_drive(inputs: Tensor, weights: Tensor, spacing: int) -> Tensor:
    """Sum the weights that arrive at each step: from `[runs|1, trials, time, pre]` to `[runs, post, trials, time]`."""
    _, trials, steps, _ = inputs.shape
    lines = delay_lines(inputs.flatten(1, 2), weights).unflatten(3, (trials, steps))
    delays = lines.shape[1]
    buffer = lines.new_zeros(*lines[:, 0].shape[:3], steps + delays * spacing)
    for k in reversed(range(delays)):  # oldest spikes first, as in `Network.step`
        delay = (k + 1) * spacing
        buffer[..., delay : delay + steps] += lines[:, k]
    return buffer[..., :steps]


def lif_step(
    voltage: Tensor, current: Tensor | None, drive: Tensor, membrane: Sequence[Tensor]
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Take one step of `Membrane`. Returns the voltage before the reset, the voltage after it, and the current."""
    decay, threshold, reset, pulse_gain, current_gain, current_decay = membrane
    if current is not None:
        drive, current = current * current_gain + drive * pulse_gain, current * current_decay + drive
    voltage = voltage * decay + drive
    return voltage, torch.where(voltage > threshold, reset, voltage), current


def lif_scan(drive: Tensor, membrane: Sequence[Tensor], has_current: bool = True) -> Tensor:
    """Simulate neurons from rest under a drive `[time, ...]`. Returns their voltages before the reset, alike."""
    voltage, history = torch.zeros_like(drive[0]), []
    current = voltage if has_current else None
    for now in drive:
        before_reset, voltage, current = lif_step(voltage, current, now, membrane)
        history.append(before_reset)
    return torch.stack(history)


def by_delay(arrivals: Tensor, steps: int, delays: int, spacing: int) -> Tensor:
    """View `[..., arrival steps]` as `[..., delay, time]`: the value where a spike of each step arrives."""
    return arrivals.unfold(-1, steps, spacing)[..., 1 : delays + 1, :]


def readout_forward(spikes: Tensor, weights: Tensor, curves: Tensor) -> tuple[Tensor, Tensor]:
    """Compute a class readout from spikes `[runs, trials, time, pre]` and its curve `[runs, delay, time]`.

    Returns the logits `[runs, trials, classes]`, and the features `[runs, trials, delay, pre]` that they are linear in.
    """
    features = curves[:, None] @ spikes
    return features.flatten(2) @ weights.permute(0, 3, 1, 2).flatten(1, 2), features


def scaling_factors(spikes: Tensor, trials: Tensor, bounds: Tensor) -> Tensor:
    """Return synaptic scaling's 1 + f for neurons that fired `spikes` `[runs, post]` in `trials` `[runs, 1]`."""
    fewest, most, step = bounds[..., None].unbind(1)
    return 1 + torch.where(spikes < fewest * trials - EDGE, step, torch.where(spikes > most * trials + EDGE, -step, 0))


def scaled(weights: Tensor, factors: Tensor, limit: float) -> Tensor:
    """Multiply each neuron's positive weights by its factor `[runs, post]`, and divide its negative ones by it."""
    factor = factors[:, None, :, None].to(weights.dtype)
    return torch.where(weights > 0, weights * factor, weights / factor).clamp(-limit, limit)
