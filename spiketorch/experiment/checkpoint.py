"""All that a resume needs. Random numbers are addressed by epoch, so there is no generator to save."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import InputError, require
from spiketorch.experiment.folder import replacing
from spiketorch.experiment.settings import FORMAT_VERSION, Plan, Settings, require_version

# These change how far and where a job runs, but not what it computes. The data stands for its path.
_FREE = ("out", "resume", "epochs", "backend", "device", "threads", "checkpoint_seconds", "task.path")


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    settings: Settings
    data_checksum: int
    weights: list[Tensor]
    curves: dict[str, np.ndarray]
    train_seconds: float

    @property
    def epoch(self) -> int:
        return len(self.curves["ste"])

    def save(self, path: Path) -> None:
        content = {
            "format_version": FORMAT_VERSION,
            "epoch": self.epoch,
            "settings": json.loads(json.dumps(self.settings)),
            "data_checksum": self.data_checksum,
            "weights": self.weights,
            "curves": {name: torch.from_numpy(curve) for name, curve in self.curves.items()},
            "train_seconds": self.train_seconds,
        }
        with replacing(path) as file:
            torch.save(content, file)

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        try:
            with zipfile.ZipFile(path) as archive:
                if damaged := archive.testzip():  # torch.load checks no checksum
                    raise ValueError(f"wrong checksum in {damaged}")
            content = torch.load(path, map_location="cpu", weights_only=True)
            require_version(content["format_version"], path)
            return cls(
                settings=dict(content["settings"]),
                data_checksum=content["data_checksum"],
                weights=list(content["weights"]),
                curves={name: curve.numpy() for name, curve in content["curves"].items()},
                train_seconds=float(content["train_seconds"]),
            )
        except (InputError, MemoryError):
            raise
        except Exception as error:  # a damaged archive can fail in any way
            cause = f"{type(error).__name__}: {str(error).partition('.')[0][:120]}"
            raise InputError(
                f"{path} is damaged, or is no checkpoint ({cause}). Restore it, or choose another out"
            ) from error

    def require_match(self, plan: Plan) -> None:
        require_same(self.settings, plan.settings, plan.run.out)
        require(
            self.data_checksum == data_checksum(plan),
            f"the file in task.path differs from the one that the run in {plan.run.out} began with",
        )
        require(
            self.epoch <= plan.run.epochs,
            f"epochs={plan.run.epochs} is fewer than the {self.epoch} that the run in {plan.run.out} already has",
        )


def data_checksum(plan: Plan) -> int:
    path = getattr(plan.task, "path", None)
    return zlib.crc32(Path(path).expanduser().read_bytes()) if path else 0


def _flat(settings: Settings, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        yield from (_flat(value, f"{prefix}{name}.") if isinstance(value, dict) else [(f"{prefix}{name}", value)])


def require_same(stored: Settings, given: Settings, folder: object, *free: str) -> None:
    old, new = dict(_flat(stored)), dict(_flat(given))
    changes = [
        f"{name}={new.get(name)} (it has {old.get(name)})"
        for name in old | new
        if name not in (*_FREE, *free) and old.get(name) != new.get(name)
    ]
    require(not changes, f"the run in {folder} cannot resume with changed settings: {', '.join(changes[:5])}")
