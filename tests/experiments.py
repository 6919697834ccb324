"""The plans of the shipped experiments, with generated data of about the usual proportions."""

from pathlib import Path
from unittest import mock

from spiketorch.presets import CONF
from tests import samples

NAMES = sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))


def data_settings(name):
    """Write the data that an experiment needs into the working directory, and return the settings that name it."""
    if name.startswith("speech"):
        return [f"task.path={samples.write_words('words.csv', trials=100, neurons=100)}"]
    if name.startswith("classify"):
        return [f"task.path={samples.write_events(Path('events.csv'), per_class=20)}"]
    if name == "regress":
        return [f"task.{key}={path}" for key, path in samples.write_signal(Path(), *samples.heading()).items()]
    if name == "ecg" or name.startswith("sequence"):
        return [f"task.path={samples.write_step_labels('steps.npz', trials=60, steps=200)}"]
    return ["task.points=100", "task.test_points=40"] * (name == "yinyang")


def plans_of(command, name, *settings):
    """Return what `train` would run for an experiment: one plan, or one for each part of a series."""
    plans = []
    with mock.patch.multiple(
        "spiketorch.jobs.series",
        require_memory=lambda plan, ranks: plans.append(plan),
        run_batch=mock.DEFAULT,
        _run_series=mock.DEFAULT,
        print_report=mock.DEFAULT,
    ):
        command("train", f"+experiment={name}", *data_settings(name), *settings)
    return plans
