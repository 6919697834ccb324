"""The paper's figures, from the arrays of a reproduction."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from spiketorch.report.run_figures import NamedFigures, recorded
from spiketorch.report.style import BLUE, LABELS, clip_top, panels, plot_mean
from spiketorch.statistics import Arrays


def reproduction_figures(arrays: Arrays) -> NamedFigures:
    reading = f"scaling={arrays['scaling']}"
    for network, words in (
        ("hidden20", f"12 inputs, 20 hidden neurons, {reading}"),
        ("direct20", "20 inputs, no hidden layer"),
    ):
        ste, le = ({op: arrays[f"{measure}_{network}_{op}"] for op in ("xor", "and")} for measure in ("ste", "le"))
        title = f"{words}: mean of {ste['xor'].shape[1]} runs, with its standard error"
        yield f"curves_{network}", _curves(ste, le, title)
    title = f"XOR, 20 hidden neurons, {reading}: run {{}}"
    yield from recorded(arrays, {name: arrays[f"{name}_hidden20_xor"] for name in ("ste", "le")}, title)


def _curves(ste: Mapping[str, np.ndarray], le: Mapping[str, np.ndarray], title: str) -> Figure:
    """Plot the paper's figure of mean curves, with a column for each operation."""
    figure, axes = panels(2, len(ste), (8.5, 5.4), sharex=True)
    figure.suptitle(title, fontsize=11)
    for (upper, lower), operation in zip(axes.T, ste, strict=True):
        clip_top(upper, 10, plot_mean(upper, ste[operation], BLUE).max())
        plot_mean(lower, le[operation], BLUE)
        upper.set(title=operation.upper(), ylabel=LABELS["ste"])
        lower.set(xlabel="Epoch", ylabel=LABELS["le"], ylim=(0, 4.05))
    return figure
