"""Decides whether a job may resume from what its folder holds."""

import zlib
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from spiketorch.checks import Settings, require
from spiketorch.io.opening import files_read
from spiketorch.io.options import Paths
from spiketorch.jobs.job import Job
from spiketorch.store.checkpoint import Checkpoint
from spiketorch.store.run_folder import CHECKPOINT, CONFIG, RESULTS, SUMMARY, RunFolder

# These change how far and where a job runs, but not what it computes. The data stands for its path.
_MAY_CHANGE = {"out", "resume", "epochs", "duration", "backend", "device", "threads", "checkpoint_seconds"}
_MAY_CHANGE |= {"task.path", "task.test_path", "task.validation_path", "task.trials", "start"}
_SAMPLE = 2**29  # bytes from each end of a file that make its checksum


def stored_settings(folder: RunFolder) -> Settings | None:
    """Return the settings of the run or the series that was started in the folder, if any."""
    if CHECKPOINT in folder.contents():
        return Checkpoint.load(folder.path / CHECKPOINT).settings
    stored = folder.read_config() if CONFIG in folder.contents() else {}
    return stored if "task" in stored else None


def merge_settings(stored: Settings, given: Settings, explicit: Collection[str], prefix: str = "") -> Settings:
    """Return the `stored` settings, with the `given` values for the settings or groups that are `explicit`."""
    result = dict(stored)
    for name, value in given.items():
        if f"{prefix}{name}" in explicit:
            result[name] = value
        elif isinstance(value, dict) and isinstance(stored.get(name), dict):
            result[name] = merge_settings(stored[name], value, explicit, f"{prefix}{name}.")
    return result


def is_started(folder: RunFolder, resume: bool) -> bool:
    """Whether the folder holds a run. Without `resume`, that is an error."""
    if not resume:
        folder.require_unused(", or continue it with resume=true")
    return bool(folder.contents())


def find_checkpoint(folder: RunFolder, job: Job) -> Checkpoint | None:
    """Return the checkpoint to resume from, or None for a new run.

    The checkpoint is the first file of a run, so a folder with other files of a run and no checkpoint is an error.
    """
    if not is_started(folder, job.outline.resume):
        return None
    out = folder.path
    require(CHECKPOINT in folder.contents(), f"out={out} holds results, but no {CHECKPOINT} to resume from")
    saved = Checkpoint.load(out / CHECKPOINT)
    require_same(saved.settings, job.outline.settings, out)
    job.require_resumable(saved)
    return saved


def summary_if_complete(folder: RunFolder, job: Job) -> Settings | None:
    summary = folder.read_summary() if {SUMMARY, RESULTS} <= set(folder.contents()) else {}
    if not job.is_complete(summary):
        return None
    print(f"The run in {folder.path} is already complete.")
    return summary


def data_checksum(files: Sequence[Paths]) -> int:
    """Return a checksum of a job's files, by which a resume notices that they changed."""
    checksum = 0
    for path in (file for name in files for file in files_read(name)):
        with path.open("rb") as file:
            while block := file.read(2**24):
                checksum = zlib.crc32(block, checksum)
                if file.tell() == _SAMPLE:
                    file.seek(max(_SAMPLE, path.stat().st_size - _SAMPLE))
    return checksum


def flattened(settings: Settings, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each setting as its dotted name and its value."""
    for name, value in settings.items():
        yield from (flattened(value, f"{prefix}{name}.") if isinstance(value, dict) else [(f"{prefix}{name}", value)])


def require_same(stored: Settings, given: Settings, folder: Path, *free: str) -> None:
    """Refuse to resume if a setting differs from the stored one. The settings in `free` may differ."""
    old = dict(flattened(stored))
    new = dict(flattened(given))
    fixed = (name for name in old | new if name not in (*_MAY_CHANGE, *free) and not name.startswith("presets."))
    changed = (name for name in fixed if old.get(name) != new.get(name))
    changes = [f"{name}={new.get(name)} (it has {old.get(name)})" for name in changed]
    require(not changes, f"the run in {folder} cannot resume with changed settings: {', '.join(changes[:5])}")
