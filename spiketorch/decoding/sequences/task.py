"""A drawn task of sequences, and the analysis of how well it was learned."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.decoding.codec import codec_arrays
from spiketorch.decoding.sequences.baseline import linear_score
from spiketorch.decoding.sequences.codec import SequenceCodec
from spiketorch.decoding.sequences.targets import SequenceTargets
from spiketorch.decoding.task import DecodingTask
from spiketorch.learning.losses import Loss
from spiketorch.model.readout import ReadoutPopulation
from spiketorch.statistics import Arrays, by_side, final_scores
from spiketorch.tasks.analysis import Analysis
from spiketorch.tasks.task import Evaluation, TaskShape

_MARGIN = 0.01  # of an accuracy over steps, or of R², within which it counts as chance
_SIGMAS = 2.5  # likewise, of an accuracy over trials


@dataclass(frozen=True, kw_only=True, eq=False)
class SequenceTask(DecodingTask):
    """The `Task` that `Sequences` draws. All runs have the same test trials."""

    _coding: SequenceCodec = field(repr=False)
    _targets: SequenceTargets = field(repr=False)
    _lengths: np.ndarray = field(repr=False)
    _scales: np.ndarray = field(repr=False)
    _stored: dict[str, np.ndarray] = field(repr=False)  # further arrays for the run folder

    @property
    def codec(self) -> SequenceCodec:
        return self._coding

    def shape(self) -> TaskShape:
        return super().shape()._replace(step_targets=self._targets.by_step, sequences=True)

    def has_trains(self) -> bool:
        return False

    def trial_lengths(self) -> np.ndarray:
        return self._lengths

    def input_scales(self) -> np.ndarray:
        return self._scales[None]

    def loss(self, readout: ReadoutPopulation | None) -> Loss:
        return self._targets.step_loss(readout) if self._targets.by_step else super().loss(readout)

    def example_patterns(self) -> list[int]:
        return np.flatnonzero(self.tested_patterns()[0])[:2].tolist()

    def example_targets(self, run: int, patterns: list[int]) -> Tensor:
        kind, array, names = self._targets
        if kind == "values":
            return torch.from_numpy(array[patterns])
        labels = torch.from_numpy(array[patterns]).view(len(patterns), -1, 1).expand(-1, self.steps, 1)
        return labels == torch.arange(len(names))

    def arrays(self, evaluation: Evaluation) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        assert self.events
        baseline = linear_score(self.events, self._targets, self._lengths, self.tested_patterns()[0])
        shared = {"dt": self.dt, "lengths": self._lengths, "linear_score": baseline}
        shared |= codec_arrays(self.codec) | self._stored
        masks = {"held_out": self.held_out, "validation": self.validation}
        return shared, {name: each.numpy() for name, each in masks.items() if each is not None}

    def analysis(self, arrays: Arrays) -> Analysis:
        targets = self._targets
        if targets.kind == "labels":
            word = "Accuracy"
            tested = targets.array[self.tested_patterns()[0]]
            counts = np.bincount(tested[tested >= 0])
            chance = float(counts.max() / counts.sum())
            margin = _MARGIN if targets.by_step else _SIGMAS * np.sqrt(chance * (1 - chance) / len(tested))
            summary: dict[str, Any] = {"chance": chance, "classes": list(targets.names)}
            baseline = "logistic regression"
            key = "logistic_accuracy"
        else:
            word = "R2"
            chance = 0.0
            margin = _MARGIN
            summary = {"chance": chance}
            baseline = "ridge regression"
            key = "baseline_r2"
        linear = float(arrays["linear_score"])
        summary[key] = None if np.isnan(linear) else linear
        found = Analysis(summary=summary, figures=("trial",))
        final = final_scores(arrays)
        if not final:
            return found
        measure = word.lower()
        beside = "" if np.isnan(linear) else f"{baseline} {linear:.3f}, "
        lines = [f"{word}: {', '.join(by_side(final, measure))}; {beside}chance {chance:.3f}"]
        if not final[f"test_{measure}"].mean() > chance + margin:
            lines.append(f"This is no better than chance: up to {chance + margin:.3f} could be luck.")
            if not final[f"train_{measure}"].mean() > chance + margin:
                lines.append(
                    "The training trials were not learned either. Lower network.recurrent_gain or "
                    "optimizer.learning_rate, or raise epochs."
                )
        return found | Analysis(lines=tuple(lines))
