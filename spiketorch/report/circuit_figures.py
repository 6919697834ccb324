"""The figures of a simulation, from the arrays of its `results.npz`."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spiketorch.cells import stored_cells
from spiketorch.report.style import BLUE, COLOURS, VERMILION, panels, scale_x_axis
from spiketorch.statistics import Arrays, mean_of_known

_SHOWN_RUNS = 20
_CELL_STYLES = "solid", "dashed", "dotted", "dashdot", (0, (8, 3)), (0, (3, 1, 1, 1, 1, 1))
_POINTS = 600  # of a curve, at most


def _with_prefix(arrays: Arrays, prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): each for name, each in arrays.items() if name.startswith(prefix)}


def _plot_runs(axes: Axes, arrays: Arrays, curve: np.ndarray, colour: str, label: str | None = None) -> None:
    """Draw a curve `[intervals, runs]` for some runs, and its mean over all. A long one is averaged in blocks.

    A sweep gets the mean of each of its first cells instead. They differ in the style of their lines.
    """
    block = -(-len(curve) // _POINTS)
    points = len(curve) // block
    curve = mean_of_known(curve[: points * block].reshape(points, block, -1).swapaxes(1, 2))
    seconds = np.arange(1, points + 1) * block * float(arrays["interval"]) / 1000
    marker = "o" if points == 1 else None
    for cell, style in zip(stored_cells(arrays), _CELL_STYLES, strict=False):
        if not cell.values:
            axes.plot(seconds, curve[:, :: -(-curve.shape[1] // _SHOWN_RUNS)], color=colour, alpha=0.25, linewidth=0.6)
        name = ", ".join(filter(None, [label, str(cell) if cell.values else None]))
        mean = mean_of_known(curve[:, cell.runs])
        axes.plot(seconds, mean, color=colour, linestyle=style, linewidth=1.6, label=name, marker=marker)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize="x-small" if "sweep_names" in arrays else None)
    axes.set_xlabel("Time (s)")


def _raster(arrays: Arrays) -> Figure:
    sizes = arrays["raster_sizes"]
    heights = sizes.clip(12)
    figure, axes = panels(len(sizes), 1, (9, 1.2 + min(0.025 * heights.sum(), 12)), sharex=True, height_ratios=heights)
    for index, (name, each) in enumerate(zip(arrays["populations"].tolist(), axes[:, 0], strict=True)):
        times, neurons = arrays[f"raster/{name}"].T
        each.plot(times, neurons, "|", color=COLOURS[index % len(COLOURS)], markersize=10 if sizes[index] < 4 else 2)
        for start, end in arrays.get("raster_marks", ()):
            each.axvspan(start, end, color="0.9", zorder=0)
        each.set(ylim=(-0.7, sizes[index] - 0.3), yticks=sorted({0, sizes[index] - 1}))
        each.set_ylabel(name, rotation=0, ha="right")
    axes[0, 0].set_title("The first run, after its end" + ". The pattern is shaded" * ("raster_marks" in arrays))
    axes[-1, 0].set(xlabel="Time (ms)", xlim=(0, float(arrays["raster_time"])))
    return figure


def _rates(arrays: Arrays) -> Figure:
    figure, ((axes,),) = panels(1, 1, (7, 3.8))
    for index, (name, curve) in enumerate(_with_prefix(arrays, "rate/").items()):
        _plot_runs(axes, arrays, curve, COLOURS[index % len(COLOURS)], name)
    title = "The mean of each cell" if "sweep_names" in arrays else "Single runs, and the mean of all"
    axes.set(ylabel="Mean rate (Hz)", ylim=(0, None), title=title)
    return figure


def _weights(arrays: Arrays) -> Figure:
    samples = dict(list(_with_prefix(arrays, "weight_sample/").items())[:8])
    figure, axes = panels(1, len(samples), (1 + 4 * len(samples), 3.4))
    for each, (name, weights) in zip(axes[0], samples.items(), strict=True):
        ends = (float(weights.min()), float(weights.max())) if len(weights) else (0.0, 0.0)
        has_range = ends[1] - ends[0] > 1e-9 * max(map(abs, ends))
        each.hist(weights.astype(float), 40, ends if has_range else (ends[0] - 0.5, ends[0] + 0.5), color=BLUE)
        each.set(title=name + ", cell 0" * ("sweep_names" in arrays), xlabel="Final weight", ylabel="Synapses")
    return figure


def _competition(arrays: Arrays) -> Figure:
    figure, ((left, right),) = panels(1, 2, (10, 3.6))
    left.plot(arrays["weight_sample/synapses"][: arrays["population_sizes"][0]], ".", color=BLUE, markersize=3)
    left.set(xlabel="Input", ylabel="Final weight", title="The first run")
    for name, colour in (("weak", BLUE), ("strong", VERMILION)):
        _plot_runs(right, arrays, arrays[f"share/{name}"], colour, name)
    right.set(ylabel="Share of the weights", ylim=(0, None))
    return figure


def _balance(arrays: Arrays) -> Figure:
    figure, ((left, right),) = panels(1, 2, (10, 3.6))
    _plot_runs(left, arrays, arrays["rate/excitatory"], VERMILION)
    left.set_ylabel("Excitatory rate (Hz)")
    left.set_yscale("symlog", linthresh=1)
    _plot_runs(right, arrays, arrays["weight/i_to_e"], BLUE)
    right.set_ylabel("Mean inhibitory weight (leaks)")
    return figure


def _latency(arrays: Arrays) -> Figure:
    figure, ((left, right),) = panels(1, 2, (10, 3.6))
    hits = arrays["pattern/hits"]
    _plot_runs(left, arrays, arrays["pattern/summed_latency"] / np.where(hits > 0, hits, np.nan), BLUE)
    left.set(ylabel="Latency of the first spike in the pattern (ms)", ylim=(0, 50))
    _plot_runs(right, arrays, arrays["pattern/false_alarms"] * 1000 / float(arrays["interval"]), VERMILION)
    right.set_ylabel("Spikes outside the pattern (Hz)")
    return figure


def _chosen_synapse(arrays: Arrays) -> Figure:
    figure, ((left, right),) = panels(1, 2, (10, 3.6))
    _plot_runs(left, arrays, arrays["chosen/weight"], VERMILION, "the chosen synapse")
    _plot_runs(left, arrays, arrays["weight/e_to_e"], BLUE, "the mean of all")
    left.set_ylabel("Weight")
    _plot_runs(right, arrays, arrays["chosen/rewards"].cumsum(0), VERMILION)
    right.set_ylabel("Rewards so far")
    return figure


def _scores(arrays: Arrays) -> Figure:
    """Each score of a sweep, against the first swept setting."""
    scores = dict(list(_with_prefix(arrays, "score/").items())[-6:])
    values = arrays["sweep_values"][:, 0]
    figure, axes = panels(1, len(scores), (0.5 + 3.2 * len(scores), 3.2))
    for each, (name, by_run) in zip(axes[0], scores.items(), strict=True):
        by_cell = by_run.astype(float).reshape(len(values), -1)
        each.plot(values, by_cell[:, :_SHOWN_RUNS], ".", color=BLUE, alpha=0.3)
        each.plot(values, mean_of_known(by_cell), "_", color=VERMILION, markersize=14)
        each.set(xlabel=str(arrays["sweep_names"][0]), ylabel=name)
        scale_x_axis(each, values)
    return figure


FIGURES: dict[str, Callable[[Arrays], Figure]] = {
    "raster": _raster,
    "rates": _rates,
    "weights": _weights,
    "competition": _competition,
    "balance": _balance,
    "latency": _latency,
    "chosen_synapse": _chosen_synapse,
    "scores": _scores,
}
