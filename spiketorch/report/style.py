"""What all figures share. They never touch pyplot, so they need no display and change no global state."""

import io
from typing import Any

import numpy as np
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
}
_UNITS = {
    "ms": ("tau", "tau_synapse", "tau_filter", "tau_c", "jitter", "duration", "dt", "tolerance", "interval", "tail"),
    "mV": ("learning_rate", "offset", "rest", "threshold", "reset"),
    "spikes/ms": ("rate_min", "rate_max", "input_rate", "target_rate", "add"),
}


def setting_label(name: str) -> str:
    """Return a setting's name with its unit, as the label of an axis."""
    return name + "".join(f" ({unit})" for unit, names in _UNITS.items() if name.rpartition(".")[2] in names)


def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, np.ndarray]:
    """Return a figure of `size` inches, and its axes `[rows, columns]`."""
    figure = Figure(size, layout=options.pop("layout", "constrained"))
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plot_mean(axes: Axes, curve: np.ndarray, colour: str, label: str | None = None) -> np.ndarray:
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
