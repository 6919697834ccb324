"""Draws all figures of a run folder from the arrays of its `results.npz`. The array `figures` names them."""

from collections.abc import Callable, Iterator

from matplotlib.figure import Figure

from spiketorch.cells import shown_cells
from spiketorch.report import circuit_figures, figures, score_figures, sequence_figures, sweep_figures
from spiketorch.report.style import render
from spiketorch.statistics import Arrays, error_name, file_only, main_measure, numbered_arrays, probe_scores, without

_CELLS = 6  # of a sweep, at most, that get a confusion matrix or a curve over the jitter
NamedFigures = Iterator[tuple[str, Figure]]


def _jitter(arrays: Arrays) -> Figure:
    probes = probe_scores(arrays)
    measure = next(iter(without(probes, file_only(arrays)) or probes))  # runs up to format 3 probed only LE
    scores = probes[measure]
    parts = [f"{arrays['series_name']}={value:g}" for value in arrays.get("series_values", ())] or ["trained networks"]
    if "sweep_names" in arrays:
        by_cell = {str(cell): scores[cell.runs] for cell in shown_cells(arrays, _CELLS)}
        return score_figures.robustness(arrays["probe_jitter"], measure, by_cell)
    by_part = dict(zip(parts, scores.reshape(-1, *scores.shape[-2:]), strict=True))
    return score_figures.robustness(arrays["probe_jitter"], measure, by_part)


def _learning_curves(arrays: Arrays) -> Figure:
    return sweep_figures.learning_curves(arrays) if "sweep_names" in arrays else figures.plot_curves(arrays)


def _confusion(arrays: Arrays) -> Figure:
    cells = shown_cells(arrays, _CELLS)
    counts = {str(cell) if cell.values else "": arrays["confusion"][cell.runs].sum(0) for cell in cells}
    return score_figures.confusion(counts, arrays["encoder_class_names"].tolist())


def _series(arrays: Arrays) -> Figure:
    shown = error_name(arrays), main_measure(arrays)
    return score_figures.measures_by_setting(str(arrays["series_name"]), arrays["series_values"], arrays, shown)


def _spikes(arrays: Arrays) -> Figure:
    names = arrays.get("raster_names", [f"Pattern {each}" for each in arrays["raster_patterns"]])
    return figures.raster(numbered_arrays(arrays, "raster"), list(names), float(arrays["dt"]), "readout_gain" in arrays)


_FIGURES: dict[str, Callable[[Arrays], Figure]] = {
    **circuit_figures.FIGURES,
    "spikes": _spikes,
    "outputs": lambda a: figures.outputs(numbered_arrays(a, "raster"), a["raster_patterns"].tolist(), float(a["dt"])),
    "learning_curves": _learning_curves,
    "confusion": _confusion,
    "null_distribution": lambda a: score_figures.null_distribution(
        a["null_accuracy"], float(a["real_accuracy"]), float(a["p_value"])
    ),
    "regions": lambda a: score_figures.regions(
        a["regions"], a["points"][a["held_out"][0]], a["labels"][a["held_out"][0]], a["encoder_class_names"].tolist()
    ),
    "trial": sequence_figures.trial,
    "signal": sequence_figures.signal,
    "delays": sequence_figures.delays,
    "jitter": _jitter,
    "sweep": sweep_figures.scores,
    "series": _series,
    "accuracy_over_time": score_figures.accuracy_over_time,
    "capacity": lambda a: score_figures.capacity(a["load"], a["matched_best"], a["matched"], float(a["criterion"])),
}


def run_figures(arrays: Arrays) -> NamedFigures:
    for name in arrays["figures"].tolist():
        if name == "recorded":
            second = main_measure(arrays) if "le" in file_only(arrays) else "le"
            yield from recorded(arrays, {each: arrays[each] for each in ("ste", second)}, "Run {}")
        else:
            yield name, _FIGURES[name](arrays)


def recorded(arrays: Arrays, curves: Arrays, title: str) -> NamedFigures:
    """Yield a figure for each run whose output spikes were recorded, with two `curves` `[epochs, runs]`."""
    targets = arrays["targets"]
    for index, run in enumerate(arrays["record"]):
        figure = figures.single_network(
            {name: curve[:, run] for name, curve in curves.items()},
            outputs=arrays["output_spikes"][:, index],
            targets=targets[run % len(targets)],
            labels=arrays["labels"],
            dt=float(arrays["dt"]),
            title=title.format(run),
        )
        yield f"run_{run}", figure


def rendered(drawn: NamedFigures, kind: str = "png") -> dict[str, bytes]:
    """Render figures as `png` or `pdf`, and return the content of each file by its name."""
    return {f"{name}.{kind}": render(figure, kind) for name, figure in drawn}
