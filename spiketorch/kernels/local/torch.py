"""The paper's learning in plain torch, for any device. This is the readable definition of each kernel.

Spikes are boolean `[runs, patterns, time, neurons]`. On a CPU only the runs that changed are computed. On other
devices all runs are, because finding those that changed would make the host wait for the device.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from spiketorch.kernels.arguments import BATCH_NUMBERS, Kernel, Runs, Scores, Targets, Window
from spiketorch.kernels.dense_inputs import ChosenTrials, dense_inputs
from spiketorch.kernels.equations import as_float, by_delay, delayed_drive, scaled, scaling_factors
from spiketorch.kernels.local.protocol import Layer, NoisyTrials, Update
from spiketorch.kernels.spike_trains import desired_spikes, of_runs, score_trains, window_correlator


def store_weights(weights: Tensor) -> Tensor:
    return weights.clone(memory_format=torch.contiguous_format)


def store_spikes(spikes: Tensor) -> Tensor:
    return spikes.contiguous()


def load_spikes(stored: Tensor, steps: int, neurons: int) -> Tensor:
    return stored


def draw_inputs(layer: Layer, trials: NoisyTrials, dense: Callable[[ChosenTrials], Tensor] = dense_inputs) -> Kernel:
    """`dense` is the backend's function that makes the inputs."""
    chosen = ChosenTrials(trials.inputs.on_device(layer.weights, has_noise=True), trials.patterns, trials.noise, 0)

    def kernel() -> None:
        layer.inputs.copy_(dense(chosen))

    return kernel


def _lif_scan(drive: Tensor, membrane: Sequence[Tensor], has_current: bool) -> Tensor:
    """Take the steps of `Membrane` from rest, under a drive `[time, ...]`. Returns the voltages before the reset."""
    decay, threshold, reset, pulse_gain, current_gain, current_decay = membrane
    voltage = torch.zeros_like(drive[0])
    current = torch.zeros_like(drive[0])
    history = []
    for now in drive:
        if has_current:
            now, current = current * current_gain + now * pulse_gain, current * current_decay + now
        history.append(voltage := voltage * decay + now)
        voltage = torch.where(voltage > threshold, reset, voltage)
    return torch.stack(history)


def forward(layer: Layer) -> Kernel:
    has_current = bool(layer.membrane[:, 4].any())

    def simulate(runs: Runs) -> None:
        drive = delayed_drive(of_runs(layer.inputs, runs), layer.weights[runs], layer.delays)[..., : layer.steps]
        # In [time, patterns, post, runs], each step is a few operations on long contiguous rows.
        membrane = layer.membrane[runs].T.contiguous().unbind()
        spikes = _lif_scan(drive.permute(3, 2, 1, 0).contiguous(), membrane, has_current) > membrane[1]
        layer.spikes[runs] = spikes.permute(3, 1, 0, 2)
        layer.spike_counts[runs] = spikes.sum(0, dtype=torch.int32).permute(2, 0, 1)

    return lambda: _in_chunks(simulate, layer.changed.any(0), layer)


def score(layer: Layer, targets: Targets, scores: Scores) -> Kernel:
    kernel = score_trains(layer.spikes, targets, scores)
    return lambda: _in_chunks(kernel, layer.changed.any(0), layer)


def learn(layer: Layer, targets: Targets, window: Window, update: Update) -> Kernel:
    correlate = window_correlator(window, layer.steps + layer.delays.longest)

    def change_weights(runs: Runs) -> None:
        weights = layer.weights[runs]
        desired = desired_spikes(of_runs(targets.trains, runs), targets.labels[runs])
        error = as_float(desired, weights) - as_float(layer.spikes[runs], weights)
        of_class = update.class_weights[runs].gather(1, targets.labels[runs].long())
        counts = (update.presentations[runs] * of_class).to(weights.dtype)
        by_spike = by_delay(correlate(error, counts, runs), layer.steps, layer.delays)
        inputs = as_float(of_runs(layer.inputs, runs), weights).flatten(1, 2)
        change = by_spike.permute(0, 2, 3, 1, 4).flatten(3).flatten(1, 2) @ inputs
        layer.weights[runs] = (weights + change.mT.reshape(weights.shape)).clamp(-update.limit, update.limit)

    def kernel() -> None:
        differs = (desired_spikes(targets.trains, targets.labels) != layer.spikes).flatten(2).any(2)
        missed = (differs & (update.presentations > 0)).any(1)
        update.changed.logical_or_(missed)
        _in_chunks(change_weights, missed, layer)

    return kernel


def scale(layer: Layer, bounds: Tensor, update: Update) -> Kernel:
    def kernel() -> None:
        spikes = (layer.spike_counts * update.presentations[..., None]).sum(1)
        factors = scaling_factors(spikes, update.presentations.sum(1, keepdim=True), bounds)

        def rescale(runs: Runs) -> None:
            layer.weights[runs] = scaled(layer.weights[runs], factors[runs], update.limit)

        outside = (factors != 1).any(1)
        update.changed.logical_or_(outside)
        _in_chunks(rescale, outside, layer)

    return kernel


def _in_chunks(action: Callable[[Runs], None], needed: Tensor, layer: Layer) -> None:
    """Apply `action` to the runs in the mask `needed`, in chunks that bound the size of temporary tensors."""
    runs, pre, post, delays = layer.weights.shape
    per_run = layer.spikes.shape[1] * layer.steps * (pre + post * delays) + pre * post * delays
    size = max(1, BATCH_NUMBERS // per_run)
    chosen = needed.nonzero()[:, 0] if needed.device.type == "cpu" and not needed.all() else None
    for first in range(0, runs if chosen is None else len(chosen), size):
        action(slice(first, first + size) if chosen is None else chosen[first : first + size])
