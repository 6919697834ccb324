"""A kind of task that the package has never heard of."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from spiketorch.jobs.plan import TASKS
from spiketorch.tasks.analysis import Analysis
from spiketorch.tasks.task import Task, TaskShape, TaskSpec
from tests import folders

pytestmark = pytest.mark.usefixtures("unrendered_figures")


class EchoTask(Task):
    def measures(self, trained, tested):
        return super().measures(trained, tested) | {"fidelity": 1 / (1 + tested.distance)}

    def arrays(self, evaluation):
        shared, by_run = super().arrays(evaluation)
        return shared, by_run | {"furthest": evaluation.distances.max((1, 2))}

    def analysis(self, arrays):
        return Analysis(scores={"furthest": arrays["furthest"]}, lines=("Echoed.",))


@dataclass(frozen=True, kw_only=True)
class Echo(TaskSpec):
    lag: int = 3
    dt: float = 1.0

    def shape(self):
        return TaskShape(patterns=2, steps=30, inputs=1, classes=2, outputs=1)

    def draw(self, runs=100, seed=0):
        inputs = torch.eye(30)[[5, 15]][None, :, :, None]
        return EchoTask(inputs=inputs, targets=inputs.roll(self.lag, 2), labels=[0, 1], runs=runs, seed=seed)


def test_its_measure_reaches_the_summary_the_arrays_and_tensorboard(command, monkeypatch):
    monkeypatch.setitem(TASKS, "echo", Echo)
    printed = command(
        "train", "task=echo", "task.lag=5", "network=direct", "rule.learning_rate=0.3", "runs=2", "epochs=9", "out=run"
    )

    arrays, summary = folders.arrays("run"), folders.summary("run")
    np.testing.assert_allclose(arrays["fidelity"], 1 / (1 + 10 * arrays["ste"]))
    assert summary["fidelity"] == pytest.approx(arrays["fidelity"][-1].mean())
    assert [point.value for point in folders.board("run").Scalars("test/fidelity")] == pytest.approx(
        arrays["fidelity"].mean(1)
    )
    assert summary["furthest"] == pytest.approx(arrays["furthest"].mean()) and "Echoed." in printed
