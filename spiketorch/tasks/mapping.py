"""Spike mapping: random input patterns to prescribed output trains."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch

from spiketorch.checks import Count, NonNegative, Positive, require, whole_steps
from spiketorch.io.grid import on_grid
from spiketorch.io.options import FileFormat, Paths
from spiketorch.io.reading import read_spike_file
from spiketorch.io.spikes import Spikes
from spiketorch.rng import Rng, Runs
from spiketorch.statistics import Arrays, final_scores
from spiketorch.tasks import random_trains
from spiketorch.tasks.analysis import Analysis
from spiketorch.tasks.task import TAU_C, Evaluation, Task, TaskShape, TaskSpec

CRITERION = 0.9  # the share of matched patterns above which a load counts as learned


class MappingTask(Task):
    def arrays(self, evaluation: Evaluation) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        shared, by_run = super().arrays(evaluation)
        run, *places = np.unravel_index(np.flatnonzero(self.inputs.numpy()), self.inputs.shape)
        return shared, by_run | {"input_spikes": np.stack([run + evaluation.runs.start, *places], 1).astype(np.int32)}


@dataclass(frozen=True, kw_only=True)
class Mapping(FileFormat, TaskSpec):
    """Random input patterns, each of which must give the target trains of its class. Times are in ms.

    Pattern p belongs to class `p % classes`. An epoch shows each pattern once.
    """

    inputs: Count = 200  # input neurons
    input_spikes: Count = 1  # the spikes of each input in each pattern, uniform over the trial
    patterns: Count | None = None  # the number of input patterns. None: one for each class
    classes: Count = 5  # the number of classes, each with its own target trains
    outputs: Count = 1  # output neurons
    duration: Positive = 200.0  # ms: the length of a trial
    target_spikes: Count = 3  # the number of spikes in each target train
    target_onset: NonNegative = 40.0  # no target spike is earlier
    min_interval: Positive = 10.0  # between the spikes of a target train
    separate_classes: bool = False  # whether `min_interval` also holds between classes
    path: Paths = None  # a file of target trains, in place of `classes` random ones
    tolerance: NonNegative = 1.0  # a pattern is matched if each spike is this near to its target
    scale_rate: bool = False  # divide the learning rate by inputs x target spikes x patterns
    tau_c: Positive = TAU_C  # ms: the time constant of the van Rossum distance
    dt: Positive = 1.0  # ms: the length of a step

    _section: ClassVar[str] = "task"

    def __post_init__(self) -> None:
        super().__post_init__()
        steps = self._steps("duration")
        require(self.input_spikes <= steps, f"task.input_spikes={self.input_spikes} do not fit in {steps} steps")
        if self.path is None:
            count = self.target_spikes * (self.classes if self.separate_classes else 1)
            require(
                random_trains.fits(count, self._steps("target_onset"), steps, self._steps("min_interval")),
                f"no target trains exist with task.target_spikes={self.target_spikes}: {count} spikes "
                f"task.min_interval={self.min_interval:g} apart do not fit between "
                f"task.target_onset={self.target_onset:g} and task.duration={self.duration:g}",
            )

    def _steps(self, name: str) -> int:
        return whole_steps(f"task.{name}", getattr(self, name), self.dt)

    @cached_property
    def _given(self) -> Spikes | None:
        return None if self.path is None else read_spike_file(self.path, self)

    def shape(self) -> TaskShape:
        classes = self.classes
        if given := self._given:
            trials = len(given.trial_names)
            neurons = len(given.neuron_names)
            require(
                neurons == self.outputs if trials > 1 else neurons % self.outputs == 0,
                f"{self.path} has {neurons} trains a trial, which do not fit network.outputs={self.outputs}",
            )
            classes = trials * neurons // self.outputs
        return TaskShape(self.patterns or classes, self._steps("duration"), self.inputs, classes, self.outputs)

    def draw(self, runs: Runs = 100, seed: int = 0) -> Task:
        """Draw input patterns for each run, and targets too unless `path` gives them."""
        rng = self._rng(runs, seed)
        shape = self.shape()
        ends = np.full((len(rng), shape.patterns * shape.inputs), shape.steps)
        steps = random_trains.spaced_steps(rng.fork("inputs"), self.input_spikes, 0, ends, 1)
        inputs = random_trains.from_steps(steps.reshape(len(rng), shape.patterns, shape.inputs, -1), shape.steps)
        targets = self._targets(rng.fork("targets"), shape)
        target_spikes = max(1, targets[0].sum() / (shape.classes * shape.outputs))
        return MappingTask(
            inputs=torch.from_numpy(inputs),
            targets=torch.from_numpy(targets),
            labels=torch.arange(shape.patterns) % shape.classes,
            runs=runs,
            seed=seed,
            dt=self.dt,
            tau_c=self.tau_c,
            tolerance=self.tolerance,
            rate_scale=1 / (shape.inputs * target_spikes * shape.patterns) if self.scale_rate else 1.0,
        )

    def files(self) -> list[str]:
        return [self.path] if self.path else []

    def compare_series(self, setting: str, parts: Iterable[Arrays]) -> Analysis:
        """Find the memory capacity, if the series raises the number of patterns or classes."""
        loads = []
        best = []
        last = []
        for part in parts:
            if not len(matched := part.get("matched", np.empty(0))):
                return Analysis()
            loads.append(len(part["labels"]) / part["weights_0"][0, :, 0].size)
            best.append(matched[matched.mean(1).argmax()])
            last.append(final_scores(part)["matched"])
        found = Analysis(scores={"matched_best": np.array(best)})
        if setting not in ("task.patterns", "task.classes"):
            return found
        for name, shares, when in (
            ("capacity", best, "at the best epoch"),
            ("capacity_sustained", last, "over the last epochs"),
        ):
            load = max(
                (load for load, share in zip(loads, shares, strict=True) if share.mean() > CRITERION), default=0.0
            )
            line = f"Highest load with over {CRITERION:.0%} matched {when}: {load:g} patterns per synapse"
            found |= Analysis(summary={name: load}, lines=(line,))
        return found | Analysis(arrays={"load": loads, "criterion": CRITERION}, figures=("capacity",))

    def _targets(self, rng: Rng, shape: TaskShape) -> np.ndarray:
        if self._given:
            grid = on_grid(self._given._arrays, self.dt, 0.0, shape.steps).grid[0].numpy().swapaxes(1, 2)
            return grid.reshape(1, shape.classes, shape.outputs, shape.steps).swapaxes(2, 3).copy()
        together = shape.classes if self.separate_classes else 1
        ends = np.full((len(rng), shape.outputs * shape.classes // together), shape.steps)
        first = self._steps("target_onset")
        gap = self._steps("min_interval")
        steps = random_trains.spaced_steps(rng, together * self.target_spikes, first, ends, gap)
        steps = np.take_along_axis(steps, random_trains.shuffled(rng.fork("classes"), *steps.shape[1:]), -1)
        steps = steps.reshape(len(rng), shape.outputs, shape.classes, self.target_spikes)
        return random_trains.from_steps(steps.swapaxes(1, 2), shape.steps)
