"""An experiment is one batch or, if a setting of the task or the noise is a list, a series of them.

Such a setting changes the shape of the trials, so its values cannot share a batch as a sweep's do.
Each gets a run folder of its own, inside one that compares them.
"""

import contextlib
import copy
import os
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from spiketorch.checks import checked, require
from spiketorch.experiment import folder, results
from spiketorch.experiment.checkpoint import require_same
from spiketorch.experiment.job import run_job
from spiketorch.experiment.memory import require_room
from spiketorch.experiment.settings import Plan, Settings, make_plan, section
from spiketorch.experiment.team import Team, assemble
from spiketorch.report.statistics import Estimate, columns, outcomes
from spiketorch.report.tables import records_as_csv

CRITERION = 0.9  # the share of matched patterns above which a load counts as learned


def run_experiment(settings: Settings) -> None:
    with assemble() as team:
        out = Path(team.lead(lambda: settings["out"]))  # a default folder has the time of each rank's start
        settings = settings | {"out": str(out)}
        name, values = _listed(settings)
        plans = [make_plan(_part(settings, name, value)) for value in values] if name else [make_plan(settings)]
        for plan in plans:
            require(
                not (name and plan.swept),
                f"{name} and {', '.join(plan.swept)} cannot both be lists. Use --multirun for one",
            )
            require_room(plan, team.device(plan.run.device, plan.run.backend), team.size, team.local_size)
        report = _run_series(settings, name, values, plans, team) if name else run_job(plans[0], team)
    if team.leads:
        print(report if isinstance(report, str) else results.describe(report))
        shown = shlex.quote(os.path.relpath(out) if out.is_relative_to(Path.cwd()) else str(out))
        print(f"Results: {shown}\nCurves:  tensorboard --logdir {shown}")


def _listed(settings: Settings) -> tuple[str, list[Any]]:
    noise = section(settings, "noise")
    groups = {"task": section(settings, "task")} | {
        name: section(noise, name) for name in ("noise.train", "noise.test")
    }
    lists = {
        f"{g}.{name}": value for g, group in groups.items() for name, value in group.items() if isinstance(value, list)
    }
    lists.pop("task.ignore_columns", None)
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


def _run_series(settings: Settings, name: str, values: list[Any], plans: list[Plan], team: Team) -> str:
    out = Path(settings["out"])
    with contextlib.ExitStack() as stack:

        def open_folder() -> None:
            stack.enter_context(folder.claimed(out))
            if not plans[0].run.resume:
                folder.require_unused(out, ", or continue it with resume=true")
            elif folder.contents(out):
                stored = folder.read_config(out)
                require(_listed(stored)[0] == name, f"out={out} holds a run that is no series over {name}")
                require_same(stored, settings, out, name)
                require(
                    set(_listed(stored)[1]) <= set(values), f"{name}={values} leaves out parts of the series in {out}"
                )
                require(
                    stored["epochs"] <= settings["epochs"],
                    f"epochs={settings['epochs']} is fewer than the series in {out} has",
                )
            folder.write_config(out, settings)

        team.lead(open_folder)
        summaries = []
        for value, plan in zip(values, plans, strict=True):
            if team.leads:
                print(f"{name}={value:g}", end="  ", flush=True)
            summaries.append(run_job(plan, team))
        return _compare(out, name, values, plans, summaries) if team.leads else ""


def _compare(out: Path, name: str, values: list[Any], plans: list[Plan], summaries: list[Settings]) -> str:
    parts = []
    extras: dict[str, list[Any]] = {}
    for plan in plans:
        stored = folder.read_results(Path(plan.run.out))
        parts.append(outcomes(stored))
        if "matched" in parts[-1]:
            parts[-1]["matched_best"] = stored["matched"][stored["matched"].mean(1).argmax()]
            extras.setdefault("load", []).append(len(stored["labels"]) / stored["weights_0"][0, :, 0].size)
        if "probe_le" in stored:
            extras.setdefault("probe_le", []).append(stored["probe_le"])
    rows: list[Settings] = [
        {name: value} | columns({k: Estimate.of(v) for k, v in part.items()})
        for value, part in zip(values, parts, strict=True)
    ]
    arrays: Settings = {"kind": "series", "series_name": name, "series_values": values} | {
        k: [p[k] for p in parts] for k in parts[0]
    }
    summary = {key: summaries[-1][key] for key in ("runs", "epochs", "backend", "device", "versions")}
    summary |= {"train_seconds": sum(each["train_seconds"] for each in summaries), "series": rows}
    report = [results.table(rows)]
    if "load" in extras and name in ("task.patterns", "task.classes"):
        arrays |= {"load": extras["load"], "criterion": CRITERION}
        for key, measure, words in (
            ("capacity", "matched_best", "at the best epoch"),
            ("capacity_sustained", "matched", "over the last epochs"),
        ):
            learned = [load for load, row in zip(extras["load"], rows, strict=True) if row[measure] > CRITERION]
            summary[key] = max(learned, default=0.0)
            report.append(
                f"Highest load with over {CRITERION:.0%} matched {words}: {summary[key]:g} patterns per synapse"
            )
    if "probe_le" in extras:
        arrays |= {"probe_le": extras["probe_le"], "probe_jitter": plans[0].noise.probe_jitter}
        summary["probe"] = [
            {name: value} | test for value, each in zip(values, summaries, strict=True) for test in each["probe"]
        ]
        report.append(results.table(summary["probe"]))
    plain = {key: np.asarray(value) for key, value in arrays.items()}
    folder.write_results(out, plain)
    folder.write_figures(out / "figures", plain)
    folder.write(out / "table.csv", records_as_csv(rows))
    folder.write_summary(out, summary)
    return "\n\n".join(report)
