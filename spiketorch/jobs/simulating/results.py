"""Writes the results of a finished simulation to its folder: arrays, figures, tables and the summary."""

import numpy as np

from spiketorch.cells import stored_cells
from spiketorch.checks import Settings
from spiketorch.circuits.experiments.experiment import Measures, last_part
from spiketorch.circuits.simulation import stop_reports
from spiketorch.jobs.job import Finished
from spiketorch.jobs.results import versions, write_analysis
from spiketorch.jobs.simulating.plan import SimulationPlan
from spiketorch.report.tables import as_rows, with_errors
from spiketorch.statistics import Arrays, Estimate, estimate_columns
from spiketorch.tasks.analysis import Analysis

_SHOWN_CELLS = 20  # of a sweep, at most
_UNITS = {"rate": " Hz", "first_rate": " Hz", "latency": " ms"}


def write_results(plan: SimulationPlan, finished: Finished, final: Arrays) -> Settings:
    """`final` has the arrays of `measuring`. Returns the summary."""
    run = plan.run
    experiment = plan.cells[0].experiment
    curves = finished.curves
    scores = _scores(curves, final) | experiment.scores(curves)
    arrays: Settings = {
        "kind": "simulation",
        "interval": run.interval,
        "measures": np.array(list(curves)),
        **curves,
        **final,
    }
    arrays |= {f"score/{name}": each for name, each in scores.items()}
    figures = ["raster", "rates", *["weights"] * any(name.startswith("weight_sample/") for name in final)]
    found = Analysis(
        figures=(*figures, *([experiment.figure] if experiment.figure else [])),
        lines=(f"Simulated {plan.simulations} runs for {run.duration / 1000:g} s in {finished.seconds:.2f} s.",),
    )
    found |= _sweep(plan, scores) if plan.swept else Analysis(lines=tuple(map(_line, scores, scores.values())))
    found |= Analysis(lines=tuple(f"Warning: {each}." for each in stop_reports(final["stopped"])))
    pictures = write_analysis(finished.folder, arrays, found)
    if plan.swept:
        finished.board.add_sweep(plan.intervals - 1, stored_cells(arrays | found.arrays), scores)
    for name in found.figures:
        finished.board.add_picture(name, plan.intervals - 1, pictures[f"{name}.png"])
    summary: Settings = {"runs": plan.simulations, "duration": run.duration, "simulate_seconds": finished.seconds}
    summary |= {"stopped": int(np.count_nonzero(final["stopped"]))} | _columns(scores, slice(None)) | found.summary
    summary |= finished.run_info | {"report": found.lines, "versions": versions()}
    finished.folder.write_summary(summary)
    return summary


def _scores(curves: Arrays, final: Arrays) -> Measures:
    """Return the rates of the neurons in the last tenth of the time, and the last mean weights."""
    names = final["populations"][final["has_neurons"] | ~final["has_neurons"].any()]
    rates = {f"rate/{name}": last_part(curves[f"rate/{name}"], 0.1).mean(0) for name in names}
    return rates | {name: curve[-1] for name, curve in curves.items() if name.startswith("weight/")}


def _known(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]


def _columns(scores: Measures, runs: slice) -> Settings:
    known = {name: _known(each[runs]) for name, each in scores.items()}
    return estimate_columns(
        {name: Estimate.of(each) if len(each) else Estimate(np.nan, np.nan) for name, each in known.items()}
    )


def _line(name: str, values: np.ndarray) -> str:
    if values.dtype == bool:
        return f"{name}: {values.sum()} of {len(values)} runs"
    known = _known(values)
    if not len(known):
        return f"{name}: no run has a value"
    mean, error = Estimate.of(known)
    spread = (
        f" +- {error:.2g} (sd {known.std(ddof=1):.2g}, from {known.min():.4g} to {known.max():.4g})"
        if len(known) > 1
        else ""
    )
    return f"{name}: {mean:.4g}{_UNITS.get(name.partition('/')[0], '')}{spread}"


def _sweep(plan: SimulationPlan, scores: Measures) -> Analysis:
    runs = plan.run.runs
    rows = [
        dict(zip(plan.swept, cell.values, strict=True)) | _columns(scores, slice(index * runs, (index + 1) * runs))
        for index, cell in enumerate(plan.cells)
    ]
    title = (
        "Cells of the sweep:"
        if len(rows) <= _SHOWN_CELLS
        else f"The first {_SHOWN_CELLS} of {len(rows)} cells (all are in table.csv):"
    )
    return Analysis(
        summary={"sweep": rows},
        arrays={
            "sweep_names": np.array(plan.swept),
            "sweep_values": np.array([each.values for each in plan.cells], float),
        },
        tables={"table": as_rows([row | {"cell": number} for number, row in enumerate(rows)])},
        figures=("scores",),
        lines=(title, with_errors([{"cell": number} | row for number, row in enumerate(rows[:_SHOWN_CELLS])])),
    )
