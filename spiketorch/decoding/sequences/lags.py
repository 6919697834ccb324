"""A generated task whose classes differ only in the lags between their inputs."""

from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import numpy as np

from spiketorch.checks import Bound, Count, Fraction, Positive, Probability, require, validate
from spiketorch.decoding import splits
from spiketorch.decoding.sequences.spec import Sequences
from spiketorch.decoding.sequences.task import SequenceTask
from spiketorch.decoding.task import DecodingSpec
from spiketorch.memory import require_memory
from spiketorch.rng import Rng, Runs
from spiketorch.tasks.task import TaskShape


@dataclass(frozen=True, kw_only=True)
class Lags(DecodingSpec):
    """In a trial, each input fires once at its class's lag after a random onset, and at random times as noise.

    So neither the number of an input's spikes nor the time of one spike tells the class. Times are in steps.
    """

    classes: Annotated[int, Bound(lambda x: x >= 2, "at least 2")] = 10  # each class has its own lags
    inputs: Count = 24  # the number of input neurons
    longest_lag: Count = 24  # the most steps from the onset to an input's spike
    latest_onset: Count = 40  # the latest step of the onset
    noise: Probability = 0.06  # the probability that an input fires at random in a step
    examples: Count = 200  # trials of each class
    test_fraction: Fraction = 0.2  # the share of the trials that is held out
    validation_fraction: splits.ValidationFraction = 0.1  # the share of the others that chooses the best epoch
    dt: Positive = 1.0  # ms

    task_name: ClassVar[str] = "lags"
    fixed_by_codec: ClassVar[tuple[str, ...]] = ("dt",)

    def __post_init__(self) -> None:
        validate(self, "task")
        require(self.examples >= 3, f"task.examples={self.examples} must be at least 3, to train, validate and test")

    def shape(self) -> TaskShape:
        trials = self.classes * self.examples
        steps = self.latest_onset + 2 * self.longest_lag + 8
        return TaskShape(
            patterns=trials,
            steps=steps,
            inputs=self.inputs,
            classes=self.classes,
            outputs=1,
            shared_inputs=True,
            sequences=True,
            spikes=round(trials * self.inputs * (1 + steps * self.noise)),
            validates=self.validation_fraction > 0,
        )

    def draw(self, runs: Runs = 10, seed: int = 0) -> SequenceTask:
        """Draw the lags and the trials, which all runs share."""
        self._rng(runs, seed)
        rng = Rng.of(seed, 1)
        shape = self.shape()
        dense = 9 * shape.patterns * shape.steps * self.inputs
        require_memory("the trials of task=lags", {"task.examples, task.inputs or task.latest_onset": dense})
        lags = (rng.fork("lags").uniform(self.classes, self.inputs)[0] * (self.longest_lag + 1)).astype(int)
        onsets = (rng.fork("onsets").uniform(shape.patterns, 1)[0] * (self.latest_onset + 1)).astype(int)
        x = rng.fork("noise").uniform(shape.patterns, shape.steps, self.inputs)[0] < self.noise
        y = np.arange(shape.patterns) % self.classes
        np.put_along_axis(x, (onsets + lags[y])[:, None], True, 1)
        spec = Sequences(
            x=x,
            y=y,
            targets="labels",
            test_fraction=self.test_fraction,
            validation_fraction=self.validation_fraction,
            normalise=False,
            dt=self.dt,
        )
        if self._given_codec:
            spec = spec.with_codec(self._given_codec, spec.settings(), self._has_new_classes)
        task = spec.draw(runs, seed)
        return replace(task, inputs=None, _stored=task._stored | {"lags": lags * self.dt})  # type: ignore[arg-type]
