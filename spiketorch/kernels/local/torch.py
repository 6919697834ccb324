"""Simulating a layer, and scaling its weights.

Spikes are boolean `[runs, patterns, time, neurons]`. On a CPU only the runs that changed are
computed. Elsewhere all are, because finding those runs would make the host wait for the device.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from spiketorch.kernels.arguments import BATCH_NUMBERS, TIE, Kernel, Scores, Targets, Window
from spiketorch.kernels.equations import (
    as_float,
    by_delay,
    delayed_drive,
    lif_step,
    scaled,
    scaling_factors,
    trace,
    window_correlator,
)
from spiketorch.kernels.local.protocol import Layer, Update

Runs = Tensor | slice


def store_weights(weights: Tensor) -> Tensor:
    return weights.clone(memory_format=torch.contiguous_format)


def store_spikes(spikes: Tensor) -> Tensor:
    return spikes.contiguous()


def load_spikes(stored: Tensor, steps: int, neurons: int) -> Tensor:
    return stored


def forward(layer: Layer) -> Kernel:
    has_current = bool(layer.membrane[:, 4].any())

    def simulate(runs: Runs) -> None:
        drive = delayed_drive(take(layer.source, runs), layer.weights[runs], layer.spacing)
        # Runs come last, so that each step is a few operations on long contiguous rows.
        drive = drive.permute(3, 2, 1, 0).contiguous()  # [time, patterns, post, runs]
        membrane = layer.membrane[runs].T.contiguous().unbind()
        voltage = torch.zeros_like(drive[0])
        current = torch.zeros_like(voltage) if has_current else None
        history = []
        for arrivals in drive:
            fired, _, voltage, current = lif_step(voltage, current, arrivals, membrane)
            history.append(fired)
        spikes = torch.stack(history)
        layer.spikes[runs] = spikes.permute(3, 1, 0, 2)
        layer.spike_counts[runs] = spikes.sum(0, dtype=torch.int32).permute(2, 0, 1)

    return lambda: in_batches(simulate, layer.changed.any(0), layer)


def scale(layer: Layer, bounds: Tensor, update: Update) -> Kernel:
    def kernel() -> None:
        spikes = (layer.spike_counts * update.presentations[..., None]).sum(1)
        factors = scaling_factors(spikes, update.presentations.sum(1, keepdim=True), bounds)

        def rescale(runs: Runs) -> None:
            layer.weights[runs] = scaled(layer.weights[runs], factors[runs], update.limit)

        outside = (factors != 1).any(1)
        update.changed.logical_or_(outside)
        in_batches(rescale, outside, layer)

    return kernel


def in_batches(action: Callable[[Runs], None], needed: Tensor, layer: Layer) -> None:
    """Cover the runs in the mask, so many at a time that the temporaries stay bounded."""
    runs, pre, post, delays = layer.weights.shape
    per_run = layer.spikes.shape[1] * layer.steps * (pre + post * delays) + pre * post * delays
    size = max(1, BATCH_NUMBERS // per_run)
    chosen = needed.nonzero()[:, 0] if needed.device.type == "cpu" and not needed.all() else None
    for first in range(0, runs if chosen is None else len(chosen), size):
        action(slice(first, first + size) if chosen is None else chosen[first : first + size])


def take(tensor: Tensor, runs: Runs) -> Tensor:
    return tensor if len(tensor) == 1 else tensor[runs]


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
