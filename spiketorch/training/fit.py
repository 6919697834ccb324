"""Training and testing from Python."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from spiketorch.checks import Index, checked, note, require
from spiketorch.kernels.selection import select_engine
from spiketorch.learning.method import HiddenRule, Method
from spiketorch.learning.optimizers import Adam, Optimizer
from spiketorch.learning.regularizer import Regularizer
from spiketorch.learning.rules import Rule
from spiketorch.learning.scaling import Scaling
from spiketorch.learning.surrogate import Surrogate
from spiketorch.model.network import Network, chain_of, engine_for
from spiketorch.per_run import PerRun
from spiketorch.statistics import Estimate, estimate_columns, final_scores, first_runs, measure_names
from spiketorch.tasks.noise import Noise
from spiketorch.tasks.task import Evaluation, Task, count_real_runs
from spiketorch.training import costs, health
from spiketorch.training.history import train_to_end
from spiketorch.training.memory_estimate import MemoryEstimate
from spiketorch.training.trainer import Curves, Trainer, make_tester


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """What `fit` and `decode` return: the trained networks, and their measures after each epoch."""

    network: Network  # trained, on the CPU. With a validation set, each run's best
    curves: Curves = field(repr=False)  # the measures of the loss and the task, each [epochs, runs, ...]
    backend: str
    device: str
    _summary_inputs: tuple[Task, Curves, Evaluation] | None = field(default=None, repr=False)  # with any controls
    _costs: Callable[[], Curves] | None = field(default=None, repr=False)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The final measures and the task's analysis, as in the command's `summary.json`."""
        assert self._summary_inputs is not None
        task, curves, evaluation = self._summary_inputs
        shared, by_run = task.arrays(evaluation)
        found = task.analysis(curves | shared | by_run | {"measures": measure_names(curves)})
        if self._costs:
            found |= costs.analysis({name: each[: self.network.runs] for name, each in self._costs().items()})
        scores = final_scores(self.curves) | found.scores
        return estimate_columns({name: Estimate.of(each) for name, each in scores.items()}) | found.summary


def fit(
    network: Network,
    task: Task,
    *,
    epochs: int = 2000,
    rule: PerRun[Rule] | None = None,
    scaling: PerRun[Scaling] | None = None,
    hidden_rule: HiddenRule | None = None,
    optimizer: PerRun[Optimizer] | None = None,
    regularizer: PerRun[Regularizer] | None = None,
    patience: int | None = None,
    train_noise: Noise | None = None,
    test_noise: Noise | None = None,
    record: Sequence[int] = (),
    backend: str = "auto",
    device: str = "auto",
    dtype: str | torch.dtype = "float32",
) -> Result:
    """Train a copy of `network` on `task`.

    Four arguments say how it learns. Each may be a list with an entry for each run.

    - `rule` is the learning window on the target trains. A readout takes none: its targets decide its loss.
    - `hidden_rule` is a `Surrogate`, a `Scaling` (which may also be given as `scaling`) or `"frozen"`.
    - `optimizer` is `PlainSum` or `Adam`.
    - `regularizer` is a `Regularizer`, with dropout and a penalty on firing rates.

    The defaults are the paper's `ReSuMe`, `Scaling` and `PlainSum`. For a class readout they are `Surrogate` and
    `Adam`. The output spikes of the runs in `record` are kept for each epoch, as the curve `output_spikes`.

    If the task has a validation set, each run keeps its best epoch, and stops after `patience` epochs without a better.
    """
    checked("epochs", epochs, Index)
    require(scaling is None or hidden_rule is None, "scaling is one kind of hidden_rule: give only one of the two")
    chain = chain_of(network)
    default = Method(rule=None, hidden=Surrogate(), optimizer=Adam()) if chain.readout else Method()
    given: dict[str, Any] = {
        "rule": rule,
        "hidden": scaling if hidden_rule is None else hidden_rule,
        "optimizer": optimizer,
        "regularizer": regularizer,
        "patience": patience,
    }
    method = dataclasses.replace(default, **{name: each for name, each in given.items() if each is not None})
    engine = select_engine(backend, device, dtype)
    needs = MemoryEstimate(
        shape=task.shape(),
        chain=chain,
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
    return _result(trainer, curves)


def _result(trainer: Trainer, curves: Curves) -> Result:
    task = trainer.task
    runs = count_real_runs(task.run_numbers)
    flags = {name: each[:runs] for name, each in health.check(trainer).items()}
    for line in health.analysis(flags, trainer.method, trainer.chain).lines:
        note(line.removeprefix("Warning: "))
    evaluation = trainer.evaluation(range(len(task.run_numbers)))
    network = evaluation.network
    return Result(
        network=network if runs == network.runs else network.select(range(runs)),
        curves=curves if runs == network.runs else first_runs(curves, runs),
        backend=trainer.engine.backend,
        device=str(trainer.engine.device),
        _summary_inputs=(task, curves, evaluation),
        _costs=partial(costs.on_test_trials, network, task, trainer.spikes_per_trial()),
    )


def evaluate(
    network: Network, task: Task, *, noise: Noise | None = None, backend: str = "auto", device: str = "auto"
) -> dict[str, np.ndarray]:
    """Test the networks without training them.

    Returns the measures of `Result.curves`, each `[runs]`.
    """
    return make_tester(network, task, engine_for(network, backend, device), noise).measures()
