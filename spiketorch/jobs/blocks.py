"""Training in blocks of epochs, on each rank. The length of the blocks changes no result."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spiketorch.jobs.plan import Plan
from spiketorch.jobs.ranks import Ranks
from spiketorch.model.network import values_by_layer
from spiketorch.model.parameters import WEIGHTS
from spiketorch.statistics import Arrays
from spiketorch.training.learner import on_host
from spiketorch.training.trainer import Curves, Trainer

_BLOCK_SECONDS = 0.3  # how long a signal, the progress bar and TensorBoard may have to wait
_SNAPSHOTS = 10
_SAMPLED_RUNS = 100  # whose weights and rates make TensorBoard's histograms


class Block(NamedTuple):
    """The results of some consecutive epochs. On rank 0, its arrays hold the runs of all ranks."""

    curves: Curves
    seconds: float
    snapshot: tuple[Arrays, list[np.ndarray]] | None  # a sample of weights and rates, and the rasters
    state: Arrays | None  # when it is time to save


def blocks(trainer: Trainer, plan: Plan, ranks: Ranks, stops: list[int]) -> Iterator[Block]:
    """Train and yield blocks, until the last epoch or until any rank has a signal in `stops`.

    The first block is empty.
    """
    epochs = plan.run.epochs
    save_seconds = plan.run.checkpoint_seconds
    sampled = max(0, min(_SAMPLED_RUNS, plan.real_runs) - ranks.shard(plan.networks).start)
    interval = max(1, epochs // _SNAPSHOTS)
    block_epochs = 1
    stop = False
    saved_at = time.monotonic()
    yield Block(ranks.gather(trainer.advance(0), 1), 0.0, None, ranks.gather(state(trainer)))
    end = max(ranks.all_gather(trainer.end))
    while trainer.epoch < end and not stop:
        length = min(block_epochs, end - trainer.epoch, interval - trainer.epoch % interval)
        began = time.perf_counter()
        curves = ranks.gather(trainer.advance(length), 1)
        seconds = time.perf_counter() - began
        end = max(ranks.all_gather(trainer.end))
        ended = trainer.epoch == end
        sampling = ended or trainer.epoch % interval == 0
        snapshot = (ranks.gather(_sample(trainer, sampled)), trainer.rasters()) if sampling else None
        block_epochs = max(1, min(4 * block_epochs, trainer.longest_block, int(length * _BLOCK_SECONDS / seconds)))
        lengths, stopped, due = zip(
            *ranks.all_gather((block_epochs, bool(stops), time.monotonic() - saved_at >= save_seconds)), strict=True
        )
        block_epochs = min(lengths)
        stop = any(stopped)
        save = ended or any(stopped + due)
        yield Block(curves, seconds, snapshot, ranks.gather(state(trainer)) if save else None)
        saved_at = time.monotonic() if save else saved_at


def state(trainer: Trainer) -> dict[str, np.ndarray]:
    """Return copies of the learner's tensors by name, for a checkpoint."""
    return {name: on_host(each).numpy() for name, each in trainer.learner.state.items()}


def _sample(trainer: Trainer, runs: int) -> dict[str, np.ndarray]:
    """Return the first runs' parameters, and their hidden neurons' rates in spikes per ms, for TensorBoard."""
    arrays: dict[str, np.ndarray] = {}
    for layer, stored in zip(trainer.chain.layers, values_by_layer(trainer.network), strict=True):
        shown = {key: each[:runs] for key, each in stored.items()}
        shown[WEIGHTS] = layer.learned_values(shown)[WEIGHTS]
        arrays |= {f"{each.tag}/{layer.population.name}": shown[each.key].numpy() for each in layer.parameters}
    duration = trainer.task.steps * trainer.task.dt
    *hidden, _ = trainer.spikes_per_trial()
    return arrays | {f"rates/hidden_{index}": each[:runs] / duration for index, each in enumerate(hidden)}
