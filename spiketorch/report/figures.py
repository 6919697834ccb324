"""Figures of one training: its curves, a network's spikes, and a network's course over the epochs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spiketorch.checks import require
from spiketorch.model.network import Network, chain_of, engine_for, layer_outputs
from spiketorch.model.simulation import NoiseSource
from spiketorch.report.style import (
    BLUE,
    COLOURS,
    GREEN,
    LABELS,
    MARKERS,
    SHARED_LABELS,
    VERMILION,
    clip_top,
    panels,
    plot_mean,
)
from spiketorch.statistics import (
    BEST_EPOCH,
    Arrays,
    curve_shape,
    error_name,
    file_only,
    main_measure,
    measures,
    without,
)
from spiketorch.tasks.task import Task, example_trials

_EARLY = 50  # epochs whose errors may be cut off, so that the rest can be seen
_SHORT_LABELS = {"ste": "STE", "le": "LE (patterns)"}


def plot_curves(curves: Arrays) -> Figure:
    """Plot the learning curves: STE or the loss, any LE, and the main measure, as means with standard errors."""
    shown = without(measures(curves), file_only(curves))
    last = main_measure(curves)
    names = [name for name in (error_name(curves), "le", last) if name in shown]
    figure, axes = panels(1, len(names), (11, 3.4), layout=None)  # fixed margins halve the time to draw
    figure.subplots_adjust(left=0.075, right=0.98, bottom=0.15, top=0.85, wspace=0.3)
    figure.suptitle(f"Mean of {curve_shape(curves)[1]} runs, with its standard error", fontsize=11)
    for each, name in zip(axes[0], names, strict=True):
        mean = plot_mean(each, shown[name], BLUE, "test, of the best epoch so far" if BEST_EPOCH in curves else "test")
        top = 1.02 * mean.max(initial=0)
        label = LABELS.get(name, name)
        for side, colour in (("train", VERMILION), ("validation", GREEN)) if name.startswith("test_") else ():
            if (other := name.replace("test", side)) in shown:
                own = plot_mean(each, shown[other], colour, side.replace("train", "training"))
                top = max(top, 1.02 * own.max(initial=0))
                label = SHARED_LABELS.get(name, label)
                each.legend(frameon=False)
        each.set(xlabel="Epoch", ylabel=label, ylim=(0, 1.02 if name == last else None))
        if name == "test_loss" and np.isfinite(top):
            each.set_ylim(0, max(top, each.get_ylim()[1]))
        if (
            name == "ste"
            and len(mean) > 2 * _EARLY
            and mean.max() > 2 * (level := max(mean[0], mean[_EARLY:].max())) > 0
        ):
            clip_top(each, 1.5 * level, mean.max())
    return figure


def plot_spikes(network: Network, task: Task, *, run: int = 0) -> Figure:
    """Plot one run's input, hidden, output and target spikes, for up to four patterns."""
    require(0 <= run < network.runs, f"run={run} must be from 0 to {network.runs - 1}")
    patterns, inputs, targets = example_trials(task, run)
    engine = engine_for(network, "auto", "auto")
    layers = layer_outputs(network.select([run]), inputs[None], engine, NoiseSource(task.seed))
    spikes = [each.numpy() for each in (inputs, *(layer[0] for layer in layers), targets)]
    return raster(spikes, task.example_names(patterns), task.dt, readout=chain_of(network).readout is not None)


def raster(layers: Sequence[np.ndarray], patterns: Sequence[str], dt: float, readout: bool = False) -> Figure:
    """Plot the spikes `[patterns, time, neurons]` of the inputs, each layer and the targets. A readout gets no row."""
    names = ["Input", *(f"Hidden {index + 1}" for index in range(len(layers) - 3)), "Output"]
    heights = [min(max(layer.shape[2], 5), 24) for layer in layers[: -1 - readout]]
    tops = np.cumsum([0, *heights]) + 2 * np.arange(len(heights) + 1)
    size = 1.5 + 2.4 * max(3, len(patterns)), 1.6 + 0.075 * tops[-1]
    figure, axes = panels(1, len(patterns), size, layout=None, sharey=True)
    figure.subplots_adjust(left=1.15 / size[0], right=0.985, bottom=0.55 / size[1], top=1 - 0.65 / size[1], wspace=0.12)
    styles = [("black", 1.0), *[(BLUE, 1.0)] * (len(layers) - 3), (VERMILION, 1.3), (GREEN + "60", 5.0)]
    for column, each in enumerate(axes[0]):
        for index in reversed(range(len(layers) - 2 * readout)):  # the targets lie behind the outputs
            row = min(index, len(heights) - 1)
            colour, width = styles[index]
            step, neuron = layers[index][column].nonzero()
            pitch = heights[row] / layers[index].shape[2]
            middle = tops[row] + (neuron + 0.5) * pitch
            half = max(0.15, pitch * (0.5 if width > 2 else 0.38))
            ends = np.stack([middle - half, middle + half, middle * np.nan], 1).ravel()
            each.plot(step.repeat(3) * dt, ends, color=colour, linewidth=width, solid_capstyle="butt")
        for top in tops[1:-1]:
            each.axhline(top - 1, color="0.8", linewidth=0.6)
        each.set(xlim=(-dt, layers[0].shape[1] * dt), ylim=(tops[-1] - 1, -1), xlabel="Time (ms)")
        each.set_title(patterns[column][:32], fontsize=10, y=1, parse_math=False)
        each.locator_params("x", nbins=4)
        each.tick_params(left=False)
    ticks = [
        f"{name}\n{layer.shape[2]} neuron{'s' * (layer.shape[2] > 1)}"
        for name, layer in zip(names, layers[: len(heights)], strict=False)
    ]
    axes[0, 0].set_yticks(tops[:-1] + np.array(heights) / 2, ticks)
    keys = [Line2D([], [], color=c, marker="|", markersize=11, markeredgewidth=w, linestyle="") for c, w in styles[-2:]]
    if not readout:
        figure.legend(keys, ["output spike", "target spike"], loc="upper right", ncols=2, frameon=False)
    return figure


def outputs(layers: Sequence[np.ndarray], patterns: Sequence[int], dt: float) -> Figure:
    """Plot the first output neuron's spikes beside its targets. `layers` are those of `raster`."""
    *_, actual, desired = layers
    figure, axes = panels(1, 1, (8, 1.4 + 0.55 * len(patterns)))
    for trains, offset, colour, label in ((desired, -0.17, GREEN, "target"), (actual, 0.17, VERMILION, "output")):
        row, step = trains[..., 0].nonzero()
        axes[0, 0].vlines(step * dt, row + offset - 0.15, row + offset + 0.15, colour, linewidth=2, label=label)
    axes[0, 0].set_yticks(range(len(patterns)), [f"Pattern {pattern}" for pattern in patterns])
    axes[0, 0].set(xlabel="Time (ms)", xlim=(0, actual.shape[1] * dt), ylim=(len(patterns) - 0.5, -0.5))
    axes[0, 0].set_title("Run 0 after training", loc="left", fontsize=11)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def _enlarged(ste: np.ndarray) -> tuple[int, int]:
    """Choose the epochs to enlarge: the paper's 750 to 1500 of 2000, or earlier ones if nothing changes there."""
    first = len(ste) * 3 // 8
    last = len(ste) * 3 // 4
    changes = np.flatnonzero(np.diff(ste[: last + 1]))
    if len(changes) and changes[-1] < first:
        first = 0
        last = changes[-1] * 5 // 4 + 1
    return first, max(last, first + 1)


def single_network(
    curves: Arrays, outputs: np.ndarray, targets: np.ndarray, labels: np.ndarray, dt: float, title: str
) -> Figure:
    """Plot the paper's figure of one network, for the first neuron of `outputs` `[epochs, patterns, time, neurons]`.

    `curves` has `ste` and one more measure, each `[epochs]`.
    """
    ste = curves["ste"]
    epochs = np.arange(len(ste))
    first, last = _enlarged(ste)
    figure = Figure((9, 8), layout="constrained")
    axes = figure.subplot_mosaic("ab;cd;ee", height_ratios=[1, 0.8, 1.8])
    figure.suptitle(title, fontsize=11)
    for whole, enlarged, (name, curve) in zip("ac", "bd", curves.items(), strict=True):
        for panel, part in ((whole, slice(None)), (enlarged, slice(first, last + 1))):
            axes[panel].plot(epochs[part], curve[part], color=BLUE, linewidth=0.7, clip_on=panel == "a", zorder=3)
            axes[panel].set(ylabel=_SHORT_LABELS.get(name) or LABELS[name], ylim=(0, max(1, 1.05 * curve[part].max())))
            axes[panel].locator_params("y", integer=name == "le")
        axes[whole].axvspan(first, last, color="0.92", linewidth=0)
    if ste.max() > 20 > np.median(ste):
        clip_top(axes["a"], 20, ste.max())
    for index, label in enumerate(np.unique(labels)[: len(COLOURS)]):
        epoch, step = np.nonzero(outputs[first : last + 1, ..., 0][:, labels == label].any(1))
        axes["e"].plot(
            first + epoch,
            step * dt,
            MARKERS[index],
            color=COLOURS[index],
            markersize=3.5,
            markerfacecolor="none",
            markeredgewidth=0.4,
            label=f"output, class {label}",
            rasterized=True,
        )
        times = np.flatnonzero(targets[label, :, 0]) * dt
        dashes = (0, (5, 2 * index))
        axes["e"].hlines(times, first, last, "black", dashes, linewidth=0.7, zorder=3, label=f"target, class {label}")
    axes["e"].set(ylabel="Spike time (ms)", ylim=(0, outputs.shape[2] * dt))
    figure.legend(loc="outside lower center", ncols=4, frameon=False, markerscale=2)
    for panel, each in axes.items():
        each.set(xlabel="Epoch", xlim=(0, max(1, len(ste) - 1)) if panel in "ac" else (first, last))
        each.set_title(f"({panel})", loc="left", fontsize=10)
        each.spines[["top", "right"]].set_visible(False)
    return figure
