"""The model's equations in plain torch, for any device."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.arguments import EDGE, Window

_TILE = 64  # arrival times per tile of the window matrix: no tensor is time x time


def as_float(spikes: Tensor, like: Tensor) -> Tensor:
    return (spikes.view(torch.uint8) if spikes.dtype == torch.bool else spikes).to(like.dtype)  # faster than from bool


def delay_lines(spikes: Tensor, weights: Tensor) -> Tensor:
    """What spikes `[runs, trials, pre]` put on each delay line: `[runs, delay, post, trials]`."""
    lines = weights.permute(0, 3, 2, 1).flatten(1, 2) @ as_float(spikes, weights).mT
    return lines.unflatten(1, (weights.shape[3], weights.shape[2]))


def lif_step(
    voltage: Tensor, current: Tensor | None, arrivals: Tensor, membrane: Sequence[Tensor]
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """One step of `protocol.Membrane`: the spikes, the voltage before and after the reset, and any current."""
    decay, threshold, reset, pulse_gain, current_gain, current_decay = membrane
    if current is not None:
        arrivals, current = current * current_gain + arrivals * pulse_gain, current * current_decay + arrivals
    voltage = voltage * decay + arrivals
    spikes = voltage > threshold
    return spikes, voltage, torch.where(spikes, reset, voltage), current


def trace(trains: Tensor, trace_decay: float) -> Tensor:
    """Convolve `[..., time]` with `trace_decay ** t`, doubling the span that is covered with each pass."""
    result, span = trains.to(torch.float64, copy=True), 1
    while span < result.shape[-1] and trace_decay**span > 1e-18:
        result[..., span:] += result[..., :-span] * trace_decay**span
        span *= 2
    return result


def window_correlator(window: Window, arrivals: int) -> Callable[[Tensor, Tensor | slice], Tensor]:
    """From some runs' errors `[runs, patterns, post, time]` to the credit for at least so many arrival steps.

    `credit[run, pattern, post, u]` is the weight change that a spike earns by arriving at step u.
    """
    lags, tiles, device = window.table.shape[1], -(-arrivals // _TILE), window.table.device
    # matrix[i, j] is the window between the i-th output time that a tile can see and its j-th arrival time.
    index = torch.arange(_TILE + lags - 1, device=device)[:, None] - torch.arange(_TILE, device=device)
    matrix = window.table[:, index.clamp(0, lags - 1)] * ((index >= 0) & (index < lags))

    def correlate(error: Tensor, runs: Tensor | slice) -> Tensor:
        padded = pad(error, (-window.first_lag, tiles * _TILE + window.first_lag + lags - 1 - error.shape[3]))
        credit = padded.unfold(3, len(index), _TILE).flatten(1, 3) @ (matrix if len(matrix) == 1 else matrix[runs])
        return credit.reshape(*error.shape[:3], -1) + error.sum(3, keepdim=True) * window.offset[runs, None, None, None]

    return correlate


def by_delay(arrivals: Tensor, steps: int, delays: int, spacing: int) -> Tensor:
    """A view of `[..., arrival steps]` as `[..., delay, time]`: where a spike of each step arrives."""
    return arrivals.unfold(-1, steps, spacing)[..., 1 : delays + 1, :]


def readout_forward(spikes: Tensor, weights: Tensor, curves: Tensor) -> tuple[Tensor, Tensor]:
    """The logits `[runs, trials, classes]`, given a `LayerStack.curve` by delay. And their gradient `[..., delay, pre]`."""
    features = curves[:, None] @ spikes
    return features.flatten(2) @ weights.permute(0, 3, 1, 2).flatten(1, 2), features


def scaling_factors(spikes: Tensor, trials: Tensor, bounds: Tensor) -> Tensor:
    """1 + f, from the spikes `[runs, post]` in so many trials `[runs, 1]`, and the `bounds` of `Backend.scale`."""
    fewest, most, step = bounds[..., None].unbind(1)
    return 1 + torch.where(spikes < fewest * trials - EDGE, step, torch.where(spikes > most * trials + EDGE, -step, 0))


def scaled(weights: Tensor, factors: Tensor, limit: float) -> Tensor:
    factor = factors[:, None, :, None].to(weights.dtype)
    return torch.where(weights > 0, weights * factor, weights / factor).clamp(-limit, limit)


def delayed_drive(source: Tensor, weights: Tensor, spacing: int) -> Tensor:
    """The sum of the weights that arrive at each step: `[runs, post, patterns, time]`."""
    _, patterns, steps, _ = source.shape
    lines = delay_lines(source.flatten(1, 2), weights).unflatten(3, (patterns, steps))
    delays = lines.shape[1]
    buffer = lines.new_zeros(*lines[:, 0].shape[:3], steps + delays * spacing)
    for k in reversed(range(delays)):  # oldest spikes first, as in `Network.step`
        delay = (k + 1) * spacing
        buffer[..., delay : delay + steps] += lines[:, k]
    return buffer[..., :steps]
