"""An experiment is one batch or, if a setting of the task or the noise is a list, a series of them.

Such a setting changes the shape of the trials, so its values cannot share a batch as a sweep's do.
Each gets a run folder of its own, inside one that compares them.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from spiketorch.checks import Settings, checked, require
from spiketorch.io.options import LIST_SETTINGS, PATH_SETTINGS
from spiketorch.jobs import probes
from spiketorch.jobs.batch import run_batch
from spiketorch.jobs.command import command_settings, print_report
from spiketorch.jobs.memory import require_memory
from spiketorch.jobs.neuron_settings import without_unused_reference
from spiketorch.jobs.plan import Plan, make_plan, section
from spiketorch.jobs.ranks import Ranks, init_ranks
from spiketorch.jobs.results import write_analysis
from spiketorch.jobs.resuming import is_started, require_same
from spiketorch.report.tables import as_rows, with_errors
from spiketorch.statistics import FILE_ONLY, Estimate, estimate_columns, file_only, final_scores, probe_scores, without
from spiketorch.store.run_folder import RunFolder
from spiketorch.tasks.analysis import Analysis


def run_experiment(
    settings: Settings, explicit: Callable[[Settings], Collection[str]], trusted: Collection[str] = ()
) -> None:
    """Run the `train` command for one set of settings.

    A resume takes its settings from the folder, except for those that `explicit(stored settings)` names. Of a
    user's neurons and rules, only the classes in `trusted` may be imported.
    """
    ranks = init_ranks()
    settings = command_settings(settings, explicit, trusted, ranks, prepare=without_unused_reference)
    name, values = _series_setting(settings)
    plans = [make_plan(_part(settings, name, value)) for value in values] if name else [make_plan(settings)]
    for plan in plans:
        require(
            not (name and plan.swept),
            f"{name} and {', '.join(plan.swept)} cannot both be lists. Use --multirun for one",
        )
        require_memory(plan, ranks)
    summary = _run_series(settings, plans, ranks) if name else run_batch(plans[0], ranks)
    print_report(summary, Path(settings["out"]), ranks)


def _series_setting(settings: Settings) -> tuple[str, list[Any]]:
    """Return the name and the values of the setting that makes a series. The name is "" if there is none."""
    noise = section(settings, "noise")
    groups = {"task": section(settings, "task")} | {
        name: section(noise, name) for name in ("noise.train", "noise.test")
    }
    lists = {
        f"{g}.{name}": value for g, group in groups.items() for name, value in group.items() if isinstance(value, list)
    }
    lists = {
        name: values
        for name, values in lists.items()
        if name.removeprefix("task.") not in LIST_SETTINGS + PATH_SETTINGS
    }
    require(len(lists) <= 1, f"{' and '.join(lists)} cannot both be lists. Use --multirun for one")
    name, values = next(iter(lists.items()), ("", [0]))
    require(
        values and all(isinstance(value, int | float) for value in values) and len(set(values)) == len(values),
        f"{name}={values} must be one value, or a list of different numbers. For other lists use --multirun",
    )
    checked(name, values, tuple[float, ...])
    return name, values


def _part(settings: Settings, name: str, value: float) -> Settings:
    part = group = copy.deepcopy(settings)
    *parents, key = name.split(".")
    for parent in parents:
        group = group[parent]
    group[key] = value
    return part | {"out": str(Path(settings["out"], f"{key}_{value:.12g}"))}


def _run_series(settings: Settings, plans: list[Plan], ranks: Ranks) -> Settings | None:
    folder = RunFolder(Path(settings["out"]))
    name, values = _series_setting(settings)
    summaries = []
    with contextlib.ExitStack() as stack:
        ranks.broadcast(lambda: stack.enter_context(folder.locked()))
        ranks.broadcast(lambda: _begin(folder, settings))
        for value, plan in zip(values, plans, strict=True):
            ranks.on_leader(functools.partial(print, f"{name}={value:g}", end="  ", flush=True))
            summaries.append(run_batch(plan, ranks) or {})
        return ranks.on_leader(lambda: _compare(folder, name, values, plans, summaries))


def _begin(folder: RunFolder, settings: Settings) -> None:
    if is_started(folder, settings.get("resume", False)):
        stored = folder.read_config()
        out = folder.path
        name, values = _series_setting(settings)
        require(_series_setting(stored)[0] == name, f"out={out} holds a run that is no series over {name}")
        require_same(stored, settings, out, name)
        require(
            set(_series_setting(stored)[1]) <= set(values), f"{name}={values} leaves out parts of the series in {out}"
        )
        require(
            stored["epochs"] <= settings["epochs"], f"epochs={settings['epochs']} is fewer than the series in {out} has"
        )
    folder.write_config(settings)


def _compare(folder: RunFolder, name: str, values: list[Any], plans: list[Plan], summaries: list[Settings]) -> Settings:
    parts = [RunFolder(Path(plan.run.out)) for plan in plans]
    scores, shared = _stacked_results(parts)
    found = Analysis(scores=scores, figures=("series",) if scores else ())
    found |= plans[0].task.compare_series(name, map(RunFolder.read_results, parts))
    found |= probes.analysis(shared, [{name: value} for value in values])
    rows = []
    for part, value in enumerate(values):
        estimates = {measure: Estimate.of(each[part]) for measure, each in found.scores.items()}
        rows.append({name: value} | estimate_columns(estimates))
    shown = [without(row, file_only(shared)) for row in rows]
    arrays = {"kind": "series", "series_name": name, "series_values": values, "measures": list(scores)}
    write_analysis(folder, arrays | found.scores | shared, found | Analysis(tables={"table": as_rows(shown)}))
    summary = {key: summaries[-1][key] for key in ("runs", "epochs", "backend", "device", "versions")} | found.summary
    summary |= {
        "train_seconds": sum(part["train_seconds"] for part in summaries),
        "series": rows,
        "report": [with_errors(shown), *found.lines],
    }
    folder.write_summary(summary)
    return summary


def _stacked_results(parts: list[RunFolder]) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the final scores `[parts, runs]`, and the arrays that the series takes over: those of any probes too."""
    scores = []
    probed = []
    for part in parts:
        arrays = part.read_results()  # one at a time, since each may be large
        scores.append(final_scores(arrays))
        probed.append({f"probe_{measure}": each for measure, each in probe_scores(arrays).items()})
    shared = {name: arrays[name] for name in (FILE_ONLY, "probe_jitter") if name in arrays}
    return _stacked(scores), shared | _stacked(probed)


def _stacked(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Stack the arrays that all parts have."""
    names = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: np.array([part[name] for part in parts]) for name in names}
