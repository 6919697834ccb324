"""The checkpoint of a run. Random numbers depend only on the seed and the epoch, so there is no generator to save."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from spiketorch.atomic import atomic_write
from spiketorch.checks import InputError, Settings, require
from spiketorch.statistics import curve_shape
from spiketorch.store.positional_state import stored_state
from spiketorch.store.versions import FORMAT_VERSION, require_version, upgraded_settings, upgraded_state

CHUNK_SIZE = "chunk_size"  # the entry of the state in which a GPU keeps the `Trainer.chunk_size` of each run


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    """All that a run needs to resume."""

    settings: Settings
    data_checksum: int
    step_checksum: int  # of a user's neurons, or 0
    state: dict[str, Tensor]  # the learner's tensors by name, each with the runs first
    curves: dict[str, np.ndarray]
    train_seconds: float
    directory: str | None = None  # from which the relative paths in the settings count
    version: int = FORMAT_VERSION  # of the names in `state`

    @property
    def epoch(self) -> int:
        return curve_shape(self.curves)[0]

    def chunk_size(self, runs: range) -> int | None:
        """Return the size of the chunks with which some runs were trained on a GPU, if they were."""
        sizes = self.state.get(CHUNK_SIZE, torch.zeros(0))[runs.start : runs.stop]
        return max(1, int(sizes.min())) if len(sizes) else None

    def state_like(self, expected: Mapping[str, Tensor], runs: range, path: Path) -> dict[str, Tensor]:
        """Return some `runs` of each tensor that is `expected`. One that is missing or unfit is refused by its name."""
        state = upgraded_state(self.state, self.version, list(expected))
        found = {}
        for name, like in expected.items():
            require(isinstance(state.get(name), Tensor), f"{path} is damaged: it lacks the tensor {name}")
            shape = state[name].shape
            require(
                shape and shape[0] >= runs.stop and shape[1:] == like.shape[1:],
                f"{path} is damaged: its tensor {name} has the shape {list(shape)}, "
                f"and not {['runs', *like.shape[1:]]} with at least {runs.stop} runs",
            )
            found[name] = state[name][runs.start : runs.stop]
        unused = ", ".join(name for name in state if name not in (*expected, CHUNK_SIZE))
        require(not unused, f"{path} does not fit its settings: they have no use for its tensors {unused}")
        return found

    def save(self, path: Path) -> None:
        content = {
            "format_version": FORMAT_VERSION,
            "epoch": self.epoch,
            "settings": json.loads(json.dumps(self.settings)),
            "data_checksum": self.data_checksum,
            "step_checksum": self.step_checksum,
            "state": self.state,
            "curves": {name: torch.from_numpy(curve) for name, curve in self.curves.items()},
            "train_seconds": self.train_seconds,
            "directory": self.directory,
        }
        with atomic_write(path) as file:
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
                settings=upgraded_settings(dict(content["settings"]), content["format_version"]),
                data_checksum=content["data_checksum"],
                step_checksum=content.get("step_checksum", 0),
                state=stored_state(content),
                version=content["format_version"],
                curves={name: curve.numpy() for name, curve in content["curves"].items()},
                train_seconds=float(content["train_seconds"]),
                directory=content.get("directory") and str(content["directory"]),
            )
        except (InputError, MemoryError):
            raise
        except Exception as error:  # a damaged archive can fail in any way
            cause = f"{type(error).__name__}: {str(error).partition('.')[0][:120]}"
            raise InputError(
                f"{path} is damaged, or is no checkpoint ({cause}). Restore it, or choose another out"
            ) from error
