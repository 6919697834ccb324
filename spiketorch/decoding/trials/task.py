"""A drawn task of labelled trials, and the analysis of how well they were decoded."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.decoding.baselines import BINS, class_weights, logistic_regression, nearest_centroid
from spiketorch.decoding.trials import evidence
from spiketorch.decoding.trials.design import Design
from spiketorch.decoding.trials.encoder import Encoder
from spiketorch.kernels.arguments import TIE
from spiketorch.statistics import Arrays, Estimate, by_side, final_scores
from spiketorch.tasks.analysis import Analysis
from spiketorch.tasks.task import CONTROL_SHIFT, Evaluation, Task, TaskShape, count_real_runs

_MAX_COUNTS = 30_000_000  # for one choice of the logistic regression's bins
_LOGISTIC_WORK = 4e9  # trials x principal axes x (classes + axes / 30), summed over the runs that it is fitted for


def decisions(distances: np.ndarray) -> np.ndarray:
    """Return the nearest class along the last dimension of `distances`, or -1 for a tie."""
    nearest, second = np.moveaxis(np.sort(distances, -1)[..., :2], -1, 0)
    return np.where(nearest < second * (1 - TIE), distances.argmin(-1), -1)


@dataclass(frozen=True, kw_only=True, eq=False)
class LabelledTask(Task):
    """The `Task` that `Decoding`, `Classification` and `YinYang` draw."""

    encoder: Encoder = field(repr=False)
    trial_names: tuple[str, ...] = field(repr=False)
    _permuted: np.ndarray | None = field(default=None, repr=False)  # [runs, patterns]: the labels, if any run's differ
    _values: np.ndarray | None = field(default=None, repr=False)  # of features
    _design: Design = field(repr=False)
    _balance: bool = False  # whether all classes count alike in the loss
    _scales: np.ndarray | None = field(default=None, repr=False)
    _logistic: bool = True

    def _shape(self) -> TaskShape:
        return super()._shape()._replace(window=self.encoder.steps, tabular=self._values is not None)

    def _has_trains(self) -> bool:
        return bool(self.targets.any())

    def _labels_by_run(self) -> Tensor:
        return super()._labels_by_run() if self._permuted is None else torch.from_numpy(self._permuted)

    def _input_scales(self) -> np.ndarray:
        return super()._input_scales() if self._scales is None else self._scales

    def _class_weights(self) -> np.ndarray:
        runs = zip(self._labels_by_run().numpy(), self._trained(), strict=True)
        return np.array([class_weights(own[trained], self.targets.shape[1]) for own, trained in runs]) ** self._balance

    def _example_names(self, patterns: list[int]) -> list[str]:
        return [f"Trial {self.trial_names[each]}: {self.encoder.class_names[self.labels[each]]}" for each in patterns]

    def _counts(self, bins: int) -> np.ndarray:
        """Count the spikes of the data's neurons in equal parts of the window: `[trials, bins, neurons]`."""
        assert self._events
        return self.encoder.counts(self._events, bins)

    def _for_each_split(self, decide: Callable[[np.ndarray], np.ndarray], runs: float) -> np.ndarray:
        """Return the accuracy and the balanced accuracy of `decide(held_out)`, `[2, runs]`.

        Only the real runs whose numbers are below `runs` get them. The others get NaN.
        """
        held_out, labels, known = np.asarray(self.held_out), self.labels.numpy(), {}
        for key, test in {each.tobytes(): each for each in held_out[self._run_numbers < runs]}.items():
            right, own = decide(test) == labels[test], labels[test]
            known[key] = right.mean(), np.average(right, weights=1 / np.bincount(own)[own])
        scores = np.array([known.get(test.tobytes(), (np.nan, np.nan)) for test in held_out]).T
        return np.where(self._run_numbers >> CONTROL_SHIFT == 0, scores, np.nan)

    @property
    def baseline(self) -> np.ndarray:
        """The test accuracy of the nearest centroid on each run's split, `[runs]`."""
        return self._centroid_scores[0]

    @cached_property
    def _centroid_scores(self) -> np.ndarray:
        values = self._counts(1)[:, 0].astype(np.int64) if self._values is None else self._values
        return self._for_each_split(lambda test: nearest_centroid(values, self.labels.numpy(), test), 2**CONTROL_SHIFT)

    def _logistic_scores(self) -> np.ndarray:
        """On large data, only the first runs get a logistic regression."""
        trials, labels, choices = len(self.labels), self.labels.numpy(), [self._values]
        if not self._logistic:
            return np.full((2, len(self._run_numbers)), np.nan)
        if self._values is None:
            width, steps = self.encoder.width, self.encoder.steps
            small = (n for n in BINS[1:] if n * trials * width <= _MAX_COUNTS and min(n * width, trials) <= 3000)
            choices = [self._counts(bins).reshape(trials, -1) for bins in (1, *small) if bins <= steps]
        features, groups = (
            [x for x in choices if x is not None],
            self._design.groups if self._design.has_groups else None,
        )
        work = sum(trials * min(each.shape) * (self.targets.shape[1] + each.shape[1] / 30) for each in features)
        return self._for_each_split(
            lambda test: logistic_regression(features, labels, test, groups, self._balance),
            max(1, _LOGISTIC_WORK // (10 * work)),
        )

    def _arrays(self, evaluation: Evaluation) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        shared, _ = super()._arrays(evaluation)
        shared |= self.encoder.to_arrays() | {"targets": self.targets.numpy(), "trial_names": self.trial_names}
        held_out, classes, runs = np.asarray(self.held_out), self.targets.shape[1], len(evaluation.runs)
        run, trial = held_out.nonzero()
        labels, distances = self._labels_by_run().numpy()[run, trial], evaluation.distances[run, trial]
        confusion = np.zeros((runs, classes, classes + 1), int)
        np.add.at(confusion, (run, labels, decided := decisions(distances)), 1)
        by_trial = np.full(held_out.shape, -1, np.int32)
        by_trial[run, trial] = decided
        by_run = {
            name: np.broadcast_to(shared.pop(name), (runs, self.encoder.low.shape[1]))
            for name in ("encoder_low", "encoder_high")
        }
        if self.validation is not None:
            by_run["validation"] = self.validation.numpy()
        for name, scores in (("baseline", self._centroid_scores), ("logistic", self._logistic_scores())):
            by_run[f"{name}_accuracy"], by_run[f"{name}_balanced_accuracy"] = scores
        return shared, by_run | {
            "held_out": held_out,
            "confusion": confusion,
            "decisions": by_trial,  # -1 for a tie, and for a trial that is not tested
            "run_numbers": self._run_numbers,
            "own_distance": np.bincount(run, distances[np.arange(len(run)), labels]) / held_out.sum(1),
        }

    def _analysis(self, arrays: Arrays) -> Analysis:
        runs, classes = count_real_runs(arrays["run_numbers"]), self.encoder.class_names
        counts, balanced = arrays["confusion"][:runs].sum(0), evidence.balanced(arrays["confusion"])
        chance, fitted = counts.sum(1).max() / counts.sum(), ~np.isnan(arrays["logistic_accuracy"])
        scores, theirs = {"balanced_accuracy": balanced[:runs]}, []
        for name, title, rows in (
            ("baseline", "Nearest centroid", range(runs)),
            ("logistic", "logistic regression", fitted),
        ):
            if own := {
                key: x for key in (f"{name}_accuracy", f"{name}_balanced_accuracy") if len(x := arrays[key][rows])
            }:
                plain, weighted = own.values()
                first = f"first {len(plain)} runs; " * (len(plain) < runs)
                theirs.append(f"{title} {Estimate.of(plain)} ({first}balanced {weighted.mean():.3f})")
                scores |= own
        table = ([name, *row] for name, row in zip(classes, counts.tolist(), strict=True))
        ours = [*by_side(final_scores(arrays), "accuracy", runs), f"balanced test {Estimate.of(balanced[:runs])}"]
        found = Analysis(
            scores=scores,
            summary={
                "chance": chance, "classes": list(classes), "confusion": counts.tolist(),
                "logistic_runs": int(fitted.sum()),
            },
            tables={"confusion": [["true class", *classes, "(tie)"], *table]},
            figures=("confusion",),
            lines=(f"Accuracy: {', '.join(ours)}", ", ".join([*theirs, f"chance {chance:.3f}"])),
        )  # fmt: skip
        decided, tested, labels = arrays["decisions"][:runs], arrays["held_out"][:runs], self.labels.numpy()
        means = {
            "test_accuracy": ((decided == labels).sum(1) / tested.sum(1)).mean(),
            "balanced_accuracy": balanced[:runs].mean(),
        }
        found |= evidence.from_trials(decided, tested, labels, self._design, means)
        if runs < len(balanced):
            numbers, distances = arrays["run_numbers"], arrays["own_distance"]
            found |= evidence.permutation_test(numbers, balanced, distances, self._design.least_p)
        return found | evidence.against_chance(means["balanced_accuracy"], found)
