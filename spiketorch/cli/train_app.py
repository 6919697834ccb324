"""The settings and the arguments of `python -m spiketorch.train`."""

import functools
import re
import sys
from collections.abc import Collection

from hydra.core.config_store import ConfigStore

from spiketorch.checks import Settings
from spiketorch.cli.explicit_overrides import assignments
from spiketorch.cli.hydra_app import Application
from spiketorch.cli.legacy_arguments import translate_legacy_arguments
from spiketorch.cli.start_arguments import with_choices_of_model, with_settings_of_model
from spiketorch.jobs.command import Explicit
from spiketorch.jobs.defaults import default_groups, defaults
from spiketorch.jobs.series import run_experiment


def prepare() -> Application:
    store = ConfigStore.instance()
    store.store("base", defaults())
    for group, options in default_groups().items():
        for name, node in options.items():
            store.store(name, node, group=group)
    arguments = with_choices_of_model(_for_own_neuron(translate_legacy_arguments(sys.argv[1:])))
    return Application("config", arguments, functools.partial(_run, arguments))


def _for_own_neuron(arguments: list[str]) -> list[str]:
    """Let `neuron._target_=...` stand alone. Hydra does not know that class's fields, so it must add them."""
    if not any(each.lstrip("+").startswith("neuron._target_=") for each in arguments):
        return arguments
    chosen = any(re.match(r"neuron=|--config-(path|name)|-c[pn]$", each) for each in arguments)
    return [re.sub(r"^\+*(?=neuron\.)", "++", each) for each in ["neuron=custom"] * (not chosen) + arguments]


def _run(
    arguments: list[str], settings: Settings, overrides: list[str], explicit: Explicit, trusted: Collection[str]
) -> None:
    settings = with_settings_of_model(settings, overrides, arguments)
    assigned = assignments(overrides)
    if any(name.startswith("network.initial_") for name in assigned) and "network.scale_to_neuron" not in assigned:
        settings["network"]["scale_to_neuron"] = False  # weights that the user states are meant as they are
    run_experiment(settings, explicit, trusted)
