"""What all figures share. They never touch pyplot, so they need no display and change no global state."""

import io
import re
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spiketorch.statistics import mean_and_error

# Okabe and Ito's colours, which stay apart under each kind of colour blindness.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
MARKERS = "os^Dv<"

LABELS = {
    "ste": "Spike train error, STE",
    "le": "Logical error, LE (patterns)",
    "solved": "Share of runs with LE 0",
    "matched": "Share of patterns matched",
    "exact": "Share of runs with every spike exact",
    "test_loss": "Test loss",
    "train_accuracy": "Training accuracy",
    "test_accuracy": "Test accuracy",
    "test_r2": "Test R²",
    "validation_loss": "Validation loss",
    "validation_accuracy": "Validation accuracy",
    "validation_r2": "Validation R²",
}
SHARED_LABELS = {"test_loss": "Loss", "test_accuracy": "Accuracy", "test_r2": "R²"}  # of axes that show several sets
_UNITS = {  # by patterns of the settings' names. Voltages and weights have the units of their neuron, so they get none
    "ms": r"(rule|neuron)\.tau\w*|neuron\.refractory|noise\..*jitter"
    r"|task\.(tau_c|\w*duration|dt|start|tolerance|interval|tail)",
    "spikes/ms": r"scaling\.rate_(min|max)|task\.(input|target)_rate|noise\..*add",
    "spikes/step": r"regularizer\.max_rate",
}


def setting_label(name: str) -> str:
    """Return a setting's name with its unit, as the label of an axis."""
    return name + "".join(f" ({unit})" for unit, pattern in _UNITS.items() if re.fullmatch(pattern, name))


def scale_x_axis(axes: Axes, values: np.ndarray) -> None:
    """Make the axis logarithmic if its `values` lie more evenly there. A value of 0 then gets a place at the left."""
    distinct = np.unique(values)
    positive = distinct[distinct > 0]
    if distinct[0] < 0 or len(positive) < 2 or positive[-1] < 4 * positive[0]:
        return
    is_wide = positive[-1] >= 100 * positive[0]
    if not is_wide and _unevenness(np.log(positive)) >= _unevenness(positive) - 1e-9:
        return
    if len(positive) == len(distinct):
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=positive[0], linscale=0.5)
    if len(distinct) <= 8:
        axes.set_xticks(distinct, [f"{value:g}" for value in distinct])
        axes.set_xticks([], minor=True)


def _unevenness(places: np.ndarray) -> float:
    gaps = np.diff(places)
    return float(gaps.max() / gaps.mean())


def cell_colours(count: int) -> list[Any]:
    """Return a colour for each of so many cells."""
    return list(COLOURS[:count] if count <= len(COLOURS) else colormaps["viridis"](np.linspace(0, 0.95, count)))


def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, np.ndarray]:
    """Return a figure of `size` inches, and its axes `[rows, columns]`."""
    figure = Figure(size, layout=options.pop("layout", "constrained"))
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plot_mean(axes: Axes, curve: np.ndarray, colour: Any, label: str | None = None) -> np.ndarray:
    """Draw the mean of `[epochs, runs]` and its standard error. Returns the mean."""
    mean, error = mean_and_error(curve)
    epochs = np.arange(len(mean))
    shown = slice(None, None, max(1, len(mean) // 5000))
    axes.fill_between(epochs[shown], (mean - error)[shown], (mean + error)[shown], color=colour, alpha=0.3, linewidth=0)
    axes.plot(epochs, mean, color=colour, linewidth=0.9, label=label, marker="o" if len(mean) == 1 else None)
    axes.set_xlim(0, max(1, len(mean) - 1))
    axes.locator_params("x", integer=True, nbins=5)
    return mean


def clip_top(axes: Axes, top: float, peak: float) -> None:
    """Cut the axis at `top`, and say so if that hides anything."""
    axes.set_ylim(0, top)
    if peak > top:
        axes.set_title(f"clipped; peak {peak:.3g}", loc="right", fontsize=8, color="0.35")


def render(figure: Figure, kind: str) -> bytes:
    """Return the content of a figure's file. `kind` is `png` or `pdf`."""
    import matplotlib

    content = io.BytesIO()
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse the default Type 3 fonts
        figure.savefig(content, format=kind, dpi=150, **options)
    return content.getvalue()
