"""All figures of a folder, from the arrays of its `results.npz` alone."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from spiketorch.report import comparisons, figures
from spiketorch.report.statistics import Arrays, headline, numbered

Gallery = Iterator[tuple[str, Figure]]


def draw_all(arrays: Arrays) -> Gallery:
    return {"run": _run, "series": _series, "reproduction": _reproduction}[str(arrays["kind"])](arrays)


def _run(arrays: Arrays) -> Gallery:
    yield (
        "spikes",
        figures.raster(numbered(arrays, "raster"), arrays["raster_patterns"].tolist(), float(arrays["dt"])),
    )
    if "confusion" in arrays:
        yield "confusion", comparisons.confusion(arrays["confusion"].sum(0), arrays["encoder_class_names"].tolist())
    if "probe_le" in arrays:
        yield "jitter", comparisons.robustness(arrays["probe_jitter"], {"trained networks": arrays["probe_le"]})
    if not len(arrays["ste"]):
        return
    yield "learning_curves", figures.plot_curves(arrays)
    if "sweep_names" in arrays:
        yield "sweep", comparisons.sweep(arrays)
    yield from _recorded(arrays, arrays["ste"], arrays["le"], "Run {}")


def _recorded(arrays: Arrays, ste: np.ndarray, le: np.ndarray, title: str) -> Gallery:
    targets, labels, dt = arrays["targets"], arrays["labels"], float(arrays["dt"])
    for index, run in enumerate(arrays["record"]):
        outputs, own = arrays["output_spikes"][:, index], targets[run % len(targets)]
        yield (
            f"run_{run}",
            figures.single_network(ste[:, run], le[:, run], outputs, own, labels, dt, title.format(run)),
        )


def _series(arrays: Arrays) -> Gallery:
    name, values = str(arrays["series_name"]), arrays["series_values"]
    if "ste" in arrays:
        yield (
            "series",
            comparisons.against(name, values, {measure: arrays[measure] for measure in ("ste", headline(arrays))}),
        )
    if "load" in arrays:
        level = float(arrays["criterion"])
        yield "capacity", comparisons.capacity(arrays["load"], arrays["matched_best"], arrays["matched"], level)
    if "probe_le" in arrays:
        errors = {f"{name}={value:g}": each for value, each in zip(values, arrays["probe_le"], strict=True)}
        yield "jitter", comparisons.robustness(arrays["probe_jitter"], errors)


def _reproduction(arrays: Arrays) -> Gallery:
    reading = f"scaling={arrays['scaling']}"
    for network, words in (
        ("hidden20", f"12 inputs, 20 hidden neurons, {reading}"),
        ("direct20", "20 inputs, no hidden layer"),
    ):
        ste, le = ({op: arrays[f"{measure}_{network}_{op}"] for op in ("xor", "and")} for measure in ("ste", "le"))
        title = f"{words}: mean of {ste['xor'].shape[1]} runs, with its standard error"
        yield f"curves_{network}", comparisons.paper_curves(ste, le, title)
    title = f"XOR, 20 hidden neurons, {reading}: run {{}}"
    yield from _recorded(arrays, arrays["ste_hidden20_xor"], arrays["le_hidden20_xor"], title)
