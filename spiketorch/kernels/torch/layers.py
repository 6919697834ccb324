"""Simulating a layer, and scaling its weights.

Spikes are boolean `[runs, patterns, time, neurons]`. On a CPU only the runs that changed are
computed. Elsewhere all are, because finding those runs would make the host wait for the device.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from spiketorch.kernels.equations import delay_lines, lif_step, scaled, scaling_factors
from spiketorch.kernels.protocol import BATCH_NUMBERS, Kernel, Layer, Update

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
