"""Figures that set conditions side by side: values of a setting, and classes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Circle

from spiketorch.report.style import (
    COLOURS,
    LABELS,
    MARKERS,
    SHARED_LABELS,
    VERMILION,
    panels,
    scale_x_axis,
    setting_label,
)
from spiketorch.statistics import Arrays, mean_and_error, with_validation


def _points(axes: Axes, x: np.ndarray, values: np.ndarray, index: int = 0, label: str | None = None) -> None:
    """Plot the means and standard errors of `values` `[points, runs]` against `x`."""
    order = np.argsort(x)
    mean, error = mean_and_error(values[order])
    style = index % len(COLOURS)
    marks: dict[str, Any] = {"color": COLOURS[style], "marker": MARKERS[style], "markersize": 4, "capsize": 2}
    axes.errorbar(x[order], mean, np.nan_to_num(error), label=label, **marks)
    scale_x_axis(axes, x)


def measures_by_setting(name: str, x: np.ndarray, values: Arrays, shown: Sequence[str]) -> Figure:
    """Plot each of the `shown` measures `[points, runs]` in a panel, against the values `x` of the setting `name`.

    A test score has the validation score beside it, if `values` has that.
    """
    figure, axes = panels(1, len(shown), (4.4 * len(shown), 3.5))
    figure.suptitle(f"Mean of {values[shown[0]].shape[1]} runs, with its standard error", fontsize=11)
    for each, measure in zip(axes[0], shown, strict=True):
        sides = with_validation(measure, values)
        for side in sides:
            _points(each, x, values[side], 0 if side == measure else 2, side.partition("_")[0])
        if len(sides) > 1:
            each.legend(frameon=False)
        bottom, top = each.get_ylim()
        lowest = min(values[side].mean(1).min() for side in sides)
        each.set(xlabel=setting_label(name), ylabel=(SHARED_LABELS if len(sides) > 1 else LABELS).get(measure, measure))
        each.set_ylim(bottom if lowest < 0 else 0, top + 0.03 * abs(top))
    return figure


def accuracy_over_time(arrays: Arrays) -> Figure:
    """Plot the balanced accuracy of each window of a series over `task.start`, at the window's middle."""
    figure, axes = panels(1, 1, (7, 4))
    each = axes[0, 0]
    lengths = arrays["window_lengths"]
    _points(each, arrays["series_values"] + lengths / 2, arrays["balanced_accuracy"], label="mean of the runs")
    each.axhline(arrays["chance"], color="0.4", linestyle=":", label="chance")
    each.axhline(arrays["threshold"], color=VERMILION, linestyle="--", label=f"threshold for {len(lengths)} windows")
    each.set_xscale("linear")
    each.set(xlabel="Middle of the window (ms)", ylabel="Balanced test accuracy", ylim=(0, 1.03))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def capacity(loads: np.ndarray, best: np.ndarray, last: np.ndarray, level: float) -> Figure:
    """Plot the share of matched patterns `[loads, runs]` against the load."""
    figure, axes = panels(1, 1, (5.6, 3.9))
    _points(axes[0, 0], loads, best, 0, "at the best epoch")
    _points(axes[0, 0], loads, last, 1, "over the last epochs")
    axes[0, 0].axhline(level, color="0.4", linestyle=":", label="criterion")
    axes[0, 0].set(xlabel="Load (patterns per synapse)", ylabel=LABELS["matched"], ylim=(0, 1.03))
    axes[0, 0].set_title(f"Mean of {best.shape[1]} runs, with its standard error", fontsize=11)
    axes[0, 0].legend(frameon=False)
    return figure


def robustness(jitters: np.ndarray, measure: str, scores: Mapping[str, np.ndarray]) -> Figure:
    """Plot a measure against the test jitter, with a curve for each named array `[runs, jitters]`."""
    figure, axes = panels(1, 1, (5.6, 3.9))
    for index, (label, values) in enumerate(scores.items()):
        _points(axes[0, 0], jitters, values.T, index, label)
    axes[0, 0].set(xlabel="Test jitter, standard deviation (ms)", ylabel=LABELS.get(measure, measure), ylim=(0, None))
    axes[0, 0].set_title(f"Mean of {len(values)} runs, with its standard error", fontsize=11)
    axes[0, 0].legend(frameon=False)
    return figure


def confusion(counts: Mapping[str, np.ndarray], class_names: Sequence[str]) -> Figure:
    """Plot confusion matrices `[true class, decision]`, given by their titles. The last column counts the ties."""
    side = min(14, 4.2 + 0.3 * len(class_names))
    columns = min(len(counts), 3)
    rows = -(-len(counts) // columns)
    figure, axes = panels(rows, columns, (columns * side + 1, rows * (side - 0.7)))
    for each, (title, own) in zip(axes.flat, counts.items(), strict=False):
        picture = _confusion_matrix(each, own, class_names)
        each.set_title(title, fontsize=10)
    for each in axes.ravel()[len(counts) :]:
        each.remove()
    figure.colorbar(picture, ax=axes[0, -1], label="Share of the class's test trials", shrink=0.7)
    return figure


def _confusion_matrix(axes: Axes, counts: np.ndarray, class_names: Sequence[str]) -> AxesImage:
    totals = counts.sum(1, keepdims=True)
    shares = counts / np.where(totals, totals, np.nan)  # a class may have no test trial
    names = [name if len(name) <= 24 else name[:23] + "…" for name in class_names]
    picture = axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    axes.set_xticks(
        range(len(names) + 1), [*names, "(tie)"], rotation=45, ha="right", rotation_mode="anchor", parse_math=False
    )
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set(xlabel="Decision", ylabel="True class")
    for (row, column), share in np.ndenumerate(shares if len(names) <= 20 else shares[:0]):
        text = "" if np.isnan(share) else f"{share:.2f}"
        axes.text(column, row, text, ha="center", va="center", fontsize=8, color="white" if share > 0.6 else "black")
    return picture


def null_distribution(null: np.ndarray, real: float, p_value: float) -> Figure:
    """Plot the accuracies with permuted labels, and mark the accuracy with the real labels."""
    figure, axes = panels(1, 1, (5.6, 3.9))
    axes[0, 0].hist(null, min(25, 3 + len(null) // 5), color="0.65", label=f"{len(null)} label permutations")
    axes[0, 0].axvline(real, color=VERMILION, linewidth=2, label=f"real labels, p = {p_value:.3g}")
    axes[0, 0].set(xlabel="Balanced test accuracy", ylabel="Permutations")
    axes[0, 0].locator_params("y", integer=True)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def regions(decided: np.ndarray, points: np.ndarray, labels: np.ndarray, class_names: Sequence[str]) -> Figure:
    """Plot the class `decided[y, x]` that a network gives each point of the unit square, behind its test points."""
    figure, axes = panels(1, 1, (5.6, 4.8), layout="compressed")  # "constrained" clips beside a square image
    colours = np.array(
        [to_rgba(COLOURS[index % len(COLOURS)], 0.3) for index in range(len(class_names))] + [(1, 1, 1, 1)]
    )
    half = 0.5 / (len(decided) - 1)
    picture = axes[0, 0].imshow(colours[decided], origin="lower", extent=(-half, 1 + half) * 2)
    picture.set_clip_path(Circle((0.5, 0.5), 0.5, transform=axes[0, 0].transData))
    for index, name in enumerate(class_names):
        axes[0, 0].plot(
            *points[labels == index][:1000].T, ".", color=COLOURS[index % len(COLOURS)], markersize=3, label=name
        )
    axes[0, 0].set(xlabel="x", ylabel="y")
    axes[0, 0].set_title("Run 0: its decisions, and the test points", fontsize=11)
    figure.legend(loc="outside right upper", frameon=False, markerscale=3)
    return figure
