"""Boolean functions on spike trains (Grüning & Sporea 2012)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from spiketorch.checks import Count, Fraction, NonNegative, Positive, require, validate, whole_steps
from spiketorch.learning.losses import ErrorSums
from spiketorch.rng import Rng, Runs
from spiketorch.statistics import Arrays
from spiketorch.tasks import random_trains
from spiketorch.tasks.analysis import Analysis
from spiketorch.tasks.task import TAU_C, Evaluation, Presentations, Task, TaskShape, TaskSpec
from spiketorch.tasks.truth_tables import binary_digits, truth_table


class LogicTask(Task):
    def measures(self, trained: ErrorSums, tested: ErrorSums) -> dict[str, np.ndarray]:
        return {"exact": tested.mistimed == 0} if self.tolerance == 0 and tested.of_trains else {}

    def analysis(self, arrays: Arrays) -> Analysis:
        return super().analysis(arrays) | Analysis(figures=("outputs",) if "exact" in arrays else ())

    def arrays(self, evaluation: Evaluation) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        shared, by_run = super().arrays(evaluation)
        return shared, by_run | {"inputs": self.inputs.numpy()}


@dataclass(frozen=True, kw_only=True)
class Logic(TaskSpec):
    """A Boolean function of spike trains. Times are in ms.

    Each neuron of each input bit and output bit has a pair of trains, one for FALSE and one for TRUE. A pair is made
    from one random train, whose spikes are shared out by a fair coin.
    """

    operation: str = "xor"  # a name, or a truth table such as "0110"; "/" separates output bits
    bits: Count | None = None  # input bits, for operations that take any number
    bank_size: Count = 6  # input neurons for each input bit
    outputs: Count = 1  # output neurons for each output bit
    duration: Positive = 120.0  # ms: the length of a trial
    train_duration: Positive = 100.0  # spikes of inputs and targets lie before this
    input_rate: Positive = 0.2  # spike probability per ms, outside the interval after a spike
    target_rate: Fraction = 0.06  # the same probability for the target trains
    min_interval: Positive = 10.0  # ms: the least time between the spikes of a neuron's two trains
    target_spikes: Count = 3  # the number of spikes in each target train
    target_onset: NonNegative = 20.0  # no target spike is earlier
    presentations: Presentations | None = 10  # patterns drawn for an epoch; None shows each once
    tolerance: NonNegative | None = None  # adds the measure `matched`; 0 also adds `exact`, for all patterns at once
    tau_c: Positive = TAU_C  # ms: the time constant of the van Rossum distance
    dt: Positive = 1.0  # ms: the length of a step

    def __post_init__(self) -> None:
        if isinstance(self.operation, bool):  # YAML reads the operations `true` and `false` so
            object.__setattr__(self, "operation", str(self.operation).lower())
        validate(self, "task")
        truth_table(self.operation, self.bits)
        require(
            self._steps("train_duration") <= self._steps("duration"),
            f"task.train_duration={self.train_duration:g} must be at most task.duration={self.duration:g}",
        )
        require(self.input_rate * self.dt <= 1, f"task.input_rate={self.input_rate:g} must be at most 1 / dt")
        require(self.target_rate * self.dt < 1, f"task.target_rate={self.target_rate:g} must be below 1 / dt")
        require(
            random_trains.fits(
                2 * self.target_spikes, *map(self._steps, ("target_onset", "train_duration", "min_interval"))
            ),
            f"no target trains exist with task.target_spikes={self.target_spikes}: {2 * self.target_spikes} spikes "
            f"task.min_interval={self.min_interval:g} apart do not fit between task.target_onset="
            f"{self.target_onset:g} and task.train_duration={self.train_duration:g}",
        )

    def _steps(self, name: str) -> int:
        return whole_steps(f"task.{name}", getattr(self, name), self.dt)

    def shape(self) -> TaskShape:
        patterns, output_bits = truth_table(self.operation, self.bits).shape
        inputs = (patterns.bit_length() - 1) * self.bank_size
        steps = self._steps("duration")
        outputs = output_bits * self.outputs
        return TaskShape(patterns, steps, inputs, 2**output_bits, outputs, presentations=self.presentations)

    def draw(self, runs: Runs = 100, seed: int = 0) -> Task:
        """Draw trains for each run. A pattern's class is its output bits, read as a binary number."""
        rng = self._rng(runs, seed)
        shape = self.shape()
        table = truth_table(self.operation, self.bits)
        inputs = _banks(self._input_pairs(rng.fork("inputs"), shape), self.bank_size)
        targets = _banks(self._target_pairs(rng.fork("targets"), shape), self.outputs)
        return LogicTask(
            inputs=torch.from_numpy(inputs),
            targets=torch.from_numpy(targets),
            labels=torch.from_numpy(table @ 2 ** np.arange(table.shape[1])[::-1]),
            runs=runs,
            seed=seed,
            dt=self.dt,
            presentations=self.presentations,
            tau_c=self.tau_c,
            tolerance=self.tolerance,
        )

    def _input_pairs(self, rng: Rng, shape: TaskShape) -> np.ndarray:
        steps = self._steps("train_duration")
        gap = self._steps("min_interval")
        run, neuron, t = random_trains.bernoulli_trains(
            rng, shape.inputs, steps, self.input_rate * self.dt, gap
        ).nonzero()
        value = rng.fork("coin").uniform_at(run, t * shape.inputs + neuron) < 0.5
        pairs = np.zeros((len(rng), 2, shape.steps, shape.inputs), bool)
        pairs[run, value.astype(int), t, neuron] = True
        return pairs

    def _target_pairs(self, rng: Rng, shape: TaskShape) -> np.ndarray:
        count = 2 * self.target_spikes
        first, end, gap = map(self._steps, ("target_onset", "train_duration", "min_interval"))
        steps = random_trains.trains_with_count(
            rng, shape.outputs, steps=end, probability=self.target_rate * self.dt, gap=gap, count=count, first=first
        )
        steps = np.take_along_axis(steps, random_trains.shuffled(rng.fork("coin"), shape.outputs, count), -1)
        return random_trains.from_steps(np.stack(np.split(steps, 2, -1), 1), shape.steps)


def _banks(pairs: np.ndarray, bank_size: int) -> np.ndarray:
    """From the pairs `[runs, 2, time, neurons]`, return the spikes for each combination of the bits' truth values."""
    values = binary_digits(pairs.shape[3] // bank_size).repeat(bank_size, 1).astype(bool)
    return np.where(values[:, None, :], pairs[:, 1:], pairs[:, :1])
