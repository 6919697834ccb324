"""The CPU backend: lays tensors out for the kernels in `layers` and `outputs`, and binds them."""

from functools import partial

import numba
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.numba import layers, outputs
from spiketorch.kernels.numba.layers import CHAINS, WORD
from spiketorch.kernels.numba.simd import LANES
from spiketorch.kernels.protocol import Goal, Kernel, Layer, Scores, Update, Window

NAME = "numba"


def _round_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


def _stride(post: int) -> int:
    """Floats from one delay to the next. Wide layers pad to half vectors, so that stores stay aligned."""
    return post if post <= 6 else _round_up(post, LANES // 2)


def store_weights(weights: Tensor) -> Tensor:
    runs, pre, post, delays = weights.shape
    length = _round_up(delays * _stride(post), LANES)
    memory = weights.new_zeros(runs, pre, length)
    return memory.as_strided(weights.shape, (pre * length, length, 1, _stride(post))).copy_(weights)


def _rows(weights: Tensor) -> np.ndarray:
    """The memory behind `store_weights`: `[runs, pre, length]`."""
    runs, pre, post, delays = weights.shape
    length = _round_up(delays * _stride(post), LANES)
    return weights.as_strided((runs, pre, length), (pre * length, length, 1)).numpy()


def store_spikes(spikes: Tensor) -> Tensor:
    *batch, steps, neurons = spikes.shape
    words = torch.zeros(*batch, -(-neurons // WORD), _round_up(steps, LANES), dtype=torch.int32)
    flat = spikes.contiguous().view(torch.uint8).flatten(0, 1)
    layers.pack(flat.numpy(), words.flatten(0, 1).numpy().view(np.uint32))
    return words


def load_spikes(stored: Tensor, steps: int, neurons: int) -> Tensor:
    octets = stored[..., :steps].mT.numpy().copy().view(np.uint8)
    return torch.from_numpy(np.unpackbits(octets, axis=-1, count=neurons, bitorder="little").view(bool))


def _words(stored: Tensor) -> np.ndarray:
    return stored.numpy().view(np.uint32)


def _scratch(dtype: torch.dtype, *shape: int) -> np.ndarray:
    """An aligned buffer for each thread. Its last size is rounded up to whole vectors."""
    return torch.zeros(numba.get_num_threads(), *shape[:-1], _round_up(shape[-1], LANES), dtype=dtype).numpy()


def _places(layer: Layer) -> tuple[np.ndarray, int]:
    """Where each arrival step lies in a trial's drive, and the size of that drive."""
    _, _, post, delays = layer.weights.shape
    rows = -(-layer.steps // layer.spacing) + delays
    later, phase = np.divmod(np.arange(layer.steps + delays * layer.spacing), layer.spacing)
    return (phase * rows + later) * _stride(post), layer.spacing * rows * _stride(post) + LANES


def _target_lists(goal: Goal) -> tuple[np.ndarray, np.ndarray]:
    trains = goal.targets.mT.flatten(1, 2).numpy()
    counts = trains.sum(2)
    ends = counts.cumsum().reshape(counts.shape)
    starts = np.concatenate([ends - counts, ends[:, -1:]], axis=1)
    return np.ascontiguousarray(starts), np.ascontiguousarray(trains.nonzero()[2])


def forward(layer: Layer) -> Kernel:
    post = layer.weights.shape[2]
    places, span = _places(layer)
    group = -(-CHAINS // -(-post // LANES))
    return partial(
        layers.forward,
        layer.changed.numpy(),
        _words(layer.source),
        _rows(layer.weights),
        layer.spikes.numpy().view(np.uint16).reshape(*layer.spikes.shape, 2),
        layer.spike_counts.numpy(),
        layer.membrane.numpy(),
        places,
        layer.steps,
        _stride(post),
        _scratch(layer.weights.dtype, group + 1, span),
    )


def score(layer: Layer, goal: Goal, scores: Scores) -> Kernel:
    fades = scores.fade ** np.arange(layer.steps + 1)
    return partial(
        outputs.score,
        layer.changed.numpy(),
        _words(layer.spikes),
        layer.weights.shape[2],
        *_target_lists(goal),
        goal.labels.numpy(),
        scores.held_out.numpy().view(np.uint8),
        np.stack([fades, np.concatenate([[0], np.cumsum(fades[:-1] ** 2)])]),
        scores.tolerance,
        scores.distances.numpy(),
        scores.errors.numpy(),
        _scratch(torch.int64, layer.steps),
    )


def learn(layer: Layer, goal: Goal, window: Window, update: Update) -> Kernel:
    weights, dtype = _rows(layer.weights), layer.weights.dtype
    post = layer.weights.shape[2]
    places, span = _places(layer)
    return partial(
        outputs.learn,
        update.changed.numpy(),
        _words(layer.source),
        weights,
        _words(layer.spikes),
        post,
        *_target_lists(goal),
        goal.labels.numpy(),
        update.shown.numpy(),
        pad(window.table.flip(1), (0, LANES)).numpy(),
        window.first_lag + window.table.shape[1] - 1,
        window.offset.numpy(),
        window.gain.numpy(),
        update.limit,
        places,
        _stride(post),
        _rows(store_weights(torch.ones_like(layer.weights[:1, :1]))),
        _scratch(torch.int64, layer.steps),
        _scratch(dtype, len(places) + 2 * LANES),
        _scratch(dtype, span),
        _scratch(dtype, weights[0].size),
    )


def scale(layer: Layer, bounds: Tensor, update: Update) -> Kernel:
    weights = _rows(layer.weights)
    _, _, post, delays = layer.weights.shape
    return partial(
        layers.scale,
        update.changed.numpy(),
        weights,
        layer.spike_counts.numpy(),
        update.shown.numpy(),
        bounds.numpy(),
        delays,
        _stride(post),
        update.limit,
        _scratch(layer.weights.dtype, 2 * weights.shape[2]),
    )
