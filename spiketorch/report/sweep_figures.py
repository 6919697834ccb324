"""The figures that set the cells of a sweep side by side: their final scores, and their learning curves."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from spiketorch.cells import shown_cells
from spiketorch.report.score_figures import measures_by_setting
from spiketorch.report.style import LABELS, cell_colours, panels, plot_mean, setting_label
from spiketorch.statistics import Arrays, error_name, final_scores, main_measure, measures, with_validation

_MAX_MAPS = 12  # rows of heat maps
_MAX_CURVES = 12


def _shown_measures(arrays: Arrays) -> list[str]:
    """Return the error and the main measure. With a validation set, each comes after its validation score."""
    known = measures(arrays)
    return [side for name in (error_name(arrays), main_measure(arrays)) for side in with_validation(name, known)]


def scores(arrays: Arrays) -> Figure:
    """Plot the final scores. One swept setting gives curves, and more give heat maps."""
    names = arrays["sweep_names"].tolist()
    values = arrays["sweep_values"]
    by_cell = {name: each.reshape(len(values), -1) for name, each in final_scores(arrays).items()}
    if len(names) == 1:
        return measures_by_setting(names[0], values[:, 0], by_cell, (error_name(arrays), main_measure(arrays)))
    return _heat_maps(names, values, {name: by_cell[name] for name in _shown_measures(arrays)})


def _heat_maps(names: list[str], values: np.ndarray, by_cell: Arrays) -> Figure:
    """Plot each measure `[cells, runs]` over the first two settings, in a row for each value of the others."""
    ticks, places = zip(*(np.unique(column, return_inverse=True) for column in values.T), strict=True)
    rest = list(itertools.islice(np.ndindex(*map(len, ticks[2:])), _MAX_MAPS))
    figure, axes = panels(len(rest), len(by_cell), (5.5 * len(by_cell), 4.3 * len(rest)))
    figure.suptitle(f"Mean of {next(iter(by_cell.values())).shape[1]} runs in each cell", fontsize=11)
    for column, (measure, cells) in zip(axes.T, by_cell.items(), strict=True):
        grid = np.full([len(each) for each in ticks], np.nan)
        grid[places] = cells.mean(1)
        scale: dict[str, Any] = {"vmax": 1, "cmap": "viridis"}
        if measure.endswith(
            ("ste", "loss")
        ):  # logarithmic above 1, since a few cells that diverge would flatten the rest
            scale = {"vmax": np.nanmax(grid) or 1, "norm": "asinh", "cmap": "viridis_r"}
        for each, index in zip(column, rest, strict=True):
            picture = each.imshow(grid[:, :, *index], origin="lower", aspect="auto", vmin=0, **scale)
            each.set_yticks(range(len(ticks[0])), [f"{value:g}" for value in ticks[0]])
            each.set_xticks(range(len(ticks[1])), [f"{value:g}" for value in ticks[1]])
            title = ", ".join(f"{name}={tick[i]:g}" for name, tick, i in zip(names[2:], ticks[2:], index, strict=True))
            each.set(ylabel=setting_label(names[0]), xlabel=setting_label(names[1]), title=title)
            marks = [0, 1, 3, 10, 30, 100, 1e3, 1e4] if measure == "ste" and np.nanmax(grid) > 3 else None
            figure.colorbar(picture, label=LABELS.get(measure, measure), format="%g", ticks=marks)
    return figure


def learning_curves(arrays: Arrays) -> Figure:
    """Plot a curve for each cell, in a panel for each measure."""
    cells = shown_cells(arrays, _MAX_CURVES)
    names = _shown_measures(arrays)
    figure, axes = panels(len(names) // 2, 2, (11, 0.6 + 1.6 * len(names) + 0.2 * len(cells) / 2))
    total = len(arrays["sweep_values"])
    some = f", for {len(cells)} of {total} cells" * (len(cells) < total)
    figure.suptitle(f"Mean of the {cells[0].runs.stop - cells[0].runs.start} runs of a cell{some}", fontsize=11)
    for each, name in zip(axes.flat, names, strict=True):
        curve = measures(arrays)[name]
        for cell, colour in zip(cells, cell_colours(len(cells)), strict=True):
            plot_mean(each, curve[:, cell.runs], colour, str(cell))
        each.set(xlabel="Epoch", ylabel=LABELS.get(name, name))
        if name.endswith(("ste", "loss")):
            each.set_yscale("asinh" if each.get_ylim()[1] > 10 else "linear")
            each.yaxis.set_major_formatter("{x:g}")
            each.set_ylim(bottom=0)
        else:
            each.set_ylim(0, 1.02)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure
