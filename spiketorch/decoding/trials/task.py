"""A drawn task of labelled trials, and the analysis of how well they were decoded."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.cells import stored_cells
from spiketorch.decoding.baselines import binned_features, class_weights, logistic_regression, nearest_centroid
from spiketorch.decoding.codec import codec_arrays, decisions
from spiketorch.decoding.task import FINGERPRINTS, DecodingTask
from spiketorch.decoding.trials import evidence
from spiketorch.decoding.trials.codec import TrialCodec
from spiketorch.decoding.trials.design import Design
from spiketorch.decoding.trials.encoder import Encoder
from spiketorch.statistics import Arrays, Estimate, by_side, final_scores
from spiketorch.tasks.analysis import Analysis
from spiketorch.tasks.task import CONTROL_SHIFT, Evaluation, TaskShape, count_real_runs

_LOGISTIC_WORK = 4e9  # trials x principal axes x (classes + axes / 30), summed over the runs that it is fitted for


@dataclass(frozen=True, kw_only=True, eq=False)
class LabelledTask(DecodingTask):
    """The `Task` that `Decoding`, `Classification` and `YinYang` draw."""

    encoder: Encoder = field(repr=False)
    trial_names: tuple[str, ...] = field(repr=False)
    _permuted: np.ndarray | None = field(default=None, repr=False)  # [runs, patterns]: the labels, if any run's differ
    _values: np.ndarray | None = field(default=None, repr=False)  # of features
    _design: Design = field(repr=False)
    _balance: bool = False  # whether all classes count alike in the loss
    _balance_validation: bool = False  # and in the choice of the best epoch
    _scales: np.ndarray | None = field(default=None, repr=False)
    _logistic: bool = True
    _fingerprints: np.ndarray | None = field(default=None, repr=False)

    @property
    def codec(self) -> TrialCodec:
        return TrialCodec(encoder=self.encoder, targets=self.targets, tau_c=self.tau_c)

    def shape(self) -> TaskShape:
        return super().shape()._replace(window=self.encoder.steps, tabular=self._values is not None)

    def has_trains(self) -> bool:
        return bool(self.targets.any())

    def labels_by_run(self) -> Tensor:
        return super().labels_by_run() if self._permuted is None else torch.from_numpy(self._permuted)

    def input_scales(self) -> np.ndarray:
        return super().input_scales() if self._scales is None else self._scales

    def class_weights(self) -> np.ndarray:
        if not self._balance:
            return super().class_weights()
        runs = zip(self.labels_by_run().numpy(), self.trained_patterns(), strict=True)
        return np.array([class_weights(labels[trained], self.classes) for labels, trained in runs])

    def weights_validation(self) -> bool:
        return self._balance and self._balance_validation

    def example_names(self, patterns: list[int]) -> list[str]:
        return [f"Trial {self.trial_names[each]}: {self.encoder.class_names[self.labels[each]]}" for each in patterns]

    def spike_counts(self, bins: int) -> np.ndarray:
        """Count the spikes of the data's neurons in equal parts of the window: `[trials, bins, neurons]`."""
        assert self.events
        return self.encoder.counts(self.events, bins)

    @property
    def baseline(self) -> np.ndarray:
        """The test accuracy of the nearest centroid on each run's split, `[runs]`."""
        accuracy, _ = self._centroid_scores
        return accuracy

    def _for_each_split(self, decide: Callable[[np.ndarray], np.ndarray], runs: float) -> np.ndarray:
        """Return the accuracy and the balanced accuracy of `decide(held_out)`, `[2, runs]`.

        Only the real runs whose numbers are below `runs` get them. The others get NaN.
        """
        held_out = self.tested_patterns()
        distinct = {test.tobytes(): test for test in held_out[self.run_numbers < runs]}
        known = {}
        for key, test in distinct.items():
            labels = self.labels.numpy()[test]
            is_right = decide(test) == labels
            known[key] = is_right.mean(), np.average(is_right, weights=1 / np.bincount(labels)[labels])
        scores = np.array([known.get(test.tobytes(), (np.nan, np.nan)) for test in held_out]).T
        return np.where(self.run_numbers >> CONTROL_SHIFT == 0, scores, np.nan)

    @cached_property
    def _centroid_scores(self) -> np.ndarray:
        values = self.spike_counts(1)[:, 0].astype(np.int64) if self._values is None else self._values
        return self._for_each_split(lambda test: nearest_centroid(values, self.labels.numpy(), test), 2**CONTROL_SHIFT)

    def _logistic_features(self) -> list[np.ndarray]:
        """Return the feature matrices among which the logistic regression chooses."""
        if self._values is not None:
            return [self._values]
        encoder = self.encoder
        return binned_features(self.spike_counts, trials=len(self.labels), width=encoder.width, steps=encoder.steps)

    def _logistic_scores(self) -> np.ndarray:
        """On large data, only the first runs get a logistic regression."""
        if not self._logistic:
            return np.full((2, len(self.run_numbers)), np.nan)
        labels = self.labels.numpy()
        features = self._logistic_features()
        groups = self._design.groups if self._design.has_groups else None
        work = sum(len(labels) * min(each.shape) * (self.classes + each.shape[1] / 30) for each in features)
        return self._for_each_split(
            lambda test: logistic_regression(features, labels, test, groups, self._balance),
            max(1, _LOGISTIC_WORK // (10 * work)),
        )

    def arrays(self, evaluation: Evaluation) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        shared, _ = super().arrays(evaluation)
        shared |= codec_arrays(self.codec) | {"trial_names": self.trial_names}
        if self._fingerprints is not None:
            shared[FINGERPRINTS] = self._fingerprints
        by_run = self._decision_arrays(evaluation.distances)
        for name in ("encoder_low", "encoder_high"):
            by_run[name] = np.broadcast_to(shared.pop(name), (len(evaluation.runs), self.encoder.low.shape[1]))
        if self.validation is not None:
            by_run["validation"] = self.validation.numpy()
        for name, scores in (("baseline", self._centroid_scores), ("logistic", self._logistic_scores())):
            by_run[f"{name}_accuracy"], by_run[f"{name}_balanced_accuracy"] = scores
        return shared, by_run

    def _decision_arrays(self, distances: np.ndarray) -> dict[str, np.ndarray]:
        """Return what each run decided on its test trials, given its distances `[runs, trials, classes]`."""
        held_out = self.tested_patterns()
        run, trial = held_out.nonzero()
        labels = self.labels_by_run().numpy()[run, trial]
        decided = decisions(distances[run, trial])
        confusion = np.zeros((len(held_out), self.classes, self.classes + 1), int)
        np.add.at(confusion, (run, labels, decided), 1)
        by_trial = np.full(held_out.shape, -1, np.int32)
        by_trial[run, trial] = decided
        return {
            "held_out": held_out,
            "confusion": confusion,
            "decisions": by_trial,  # -1 for a tie, and for a trial that is not tested
            "run_numbers": self.run_numbers,
            "own_distance": np.bincount(run, distances[run, trial, labels]) / held_out.sum(1),
        }

    def analysis(self, arrays: Arrays) -> Analysis:
        runs = count_real_runs(arrays["run_numbers"])
        return self._accuracies(arrays, runs) | self._evidence(arrays, runs)

    def _accuracies(self, arrays: Arrays, runs: int) -> Analysis:
        """Describe the accuracy of the first `runs` runs, beside that of the baselines and of a guess."""
        classes = self.encoder.class_names
        counts = arrays["confusion"][:runs].sum(0)
        balanced = evidence.balanced(arrays["confusion"])[:runs]
        chance = counts.sum(1).max() / counts.sum()
        is_fitted = ~np.isnan(arrays["logistic_accuracy"])
        scores = {"balanced_accuracy": balanced}
        baselines = []
        for name, title, rows in (
            ("baseline", "Nearest centroid", range(runs)),
            ("logistic", "logistic regression", is_fitted),
        ):
            plain = arrays[f"{name}_accuracy"][rows]
            weighted = arrays[f"{name}_balanced_accuracy"][rows]
            if len(plain):
                first = f"first {len(plain)} runs; " if len(plain) < runs else ""
                baselines.append(f"{title} {Estimate.of(plain)} ({first}balanced {weighted.mean():.3f})")
                scores |= {f"{name}_accuracy": plain, f"{name}_balanced_accuracy": weighted}
        ours = [*by_side(final_scores(arrays), "accuracy", runs), f"balanced test {Estimate.of(balanced)}"]
        return Analysis(
            scores=scores,
            summary={
                "chance": chance,
                "classes": list(classes),
                "confusion": counts.tolist(),
                "logistic_runs": int(is_fitted.sum()),
            },
            tables={"confusion": _confusion_table(arrays, runs, classes)},
            figures=("confusion",),
            lines=(f"Accuracy: {', '.join(ours)}", ", ".join([*baselines, f"chance {chance:.3f}"])),
        )

    def _evidence(self, arrays: Arrays, runs: int) -> Analysis:
        """Say whether the first `runs` runs are above chance. The runs after them had permuted labels."""
        decided = arrays["decisions"][:runs]
        tested = arrays["held_out"][:runs]
        labels = self.labels.numpy()
        balanced = evidence.balanced(arrays["confusion"])
        means = {
            "test_accuracy": ((decided == labels).sum(1) / tested.sum(1)).mean(),
            "balanced_accuracy": balanced[:runs].mean(),
        }
        found = evidence.from_trials(decided, tested, labels, self._design, means)
        if runs < len(balanced):
            found |= evidence.permutation_test(
                arrays["run_numbers"], balanced, arrays["own_distance"], self._design.least_p
            )
        return found | evidence.against_chance(means["balanced_accuracy"], found)


def _confusion_table(arrays: Arrays, runs: int, classes: Sequence[str]) -> list[list[Any]]:
    """Count the decisions of the first `runs` runs. A sweep has rows for each cell, and a last column that names it."""
    cells = stored_cells(arrays)
    is_sweep = bool(cells[0].values)
    table: list[list[Any]] = [["true class", *classes, "(tie)", *["cell"] * is_sweep]]
    for cell in cells:
        counts = arrays["confusion"][:runs][cell.runs].sum(0).tolist()
        table += [[name, *row, *[cell.number] * is_sweep] for name, row in zip(classes, counts, strict=True)]
    return table
