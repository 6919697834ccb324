"""Writes the results of a finished training to its folder: arrays, figures, tables and the summary."""

import platform
import sys

import numpy as np

import spiketorch
from spiketorch.checks import Settings
from spiketorch.jobs import probes
from spiketorch.jobs.job import Finished
from spiketorch.jobs.plan import Plan
from spiketorch.jobs.ranks import Ranks
from spiketorch.model.cost import COSTS
from spiketorch.report.tables import as_csv, as_rows, with_errors
from spiketorch.statistics import (
    BEST_EPOCH,
    FILE_ONLY,
    Arrays,
    Estimate,
    curve_shape,
    error_name,
    estimate_columns,
    file_only,
    final_scores,
    first_runs,
    main_measure,
    measure_names,
    sweep_cells,
    without,
)
from spiketorch.store.networks import as_arrays
from spiketorch.store.run_folder import RunFolder, write_all
from spiketorch.tasks.analysis import Analysis
from spiketorch.training import costs, health
from spiketorch.training.trainer import Trainer

_Gathered = tuple[Settings, Arrays]  # the arrays that all runs share, and those with a part for each run


def gather_arrays(plan: Plan, trainer: Trainer, ranks: Ranks) -> _Gathered:
    """Collect all arrays except the curves on rank 0."""
    task = trainer.task
    evaluation = trainer.evaluation(ranks.shard(plan.networks))
    shared, by_run = task.arrays(evaluation)
    settings, parameters = as_arrays(evaluation.network)
    by_run |= parameters
    by_run |= costs.on_test_trials(evaluation.network, task, trainer.spikes_per_trial())
    by_run |= health.check(trainer)
    patterns = task.example_patterns()
    shared |= task.figure_arrays(evaluation) | settings
    shared |= {
        "kind": "run",
        FILE_ONLY: np.array(trainer.file_only_measures, str),
        "record": np.array(plan.run.record, int),
        "raster_patterns": patterns,
        "raster_names": task.example_names(patterns),
        **{f"raster_{index}": spikes for index, spikes in enumerate(trainer.rasters())},
    }
    if plan.swept:
        shared |= {"sweep_names": plan.swept, "sweep_values": np.array([cell.values for cell in plan.cells], float)}
    if plan.noise.probe_jitter:
        shared["probe_jitter"] = plan.noise.probe_jitter
        by_run |= probes.probe_arrays(plan.noise, trainer, evaluation.network)
    return {name: np.asarray(value) for name, value in shared.items()}, ranks.gather(by_run)


def write_results(plan: Plan, trainer: Trainer, gathered: _Gathered, finished: Finished) -> Settings:
    """Analyse the training, write the run folder's results, and return the summary."""
    folder, curves, seconds, run_info, board = finished
    shared, by_run = gathered
    shared |= {"measures": measure_names(curves)}
    own = trainer.task.analysis(curves | shared | dict(by_run))
    runs = plan.real_runs
    has_controls = runs < curve_shape(curves)[1]
    of_real_runs = {name: each[:runs] for name, each in by_run.items()} if has_controls else dict(by_run)
    arrays = first_runs(curves, runs) | shared | of_real_runs
    found = Analysis(figures=() if trainer.task.shape().sequences else ("spikes",))  # those have figures of their own
    found |= _training_summary(arrays, seconds) | _best_epochs(arrays, plan.run.epochs) | own
    found |= costs.analysis(arrays) | probes.analysis(arrays) | _sweep(arrays)
    found |= health.analysis(arrays, trainer.method, trainer.chain)
    estimates = estimate_columns({name: Estimate.of(each) for name, each in found.scores.items()})
    summary = found.summary | estimates | run_info | {"report": found.lines, "versions": versions()}
    pictures = write_analysis(folder, arrays, found)
    board.add_sweep(arrays)
    last_epoch = max(0, curve_shape(curves)[0] - 1)
    board.add_scalars(last_epoch, {f"cost/{name}": arrays[name].mean() for name in COSTS})
    for name in own.figures:
        board.add_picture(name, last_epoch, pictures[f"{name}.png"])
    folder.write_summary(summary)
    return summary


def write_analysis(folder: RunFolder, arrays: Settings, found: Analysis) -> dict[str, bytes]:
    """Write the arrays, the tables and the figures. Returns the figures' files by name."""
    from spiketorch.report.run_figures import rendered, run_figures

    stored = {name: np.asarray(each) for name, each in (arrays | found.arrays | {"figures": found.figures}).items()}
    folder.write_results(stored)
    write_all(folder.path, {f"{name}.csv": as_csv(rows) for name, rows in found.tables.items()})
    write_all(folder.path / "figures", pictures := rendered(run_figures(stored)))
    return pictures


def _training_summary(arrays: Arrays, seconds: float) -> Analysis:
    epochs, runs = curve_shape(arrays)
    summary: Settings = {"runs": runs, "epochs": epochs, "train_seconds": seconds}
    if "le" in arrays:
        summary |= estimate_columns(dict.fromkeys(("ste", "le", "solved"), Estimate(np.nan, np.nan)))
        summary["solved_at_end"] = float((arrays["le"][-1] == 0).mean()) if epochs else None
    figures = {
        "learning_curves": epochs > 0,
        "recorded": epochs > 0 and len(arrays["record"]) > 0,
        "delays": any(name.startswith("learned_delays") for name in arrays),
    }
    return Analysis(
        scores=final_scores(arrays),
        summary=summary,
        figures=tuple(name for name, is_drawn in figures.items() if is_drawn),
        lines=(f"Trained {runs} networks for {epochs} epochs in {seconds:.2f} s.",),
    )


def _best_epochs(arrays: Arrays, max_epochs: int) -> Analysis:
    if (curve := arrays.get(BEST_EPOCH)) is None or not len(curve):
        return Analysis()
    first = curve[-1].min()
    last = curve[-1].max()
    kept = f"epoch {first}" if first == last else f"from epoch {first} to {last}"
    stopped = f" All ran out of patience before epochs={max_epochs}." * (len(curve) < max_epochs)
    return Analysis(
        scores={BEST_EPOCH: curve[-1]},
        summary={"max_epochs": max_epochs},
        lines=(f"Each run keeps its best network on the validation set: {kept}.{stopped}",),
    )


def _sweep(arrays: Arrays) -> Analysis:
    cells: list[Settings] = [values | estimate_columns(each) for values, each in sweep_cells(arrays)]
    if not cells or not curve_shape(arrays)[0]:
        return Analysis(summary={"sweep": cells} if cells else {})
    shown = [without(cell, file_only(arrays)) for cell in cells]
    lines = ("Cells of the sweep:", with_errors(shown))
    if len(cells) > 10:
        best = sorted(shown, key=lambda cell: _rank(cell, main_measure(arrays)))[:10]
        lines = (f"The best 10 of {len(cells)} cells (all are in table.csv):", with_errors(best))
    return Analysis(summary={"sweep": cells}, tables={"table": as_rows(shown)}, figures=("sweep",), lines=lines)


def _rank(cell: Settings, main: str) -> tuple[float, float]:
    """Return the place of a sweep's cell among the others. If there is a validation set, that decides."""
    on_validation = main.replace("test_", "validation_")
    if on_validation != main and on_validation in cell:
        return -cell[on_validation], cell.get("validation_loss", 0)
    return cell.get("le", -cell[main]), cell[error_name(cell)]


def versions() -> dict[str, str]:
    """Return the versions of Python and of the libraries in use, for the summary."""
    loaded = (name for name in ("torch", "numpy", "numba", "triton", "hydra", "tensorboard") if name in sys.modules)
    libraries = {name: str(sys.modules[name].__version__) for name in loaded}
    return {"spiketorch": spiketorch.__version__, "python": platform.python_version()} | libraries
