"""What a finished training leaves: the arrays of `results.npz`, and the figures of `summary.json`."""

import dataclasses
import platform
import sys

import numpy as np

import spiketorch
from spiketorch.experiment.settings import Plan, Settings
from spiketorch.experiment.team import Team
from spiketorch.report.statistics import TAIL, Arrays, Estimate, columns, outcomes, sweep_cells
from spiketorch.report.tables import as_markdown
from spiketorch.tasks.classification import LabelledTask
from spiketorch.tasks.logic import Logic
from spiketorch.tasks.task import example
from spiketorch.training.fit import examined
from spiketorch.training.prediction import decisions
from spiketorch.training.trainer import Trainer

SAMPLED_RUNS = 100  # whose weights and rates make TensorBoard's histograms


def rasters(trainer: Trainer) -> list[np.ndarray]:
    """The first run's inputs, the spikes of each layer at the last test, and the targets."""
    patterns, _, targets = example(trainer.task, 0)
    return [each.numpy() for each in (*trainer.exam.simulation.trials(0, patterns), targets)]


def sample(trainer: Trainer, share: range) -> dict[str, np.ndarray]:
    """Weights, and hidden neurons' rates in spikes per ms."""
    runs, layers = slice(max(0, SAMPLED_RUNS - share.start)), trainer.exam.simulation.layers
    arrays = {f"weights/layer_{index}": layer.weights[runs].cpu().numpy() for index, layer in enumerate(layers)}
    for index, layer in enumerate(layers[:-1]):
        arrays[f"rates/hidden_{index}"] = layer.spike_counts[runs].cpu().numpy().mean(1) / (
            layer.steps * trainer.task.dt
        )
    return arrays


def collect(plan: Plan, trainer: Trainer, team: Team, share: range) -> dict[str, np.ndarray]:
    """On rank 0, all arrays but the curves and the weights."""
    task = trainer.task
    by_run = {"neuron": np.array([dataclasses.astuple(cell.neuron) for cell in plan.cells_of(share)])}
    common = {
        "kind": "run",
        "labels": task.labels.numpy(),
        "dt": task.dt,
        "tau_c": task.tau_c,
        "delay_step": plan.architecture.delay_step,
        "weight_limit": plan.architecture.weight_limit,
        "record": np.array(plan.run.record, int),
        "raster_patterns": example(task, 0)[0],
        **{f"raster_{index}": spikes for index, spikes in enumerate(rasters(trainer))},
    }
    if isinstance(task, LabelledTask):
        common |= task.encoder.to_arrays() | {"targets": task.targets.numpy(), "trial_names": task.trial_names}
        by_run |= _test_results(trainer, task) | {"encoder_low": task.encoder.low, "encoder_high": task.encoder.high}
    else:
        by_run["targets"] = task.targets.expand(len(share), -1, -1, -1).numpy()
        if isinstance(plan.task, Logic):
            by_run["inputs"] = task.inputs.numpy()
        else:  # dense, these would be by far the largest array
            places = np.unravel_index(np.flatnonzero(task.inputs.numpy()), task.inputs.shape)
            by_run["input_spikes"] = np.stack([places[0] + share.start, *places[1:]], 1).astype(np.int32)
    if plan.swept:
        common |= {"sweep_names": plan.swept, "sweep_values": np.array([cell.values for cell in plan.cells], float)}
    if plan.noise.probe_jitter:
        common["probe_jitter"], by_run["probe_le"] = plan.noise.probe_jitter, _probe(plan, trainer)
    return {name: np.asarray(value) for name, value in common.items()} | team.join(by_run)


def _test_results(trainer: Trainer, task: LabelledTask) -> dict[str, np.ndarray]:
    assert task.held_out is not None
    held_out, classes = task.held_out.numpy(), task.targets.shape[1]
    decided = decisions(trainer.scores.distances.cpu().numpy())
    run, trial = held_out.nonzero()
    confusion = np.zeros((len(held_out), classes, classes + 1), int)
    np.add.at(confusion, (run, task.labels.numpy()[trial], decided[run, trial]), 1)
    return {"held_out": held_out, "confusion": confusion, "baseline_accuracy": task.baseline}


def _probe(plan: Plan, trained: Trainer) -> np.ndarray:
    """The mean LE `[runs, jitters]` of the trained networks."""
    network, means = trained.network, []
    for jitter in plan.noise.probe_jitter:
        noise = dataclasses.replace(plan.noise.test, jitter=jitter)
        tester = examined(network, trained.task, trained.engine, noise)
        errors = []
        for draw in range(plan.noise.probe_repeats):
            tester.test(draw)
            errors.append(tester.measures()["le"])
        means.append(np.mean(errors, 0))
    return np.stack(means, 1)


def versions() -> dict[str, str]:
    loaded = (name for name in ("torch", "numpy", "numba", "triton", "hydra", "tensorboard") if name in sys.modules)
    libraries = {name: str(sys.modules[name].__version__) for name in loaded}
    return {"spiketorch": spiketorch.__version__, "python": platform.python_version()} | libraries


def summarise(arrays: Arrays) -> Settings:
    epochs, runs = arrays["ste"].shape
    nothing = dict.fromkeys(("ste", "le", "solved"), Estimate(np.nan, np.nan))
    estimates = nothing | {name: Estimate.of(values) for name, values in outcomes(arrays).items()}
    summary: Settings = {"runs": runs, "epochs": epochs} | columns(estimates)
    summary["solved_at_end"] = float((arrays["le"][-1] == 0).mean()) if epochs else None
    if "confusion" in arrays:
        counts = arrays["confusion"].sum(0)
        summary |= columns({"baseline_accuracy": Estimate.of(arrays["baseline_accuracy"])})
        summary |= {"chance": counts.sum(1).max() / counts.sum(), "classes": arrays["encoder_class_names"].tolist()}
        summary["confusion"] = counts.tolist()
    if "probe_le" in arrays:
        tests = zip(arrays["probe_jitter"].tolist(), arrays["probe_le"].T, strict=True)
        summary["probe"] = [{"jitter": jitter} | columns({"le": Estimate.of(le)}) for jitter, le in tests]
    if cells := sweep_cells(arrays):
        summary["sweep"] = [values | columns(each) for values, each in cells]
    return summary


def worded(summary: Settings, name: str) -> str:
    return str(Estimate(summary[name], np.nan if summary[f"{name}_se"] is None else summary[f"{name}_se"]))


def table(records: list[Settings]) -> str:
    """Each measure and its standard error share a column."""
    names = [name for name in records[0] if not name.endswith("_se")]
    return as_markdown([{n: worded(row, n) if f"{n}_se" in row else f"{row[n]:g}" for n in names} for row in records])


def describe(summary: Settings) -> str:
    runs, epochs = summary["runs"], summary["epochs"]
    lines = [f"Trained {runs} networks for {epochs} epochs in {summary['train_seconds']:.2f} s."]
    if "test_accuracy" in summary:
        lines.append(f"Accuracy: test {worded(summary, 'test_accuracy')}, training {worded(summary, 'train_accuracy')}")
        lines.append(f"Nearest centroid {worded(summary, 'baseline_accuracy')}, chance {summary['chance']:.3f}")
    elif epochs:
        names = {"ste": "STE", "le": "LE", "solved": "solved", "matched": "matched"}
        means = ", ".join(f"{word} {worded(summary, name)}" for name, word in names.items() if name in summary)
        lines.append(f"Last {min(epochs, TAIL)} epochs: {means}")
        lines.append(f"At the end, {round(summary['solved_at_end'] * runs)} of {runs} networks have LE 0.")
    if "probe" in summary:
        lines.append(table(summary["probe"]))
    if epochs and (cells := summary.get("sweep")):
        best = sorted(cells, key=lambda cell: (cell["le"], cell["ste"]))[:10]
        lines.append(
            "Cells of the sweep:"
            if len(best) == len(cells)
            else f"The best 10 of {len(cells)} cells (all are in table.csv):"
        )
        lines.append(table(cells if len(best) == len(cells) else best))
    return "\n".join(lines)
