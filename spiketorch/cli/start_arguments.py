"""Lets `start=MODEL` stand in place of an experiment: each setting that the command leaves out is the model's."""

import re
from collections.abc import Sequence

from spiketorch.checks import Settings, require
from spiketorch.cli.explicit_overrides import assignments
from spiketorch.jobs.start import OF_THE_NETWORKS, Start
from spiketorch.trained.recipe import rule_name

_CLASS_KEYS = "name", "_target_"  # of a group. They are chosen with the group, and never copied from a file


def _settings_of_model(arguments: Sequence[str]) -> Settings:
    """Return the settings that the command takes from its model. An experiment or a file of settings has its own."""
    given = assignments([each for each in arguments if "=" in each])
    if given.get("start", "null") == "null":
        return {}
    is_multirun = bool({"-m", "--multirun"} & set(arguments))
    settings = Start.load(given["start"].split(",")[0] if is_multirun else given["start"]).settings(
        "task.path" in given
    )
    has_own = "experiment" in given or any(re.match(r"--config-(path|name)|-c[pn]$", each) for each in arguments)
    return {"runs": settings["runs"]} if has_own else settings


def _choices(settings: Settings) -> dict[str, str | None]:
    """Return the model's choice for each group that is one of several classes. A user's rule is None."""
    names = {group: settings[group]["name"] for group in ("task", "optimizer") if group in settings}
    return names | ({"rule": rule_name(settings["rule"].get("_target_", ""))} if "rule" in settings else {})


def with_choices_of_model(arguments: list[str]) -> list[str]:
    """Choose the model's kinds of task, optimiser and rule, so that Hydra knows their settings."""
    given = assignments(arguments)
    choices = {group: name for group, name in _choices(_settings_of_model(arguments)).items() if group not in given}
    require(
        all(choices.values()),
        "start was trained with a rule of your own, which is not stored. Give rule=custom rule._target_=...",
    )
    return [*(f"{group}={name}" for group, name in choices.items()), *arguments]


def with_settings_of_model(settings: Settings, overrides: Sequence[str], arguments: Sequence[str]) -> Settings:
    """Replace the defaults in `settings` with those of the model. `overrides` are the job's, out of all `arguments`."""
    given = assignments(overrides)
    for name in given if settings.get("start") else ():
        require(
            name.partition(".")[0] not in OF_THE_NETWORKS,
            f"{name} has no effect beside start, which gives the networks. Leave it out",
        )
    of_model = _settings_of_model([*overrides, *(each for each in arguments if each.startswith(("--config", "-c")))])
    for group, choice in _choices(of_model).items():
        if given.get(group) != choice:
            del of_model[group]
    return _merged(settings, of_model, set(given), "")


def _merged(settings: Settings, of_model: Settings, given: set[str], prefix: str) -> Settings:
    result = dict(settings)
    for name, value in of_model.items():
        is_chosen = name in ("task", "optimizer", "rule")
        if name not in settings or name in _CLASS_KEYS or (prefix + name in given and not is_chosen):
            continue
        is_group = isinstance(value, dict) and isinstance(settings[name], dict)
        result[name] = _merged(settings[name], value, given, f"{prefix}{name}.") if is_group else value
    return result
