"""Finds the settings that a command gives explicitly. A resumed run takes all others from its folder."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import yaml

from spiketorch.checks import Settings
from spiketorch.jobs.defaults import default_groups
from spiketorch.jobs.resuming import flattened
from spiketorch.presets import CONF

_GROUPS = ("experiment", "network", "scaling", *default_groups())


def assignments(overrides: Sequence[str]) -> dict[str, str]:
    """Return the text of each value in the command, by the name of its setting."""
    return {key.lstrip("+~"): value.strip("'\"") for key, _, value in (each.partition("=") for each in overrides)}


def presets(overrides: Sequence[str]) -> dict[str, str]:
    """Return the presets that the command chose, such as `+experiment=xor`, by group."""
    return {group: name for group, name in assignments(overrides).items() if group in _GROUPS}


def explicit_overrides(
    given: Settings, overrides: Sequence[str], folders: Sequence[Path], stored: Settings
) -> set[str]:
    """Return the names of the settings that the command gives explicitly. `folders` are those that Hydra searches.

    A preset of the package does not count if the stored run began with it, because it may have changed since.
    """
    if folders[0] != CONF:
        return set(given)
    names = set(assignments(overrides)) - set(_GROUPS)
    chosen = presets(overrides)
    for group, name in chosen.items():
        file = _file(group, name, folders)
        if stored.get("presets", {}).get(group) != name or (file and not file.is_relative_to(CONF)):
            names |= set(_set_by(group, name, folders)) if group == "experiment" else {group}
    return names | {name.replace("network.reference_lif", "neuron") for name in names - set(assignments(overrides))}


def _file(group: str, name: str, folders: Sequence[Path]) -> Path | None:
    return next((file for folder in folders if (file := folder / group / f"{name}.yaml").is_file()), None)


def _set_by(group: str, name: str, folders: Sequence[Path]) -> Iterator[str]:
    if (file := _file(group, name, folders)) is None:
        yield from (f"{group}.name", f"{group}._target_")  # a choice of class
        return
    content = yaml.safe_load(file.read_bytes()) or {}
    for entry in content.pop("defaults", ()):
        for other, choice in entry.items() if isinstance(entry, dict) else [(group, entry)] * (entry != "_self_"):
            yield from _set_by(other.split()[-1].lstrip("/"), str(choice), folders)
    yield from (key for key, _ in flattened(content, "" if group == "experiment" else f"{group}."))
