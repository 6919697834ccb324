"""Comparing an output layer with its targets: the distances, and the windowed update."""

import torch
from torch import Tensor

from spiketorch.kernels.equations import as_float, by_delay, trace, window_correlator
from spiketorch.kernels.protocol import TIE, Kernel, Layer, Scores, Targets, Update, Window
from spiketorch.kernels.torch.layers import Runs, in_batches, take


def score(layer: Layer, goal: Targets, scores: Scores) -> Kernel:
    target_traces = trace(goal.trains.mT.contiguous(), scores.trace_decay)

    def judge(runs: Runs) -> None:
        spikes, labels = layer.spikes[runs].mT.contiguous(), goal.labels[runs].long()
        traces = trace(spikes, scores.trace_decay)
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


def learn(layer: Layer, goal: Targets, window: Window, update: Update) -> Kernel:
    delays = layer.weights.shape[3]
    correlate = window_correlator(window, layer.steps + delays * layer.spacing)

    def change_weights(runs: Runs) -> None:
        weights = layer.weights[runs]
        error = (as_float(_desired(goal, runs), weights) - as_float(layer.spikes[runs], weights)).mT
        credit = correlate(error * (update.presentations[runs] * window.gain[runs, None])[..., None, None], runs)
        earned = by_delay(credit, layer.steps, delays, layer.spacing)
        source = as_float(take(layer.source, runs), weights).flatten(1, 2)
        change = earned.permute(0, 2, 3, 1, 4).flatten(3).flatten(1, 2) @ source
        weights = weights + change.mT.reshape(weights.shape)
        layer.weights[runs] = weights.clamp(-update.limit, update.limit)

    def kernel() -> None:
        missed = ((_desired(goal, slice(None)) != layer.spikes).flatten(2).any(2) & (update.presentations > 0)).any(1)
        update.changed.logical_or_(missed)
        in_batches(change_weights, missed, layer)

    return kernel


def _desired(goal: Targets, runs: Runs) -> Tensor:
    """Each pattern's own target: `[runs, patterns, time, post]`."""
    labels = goal.labels[runs]
    targets = take(goal.trains, runs).expand(len(labels), -1, -1, -1)
    return targets[torch.arange(len(labels), device=labels.device)[:, None], labels]
