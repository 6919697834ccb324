"""The losses. Each owns its targets, and turns the sums of the kernels into its measures."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.bptt.protocol import StepTargets

Measures = dict[str, np.ndarray]
LOSSES = "cross_entropy", "squared_error"  # the `rule._target_` of a readout
_LOGICAL_ERRORS = "le", "solved"  # the paper's LE, and whether that is 0
_WORSE = 3  # a run has diverged if its loss is so many times that of a guess


class ErrorSums(NamedTuple):
    """The sums of `Scores.errors` over some patterns, each `[..., runs]`. `StepTargets` has those of a step's loss."""

    chosen: np.ndarray  # the mask [runs, patterns]
    distance: np.ndarray  # for a readout, the loss
    wrong: np.ndarray
    mistimed: np.ndarray
    of_trains: bool

    @property
    def patterns(self) -> np.ndarray:
        return self.chosen.sum(1)

    # With a target for each step, the kernels put other sums in these two places.

    @property
    def squared_errors(self) -> np.ndarray:
        return self.wrong

    @property
    def labelled_steps(self) -> np.ndarray:
        return self.mistimed


Sides = Mapping[str, ErrorSums]
"""The sums of "train", of any "validation", and of "test". Without held-out patterns, the first is also the last."""


class Loss(Protocol):
    error_counts: ClassVar[tuple[str, ...]] = ()  # those of its measures that count the wrong patterns

    def measures(self, sides: Sides) -> Measures:
        """Return the curves, with the main measure last."""

    def diverged(self, measures: Measures, tested: np.ndarray) -> np.ndarray:
        """Return whether each run does far worse than a guess. `tested` is a mask `[runs, patterns]`."""

    def step_targets(self, rows: Tensor, dtype: torch.dtype) -> StepTargets | None:
        """Return any targets for each step, on the device of `rows`."""
        return None


def _mean_losses(sides: Sides) -> Measures:
    return {f"{name}_loss": side.distance / side.patterns for name, side in sides.items()}


def _accuracies(sides: Sides) -> Measures:
    return {f"{name}_accuracy": 1 - side.wrong / side.patterns for name, side in sides.items()}


@dataclass(frozen=True, kw_only=True, eq=False)
class TargetTrains(Loss):
    """The distance of the output spikes to the train of the pattern's class. A rule's window gives the gradient."""

    trains: Tensor = field(repr=False)  # [runs|1, classes, time, neurons]
    dt: float  # ms
    tau_c: float  # ms
    has_tolerance: bool
    has_split: bool

    error_counts: ClassVar[tuple[str, ...]] = _LOGICAL_ERRORS

    def measures(self, sides: Sides) -> Measures:
        tested = sides["test"]
        curves = {"ste": tested.distance * self.dt / self.tau_c, "le": tested.wrong.astype(np.int32)}
        if self.has_tolerance:
            curves["matched"] = 1 - tested.mistimed / tested.patterns
        return curves | _accuracies(sides) if self.has_split else curves

    def diverged(self, measures: Measures, tested: np.ndarray) -> np.ndarray:
        silence = np.count_nonzero(self.trains.numpy(), axis=(2, 3)).max(1) / 2  # a lone spike's STE is about a half
        return ~(measures["ste"] < 10 * _WORSE * tested.sum(1) * silence.clip(1))


@dataclass(frozen=True, eq=False)
class CrossEntropy(Loss):
    """The cross-entropy of a readout's logits, with one label for each trial."""

    classes: int

    error_counts: ClassVar[tuple[str, ...]] = _LOGICAL_ERRORS

    def measures(self, sides: Sides) -> Measures:
        return _mean_losses(sides) | {"le": sides["test"].wrong.astype(np.int32)} | _accuracies(sides)

    def diverged(self, measures: Measures, tested: np.ndarray) -> np.ndarray:
        return ~(measures["train_loss"] < _WORSE * math.log(self.classes))


@dataclass(frozen=True, eq=False)
class StepCrossEntropy(CrossEntropy):
    """The cross-entropy at each step. The accuracy is the share of all labelled steps that are right."""

    labels: np.ndarray = field(repr=False)  # [patterns, time], int32. -1 for none

    error_counts: ClassVar[tuple[str, ...]] = ()

    def measures(self, sides: Sides) -> Measures:
        shares = {f"{name}_accuracy": 1 - side.wrong / side.labelled_steps.clip(1) for name, side in sides.items()}
        return _mean_losses(sides) | shares

    def step_targets(self, rows: Tensor, dtype: torch.dtype) -> StepTargets:
        return StepTargets(rows=rows, labels=torch.from_numpy(self.labels).to(rows.device), values=None)


@dataclass(frozen=True, eq=False)
class SquaredError(Loss):
    """The squared error at each step. R² is 1 minus its sum, divided by that around each output's mean."""

    values: np.ndarray = field(repr=False)  # [patterns, time, outputs]. NaN for none
    has_one_variance: bool = False  # whether each set is measured by the variance of all patterns, and not by its own

    @cached_property
    def _sums(self) -> np.ndarray:
        """The number, the sum and the sum of squares of the targets, `[patterns, 3, outputs]`."""
        centred = self.values - np.nanmean(self.values, (0, 1), dtype=float)
        return np.stack([(~np.isnan(centred)).sum(1), np.nansum(centred, 1), np.nansum(centred**2, 1)], 1)

    def _scatter(self, chosen: np.ndarray) -> np.ndarray:
        count, total, squares = np.stack([self._sums[each].sum(0) for each in chosen], 1)
        if self.has_one_variance:
            all_count, _, all_squares = self._sums.sum(0)
            return (count * all_squares / all_count.clip(1)).sum(1).clip(1e-30)
        return (squares - total**2 / count.clip(1)).sum(1).clip(1e-30)

    def measures(self, sides: Sides) -> Measures:
        shares = {f"{name}_r2": 1 - side.squared_errors / self._scatter(side.chosen) for name, side in sides.items()}
        return _mean_losses(sides) | shares

    def diverged(self, measures: Measures, tested: np.ndarray) -> np.ndarray:
        return ~(measures["train_r2"] > 1 - _WORSE)

    def step_targets(self, rows: Tensor, dtype: torch.dtype) -> StepTargets:
        return StepTargets(rows=rows, labels=None, values=torch.from_numpy(self.values).to(rows.device, dtype))
