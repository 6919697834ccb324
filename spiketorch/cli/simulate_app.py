"""The settings and the arguments of `python -m spiketorch.simulate`."""

import dataclasses
import re
import sys
from collections.abc import Collection

from hydra.core.config_store import ConfigStore

from spiketorch.checks import Settings, require
from spiketorch.cli.explicit_overrides import presets
from spiketorch.cli.hydra_app import Application
from spiketorch.jobs.command import Explicit
from spiketorch.jobs.simulating.job import run_simulation
from spiketorch.jobs.simulating.plan import EXPERIMENTS, GROUPS, SimulationSettings

_IN_A_GROUP = re.compile(rf"^\+*(?=({'|'.join(GROUPS)})\.)")


def prepare() -> Application:
    """Hydra does not know the fields of a circuit, a rule or a neuron. So it must add each that the command gives."""
    store = ConfigStore.instance()
    store.store("simulate_base", dataclasses.asdict(SimulationSettings()) | {group: {} for group in GROUPS})
    for name, cls in EXPERIMENTS.items():
        node = {"runs": cls.runs, "duration": cls.duration, "circuit": {"name": name} | dataclasses.asdict(cls())}
        store.store(name, node, group="experiment", package="_global_")
    arguments = sys.argv[1:]
    has_own_files = any(each.startswith(("--config", "-c")) for each in arguments)
    for name in presets(arguments).get("experiment", "stdp").split(","):
        require(has_own_files or name in EXPERIMENTS, f"+experiment={name} must be one of {', '.join(EXPERIMENTS)}")
    config_name = "config" if any(re.match(r"--config-path|-cp$", each) for each in arguments) else "simulate"
    return Application(config_name, [_IN_A_GROUP.sub("++", each) for each in arguments], _run)


def _run(settings: Settings, overrides: list[str], explicit: Explicit, trusted: Collection[str]) -> None:
    chosen = ["circuit.name"] if "experiment" in presets(overrides) else []
    run_simulation(settings, lambda stored: {*explicit(stored), *chosen}, trusted)
