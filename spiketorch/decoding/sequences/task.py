"""A drawn task of sequences, and the analysis of how well it was learned."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.decoding.sequences.codec import SequenceCoding
from spiketorch.decoding.sequences.targets import SequenceTargets
from spiketorch.learning.losses import Loss, SquaredError, StepCrossEntropy
from spiketorch.model.readout import ReadoutPopulation
from spiketorch.statistics import Arrays, by_side, final_scores
from spiketorch.tasks.analysis import Analysis
from spiketorch.tasks.task import Evaluation, Task, TaskShape

_MARGIN = 0.01  # of an accuracy over steps, or of R², within which it counts as chance
_SIGMAS = 2.5  # likewise, of an accuracy over trials


@dataclass(frozen=True, kw_only=True, eq=False)
class SequenceTask(Task):
    """The `Task` that `Sequences` draws. All runs have the same test trials."""

    _coding: SequenceCoding = field(repr=False)
    _targets: SequenceTargets = field(repr=False)
    _lengths: np.ndarray = field(repr=False)
    _scales: np.ndarray = field(repr=False)
    _stored: dict[str, np.ndarray] = field(repr=False)  # further arrays for the run folder

    def _shape(self) -> TaskShape:
        return super()._shape()._replace(step_targets=self._targets.by_step, sequences=True)

    def _has_trains(self) -> bool:
        return False

    def _trial_lengths(self) -> np.ndarray:
        return self._lengths

    def _input_scales(self) -> np.ndarray:
        return self._scales[None]

    def _loss(self, readout: ReadoutPopulation | None) -> Loss:
        if not self._targets.by_step:
            return super()._loss(readout)
        require(
            readout and readout.mode == "steps", "this task has a target for each step. Set network.readout_mode=steps"
        )
        kind, array, names = self._targets
        return SquaredError(array) if kind == "values" else StepCrossEntropy(len(names), array)

    def _example_patterns(self) -> list[int]:
        return np.flatnonzero(np.asarray(self.held_out)[0])[:2].tolist()

    def _example_targets(self, run: int, patterns: list[int]) -> Tensor:
        kind, array, names = self._targets
        if kind == "values":
            return torch.from_numpy(array[patterns])
        labels = torch.from_numpy(array[patterns]).view(len(patterns), -1, 1).expand(-1, self.targets.shape[2], 1)
        return labels == torch.arange(len(names))

    def _arrays(self, evaluation: Evaluation) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        shared = {"dt": self.dt, "lengths": self._lengths} | self._coding.to_arrays() | self._stored
        masks = {"held_out": self.held_out, "validation": self.validation}
        return shared, {name: each.numpy() for name, each in masks.items() if each is not None}

    def _analysis(self, arrays: Arrays) -> Analysis:
        (kind, array, names), tested, final = self._targets, np.asarray(self.held_out)[0], final_scores(arrays)
        word, measure, chance, margin = "R2", "r2", 0.0, _MARGIN
        if kind == "labels":
            counts = np.bincount(array[tested][array[tested] >= 0])
            word, measure, chance = "Accuracy", "accuracy", float(counts.max() / counts.sum())
            margin = _MARGIN if self._targets.by_step else _SIGMAS * np.sqrt(chance * (1 - chance) / tested.sum())
        found = Analysis(summary={"chance": chance} | ({"classes": list(names)} if names else {}), figures=("trial",))
        if not final:
            return found
        lines = [f"{word}: {', '.join(by_side(final, measure))}; chance {chance:.3f}"]
        if not final[f"test_{measure}"].mean() > chance + margin:
            lines.append(f"This is no better than chance: up to {chance + margin:.3f} could be luck.")
            if not final[f"train_{measure}"].mean() > chance + margin:
                lines.append(
                    "The training trials were not learned either. Lower network.recurrent_gain or "
                    "optimizer.learning_rate, or raise epochs."
                )
        return found | Analysis(lines=tuple(lines))
