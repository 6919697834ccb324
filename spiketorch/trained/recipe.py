"""The settings of a model's training. They are plain data, in the groups of a run folder's `config.yaml`."""

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spiketorch.cells import cells_of_runs, stored_cells
from spiketorch.checks import Settings, build, require
from spiketorch.learning.losses import LOSSES
from spiketorch.learning.method import Method
from spiketorch.learning.optimizers import OPTIMIZERS
from spiketorch.learning.regularizer import Regularizer
from spiketorch.learning.rules import RULES
from spiketorch.learning.scaling import Scaling
from spiketorch.learning.surrogate import Surrogate
from spiketorch.model.network import Network, chain_of
from spiketorch.per_run import distinct
from spiketorch.statistics import Arrays
from spiketorch.tasks.noise import Noise
from spiketorch.tasks.task import Task
from spiketorch.tracing.stored import name_of
from spiketorch.training.learner import Training

_HIDDEN_RULES: dict[str, type] = {"scaling": Scaling, "surrogate": Surrogate}
_GROUPS = "task", "rule", "optimizer", "regularizer", *_HIDDEN_RULES, "noise"
_SINGLE = "epochs", "patience", "hidden_rule"


def rule_name(target: str) -> str | None:
    """Return the command's name for a loss or a built-in rule, given its `_target_`. A user's rule has none."""
    names = {
        f"{module}.{cls.__name__}": name for name, cls in RULES.items() for module in ("spiketorch", cls.__module__)
    }
    return target if target in LOSSES else names.get(target)


@dataclass(frozen=True, kw_only=True, eq=False)
class Recipe:
    """The runs of a sweep fall into cells, which differ in some settings. Otherwise all runs are in one cell."""

    settings: Settings  # those that all cells share
    cells: tuple[Settings, ...]  # the others, by their dotted names
    cell_of_run: np.ndarray

    @classmethod
    def of_task(cls, task: Settings, runs: int) -> "Recipe":
        """Return the recipe of networks of which only the task is known."""
        return cls(settings={"task": task}, cells=({},), cell_of_run=np.zeros(runs, int))

    @classmethod
    def of_folder(cls, config: Settings, arrays: Arrays) -> "Recipe":
        settings = {name: config[name] for name in (*_SINGLE, *_GROUPS) if name in config}
        cells = tuple(each.values for each in stored_cells(arrays))
        return cls(settings=settings, cells=cells, cell_of_run=cells_of_runs(arrays))

    @classmethod
    def of_training(cls, training: Training, task: Task, task_settings: Settings, network: Network) -> "Recipe":
        """Describe a training from Python. `network` has the runs to describe, which are the task's first ones."""
        method = training.method
        hidden_rule = next((name for name, kind in _HIDDEN_RULES.items() if method.changes_hidden_by(kind)), "frozen")
        objects = {"rule": method.rule, "optimizer": method.optimizer, "regularizer": method.regularizer}
        if hidden_rule in _HIDDEN_RULES:
            objects[hidden_rule] = method.hidden
        by_run = {name: _for_each_run(each, len(task.run_numbers))[: network.runs] for name, each in objects.items()}
        shared = {name: each[0] for name, each in by_run.items()}
        shared["rule"] = shared["rule"] or {"_target_": LOSSES[task.shape().step_targets == "values"]}
        noise = {
            "train": _described(training.train_noise or Noise()),
            "test": _described(training.test_noise or Noise()),
        }
        settings: Settings = {"epochs": training.epochs, "patience": method.patience, "hidden_rule": hidden_rule}
        # Without a hidden layer, `decode` fits the readout's neuron to each run. Such runs are no sweep.
        numbers = task.run_numbers
        if chain_of(network).hidden or not network.readout_gain or len(np.unique(numbers)) < len(numbers):
            by_run["neuron"] = _for_each_run(network.neuron, network.runs)
        for layer in chain_of(network).layers:
            for each in layer.weights:
                if (constraint := each.connection.constraint) and constraint.bits:
                    by_run[layer.name_of(each.key)] = [{"bits": bits} for bits in constraint.bits]
        cells, cell_of_run = _cells(by_run)
        settings |= shared | {"task": task_settings, "noise": noise}
        return cls(settings=json.loads(json.dumps(settings, default=_for_json)), cells=cells, cell_of_run=cell_of_run)

    def select(self, runs: Sequence[int]) -> "Recipe":
        kept, cell_of_run = np.unique(self.cell_of_run[list(runs)], return_inverse=True)
        return replace(self, cells=tuple(self.cells[cell] for cell in kept), cell_of_run=cell_of_run)

    def of_cell(self, cell: int) -> Settings:
        """Return all settings of one cell. Its neuron is left out, since the networks hold that."""
        settings = {name: dict(each) if isinstance(each, dict) else each for name, each in self.settings.items()}
        for dotted, value in self.cells[cell].items():
            group, _, name = dotted.partition(".")
            if group in settings:
                settings[group][name] = value
        return settings

    def training(self, has_rule: bool) -> Training:
        """Rebuild the objects of the training. A user's rule is not stored, so the caller must have it."""
        settings = self.settings
        require("optimizer" in settings, "this model does not hold the settings of its training. Use fit")
        cells = [self.of_cell(cell) for cell in range(len(self.cells))]

        def for_each_run(of_cells: list[Any]) -> list[Any]:
            return [of_cells[cell] for cell in self.cell_of_run]

        def built(name: str, kind: type) -> list[Any]:
            return for_each_run([build(kind, name, _without_class(each[name])) for each in cells])

        target = settings["rule"].get("_target_", "spiketorch.ReSuMe")
        rule = rule_name(target)
        require(
            rule or has_rule, f"the model was trained with your rule {target}, which is not stored. Give it as rule="
        )
        hidden_rule = settings["hidden_rule"]
        method = Method(
            rule=built("rule", RULES[rule]) if rule in RULES else None,
            hidden=built(hidden_rule, _HIDDEN_RULES[hidden_rule]) if hidden_rule in _HIDDEN_RULES else hidden_rule,
            optimizer=built("optimizer", OPTIMIZERS[settings["optimizer"]["name"]]),
            regularizer=built("regularizer", Regularizer),
            patience=settings["patience"],
        )
        train_noise, test_noise = (build(Noise, "noise", settings["noise"][side]) for side in ("train", "test"))
        return Training(epochs=settings["epochs"], method=method, train_noise=train_noise, test_noise=test_noise)


def _for_json(value: Any) -> Any:
    """A user may give a setting as a number or an array of numpy, or as a path."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _without_class(group: Settings) -> Settings:
    return {name: value for name, value in group.items() if name not in ("name", "_target_")}


def _described(value: Any) -> Settings:
    """Return an object as a group of settings. A field that is no number or text is given by its `repr`."""
    if value is None:
        return {}
    fields = (
        {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        if dataclasses.is_dataclass(value)
        else vars(value)
    )
    plain = {
        name: each if isinstance(each, int | float | str | None) else repr(each)
        for name, each in fields.items()
        if not name.startswith("_")
    }
    kind = type(value)
    for name, optimizer in OPTIMIZERS.items():
        if isinstance(value, optimizer):
            return {"name": name} | plain
    if isinstance(value, Noise | Regularizer | Scaling | Surrogate):
        return plain
    return {"_target_": f"{'spiketorch' if kind in RULES.values() else kind.__module__}.{name_of(value)}"} | plain


def _for_each_run(values: Any, runs: int) -> list[Settings]:
    unique, index = distinct("a setting", values, runs)
    described = [_described(each) for each in unique]
    return [described[own] for own in index.tolist()]


def _cells(by_run: dict[str, list[Settings]]) -> tuple[tuple[Settings, ...], np.ndarray]:
    """Find the settings that differ between the runs. Returns each combination of their values, and each run's."""
    swept = {}
    for group, own in by_run.items():
        for name in dict.fromkeys(name for each in own for name in each):
            values = [each.get(name) for each in own]
            if len(set(values)) > 1:
                swept[f"{group}.{name}"] = values
    rows = list(zip(*swept.values(), strict=True)) or [()] * len(by_run["optimizer"])
    numbers = {row: number for number, row in enumerate(dict.fromkeys(rows))}
    return tuple(dict(zip(swept, row, strict=True)) for row in numbers), np.array([numbers[row] for row in rows])
