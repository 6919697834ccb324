"""Training and testing from Python."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from tqdm import tqdm

from spiketorch.checks import Index, checked
from spiketorch.kernels.selection import Engine, select_engine
from spiketorch.learning.rules import ReSuMe, Rule
from spiketorch.learning.scaling import Scaling
from spiketorch.model.network import Network, engine_for
from spiketorch.per_run import PerRun
from spiketorch.tasks.noise import Noise
from spiketorch.tasks.task import Task
from spiketorch.training.footprint import Footprint
from spiketorch.training.history import complete
from spiketorch.training.trainer import Curves, Trainer


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    network: Network  # trained, on the CPU
    curves: Curves = field(repr=False)  # `ste`, `le` and more, each [epochs, runs, ...]
    backend: str
    device: str


def fit(
    network: Network,
    task: Task,
    *,
    epochs: int = 2000,
    rule: PerRun[Rule] | None = None,
    scaling: PerRun[Scaling] | None = None,
    train_noise: Noise | None = None,
    test_noise: Noise | None = None,
    record: Sequence[int] = (),
    backend: str = "auto",
    device: str = "auto",
    dtype: str = "float32",
) -> Result:
    """Train a copy of `network`: the output layer by `rule` (ReSuMe), the hidden ones by `scaling`.

    `rule` and `scaling` may be lists with an entry for each run. The output spikes of the runs in
    `record` are kept for each epoch, as the curve `output_spikes`.
    """
    checked("epochs", epochs, Index)
    engine = select_engine(backend, device, dtype)
    needs = Footprint(
        shape=task._shape(),
        sizes=network.sizes,
        delays=max(layer.shape[3] for layer in network.weights),
        spacing=round(network.delay_step / network.dt),
        runs=network.runs,
        epochs=epochs,
        rules=len(set(map(id, rule))) if isinstance(rule, Sequence) else 1,
        recorded=len(record),
        train_noise=bool(train_noise),
        test_noise=bool(test_noise),
        backend=engine.backend.NAME,
        device=engine.device,
        real=engine.dtype.itemsize,
    )
    needs.require_room(f"runs={network.runs} and epochs={epochs}", needs.on_host())
    trainer = Trainer(
        network,
        task,
        engine,
        rule=ReSuMe() if rule is None else rule,
        scaling=Scaling() if scaling is None else scaling,
        train_noise=train_noise,
        test_noise=test_noise,
        record=record,
    )
    with tqdm(total=epochs, unit="epoch", disable=None, delay=2, leave=False) as progress:
        curves = complete(trainer, epochs, progress.update)
    return Result(network=trainer.network, curves=curves, backend=engine.backend.NAME, device=str(engine.device))


def evaluate(
    network: Network, task: Task, *, noise: Noise | None = None, backend: str = "auto", device: str = "auto"
) -> dict[str, np.ndarray]:
    """Test without training: `ste`, `le` and the task's other measures, each `[runs]`."""
    return examined(network, task, engine_for(network, backend, device), noise).measures()


def examined(network: Network, task: Task, engine: Engine, noise: Noise | None = None) -> Trainer:
    """A trainer that has tested the network as it is."""
    return Trainer(network, task, engine, rule=ReSuMe(), scaling=Scaling(), test_noise=noise)
