"""The loss on target spike trains in plain torch: the van Rossum distance, and the sums over a learning window."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.arguments import ALL, TIE, Runs, Scores, Targets, Window

WINDOW_TILE = 64  # arrival steps in a tile of the window's matrix, so that no tensor has the size time x time


def of_runs(tensor: Tensor, runs: Runs) -> Tensor:
    """Select some runs of a tensor `[runs|1, ...]`."""
    return tensor if len(tensor) == 1 else tensor[runs]


def desired_spikes(trains: Tensor, labels: Tensor) -> Tensor:
    """Return the target of each pattern's own class, `[runs, patterns, time, post]`."""
    return trains[torch.arange(len(labels), device=labels.device)[:, None] % len(trains), labels]


def trace(trains: Tensor, decay: float) -> Tensor:
    """Convolve `[..., time]` with `decay ** t`. Each pass doubles the span of time that is covered."""
    result = trains.to(torch.float64, copy=True)
    span = 1
    while span < result.shape[-1] and decay**span > 1e-18:
        result[..., span:] += result[..., :-span] * decay**span
        span *= 2
    return result


def distances_to_classes(traces: Tensor, target_traces: Tensor) -> Tensor:
    """Compare traces `[runs, patterns, post, time]` with those of each class. Returns `[runs, patterns, classes]`."""
    return torch.stack([(traces - target[:, None]).square().sum((2, 3)) for target in target_traces.unbind(1)], 2)


def score_trains(spikes: Tensor, targets: Targets, scores: Scores) -> Callable[..., None]:
    """Bind a kernel that writes the `scores` of boolean spikes `[runs, patterns, time, post]`, for some or all runs."""
    target_traces = trace(targets.trains.mT.contiguous(), targets.trace_decay)

    def kernel(runs: Runs = ALL) -> None:
        actual = spikes[runs].mT.contiguous()
        labels = targets.labels[runs].long()
        distances = distances_to_classes(trace(actual, targets.trace_decay), of_runs(target_traces, runs))
        own = distances.gather(2, labels[..., None])
        wrong = (own >= distances.scatter(2, labels[..., None], torch.inf) * (1 - TIE)).any(2)
        mistimed = _mistimed(actual, desired_spikes(of_runs(targets.trains, runs), labels).mT, targets.tolerance)
        errors = torch.stack([own[..., 0], wrong, mistimed], 2)
        held_out = scores.held_out[runs][..., None]
        scores.distances[runs] = distances
        scores.errors[runs] = torch.stack([(errors * ~held_out).sum(1), (errors * held_out).sum(1)], 1)

    return kernel


def _mistimed(actual: Tensor, desired: Tensor, tolerance: int) -> Tensor:
    """Each spike lies within `tolerance` steps of its target exactly if neither running count leads for longer."""
    actual = actual.cumsum(3)
    desired = desired.cumsum(3)
    early = slice(max(0, actual.shape[3] - tolerance))
    leads = (actual[..., early] > desired[..., tolerance:]) | (desired[..., early] > actual[..., tolerance:])
    return (leads.any(3) | (actual[..., -1] != desired[..., -1])).any(2)


def window_correlator(window: Window, arrivals: int) -> Callable[..., Tensor]:
    """Return a function that correlates errors `[runs, patterns, time, post]` with the learning window.

    Its other arguments are how often each pattern counts, and which runs these are. Its result is `[runs, patterns,
    post, arrivals]`. For the error `desired - actual`, that is the weight change for a spike that arrives at each step.
    For `actual - desired`, it is the gradient of the drive.
    """
    lags = window.table.shape[1]
    tiles = -(-arrivals // WINDOW_TILE)
    device = window.table.device
    # matrix[i, j] is the window between the i-th output step that a tile can see and its j-th arrival step.
    index = torch.arange(WINDOW_TILE + lags - 1, device=device)[:, None] - torch.arange(WINDOW_TILE, device=device)
    matrix = window.table[:, index.clamp(0, lags - 1)] * ((index >= 0) & (index < lags))

    def correlate(error: Tensor, counts: Tensor | int = 1, runs: Runs = ALL) -> Tensor:
        error = error.mT * (counts * window.gain[runs, None])[..., None, None]
        padded = pad(error, (-window.first_lag, tiles * WINDOW_TILE + window.first_lag + lags - 1 - error.shape[3]))
        sums = (padded.unfold(3, len(index), WINDOW_TILE).flatten(1, 3) @ of_runs(matrix, runs)).reshape(
            *error.shape[:3], -1
        )
        return sums[..., :arrivals] + error.sum(3, keepdim=True) * window.offset[runs, None, None, None]

    return correlate
