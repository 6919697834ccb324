"""Training in blocks of epochs, on each rank. The length of the blocks changes no result."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spiketorch.jobs.ranks import Ranks
from spiketorch.statistics import Arrays
from spiketorch.tasks.task import example
from spiketorch.training.trainer import Curves, Trainer

_BLOCK_SECONDS = 0.3  # how long a signal, the progress bar and TensorBoard may have to wait
_SNAPSHOTS = 10
_SAMPLED_RUNS = 100  # whose weights and rates make TensorBoard's histograms


class Block(NamedTuple):
    """On rank 0, its arrays hold all runs."""

    curves: Curves
    seconds: float
    snapshot: tuple[Arrays, list[np.ndarray]] | None  # a sample of weights and rates, and the `rasters`
    state: Arrays | None  # when it is time to save


def blocks(
    trainer: Trainer, epochs: int, share: range, ranks: Ranks, save_seconds: float, stops: list[int]
) -> Iterator[Block]:
    """Until the end, or until any rank's `stops` has an entry. The first block has no epochs."""
    interval, pace, stop, saved_at = max(1, epochs // _SNAPSHOTS), 1, False, time.monotonic()
    yield Block(ranks.join(trainer.advance(0), 1), 0.0, None, ranks.join(weights(trainer)))
    while trainer.epoch < epochs and not stop:
        length, began = min(pace, epochs - trainer.epoch, interval - trainer.epoch % interval), time.perf_counter()
        curves = ranks.join(trainer.advance(length), 1)
        seconds, ended = time.perf_counter() - began, trainer.epoch == epochs
        snapshot = (
            (ranks.join(_sample(trainer, share)), rasters(trainer)) if ended or trainer.epoch % interval == 0 else None
        )
        pace = max(1, min(4 * pace, trainer.longest_block, int(length * _BLOCK_SECONDS / seconds)))
        paces, stopped, due = zip(
            *ranks.exchange((pace, bool(stops), time.monotonic() - saved_at >= save_seconds)), strict=True
        )
        pace, stop, save = min(paces), any(stopped), ended or any(stopped + due)
        yield Block(curves, seconds, snapshot, ranks.join(weights(trainer)) if save else None)
        saved_at = time.monotonic() if save else saved_at


def weights(trainer: Trainer) -> dict[str, np.ndarray]:
    return {f"weights_{index}": layer.numpy() for index, layer in enumerate(trainer.network.weights)}


def rasters(trainer: Trainer) -> list[np.ndarray]:
    """The first run's inputs, the spikes of each layer at the last test, and the targets."""
    patterns, _, targets = example(trainer.task, 0)
    return [each.numpy() for each in (*trainer.exam.simulation.trials(0, patterns), targets)]


def _sample(trainer: Trainer, share: range) -> dict[str, np.ndarray]:
    """Weights, and hidden neurons' rates in spikes per ms."""
    runs, layers = slice(max(0, _SAMPLED_RUNS - share.start)), trainer.exam.simulation.layers
    arrays = {f"weights/layer_{index}": layer.weights[runs].cpu().numpy() for index, layer in enumerate(layers)}
    for index, layer in enumerate(layers[:-1]):
        counts = layer.spike_counts[runs].cpu().numpy().mean(1)
        arrays[f"rates/hidden_{index}"] = counts / (layer.steps * trainer.task.dt)
    return arrays
