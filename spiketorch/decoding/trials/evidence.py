"""Says how much a decoder's test trials show: intervals for its accuracy, and whether that is above chance."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from spiketorch.decoding.significance import SIGNIFICANCE
from spiketorch.decoding.trials.design import Design
from spiketorch.rng import Rng
from spiketorch.statistics import Arrays
from spiketorch.tasks.analysis import Analysis
from spiketorch.tasks.task import CONTROL_SHIFT

# The splits of one data set share their trials, so their mean scatters more than a binomial count does. These two allow
# for that, and `benchmarks/calibration.py` checks them.
_TAIL = 0.0062  # beyond 2.5 standard errors
_SPLIT_VARIANCE = 1.5
_DRAWS = 100  # null labellings, for the level of chance


def _quantile(level: float, groups: float = np.inf) -> float:
    """Return a quantile of Student's distribution for the mean of so many groups."""
    from scipy.special import stdtrit  # slow to load

    return float(stdtrit(min(groups - 1, 1e9), level))


class _Mean(NamedTuple):
    """A weighted mean of the trials' scores."""

    value: float
    units: float  # the number of independent units, if they had equal weights
    group_error: float  # its standard error from the scatter between groups, or 0 without groups
    groups: int

    @classmethod
    def of(cls, scores: np.ndarray, weights: np.ndarray, design: Design) -> "_Mean":
        weights = weights / weights.sum()
        groups = len(np.unique(design.groups))
        value = float(weights @ scores)
        squares = np.square(np.bincount(design.groups, weights * (scores - value))).sum()
        error = np.sqrt(squares * groups / (groups - 1)) if 1 < groups < len(scores) else 0.0
        return cls(value, 1 / np.square(np.bincount(design.units, weights)).sum(), error, max(2, groups))

    def interval(self, value: float, variance_factor: float) -> list[float]:
        """Return Wilson's 95% interval around `value`, widened to what the groups' scatter gives."""
        spread = _quantile(0.975) ** 2 * variance_factor / self.units
        reach = value * (1 - value)
        if reach:
            spread = max(spread, (_quantile(0.975, self.groups) * self.group_error) ** 2 * variance_factor / reach)
        half = np.sqrt(spread * reach + spread**2 / 4)
        return [float(np.clip((value + spread / 2 + side * half) / (1 + spread), 0, 1)) for side in (-1, 1)]


def from_trials(
    decided: np.ndarray, tested: np.ndarray, labels: np.ndarray, design: Design, accuracies: dict[str, float]
) -> Analysis:
    """Return the intervals, and the arrays for `chance_bound`. `decided` is the class of each of the `tested` trials.

    Both are `[runs, trials]`. If the classes' shares change over time or between groups, drift alone does better than a
    guess. So the level of chance is what the same decisions score on the design's null labellings. Another
    recording need not drift in step with the labels, so the intervals reach lower by what this level has gained.
    """
    seen = np.flatnonzero(tested.any(0))
    classes = labels.max() + 1
    votes = np.stack([((decided == each) & tested).sum(0)[seen] for each in range(classes)], 1)
    shares = votes / tested.sum(0)[seen, None]
    own = labels[seen]
    design = design.select(seen)
    rows = range(len(seen))
    scores = shares[rows, own]
    null = design.permuted(own, Rng.of(0, _DRAWS))
    levels = [np.average(shares[rows, each], weights=1 / np.bincount(each)[each]) for each in null]
    weights = 1 / np.bincount(own)[own]
    factor = 1 if tested[:, seen].all() else _SPLIT_VARIANCE
    balanced_mean = _Mean.of(scores, weights, design)
    means = _Mean.of(scores, np.ones(len(own)), design), balanced_mean
    intervals = {name: each.interval(accuracies[name], factor) for name, each in zip(accuracies, means, strict=True)}
    chance_level = max(1 / classes, float(np.mean(levels)))
    if len(np.unique(design.strata)) > 1:
        gain = chance_level - 1 / classes
        intervals = {name: [max(0.0, low - gain), high] for name, (low, high) in intervals.items()}
    if design.least_p > SIGNIFICANCE:  # the accuracy in another recording could be anything
        intervals = {name: [0.0, 1.0] for name in intervals}
    test, balanced = (f"{low:.3f} to {high:.3f}" for low, high in intervals.values())
    groups = f" in {len(np.unique(design.groups))} groups" * design.has_groups
    binomial = np.sqrt((classes - 1) / classes**2 * np.square(weights / weights.sum()).sum())
    return Analysis(
        summary={f"{name}_interval": each for name, each in intervals.items()},
        arrays={
            "chance_level": chance_level,
            "chance_errors": [binomial, balanced_mean.group_error, balanced_mean.groups],
            "least_p": design.least_p,
        },
        lines=(f"95% interval, from {len(seen)} trials{groups}: test {test}, balanced test {balanced}",),
    )


def chance_bound(arrays: Arrays, comparisons: int = 1) -> float:
    """Return the balanced accuracy that luck may reach, counted in trials or in groups, whichever gives more."""
    binomial, between_groups, groups = arrays["chance_errors"]
    level = 1 - _TAIL / comparisons
    if arrays["least_p"] > SIGNIFICANCE / comparisons:
        return 1.0
    luck = max(_quantile(level) * binomial, _quantile(level, groups) * between_groups)
    return min(1.0, float(arrays["chance_level"] + luck))


def permutation_test(numbers: np.ndarray, accuracy: np.ndarray, distance: np.ndarray, least_p: float) -> Analysis:
    """Compare the real labels with their permutations. Each is scored by its mean over the same split numbers.

    Accuracies often tie, which would raise p. So the lower loss breaks a tie.
    """
    permutation, split = np.divmod(numbers, 2**CONTROL_SHIFT)
    used = np.isin(split, split[permutation > 0])
    index = np.unique(permutation[used], return_inverse=True)[1]
    real, *null = (np.bincount(index, accuracy[used]) / np.bincount(index)).round(12)
    real_distance, *null_distances = (np.bincount(index, distance[used]) / np.bincount(index)).round(12)
    pairs = zip(null, null_distances, strict=True)
    rivals = sum((own, -own_distance) >= (real, -real_distance) for own, own_distance in pairs)
    counted = (1 + int(rivals)) / (1 + len(null))
    p_value = max(counted, least_p)
    line = (
        f"p = {p_value:.3g}{', the least that this design allows' * (p_value > counted)}: {rivals} of {len(null)} "
        f"label permutations do as well. Their balanced accuracy is {np.mean(null):.3f}"
    )
    return Analysis(
        summary={"p_value": p_value, "shuffles": len(null)},
        arrays={"null_accuracy": null, "real_accuracy": real, "p_value": p_value},
        figures=("null_distribution",),
        lines=(line,),
    )


def against_chance(accuracy: float, found: Analysis) -> Analysis:
    """Decide whether the balanced accuracy is above chance. `found` has the results of the functions above."""
    bound = chance_bound(found.arrays)
    above = accuracy > bound
    reason = f"a balanced accuracy up to {bound:.3f} could be luck. task.shuffles=99 tests it"
    if 1 + found.summary.get("shuffles", 0) >= 1 / SIGNIFICANCE:
        above = found.summary["p_value"] <= SIGNIFICANCE
        reason = f"p is above {SIGNIFICANCE}"
    if found.arrays["least_p"] > SIGNIFICANCE:
        reason = (
            "this design cannot tell a code from drift, or from differences between its groups, whatever the accuracy. "
            "It needs more blocks or sessions of each class, mixed in time"
        )
    lines = () if above else (f"This is no better than chance: {reason}.",)
    return Analysis(summary={"above_chance": bool(above), "chance_bound": bound}, lines=lines)


def over_time(parts: Iterable[Arrays]) -> Analysis:
    """Compare the windows of a series over `task.start`, with a threshold that allows for their number.

    With enough shuffles, that is the 95th percentile of each permutation's best window.
    """
    names = (
        "confusion",
        "encoder_start",
        "chance_level",
        "chance_errors",
        "least_p",
        "null_accuracy",
        "encoder_steps",
        "dt",
    )
    windows = [{name: part[name] for name in names if name in part} for part in parts]
    if not all("chance_errors" in each for each in windows):  # parts that an earlier release finished
        return Analysis()
    accuracy = np.array([balanced(each["confusion"]) for each in windows])
    classes = windows[0]["confusion"].shape[1]
    threshold = max(chance_bound(each, len(windows)) for each in windows)
    best = np.sort(np.max([each.get("null_accuracy", []) for each in windows], 0))[::-1]
    rank = int(SIGNIFICANCE * (1 + len(best)))
    if rank and max(each["least_p"] for each in windows) <= SIGNIFICANCE:
        threshold = float(best[rank - 1])
    above = sorted(
        float(x["encoder_start"]) for x, own in zip(windows, accuracy, strict=True) if own.mean() > threshold
    )
    starts = f"those that start at {', '.join(f'{each:g}' for each in above)} ms" if above else "none"
    line = (
        f"In one of {len(windows)} windows, luck may reach a balanced accuracy of {threshold:.3f}. Above it: {starts}."
    )
    return Analysis(
        scores={"balanced_accuracy": accuracy},
        summary={"threshold": threshold, "starts_above_chance": above},
        arrays={
            "threshold": threshold,
            "chance": 1 / classes,
            "window_lengths": [each["encoder_steps"] * each["dt"] for each in windows],
        },
        figures=("accuracy_over_time",),
        lines=(line,),
    )


def balanced(confusion: np.ndarray) -> np.ndarray:
    """Return the balanced accuracy of each run: the share of correct trials, averaged over the tested classes."""
    trials = confusion.sum(2)
    return (confusion.diagonal(0, 1, 2) / trials.clip(1)).sum(1) / (trials > 0).sum(1)
