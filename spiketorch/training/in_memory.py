"""Trains a batch of networks from start to end, without a run folder."""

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


def train(network: Network, task: Task, training: Training, engine: Engine) -> tuple[Trainer, Curves]:
    """Return the trainer after its last epoch, and the curves. Runs that went wrong get a warning."""
    epochs, method, train_noise, test_noise, record = training
    checked("epochs", epochs, Index)
    needs = MemoryEstimate.of(chain_of(network), task, engine, training)
    require_memory(f"runs={network.runs} and epochs={epochs}", needs.on_host())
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
