"""Figures that set conditions side by side: cells of a sweep, parts of a series, and classes."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from spiketorch.report.style import COLOURS, LABELS, MARKERS, VERMILION, panels, setting_label
from spiketorch.statistics import Arrays, error_name, final_scores, main_measure, mean_and_error

_MAX_MAPS = 12


def _points(axes: Axes, x: np.ndarray, values: np.ndarray, index: int = 0, label: str | None = None) -> None:
    """Plot the means and standard errors of `values` `[points, runs]` against `x`."""
    order = np.argsort(x)
    mean, error = mean_and_error(values[order])
    style = index % len(COLOURS)
    marks: dict[str, Any] = {"color": COLOURS[style], "marker": MARKERS[style], "markersize": 4, "capsize": 2}
    axes.errorbar(x[order], mean, np.nan_to_num(error), label=label, **marks)
    if x.min() > 0 and x.max() / x.min() >= 20:
        axes.set_xscale("log")


def measures_by_setting(name: str, x: np.ndarray, values: Mapping[str, np.ndarray]) -> Figure:
    """Plot each measure `[points, runs]` in a panel, against the values `x` of the setting `name`."""
    figure, axes = panels(1, len(values), (4.4 * len(values), 3.5))
    figure.suptitle(f"Mean of {next(iter(values.values())).shape[1]} runs, with its standard error", fontsize=11)
    for each, (measure, points) in zip(axes[0], values.items(), strict=True):
        _points(each, x, points)
        each.set(xlabel=setting_label(name), ylabel=LABELS.get(measure, measure), ylim=(0, 1.03 * each.get_ylim()[1]))
    return figure


def accuracy_over_time(arrays: Arrays) -> Figure:
    """Plot the balanced accuracy of each window of a series over `task.start`, at the window's middle."""
    figure, axes = panels(1, 1, (7, 4))
    each = axes[0, 0]
    lengths = arrays["window_lengths"]
    _points(each, arrays["series_values"] + lengths / 2, arrays["balanced_accuracy"], label="mean of the runs")
    each.axhline(arrays["chance"], color="0.4", linestyle=":", label="chance")
    each.axhline(arrays["threshold"], color=VERMILION, linestyle="--", label=f"threshold for {len(lengths)} windows")
    each.set(xscale="linear", xlabel="Middle of the window (ms)", ylabel="Balanced test accuracy", ylim=(0, 1.03))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def sweep(arrays: Arrays) -> Figure:
    """Plot a sweep.

    One setting gives curves. More give heat maps of the first two, in a row for each value of the rest.
    """
    names = arrays["sweep_names"].tolist()
    values = arrays["sweep_values"]
    by_run = final_scores(arrays)
    shown = {name: by_run[name].reshape(len(values), -1) for name in (error_name(arrays), main_measure(arrays))}
    if len(names) == 1:
        return measures_by_setting(names[0], values[:, 0], shown)
    ticks, places = zip(*(np.unique(column, return_inverse=True) for column in values.T), strict=True)
    rest = list(itertools.islice(np.ndindex(*map(len, ticks[2:])), _MAX_MAPS))
    figure, axes = panels(len(rest), 2, (11, 4.3 * len(rest)))
    figure.suptitle(f"Mean of {len(by_run[error_name(arrays)]) // len(values)} runs in each cell", fontsize=11)
    for column, (measure, cells) in zip(axes.T, shown.items(), strict=True):
        grid = np.full([len(each) for each in ticks], np.nan)
        grid[places] = cells.mean(1)
        # Logarithmic above 1 for STE, since a few cells that diverge would flatten the rest.
        scale = (
            {"norm": "asinh", "cmap": "viridis_r"} if measure == error_name(arrays) else {"vmax": 1, "cmap": "viridis"}
        )
        for each, index in zip(column, rest, strict=True):
            picture = each.imshow(
                grid[:, :, *index], origin="lower", aspect="auto", vmin=0, **{"vmax": grid.max() or 1} | scale
            )
            each.set_yticks(range(len(ticks[0])), [f"{value:g}" for value in ticks[0]])
            each.set_xticks(range(len(ticks[1])), [f"{value:g}" for value in ticks[1]])
            title = ", ".join(f"{name}={tick[i]:g}" for name, tick, i in zip(names[2:], ticks[2:], index, strict=True))
            each.set(ylabel=setting_label(names[0]), xlabel=setting_label(names[1]), title=title)
            marks = [0, 1, 3, 10, 30, 100, 1e3, 1e4] if measure == "ste" and grid.max() > 3 else None
            figure.colorbar(picture, label=LABELS.get(measure, measure), format="%g", ticks=marks)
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


def confusion(counts: np.ndarray, class_names: Sequence[str]) -> Figure:
    """Plot the confusion matrix `counts[true class, decision]`, whose last column counts the ties."""
    shares = counts / counts.sum(1, keepdims=True)
    side = min(14, 4.2 + 0.3 * len(counts))
    figure, axes = panels(1, 1, (side + 1, side - 0.7))
    each = axes[0, 0]
    names = [name if len(name) <= 24 else name[:23] + "…" for name in class_names]
    figure.colorbar(
        each.imshow(shares, cmap="Blues", vmin=0, vmax=1), label="Share of the class's test trials", shrink=0.7
    )
    each.set_xticks(
        range(len(names) + 1), [*names, "(tie)"], rotation=45, ha="right", rotation_mode="anchor", parse_math=False
    )
    each.set_yticks(range(len(names)), names, parse_math=False)
    each.set(xlabel="Decision", ylabel="True class")
    for (row, column), share in np.ndenumerate(shares if len(names) <= 20 else shares[:0]):
        each.text(
            column, row, f"{share:.2f}", ha="center", va="center", fontsize=8, color="white" if share > 0.6 else "black"
        )
    return figure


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
