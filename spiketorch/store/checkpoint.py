"""The checkpoint of a run. Random numbers depend only on the seed and the epoch, so there is no generator to save."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import InputError, Settings
from spiketorch.statistics import curve_shape
from spiketorch.store.run_folder import atomic_write
from spiketorch.store.versions import FORMAT_VERSION, require_version, upgraded_settings


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    """All that a run needs to resume."""

    settings: Settings
    data_checksum: int
    step_checksum: int  # of a user's neurons, or 0
    weights: list[Tensor]
    per_neuron: list[Tensor]  # biases and fields
    moments: list[Tensor]  # the optimiser's
    extra: list[Tensor]  # recurrent weights, learned delays, and the best epoch with its parameters
    curves: dict[str, np.ndarray]
    train_seconds: float

    @property
    def epoch(self) -> int:
        return curve_shape(self.curves)[0]

    def save(self, path: Path) -> None:
        content = {
            "format_version": FORMAT_VERSION,
            "epoch": self.epoch,
            "settings": json.loads(json.dumps(self.settings)),
            "data_checksum": self.data_checksum,
            "step_checksum": self.step_checksum,
            "weights": self.weights,
            "per_neuron": self.per_neuron,
            "moments": self.moments,
            "extra": self.extra,
            "curves": {name: torch.from_numpy(curve) for name, curve in self.curves.items()},
            "train_seconds": self.train_seconds,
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
                weights=list(content["weights"]),
                per_neuron=list(content.get("per_neuron", ())),
                moments=list(content.get("moments", ())),
                extra=list(content.get("extra", ())),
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
