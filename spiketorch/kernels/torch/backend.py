"""The readable definition of each kernel, for any device.

Spikes are boolean `[runs, patterns, time, neurons]`. On a CPU only the runs that changed are
computed. Elsewhere all are, because finding those runs would make the host wait for the device.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.equations import as_numbers, lif_step, transmit
from spiketorch.kernels.protocol import BATCH_NUMBERS, EDGE, TIE, Goal, Kernel, Layer, Scores, Update, Window

NAME = "torch"

_TILE = 64  # arrival times per tile of the window matrix: no tensor is time x time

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
        drive = _delayed_drive(_take(layer.source, runs), layer.weights[runs], layer.spacing)
        # Runs come last, so that each step is a few operations on long contiguous rows.
        drive = drive.permute(3, 2, 1, 0).contiguous()  # [time, patterns, post, runs]
        membrane = layer.membrane[runs].T.contiguous().unbind()
        voltage = torch.zeros_like(drive[0])
        current = torch.zeros_like(voltage) if has_current else None
        history = []
        for arrivals in drive:
            fired, voltage, current = lif_step(voltage, current, arrivals, membrane)
            history.append(fired)
        spikes = torch.stack(history)
        layer.spikes[runs] = spikes.permute(3, 1, 0, 2)
        layer.spike_counts[runs] = spikes.sum(0, dtype=torch.int32).permute(2, 0, 1)

    return lambda: _in_batches(simulate, layer.changed.any(0), layer)


def _delayed_drive(source: Tensor, weights: Tensor, spacing: int) -> Tensor:
    """The sum of the weights that arrive at each step: `[runs, post, patterns, time]`."""
    _, patterns, steps, _ = source.shape
    lines = transmit(source.flatten(1, 2), weights).unflatten(3, (patterns, steps))
    delays = lines.shape[1]
    buffer = lines.new_zeros(*lines[:, 0].shape[:3], steps + delays * spacing)
    for k in reversed(range(delays)):  # oldest spikes first, as in `Network.step`
        delay = (k + 1) * spacing
        buffer[..., delay : delay + steps] += lines[:, k]
    return buffer[..., :steps]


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
        each_class = _take(target_traces, runs).unbind(1)
        distances = torch.stack([(traces - other[:, None]).square().sum((2, 3)) for other in each_class], 2)
        own = distances.gather(2, labels[..., None])
        rivals = distances.scatter(2, labels[..., None], torch.inf)
        wrong = (own >= rivals * (1 - TIE)).any(2)
        mistimed = _mistimed(spikes, _desired(goal, runs).mT, scores.tolerance)
        errors = torch.stack([own[..., 0], wrong, mistimed], 2)
        held_out = scores.held_out[runs][..., None]
        scores.distances[runs] = distances
        scores.errors[runs] = torch.stack([(errors * ~held_out).sum(1), (errors * held_out).sum(1)], 1)

    return lambda: _in_batches(judge, layer.changed.any(0), layer)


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
        credit = padded.unfold(3, span, _TILE).flatten(1, 3) @ _take(matrix, runs)
        credit = credit.reshape(*error.shape[:3], -1)
        credit = credit + error.sum(3, keepdim=True) * window.offset[runs, None, None, None]
        by_delay = credit.unfold(3, layer.steps, layer.spacing)[:, :, :, 1 : delays + 1]
        source = as_numbers(_take(layer.source, runs), weights).flatten(1, 2)
        change = by_delay.permute(0, 2, 3, 1, 4).flatten(3).flatten(1, 2) @ source
        weights = weights + change.mT.reshape(weights.shape)
        layer.weights[runs] = weights.clamp(-update.limit, update.limit)

    def kernel() -> None:
        missed = ((_desired(goal, slice(None)) != layer.spikes).flatten(2).any(2) & (update.shown > 0)).any(1)
        update.changed.logical_or_(missed)
        _in_batches(change_weights, missed, layer)

    return kernel


def scale(layer: Layer, bounds: Tensor, update: Update) -> Kernel:
    fewest, most, step = bounds[..., None].unbind(1)

    def kernel() -> None:
        spikes = (layer.spike_counts * update.shown[..., None]).sum(1)
        trials = update.shown.sum(1, keepdim=True)
        too_few, too_many = spikes < fewest * trials - EDGE, spikes > most * trials + EDGE
        factors = 1 + torch.where(too_few, step, torch.where(too_many, -step, 0))

        def rescale(runs: Runs) -> None:
            weights, factor = layer.weights[runs], factors[runs, None, :, None].to(layer.weights.dtype)
            scaled = torch.where(weights > 0, weights * factor, weights / factor)
            layer.weights[runs] = scaled.clamp(-update.limit, update.limit)

        outside = (too_few | too_many).any(1)
        update.changed.logical_or_(outside)
        _in_batches(rescale, outside, layer)

    return kernel


def _in_batches(action: Callable[[Runs], None], needed: Tensor, layer: Layer) -> None:
    """Cover the runs in the mask, so many at a time that the temporaries stay bounded."""
    runs, pre, post, delays = layer.weights.shape
    per_run = layer.spikes.shape[1] * layer.steps * (pre + post * delays) + pre * post * delays
    size = max(1, BATCH_NUMBERS // per_run)
    chosen = needed.nonzero()[:, 0] if needed.device.type == "cpu" and not needed.all() else None
    for first in range(0, runs if chosen is None else len(chosen), size):
        action(slice(first, first + size) if chosen is None else chosen[first : first + size])


def _take(tensor: Tensor, runs: Runs) -> Tensor:
    return tensor if len(tensor) == 1 else tensor[runs]


def _desired(goal: Goal, runs: Runs) -> Tensor:
    """Each pattern's own target: `[runs, patterns, time, post]`."""
    labels = goal.labels[runs]
    targets = _take(goal.targets, runs).expand(len(labels), -1, -1, -1)
    return targets[torch.arange(len(labels), device=labels.device)[:, None], labels]
