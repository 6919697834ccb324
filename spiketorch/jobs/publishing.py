"""What a finished training leaves in its folder: arrays, figures, tables and the summary."""

import dataclasses
import platform
import sys

import numpy as np

import spiketorch
from spiketorch.checks import Settings
from spiketorch.jobs.blocks import rasters, weights
from spiketorch.jobs.listeners import Checkpoints, Dashboard, Progress
from spiketorch.jobs.plan import NoiseSettings, Plan
from spiketorch.jobs.ranks import Ranks
from spiketorch.report.tables import as_csv, as_rows, with_errors
from spiketorch.statistics import Arrays, Estimate, columns, measures, outcomes, sweep_cells
from spiketorch.store.run_folder import RunFolder, write_all
from spiketorch.tasks.findings import Findings
from spiketorch.tasks.task import Task, example
from spiketorch.training.fit import examined
from spiketorch.training.trainer import Trainer


def collect(plan: Plan, trainer: Trainer, ranks: Ranks) -> dict[str, np.ndarray]:
    """On rank 0, all arrays but the curves."""
    share = ranks.share(plan.networks)
    shared, by_run = trainer.task._arrays(trainer.scores.distances.cpu().numpy(), share)
    by_run |= weights(trainer) | {
        "neuron": np.array([dataclasses.astuple(cell.neuron) for cell in plan.cells_of(share)])
    }
    shared |= {
        "kind": "run",
        "delay_step": plan.architecture.delay_step,
        "weight_limit": plan.architecture.weight_limit,
        "record": np.array(plan.run.record, int),
        "raster_patterns": example(trainer.task, 0)[0],
        **{f"raster_{index}": spikes for index, spikes in enumerate(rasters(trainer))},
    }
    if plan.swept:
        shared |= {"sweep_names": plan.swept, "sweep_values": np.array([cell.values for cell in plan.cells], float)}
    if plan.noise.probe_jitter:
        shared["probe_jitter"], by_run["probe_le"] = plan.noise.probe_jitter, _probe(plan.noise, trainer)
    return {name: np.asarray(value) for name, value in shared.items()} | ranks.join(by_run)


def publish(
    folder: RunFolder,
    task: Task,
    others: Arrays,
    facts: Settings,
    dashboard: Dashboard,
    checkpoints: Checkpoints,
    progress: Progress,
) -> Settings:
    progress.bar.close()
    curves = checkpoints.history.curves
    arrays = curves | dict(others) | {"measures": np.array([name for name in measures(curves) if name in curves])}
    own = task._findings(arrays)
    found = _course(arrays, checkpoints.seconds) | own | _robustness(arrays) | _sweep(arrays)
    estimates = columns({name: Estimate.of(each) for name, each in found.scores.items()})
    summary = found.summary | estimates | facts | {"report": found.lines, "versions": versions()}
    pictures = write_findings(folder, arrays, found)
    dashboard.board.add_sweep(arrays)
    for name in own.figures:
        dashboard.board.add_picture(name, max(0, checkpoints.history.epochs - 1), pictures[f"{name}.png"])
    folder.write_summary(summary)
    return summary


def write_findings(folder: RunFolder, arrays: Settings, found: Findings) -> dict[str, bytes]:
    """The arrays, tables and figures. Returns the last."""
    from spiketorch.report.gallery import gallery, rendered

    stored = {name: np.asarray(each) for name, each in (arrays | found.arrays | {"figures": found.figures}).items()}
    folder.write_results(stored)
    write_all(folder.path, {f"{name}.csv": as_csv(rows) for name, rows in found.tables.items()})
    write_all(folder.path / "figures", pictures := rendered(gallery(stored)))
    return pictures


def _course(arrays: Arrays, seconds: float) -> Findings:
    epochs, runs = arrays["le"].shape
    unknown = columns(dict.fromkeys(("ste", "le", "solved"), Estimate(np.nan, np.nan)))
    solved = float((arrays["le"][-1] == 0).mean()) if epochs else None
    return Findings(
        scores=outcomes(arrays),
        summary={"runs": runs, "epochs": epochs, **unknown, "solved_at_end": solved, "train_seconds": seconds},
        figures=("spikes", "learning_curves", "recorded") if epochs else ("spikes",),
        lines=(f"Trained {runs} networks for {epochs} epochs in {seconds:.2f} s.",),
    )


def _robustness(arrays: Arrays) -> Findings:
    if "probe_le" not in arrays:
        return Findings()
    tests = zip(arrays["probe_jitter"].tolist(), arrays["probe_le"].T, strict=True)
    rows = [{"jitter": jitter} | columns({"le": Estimate.of(le)}) for jitter, le in tests]
    return Findings(summary={"probe": rows}, figures=("jitter",), lines=(with_errors(rows),))


def _sweep(arrays: Arrays) -> Findings:
    cells: list[Settings] = [values | columns(each) for values, each in sweep_cells(arrays)]
    if not cells or not len(arrays["le"]):
        return Findings(summary={"sweep": cells} if cells else {})
    lines = ("Cells of the sweep:", with_errors(cells))
    if len(cells) > 10:
        best = sorted(cells, key=lambda cell: (cell["le"], cell["ste"]))[:10]
        lines = (f"The best 10 of {len(cells)} cells (all are in table.csv):", with_errors(best))
    return Findings(summary={"sweep": cells}, tables={"table": as_rows(cells)}, figures=("sweep",), lines=lines)


def _probe(settings: NoiseSettings, trained: Trainer) -> np.ndarray:
    """The mean LE `[runs, jitters]` of the trained networks."""
    network, means = trained.network, []
    for jitter in settings.probe_jitter:
        noise = dataclasses.replace(settings.test, jitter=jitter)
        tester = examined(network, trained.task, trained.engine, noise)
        errors = []
        for draw in range(settings.probe_repeats):
            tester.test(draw)
            errors.append(tester.measures()["le"])
        means.append(np.mean(errors, 0))
    return np.stack(means, 1)


def versions() -> dict[str, str]:
    loaded = (name for name in ("torch", "numpy", "numba", "triton", "hydra", "tensorboard") if name in sys.modules)
    libraries = {name: str(sys.modules[name].__version__) for name in loaded}
    return {"spiketorch": spiketorch.__version__, "python": platform.python_version()} | libraries
