"""Measures across runs: their means and standard errors."""

from collections.abc import Collection, Container, Mapping
from typing import NamedTuple

import numpy as np

from spiketorch.checks import T

Arrays = Mapping[str, np.ndarray]
LAST_EPOCHS = 100  # the last epochs, over which errors are averaged
AVERAGED = {"ste": "STE", "le": "LE", "solved": "solved", "matched": "matched"}  # over them, as in the paper
BEST_EPOCH = "best_epoch"  # with a validation set, this curve says which epoch's network each run has kept
FINAL = "final/"  # an array of this name and a measure's replaces the last value of that measure's curve
FILE_ONLY = "file_only_measures"  # this array names the measures that are stored, but not shown


class Estimate(NamedTuple):
    """A mean over runs, with its standard error."""

    mean: float
    error: float  # NaN for a single run

    @classmethod
    def of(cls, values: np.ndarray) -> "Estimate":
        """Estimate the mean from one value for each run."""
        return cls(*map(float, mean_and_error(values)))

    def __str__(self) -> str:
        return f"{self.mean:.3f}" + ("" if np.isnan(self.error) else f" +- {self.error:.3f}")


class Interval(NamedTuple):
    """A mean with its 95% t interval. The ends are NaN if there are too few runs."""

    mean: float
    low: float
    high: float

    @classmethod
    def of_mean(cls, values: np.ndarray) -> "Interval":
        """Estimate the mean from one value for each run."""
        return cls._around(Estimate.of(values), len(values) - 1)

    @classmethod
    def of_difference(cls, values: np.ndarray, others: np.ndarray) -> "Interval":
        """Return Welch's interval for the mean of `values` less that of `others`, which are independent of them."""
        variances = np.square([Estimate.of(each).error for each in (values, others)])
        difference = Estimate(float(values.mean() - others.mean()), float(np.sqrt(variances.sum())))
        if not difference.error > 0:
            return cls._around(difference, 1)
        freedom = variances.sum() ** 2 / (np.square(variances) / [len(values) - 1, len(others) - 1]).sum()
        return cls._around(difference, freedom)

    @classmethod
    def _around(cls, estimate: Estimate, freedom: float) -> "Interval":
        from scipy.special import stdtrit  # slow to load

        reach = float(stdtrit(freedom, 0.975)) * estimate.error
        return cls(estimate.mean, estimate.mean - reach, estimate.mean + reach)

    def __format__(self, style: str) -> str:
        return f"{self.mean:{style}}" + ("" if np.isnan(self.low) else f" ({self.low:{style}} to {self.high:{style}})")


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and its standard error across the last dimension."""
    mean = values.mean(-1, dtype=float)
    runs = values.shape[-1]
    return mean, values.std(-1, ddof=1, dtype=float) / np.sqrt(runs) if runs > 1 else mean * np.nan


def mean_of_known(values: np.ndarray) -> np.ndarray:
    """Return the mean across the last dimension. It leaves out NaN, which stands for a run that has stopped."""
    is_known = ~np.isnan(values)
    counts = is_known.sum(-1)
    return np.where(is_known, values, 0).sum(-1) / np.where(counts, counts, np.nan)


def numbered_arrays(arrays: Arrays, prefix: str) -> list[np.ndarray]:
    """Return the arrays `prefix_0`, `prefix_1` and so on, in order."""
    return [arrays[name] for index in range(len(arrays)) if (name := f"{prefix}_{index}") in arrays]


def first_runs(curves: Arrays, runs: int) -> dict[str, np.ndarray]:
    """Keep the first `runs` runs of each curve `[epochs, runs, ...]`. This drops the control runs, which come last."""
    return {name: curve[:, :runs] for name, curve in curves.items()}


def measures(curves: Arrays) -> dict[str, np.ndarray]:
    """Return the curves `[epochs, runs]` that are reported. In stored results, the array `measures` names them."""
    names = curves["measures"].tolist() if "measures" in curves else [n for n in curves if np.ndim(curves[n]) == 2]
    first = {name: curves[name] for name in [error_name(curves)] if name in curves}  # a simulation has no error
    if "le" in curves:
        first |= {"le": curves["le"], "solved": curves["le"] == 0}
    return first | {name: curves[name] for name in names if name != BEST_EPOCH}


def measure_names(curves: Arrays) -> np.ndarray:
    """Return the array `measures`, which tells these curves from the arrays that are stored beside them."""
    return np.array([name for name in measures(curves) if name in curves])


def run_curves(arrays: Arrays) -> dict[str, np.ndarray]:
    """Return only the curves `[epochs, runs]` that `final_scores` needs."""
    names = [BEST_EPOCH] * (BEST_EPOCH in arrays) + measure_names(arrays).tolist()
    return {name: arrays[name] for name in names}


def curve_shape(curves: Arrays) -> tuple[int, ...]:
    """Return the numbers of epochs and of runs."""
    name = error_name(curves)
    return (curves[name] if name in curves else next(iter(measures(curves).values()))).shape


def final_scores(curves: Arrays) -> dict[str, np.ndarray]:
    """Return one value for each run and measure.

    The paper's measures are averaged over the last epochs. The others are those of the final networks. With a
    validation set, all are those of each run's best epoch.
    """
    shown = {name: each for name, each in measures(curves).items() if len(each)}
    if BEST_EPOCH in curves:
        scores = {name: np.take_along_axis(each, curves[BEST_EPOCH][-1:], 0)[0] for name, each in shown.items()}
    else:
        scores = {name: each[-LAST_EPOCHS:].mean(0) if name in AVERAGED else each[-1] for name, each in shown.items()}
    return {name: curves.get(FINAL + name, each) for name, each in scores.items()}


def by_side(scores: Arrays, measure: str, runs: int | None = None) -> list[str]:
    """Describe a measure of the first `runs` runs on the test, validation and training sets that have it."""
    sides = {"test": "test", "validation": "validation", "train": "training"}
    return [
        f"{word} {Estimate.of(scores[key][:runs])}"
        for side, word in sides.items()
        if (key := f"{side}_{measure}") in scores
    ]


def file_only(arrays: Arrays) -> list[str]:
    """Return the names of the measures that are not shown. Bare curves do not state them, and show any accuracy."""
    if FILE_ONLY in arrays:
        return arrays[FILE_ONLY].tolist()
    return ["le", "solved"] if "test_accuracy" in arrays else []


def without(record: Mapping[str, T], names: Collection[str]) -> dict[str, T]:
    """Leave some measures and their standard errors out of a record."""
    return {name: each for name, each in record.items() if name.removesuffix("_se") not in names}


def probe_scores(arrays: Arrays) -> dict[str, np.ndarray]:
    """Return each measure of the tests at the jitters in `probe_jitter`, as `[..., runs, jitters]`."""
    probes = {name.removeprefix("probe_"): each for name, each in arrays.items() if name.startswith("probe_")}
    return without(probes, ["jitter"])


def error_name(curves: Container[str]) -> str:
    """Return the name of the measure that falls as networks learn: `ste`, or a readout's `test_loss`."""
    return "ste" if "ste" in curves else "test_loss"


def main_measure(curves: Arrays) -> str:
    """Return the name of the measure by which a task is judged, which is the last of its measures."""
    return list(measures(curves))[-1]


def with_validation(measure: str, known: Container[str]) -> list[str]:
    """Return the name of a measure, after that of its counterpart on the validation set if that is `known`."""
    other = measure.replace("test_", "validation_")
    return [other, measure] if other != measure and other in known else [measure]


def estimate_columns(estimates: Mapping[str, Estimate]) -> dict[str, float | None]:
    """Return the entries `name` and `name_se` for each estimate, as JSON and CSV files hold them."""
    pairs = (
        (name + suffix, value)
        for name, both in estimates.items()
        for suffix, value in zip(("", "_se"), both, strict=True)
    )
    return {name: None if np.isnan(value) else value for name, value in pairs}
