"""Figures of trials as they were read, class by class."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from spiketorch.io.names import number_names
from spiketorch.io.spikes import Spikes
from spiketorch.report.style import COLOURS, panels

if TYPE_CHECKING:
    from spiketorch.io.layouts.features import Features

_PANELS = 6  # neurons or features that are drawn
_DOTS = 60_000  # at most, in a raster
_BINS = 40


def preview(data: "Spikes | Features") -> Iterator[tuple[str, Figure]]:
    """Yield the names and figures that show spikes as rasters and rates, or features as histograms."""
    names, labels = number_names(data.labels or ["all trials"] * len(data.trial_names))
    colours = COLOURS if len(names) <= len(COLOURS) else colormaps["turbo"](np.linspace(0.05, 0.95, len(names)))
    classes = {name or "(no label)": colour for name, colour in zip(names, colours, strict=False)}
    if not isinstance(data, Spikes):
        yield "features", _histograms(data, labels, classes)
    elif len(data.times):
        busiest = np.sort(np.argsort(-np.bincount(data.neuron, minlength=len(data.neuron_names)))[:_PANELS])
        yield "rasters", _rasters(data, busiest, labels, classes)
        yield "rates", _rates(data, busiest, labels, classes)


def _grid(titles: list[str], classes: dict[str, object]) -> tuple[Figure, np.ndarray]:
    columns = min(3, len(titles))
    rows = -(-len(titles) // 3)
    figure, axes = panels(rows, columns, (1.8 + max(5, 3.6 * columns), 0.6 + 3.2 * rows))
    for each in axes.flat[len(titles) :]:
        each.set_visible(False)
    for each, title in zip(axes.flat, titles, strict=False):
        each.set_title(title, fontsize=10, parse_math=False)
    keys = [axes[0, 0].plot([], [], color=colour)[0] for colour in classes.values()]
    if len(classes) <= 48:
        legend = figure.legend(
            keys,
            [name[:24] for name in classes],
            loc="outside right upper",
            frameon=False,
            fontsize=8,
            ncols=1 + len(classes) // (16 * rows),
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure, axes.ravel()


def _rasters(data: Spikes, neurons: np.ndarray, labels: np.ndarray, classes: dict[str, object]) -> Figure:
    """Plot the spikes of each of `neurons`, with the trials sorted by class. A continuous recording gets one panel."""
    continuous = len(labels) == 1
    rows = np.argsort(labels, kind="stable").argsort()
    figure, axes = _grid(
        ["All neurons"] if continuous else [f"Neuron {data.neuron_names[i]}" for i in neurons], classes
    )
    for each, neuron in zip(axes, neurons[: 1 if continuous else None], strict=False):
        own = np.arange(len(data.times)) if continuous else np.flatnonzero(data.neuron == neuron)
        own = own[:: (thinning := 1 + len(own) // _DOTS)]
        for label, colour in enumerate(classes.values()):
            spikes = own[labels[data.trial[own]] == label]
            heights = data.neuron[spikes] if continuous else rows[data.trial[spikes]]
            size = float(np.clip(170 / (len(data.neuron_names) if continuous else len(rows)), 1, 8))
            each.plot(
                data.times[spikes], heights, "|", color=colour, markersize=size, markeredgewidth=0.6, rasterized=True
            )
        each.set(
            xlabel="Time (ms)" + f", one spike in {thinning}" * (thinning > 1),
            ylabel="Neuron" if continuous else "Trial, by class",
        )
        each.invert_yaxis()
    return figure


def _rates(data: Spikes, neurons: np.ndarray, labels: np.ndarray, classes: dict[str, object]) -> Figure:
    shown = neurons[: _PANELS - 1 if len(data.neuron_names) > 1 else 0]
    figure, axes = _grid(
        [f"Mean of {len(data.neuron_names)} neurons", *(f"Neuron {data.neuron_names[i]}" for i in shown)], classes
    )
    edges = np.histogram_bin_edges([min(0, data.times.min()), data.times.max()], _BINS)
    for each, neuron in zip(axes, [None, *shown], strict=False):
        own = slice(None) if neuron is None else data.neuron == neuron
        times = data.times[own]
        trial = data.trial[own]
        for label, colour in enumerate(classes.values()):
            trains = (labels == label).sum() * (len(data.neuron_names) if neuron is None else 1)
            counts = np.histogram(times[(labels == label)[trial]], _BINS, (edges[0], edges[-1]))[0]
            each.stairs(1000 * counts / (trains * np.diff(edges)), edges, color=colour, baseline=None)
        each.set(xlabel="Time (ms)", ylabel="Firing rate (spikes/s)", ylim=(0, None))
    return figure


def _histograms(data: "Features", labels: np.ndarray, classes: dict[str, object]) -> Figure:
    figure, axes = _grid(list(data.feature_names[:_PANELS]), classes)
    for each, values in zip(axes, data.values.T[:_PANELS], strict=False):
        edges = np.histogram_bin_edges(values[~np.isnan(values)], 20)
        for label, colour in enumerate(classes.values()):
            each.stairs(np.histogram(values[labels == label], edges)[0], edges, color=colour)
        each.set(xlabel="Value", ylabel="Trials")
    return figure
