"""Comparing an output layer with its targets: the distances, and the windowed update."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.equations import as_numbers
from spiketorch.kernels.protocol import TIE, Goal, Kernel, Layer, Scores, Update, Window
from spiketorch.kernels.torch.layers import Runs, in_batches, take

_TILE = 64  # arrival times per tile of the window matrix: no tensor is time x time


def trace(trains: Tensor, fade: float) -> Tensor:
    """Convolve `[..., time]` with `fade ** t`, doubling the span that is covered with each pass."""
    result, span = trains.to(torch.float64, copy=True), 1
    while span < result.shape[-1] and fade**span > 1e-18:
        result[..., span:] += result[..., :-span] * fade**span
        span *= 2
    return result


def score(layer: Layer, goal: Goal, scores: Scores) -> Kernel:
    target_traces = trace(goal.targets.mT.contiguous(), scores.fade)

    def judge(runs: Runs) -> None:
        spikes, labels = layer.spikes[runs].mT.contiguous(), goal.labels[runs].long()
        traces = trace(spikes, scores.fade)
        each_class = take(target_traces, runs).unbind(1)
        distances = torch.stack([(traces - other[:, None]).square().sum((2, 3)) for other in each_class], 2)
        own = distances.gather(2, labels[..., None])
        rivals = distances.scatter(2, labels[..., None], torch.inf)
        wrong = (own >= rivals * (1 - TIE)).any(2)
        mistimed = _mistimed(spikes, _desired(goal, runs).mT, scores.tolerance)
        errors = torch.stack([own[..., 0], wrong, mistimed], 2)
        held_out = scores.held_out[runs][..., None]
        scores.distances[runs] = distances
        scores.errors[runs] = torch.stack([(errors * ~held_out).sum(1), (errors * held_out).sum(1)], 1)

    return lambda: in_batches(judge, layer.changed.any(0), layer)


def _mistimed(actual: Tensor, desired: Tensor, tolerance: int) -> Tensor:
    """The n-th spikes all lie within `tolerance` steps iff neither running count leads by longer."""
    actual, desired = actual.cumsum(3), desired.cumsum(3)
    early = slice(max(0, actual.shape[3] - tolerance))
    leads = (actual[..., early] > desired[..., tolerance:]) | (desired[..., early] > actual[..., tolerance:])
    return (leads.any(3) | (actual[..., -1] != desired[..., -1])).any(2)


def learn(layer: Layer, goal: Goal, window: Window, update: Update) -> Kernel:
    delays, lags = layer.weights.shape[3], window.table.shape[1]
    tiles = -(-(layer.steps + delays * layer.spacing) // _TILE)
    # matrix[i, j] is the window between the i-th output time that a tile can see and its j-th arrival time.
    device, span = window.table.device, _TILE + lags - 1
    index = torch.arange(span, device=device)[:, None] - torch.arange(_TILE, device=device)
    matrix = window.table[:, index.clamp(0, lags - 1)] * ((index >= 0) & (index < lags))

    def change_weights(runs: Runs) -> None:
        weights = layer.weights[runs]
        error = (as_numbers(_desired(goal, runs), weights) - as_numbers(layer.spikes[runs], weights)).mT
        error = error * (update.shown[runs] * window.gain[runs, None])[..., None, None]
        padded = pad(error, (-window.first_lag, tiles * _TILE + window.first_lag + lags - 1 - layer.steps))
        # credit[run, pattern, post, u] is the weight change that a spike earns by arriving at step u.
        credit = padded.unfold(3, span, _TILE).flatten(1, 3) @ take(matrix, runs)
        credit = credit.reshape(*error.shape[:3], -1)
        credit = credit + error.sum(3, keepdim=True) * window.offset[runs, None, None, None]
        by_delay = credit.unfold(3, layer.steps, layer.spacing)[:, :, :, 1 : delays + 1]
        source = as_numbers(take(layer.source, runs), weights).flatten(1, 2)
        change = by_delay.permute(0, 2, 3, 1, 4).flatten(3).flatten(1, 2) @ source
        weights = weights + change.mT.reshape(weights.shape)
        layer.weights[runs] = weights.clamp(-update.limit, update.limit)

    def kernel() -> None:
        missed = ((_desired(goal, slice(None)) != layer.spikes).flatten(2).any(2) & (update.shown > 0)).any(1)
        update.changed.logical_or_(missed)
        in_batches(change_weights, missed, layer)

    return kernel


def _desired(goal: Goal, runs: Runs) -> Tensor:
    """Each pattern's own target: `[runs, patterns, time, post]`."""
    labels = goal.labels[runs]
    targets = take(goal.targets, runs).expand(len(labels), -1, -1, -1)
    return targets[torch.arange(len(labels), device=labels.device)[:, None], labels]
