"""Trains a batch of networks from start to end, without a run folder."""

from collections.abc import Sequence
from typing import NamedTuple

from tqdm import tqdm

from spiketorch.checks import Index, checked, note
from spiketorch.kernels.selection import Engine
from spiketorch.learning.method import Method
from spiketorch.model.network import Network, chain_of
from spiketorch.tasks.noise import Noise
from spiketorch.tasks.task import Task, count_real_runs
from spiketorch.training import health
from spiketorch.training.history import train_to_end
from spiketorch.training.memory_estimate import MemoryEstimate
from spiketorch.training.trainer import Curves, Trainer


class Training(NamedTuple):
    """The settings of a training, beside its networks and its task."""

    epochs: int
    method: Method
    train_noise: Noise | None
    test_noise: Noise | None
    record: Sequence[int] = ()


def train(network: Network, task: Task, training: Training, engine: Engine) -> tuple[Trainer, Curves]:
    """Return the trainer after its last epoch, and the curves. Runs that went wrong get a warning."""
    epochs, method, train_noise, test_noise, record = training
    checked("epochs", epochs, Index)
    needs = MemoryEstimate(
        shape=task.shape(),
        chain=chain_of(network),
        runs=network.runs,
        epochs=epochs,
        method=method,
        recorded=len(record),
        train_noise=bool(train_noise),
        test_noise=bool(test_noise),
        backend=engine.backend,
        device=engine.device,
        itemsize=engine.dtype.itemsize,
    )
    needs.require_memory(f"runs={network.runs} and epochs={epochs}", needs.on_host())
    trainer = Trainer(
        network, task, engine, method, epochs=epochs, train_noise=train_noise, test_noise=test_noise, record=record
    )
    with tqdm(total=epochs, unit="epoch", disable=None, delay=2, leave=False) as progress:
        curves = train_to_end(trainer, epochs, progress.update)
    runs = count_real_runs(task.run_numbers)
    flags = {name: each[:runs] for name, each in health.check(trainer).items()}
    for line in health.analysis(flags, method, trainer.chain).lines:
        note(line.removeprefix("Warning: "))
    return trainer, curves
