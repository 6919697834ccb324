"""Whether a job may go on from what its folder holds."""

import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from spiketorch.checks import Settings, require
from spiketorch.jobs.plan import Plan
from spiketorch.store.checkpoint import Checkpoint
from spiketorch.store.run_folder import CHECKPOINT, RESULTS, SUMMARY, RunFolder
from spiketorch.tasks.task import TaskSpec

# These change how far and where a job runs, but not what it computes. The data stands for its path.
_FREE = ("out", "resume", "epochs", "backend", "device", "threads", "checkpoint_seconds", "task.path")


def is_begun(folder: RunFolder, resume: bool) -> bool:
    if not resume:
        folder.require_unused(", or continue it with resume=true")
    return bool(folder.contents())


def find_checkpoint(folder: RunFolder, plan: Plan) -> Checkpoint | None:
    """The checkpoint is the first file of a run. So without one, a folder must hold nothing of ours."""
    if not is_begun(folder, plan.run.resume):
        return None
    out, epochs = folder.path, plan.run.epochs
    require(CHECKPOINT in folder.contents(), f"out={out} holds results, but no {CHECKPOINT} to resume from")
    saved = Checkpoint.load(out / CHECKPOINT)
    require_same(saved.settings, plan.settings, out)
    require(
        saved.data_checksum == data_checksum(plan.task),
        f"the file in task.path differs from the one that the run in {out} began with",
    )
    require(saved.epoch <= epochs, f"epochs={epochs} is fewer than the {saved.epoch} that the run in {out} already has")
    return saved


def summary_if_complete(folder: RunFolder, epochs: int) -> Settings | None:
    summary = folder.read_summary() if {SUMMARY, RESULTS} <= set(folder.contents()) else {}
    if summary.get("epochs") != epochs:
        return None
    print(f"The run in {folder.path} is already complete.")
    return summary


def data_checksum(task: TaskSpec) -> int:
    path = getattr(task, "path", None)
    return zlib.crc32(Path(path).expanduser().read_bytes()) if path else 0


def _flat(settings: Settings, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        yield from (_flat(value, f"{prefix}{name}.") if isinstance(value, dict) else [(f"{prefix}{name}", value)])


def require_same(stored: Settings, given: Settings, folder: Path, *free: str) -> None:
    old, new = dict(_flat(stored)), dict(_flat(given))
    changed = (name for name in old | new if name not in (*_FREE, *free) and old.get(name) != new.get(name))
    changes = [f"{name}={new.get(name)} (it has {old.get(name)})" for name in changed]
    require(not changes, f"the run in {folder} cannot resume with changed settings: {', '.join(changes[:5])}")
