"""The functions that train and test networks from Python, and those that answer with a network and its task."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from spiketorch.checks import InputError, note
from spiketorch.decoding.sequences.codec import SequencePrediction
from spiketorch.decoding.sequences.task import SequenceTask
from spiketorch.decoding.task import DecodingTask
from spiketorch.decoding.trials.codec import Prediction
from spiketorch.decoding.trials.task import LabelledTask
from spiketorch.io.spikes import Spikes
from spiketorch.kernels.selection import select_engine
from spiketorch.learning.method import HiddenRule, Method
from spiketorch.learning.optimizers import Adam, Optimizer
from spiketorch.learning.regularizer import Regularizer
from spiketorch.learning.rules import Rule
from spiketorch.learning.scaling import Scaling
from spiketorch.learning.surrogate import Surrogate
from spiketorch.model.network import Network, chain_of, engine_for
from spiketorch.per_run import PerRun
from spiketorch.tasks.noise import Noise
from spiketorch.tasks.task import Task
from spiketorch.trained.model import Model, Result, train_to_result
from spiketorch.trained.recipe import Recipe
from spiketorch.training.learner import Training
from spiketorch.training.trainer import make_tester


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

    Each call starts with the same patterns and noise. To train in several stretches, use `Result.resume`.
    """
    _warn_of_other_coding(network, task, "tune")
    default = Method(rule=None, hidden=Surrogate(), optimizer=Adam()) if chain_of(network).readout else Method()
    method = default.with_given(
        rule=rule,
        scaling=scaling,
        hidden_rule=hidden_rule,
        optimizer=optimizer,
        regularizer=regularizer,
        patience=patience,
    )
    training = Training(epochs=epochs, method=method, train_noise=train_noise, test_noise=test_noise, record=record)
    return train_to_result(network, task, training, select_engine(backend, device, dtype))


def evaluate(
    network: Network, task: Task, *, noise: Noise | None = None, backend: str = "auto", device: str = "auto"
) -> dict[str, np.ndarray]:
    """Test the networks without training them.

    Returns the measures of `Result.curves`, each `[runs]`.
    """
    _warn_of_other_coding(network, task, "evaluate")
    return make_tester(network, task, engine_for(network, backend, device), noise).measures()


def classify(network: Network, task: Task, data: str | Path | Spikes, **options: Any) -> Prediction:
    """Label new trials with networks that were trained on `task`, a drawn task of labelled trials.

    The other arguments are those of `Model.predict`.
    """
    if not isinstance(task, LabelledTask):
        raise InputError("classify needs the task that Decoding.draw or Classification.draw returned")
    prediction: Prediction = _model(network, task).predict(data, **options)
    return prediction


def predict_sequences(network: Network, task: Task, x: Any, y: Any = None, **options: Any) -> SequencePrediction:
    """Answer new sequences with networks that were trained on `task`, which `Sequences.draw` returned.

    The other arguments are those of `Model.predict`.
    """
    if not isinstance(task, SequenceTask):
        raise InputError("predict_sequences needs the task that Sequences.draw returned")
    prediction: SequencePrediction = _model(network, task).predict(x, y, **options)
    return prediction


def _model(network: Network, task: DecodingTask) -> Model:
    _warn_of_other_coding(network, task, "predict")
    return Model(network=network, codec=task.codec, recipe=Recipe.of_task(task.settings, network.runs), curves={})


def _warn_of_other_coding(network: Network, task: Task, method: str) -> None:
    coding = task.coding()
    if network.trained_with and coding and (differences := network.trained_with.differences(coding)):
        note(
            f"this task differs from the one that the networks were trained on in {' and in '.join(differences)}. A "
            f"task numbers its classes and scales its data anew, so the result may be wrong. "
            f"result.model.{method}(data) codes the data as in the training"
        )
