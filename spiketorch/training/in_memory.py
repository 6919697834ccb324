"""Trains a batch of networks from start to end, without a run folder."""

from typing import NamedTuple

from torch import Tensor
from tqdm import tqdm

from spiketorch.checks import Index, checked, note
from spiketorch.kernels.selection import Engine
from spiketorch.memory import require_memory
from spiketorch.model.network import Network, chain_of
from spiketorch.tasks.task import Task, count_real_runs
from spiketorch.training import health
from spiketorch.training.history import train_to_end
from spiketorch.training.learner import Training
from spiketorch.training.memory_estimate import MemoryEstimate
from spiketorch.training.trainer import Curves, Trainer


class Reached(NamedTuple):
    """Where a training has ended. It is what a checkpoint is to a run folder."""

    epoch: int
    state: dict[str, Tensor]  # the learner's, on the host
    curves: Curves
    chunk_size: int | None

    @classmethod
    def of(cls, trainer: Trainer, curves: Curves) -> "Reached":
        state = {name: each.cpu() for name, each in trainer.learner.state.items()}
        return cls(trainer.epoch, state, curves, trainer.chunk_size)


def train(
    network: Network, task: Task, training: Training, engine: Engine, reached: Reached | None = None
) -> tuple[Trainer, Curves]:
    """Return the trainer after its last epoch, and the curves. Runs that went wrong get a warning."""
    epochs, method, train_noise, test_noise, record = training
    checked("epochs", epochs, Index)
    needs = MemoryEstimate.of(chain_of(network), task, engine, training)
    require_memory(f"runs={network.runs} and epochs={epochs}", needs.on_host())
    trainer = Trainer(
        network,
        task,
        engine,
        method,
        epochs=epochs,
        train_noise=train_noise,
        test_noise=test_noise,
        record=record,
        stored_chunk_size=reached.chunk_size if reached else None,
    )
    if reached and reached.epoch:
        trainer.resume(reached.epoch, reached.state)
    with tqdm(total=epochs, initial=trainer.epoch, unit="epoch", disable=None, delay=2, leave=False) as progress:
        curves = train_to_end(trainer, epochs, progress.update, reached.curves if reached else None)
    runs = count_real_runs(task.run_numbers)
    flags = {name: each[:runs] for name, each in health.check(trainer).items()}
    for line in health.analysis(flags, method, trainer.chain).lines:
        note(line.removeprefix("Warning: "))
    return trainer, curves
