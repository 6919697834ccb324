"""Decides whether a job may resume from what its folder holds."""

import glob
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
_FILE_SETTINGS = "path", "test_path", "validation_path", "trials"  # of a task
_MAY_CHANGE |= {"start", *(f"task.{name}" for name in _FILE_SETTINGS)}
_SAMPLE = 2**29  # bytes from each end of a file that make its checksum


def stored_settings(folder: RunFolder) -> Settings | None:
    """Return the settings of the run or the series that was started in the folder, if any."""
    if CHECKPOINT in folder.contents():
        saved = Checkpoint.load(folder.path / CHECKPOINT)
        return _with_found_files(saved.settings, saved.directory, folder.path)
    stored = folder.read_config() if CONFIG in folder.contents() else {}
    if "task" not in stored:
        return None
    first_part = min(folder.path.glob(f"*/{CHECKPOINT}"), default=None)
    began_in = Checkpoint.load(first_part).directory if first_part else None
    return _with_found_files(stored, began_in, folder.path)


def _with_found_files(settings: Settings, began_in: str | None, out: Path) -> Settings:
    """Complete each relative path that counts from another working directory than the present one.

    If the run does not know where it began, or has moved, the data may lie in a folder above it.
    """
    folders = [*([Path(began_in)] if began_in else []), Path.cwd(), *out.resolve().parents]

    def found(name: Any) -> Any:
        if isinstance(name, list):
            return list(map(found, name))
        if not isinstance(name, str) or name == "none":
            return name
        having = (each for each in folders if (each / name).exists() or glob.glob(name, root_dir=each))
        folder = next(having, Path.cwd())
        return name if folder == Path.cwd() else str(folder / name)

    task = settings.get("task")
    if not isinstance(task, dict):
        return settings
    files = {name: found(task[name]) for name in (*_FILE_SETTINGS, "signal") if name in task}
    start = {"start": found(settings["start"])} if "start" in settings else {}
    return settings | start | {"task": task | files}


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
    if Path(str(new.get("task.signal"))).expanduser().is_file():  # or else it is the name of a series
        free += ("task.signal",)
    fixed = (name for name in old | new if name not in (*_MAY_CHANGE, *free) and not name.startswith("presets."))
    changed = (name for name in fixed if old.get(name) != new.get(name))
    changes = [f"{name}={new.get(name)} (it has {old.get(name)})" for name in changed]
    require(not changes, f"the run in {folder} cannot resume with changed settings: {', '.join(changes[:5])}")
