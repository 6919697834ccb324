"""A drawn task of labelled trials, and the analysis of how well they were decoded."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.arguments import TIE
from spiketorch.statistics import Arrays, Estimate, final_scores
from spiketorch.tasks.analysis import Analysis
from spiketorch.tasks.baselines import BINS, logistic_regression, nearest_centroid
from spiketorch.tasks.encoding import Encoder
from spiketorch.tasks.task import CONTROL_SHIFT, Evaluation, Task, TaskShape, count_real_runs

_SIGNIFICANCE = 0.05
_SIGMAS = 2.5  # above chance, without shuffles. Splits of one data set scatter more than a binomial count does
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
    _groups: np.ndarray | None = field(default=None, repr=False)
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

    def _counts(self, bins: int) -> np.ndarray:
        """Count the spikes of the data's neurons in equal parts of the window: `[trials, bins, neurons]`."""
        assert self._events
        return self.encoder.counts(self._events, bins)

    def _for_each_split(self, score: Any, runs: float) -> np.ndarray:
        """Return `score(held_out)` for each real run whose number is below `runs`, and NaN for the other runs."""
        known: dict[bytes, float] = {}
        for test in np.asarray(self.held_out)[self._run_numbers < runs]:
            known[test.tobytes()] = known[test.tobytes()] if test.tobytes() in known else score(test)
        real = self._run_numbers >> CONTROL_SHIFT == 0
        return np.where(real, [known.get(test.tobytes(), np.nan) for test in np.asarray(self.held_out)], np.nan)

    @cached_property
    def baseline(self) -> np.ndarray:
        """The test accuracy of the nearest centroid on each run's split, `[runs]`."""
        values = self._counts(1)[:, 0].astype(np.int64) if self._values is None else self._values
        return self._for_each_split(lambda test: nearest_centroid(values, self.labels.numpy(), test), 2**CONTROL_SHIFT)

    def _logistic_accuracies(self) -> np.ndarray:
        """Return the test accuracy of logistic regression, `[runs]`. On large data, only the first runs get one."""
        trials, labels, choices = len(self.labels), self.labels.numpy(), [self._values]
        if not self._logistic:
            return np.full(len(self._run_numbers), np.nan)
        if self._values is None:
            width, steps = self.encoder.width, self.encoder.steps
            small = (n for n in BINS[1:] if n * trials * width <= _MAX_COUNTS and min(n * width, trials) <= 3000)
            choices = [self._counts(bins).reshape(trials, -1) for bins in (1, *small) if bins <= steps]
        features = [each for each in choices if each is not None]
        work = sum(trials * min(each.shape) * (self.targets.shape[1] + each.shape[1] / 30) for each in features)
        return self._for_each_split(
            lambda test: logistic_regression(features, labels, test, self._groups),
            max(1, _LOGISTIC_WORK // (10 * work)),
        )

    def _arrays(self, evaluation: Evaluation) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        shared, _ = super()._arrays(evaluation)
        shared |= self.encoder.to_arrays() | {"targets": self.targets.numpy(), "trial_names": self.trial_names}
        held_out, classes, runs = np.asarray(self.held_out), self.targets.shape[1], len(evaluation.runs)
        run, trial = held_out.nonzero()
        labels, distances = self._labels_by_run().numpy()[run, trial], evaluation.distances[run, trial]
        confusion = np.zeros((runs, classes, classes + 1), int)
        np.add.at(confusion, (run, labels, decisions(distances)), 1)
        by_run = {
            name: np.broadcast_to(shared.pop(name), (runs, self.encoder.low.shape[1]))
            for name in ("encoder_low", "encoder_high")
        }
        if self.validation is not None:
            by_run["validation"] = self.validation.numpy()
        return shared, by_run | {
            "held_out": held_out,
            "confusion": confusion,
            "baseline_accuracy": self.baseline,
            "logistic_accuracy": self._logistic_accuracies(),
            "run_numbers": self._run_numbers,
            "own_distance": np.bincount(run, distances[np.arange(len(run)), labels]) / held_out.sum(1),
        }

    def _analysis(self, arrays: Arrays) -> Analysis:
        runs, classes = count_real_runs(arrays["run_numbers"]), self.encoder.class_names
        counts, balanced = arrays["confusion"][:runs].sum(0), _balanced(arrays["confusion"])
        chance, logistic = counts.sum(1).max() / counts.sum(), arrays["logistic_accuracy"][:runs]
        scores = {"balanced_accuracy": balanced[:runs], "baseline_accuracy": arrays["baseline_accuracy"][:runs]}
        final, sides = final_scores(arrays), {"test": "test", "validation": "validation", "train": "training"}
        ours = [
            f"{word} {Estimate.of(final[key][:runs])}"
            for side, word in sides.items()
            if (key := f"{side}_accuracy") in final
        ]
        theirs = [f"Nearest centroid {Estimate.of(scores['baseline_accuracy'])}", f"chance {chance:.3f}"]
        if fitted := int((~np.isnan(logistic)).sum()):
            scores["logistic_accuracy"] = logistic[~np.isnan(logistic)]
            first = f" (first {fitted} runs)" * (fitted < runs)
            theirs.insert(1, f"logistic regression {Estimate.of(scores['logistic_accuracy'])}{first}")
        rows = ([name, *row] for name, row in zip(classes, counts.tolist(), strict=True))
        found = Analysis(
            scores=scores,
            summary={"chance": chance, "classes": list(classes), "confusion": counts.tolist(), "logistic_runs": fitted},
            tables={"confusion": [["true class", *classes, "(tie)"], *rows]},
            figures=("confusion",),
            lines=(
                f"Accuracy: {', '.join([*ours, f'balanced test {Estimate.of(balanced[:runs])}'])}",
                ", ".join(theirs),
            ),
        )
        tested = np.bincount(self.labels.numpy()[arrays["held_out"][:runs].any(0)])
        if runs < len(balanced):
            found |= _permutation_test(arrays["run_numbers"], balanced, arrays["own_distance"])
        return found | _against_chance(balanced[:runs].mean(), tested[tested > 0], len(classes), found.summary)


def _balanced(confusion: np.ndarray) -> np.ndarray:
    """Return the balanced accuracy of each run: the share of correct trials, averaged over the tested classes."""
    trials = confusion.sum(2)
    return (confusion.diagonal(0, 1, 2) / trials.clip(1)).sum(1) / (trials > 0).sum(1)


def _permutation_test(numbers: np.ndarray, accuracy: np.ndarray, distance: np.ndarray) -> Analysis:
    """Compare the real labels with their permutations. Each is scored by its mean over the same split numbers.

    Accuracies often tie, which would raise p. So the lower loss breaks a tie.
    """
    permutation, split = np.divmod(numbers, 2**CONTROL_SHIFT)
    used = np.isin(split, split[permutation > 0])
    index = np.unique(permutation[used], return_inverse=True)[1]
    (real, *null), (own, *others) = (
        (np.bincount(index, each[used]) / np.bincount(index)).round(12) for each in (accuracy, distance)
    )
    rivals = sum((a, -b) >= (real, -own) for a, b in zip(null, others, strict=True))
    p_value = (1 + int(rivals)) / (1 + len(null))
    line = (
        f"p = {p_value:.3g}: {rivals} of {len(null)} label permutations do as well. "
        f"Their balanced accuracy is {np.mean(null):.3f}"
    )
    return Analysis(
        summary={"p_value": p_value, "shuffles": len(null)},
        arrays={"null_accuracy": null, "real_accuracy": real, "p_value": p_value},
        figures=("null_distribution",),
        lines=(line,),
    )


def _against_chance(accuracy: float, trials: np.ndarray, classes: int, summary: dict[str, Any]) -> Analysis:
    """Decide whether the balanced accuracy is above chance. `trials` counts the tested trials of each class."""
    bound = 1 / classes + _SIGMAS * np.sqrt(((classes - 1) / classes**2 / trials).sum()) / len(trials)
    above = bool(accuracy > bound)
    reason = f"a balanced accuracy up to {bound:.3f} could be luck. task.shuffles=99 tests it"
    if 1 + summary.get("shuffles", 0) >= 1 / _SIGNIFICANCE:
        above, reason = summary["p_value"] <= _SIGNIFICANCE, f"p is above {_SIGNIFICANCE}"
    return Analysis(
        summary={"above_chance": above}, lines=() if above else (f"This is no better than chance: {reason}.",)
    )
