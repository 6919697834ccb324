"""Writes the results of a finished training to its folder: arrays, figures, tables and the summary."""

import platform
import sys

import numpy as np

import spiketorch
from spiketorch.cells import stored_cells
from spiketorch.checks import Settings
from spiketorch.jobs import probes, sweep_results
from spiketorch.jobs.job import Finished
from spiketorch.jobs.plan import Plan
from spiketorch.jobs.ranks import Ranks
from spiketorch.model.cost import COSTS
from spiketorch.model.stored import as_arrays
from spiketorch.report.tables import as_csv
from spiketorch.statistics import (
    BEST_EPOCH,
    FILE_ONLY,
    Arrays,
    Estimate,
    curve_shape,
    estimate_columns,
    final_scores,
    first_runs,
    measure_names,
    run_curves,
    without,
)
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
    over_runs = _best_epochs(arrays, plan.run.epochs) | own | costs.analysis(arrays) | probes.analysis(arrays)
    if plan.swept:
        over_runs = sweep_results.analysis(
            arrays, over_runs, lambda runs: _of_some_runs(plan, trainer, curves, gathered, runs)
        )
    found = Analysis(figures=() if trainer.task.shape().sequences else ("spikes",))  # those have figures of their own
    found |= _training_summary(arrays, seconds) | over_runs | health.analysis(arrays, trainer.method, trainer.chain)
    estimates = estimate_columns({name: Estimate.of(each) for name, each in found.scores.items()})
    summary = found.summary | estimates | run_info | {"report": found.lines, "versions": versions()}
    pictures = write_analysis(folder, arrays, found)
    last_epoch = max(0, curve_shape(curves)[0] - 1)
    board.add_scores(last_epoch, {f"cost/{name}": arrays[name] for name in COSTS})
    if plan.swept and curve_shape(curves)[0]:
        board.add_sweep(last_epoch, stored_cells(arrays), final_scores(arrays | found.arrays))
    for name in own.figures:
        board.add_picture(name, last_epoch, pictures[f"{name}.png"])
    folder.write_summary(summary)
    return summary


def _of_some_runs(plan: Plan, trainer: Trainer, curves: Arrays, gathered: _Gathered, runs: slice) -> Analysis:
    """Analyse some runs of a sweep as if they had been trained alone."""
    shared, by_run = gathered
    arrays = without(shared, ("sweep_names", "sweep_values"))
    arrays |= {name: each[:, runs] for name, each in run_curves(dict(curves) | shared).items()}
    arrays |= {name: each[runs] for name, each in by_run.items()}
    return _best_epochs(arrays, plan.run.epochs) | trainer.task.analysis(arrays) | costs.analysis(arrays)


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


def versions() -> dict[str, str]:
    """Return the versions of Python and of the libraries in use, for the summary."""
    loaded = (name for name in ("torch", "numpy", "numba", "triton", "hydra", "tensorboard") if name in sys.modules)
    libraries = {name: str(sys.modules[name].__version__) for name in loaded}
    return {"spiketorch": spiketorch.__version__, "python": platform.python_version()} | libraries
