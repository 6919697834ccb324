"""How the commands `train` and `simulate` begin and end."""

import os
import shlex
import subprocess
from collections.abc import Callable, Collection
from pathlib import Path

from spiketorch.checks import Settings, require
from spiketorch.jobs.named_classes import require_trusted
from spiketorch.jobs.ranks import Ranks
from spiketorch.jobs.resuming import merge_settings, stored_settings
from spiketorch.store.run_folder import RunFolder
from spiketorch.store.versions import FORMAT_VERSION, require_version, upgraded_settings

Explicit = Callable[[Settings], Collection[str]]
"""From the stored settings to the names of those that the command gives explicitly."""


def command_settings(
    given: Settings,
    explicit: Explicit,
    trusted: Collection[str],
    ranks: Ranks,
    prepare: Callable[[Settings], Settings] = dict,
) -> Settings:
    """Return a job's settings. A resume takes them from the folder, except for the `explicit` ones.

    Of a user's classes, only those in `trusted` may be named.
    """
    out = Path(ranks.broadcast(lambda: given["out"]))  # a default folder has the time of each rank's start
    require_version(version := given.get("format_version", FORMAT_VERSION), "the settings file")
    settings = prepare(
        upgraded_settings({name: each for name, each in given.items() if name != "format_version"}, version)
    )
    if settings.get("resume") is True and (stored := ranks.broadcast(lambda: stored_settings(RunFolder(out)))):
        command = "simulate" if "circuit" in stored else "train"
        require(
            ("circuit" in stored) == ("circuit" in settings),
            f"out={out} holds a run of spiketorch.{command}. Resume it with that",
        )
        settings = merge_settings(stored, settings, {*explicit(stored), "resume"})
    require_trusted(settings, trusted)
    return settings | {"out": str(out)}


def print_report(summary: Settings | None, out: Path, ranks: Ranks) -> None:
    shown = os.path.relpath(out) if out.is_relative_to(Path.cwd()) else str(out)
    shown = subprocess.list2cmdline([shown]) if os.name == "nt" else shlex.quote(shown)
    report = [*(summary or {}).get("report", ()), f"Results: {shown}", f"Curves:  tensorboard --logdir {shown}"]
    ranks.on_leader(lambda: print(*report, sep="\n"))
