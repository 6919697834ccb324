"""Figures of a network on sequences: one trial from its inputs to its outputs, a decoded signal, and learned delays."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spiketorch.cells import shown_cells
from spiketorch.decoding.signals.codec import SignalCodec
from spiketorch.report.style import BLUE, COLOURS, VERMILION, panels
from spiketorch.statistics import Arrays, numbered_arrays

_LINES = 6  # at most, of inputs or outputs in one panel
_NEURONS = 10  # at most, whose delays are shown


def trial(arrays: Arrays) -> Figure:
    """Plot the inputs, the hidden spikes, the outputs and the targets of the first run in one test trial."""
    number = arrays["raster_patterns"][0]
    dt = float(arrays["dt"])
    names = arrays["sequence_class_names"].tolist()
    inputs, *hidden, outputs, targets = (x[0, : arrays["lengths"][number]] for x in numbered_arrays(arrays, "raster"))
    figure, axes = panels(len(hidden) + 2, 1, (10, 4 + 1.5 * len(hidden)), sharex=True)
    first, *middle, last = axes[:, 0]
    time = np.arange(len(inputs)) * dt
    _inputs(first, inputs, time)
    for index, (each, spikes) in enumerate(zip(middle, hidden, strict=True)):
        _spikes(each, spikes, time, BLUE)
        each.set_ylabel(f"Hidden {index + 1}")
    if names:
        _classes(last, outputs.astype(float), targets, time, names)
    else:
        offset = arrays["sequence_target_offset"]
        unit = arrays["sequence_target_unit"]
        for own, wanted, colour in zip((outputs * unit + offset).T, (targets * unit + offset).T, COLOURS, strict=False):
            last.plot(time, own, color=colour, linewidth=1)
            last.plot(time, wanted, ".", color=colour, markersize=4, alpha=0.6)
        last.set_ylabel("Outputs (lines)\nand targets (dots)")
    last.set(xlabel="Time (ms)", xlim=(-dt, len(time) * dt))
    figure.suptitle(f"Run 0 in a test trial (number {number})", fontsize=11)
    return figure


def _spikes(axes: Axes, spikes: np.ndarray, time: np.ndarray, colour: str) -> None:
    step, neuron = spikes.nonzero()
    ends = np.stack([neuron - 0.4, neuron + 0.4, neuron * np.nan], 1).ravel()
    axes.plot(time[step].repeat(3), ends, color=colour, linewidth=0.8, solid_capstyle="butt", rasterized=True)
    axes.set_ylim(spikes.shape[1] - 0.5, -0.5)
    axes.locator_params("y", integer=True, min_n_ticks=1)


def _extent(time: np.ndarray, rows: int) -> dict[str, Any]:
    half = (time[1] - time[0]) / 2 if len(time) > 1 else 0.5
    return {"extent": (-half, time[-1] + half, rows - 0.5, -0.5), "aspect": "auto", "interpolation": "nearest"}


def _inputs(axes: Axes, inputs: np.ndarray, time: np.ndarray) -> None:
    if np.isin(inputs, (-1, 0, 1)).all():
        _spikes(axes, inputs, time, "black")
    elif inputs.shape[1] <= _LINES:
        axes.set_prop_cycle(color=COLOURS)
        axes.plot(time, inputs, linewidth=0.8)
    else:
        reach = np.abs(inputs).max()
        axes.imshow(inputs.T, cmap="RdBu_r", vmin=-reach, vmax=reach, **_extent(time, inputs.shape[1]))
    axes.set_ylabel("Inputs")


def _classes(axes: Axes, logits: np.ndarray, targets: np.ndarray, time: np.ndarray, names: list[str]) -> None:
    """Shade each class by its probability in each step, and mark the target."""
    shares = np.exp(logits - logits.max(1, keepdims=True))
    axes.imshow((shares / shares.sum(1, keepdims=True)).T, cmap="Blues", vmin=0, vmax=1, **_extent(time, len(names)))
    step, label = targets.nonzero()
    axes.plot(time[step], label, "s", color=VERMILION, markersize=1.5, rasterized=True)
    shown = range(0, len(names), -(-len(names) // 10))
    axes.set_yticks(shown, [names[i] for i in shown], parse_math=False)
    axes.set_ylabel("Output (blue)\nand target (red)")


def signal(arrays: Arrays) -> Figure:
    """Plot the true signal, and the mean of the runs that were tested at each step. A second column enlarges a part.

    Of a sweep, it shows one cell.
    """
    (cell,) = shown_cells(arrays, 1)
    tested = arrays["tested_steps"][cell.runs]
    codec = SignalCodec.from_arrays(arrays)
    outputs = arrays["signal_outputs"][cell.runs]
    runs = tested.sum(0)[:, None]
    true = codec.signal(arrays["signal_targets"])
    decoded = codec.signal(np.nansum(outputs, 0) / np.where(runs, runs, np.nan))
    time = (arrays["signal_start"] + codec.dt * np.arange(1, len(true) + 1)) / 1000
    names = codec.names[:_LINES]
    first = int(tested[0].argmax())
    figure, axes = panels(len(names), 2, (12, 1 + 2.2 * len(names)), sharex="col", sharey="row", width_ratios=[2, 1])
    for (column, side), each in np.ndenumerate(axes):
        part = slice(first, first + 1000) if side else slice(None)
        style: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 1} if codec.periods[column] else {}
        for values, colour, label in ((true, "black", "true"), (decoded, VERMILION, "decoded, in the test stretches")):
            each.plot(time[part], values[part, column], color=colour, linewidth=0.7, label=label, **style)
        axes[column, 0].set_ylabel(names[column], parse_math=False)
        axes[-1, side].set_xlabel("Time (s)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    axes[0, 0].set_title(str(cell) if cell.values else "", loc="left", fontsize=10)
    return figure


def delays(arrays: Arrays) -> Figure:
    """Plot run 0's delays in the first layer that learns them, for the neurons with the largest weights."""
    layer = min(int(name.rpartition("_")[2]) for name in arrays if name.startswith("learned_delays_"))
    found = arrays[f"learned_delays_{layer}"][0]
    weights = arrays[f"weights_{layer}"][0].sum(2)
    chosen = np.sort(np.argsort(-np.square(weights).sum(0))[:_NEURONS])
    rows = 1 + (len(chosen) > 5)
    lags = arrays.get("lags") if layer == 0 else None
    figure, axes = panels(rows, -(-len(chosen) // rows), (11, 0.8 + 3 * rows), sharex=True, sharey=True)
    inputs = np.arange(len(found))
    size = 60 / max(np.abs(weights).max(), 1e-30) * min(1, 30 / len(found))
    for each, neuron in zip(axes.flat, chosen, strict=False):
        own = weights[:, neuron]
        title = f"Neuron {neuron}"
        each.scatter(found[:, neuron], inputs, size * np.abs(own), np.where(own > 0, VERMILION, BLUE), linewidths=0)
        if lags is not None:
            label, arrival = _best_match(found[:, neuron] + lags, own.clip(0))
            each.plot(arrival - lags[label], inputs, "|", color="black", markersize=8)
            title += f", class {label}"
        each.set_title(title, fontsize=10)
    figure.supxlabel("Delay (ms)", fontsize=10)
    figure.supylabel(f"Input of layer {layer}", fontsize=10)
    marks = "" if lags is None else "\nAt the black marks, all spikes of the named class would arrive together"
    figure.suptitle(
        f"The delays of run 0. A dot's area is its weight: red is positive and blue negative{marks}", fontsize=11
    )
    return figure


def _best_match(arrivals: np.ndarray, weights: np.ndarray) -> tuple[int, float]:
    """Return the class and the time at which the most weight arrives together. `arrivals` is `[classes, inputs]`."""
    together = np.isclose(arrivals[:, :, None], arrivals[:, None]) @ weights
    label, source = np.unravel_index(together.argmax(), together.shape)
    return int(label), float(arrivals[label, source])
