"""The files of a run folder. Each is replaced atomically, so a crash leaves either the old one or the new."""

import contextlib
import json
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import yaml

from spiketorch.atomic import WAIT_SECONDS, atomic_write
from spiketorch.checks import InputError, Settings, require
from spiketorch.statistics import Arrays
from spiketorch.store.versions import FORMAT_VERSION, require_version, upgraded_arrays, upgraded_settings

CONFIG = "config.yaml"
CHECKPOINT = "checkpoint.pt"
RESULTS = "results.npz"
SUMMARY = "summary.json"
SIMULATION = "simulation.npz"
_RUN_FILES = (CONFIG, CHECKPOINT, RESULTS, SUMMARY, SIMULATION, "table.csv", "table.md", "tensorboard", "figures")
# With this, `--config-path` can start from a stored config.yaml.
_HYDRA = {
    "defaults": ["_self_", {"override hydra/hydra_logging": "none"}, {"override hydra/job_logging": "none"}],
    "hydra": {"output_subdir": None, "run": {"dir": "${out}"}, "sweep": {"dir": "${out}"}},
}


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Make this process the only one that writes to the folder. The lock is released if the process dies."""
        lock = filelock.FileLock(self.path / ".lock")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=WAIT_SECONDS)
        except filelock.Timeout as error:
            raise InputError(f"out={self.path} is being written by another process") from error
        except OSError as error:
            raise InputError(f"out={self.path} cannot be written: {error.strerror}") from error
        try:
            yield
        finally:
            if not self.contents():
                with contextlib.suppress(OSError):  # Windows deletes no open file, but there the release does it
                    (self.path / ".lock").unlink()
            lock.release()

    def contents(self) -> list[str]:
        """Return the names of the run's files and folders that exist."""
        return [name for name in _RUN_FILES if (self.path / name).exists()]

    def holds_a_run(self) -> bool:
        """Return whether the folder has any file that only a run writes."""
        return bool({CHECKPOINT, RESULTS, SUMMARY} & set(self.contents()))

    def require_unused(self, advice: str = "") -> None:
        found = ", ".join(self.contents()[:3])
        require(not found, f"out={self.path} already holds a run ({found}). Choose another folder{advice}")

    def write_config(self, settings: Settings, repeatable: bool = True) -> None:
        content = {"format_version": FORMAT_VERSION} | settings | (_HYDRA if repeatable else {})
        write(self.path / CONFIG, as_yaml(content).encode())

    def read_config(self) -> Settings:
        settings = self._read(CONFIG, yaml.safe_load)
        own = {name: value for name, value in settings.items() if name not in (*_HYDRA, "format_version")}
        return upgraded_settings(own, settings["format_version"])

    def write_summary(self, summary: Settings) -> None:
        """Write `summary.json`. It marks the run as complete, so it must be written last."""
        write(self.path / SUMMARY, json.dumps({"format_version": FORMAT_VERSION} | summary, indent=2).encode() + b"\n")

    def read_summary(self) -> Settings:
        return self._read(SUMMARY, json.loads)

    def _read(self, name: str, parse: Any) -> Settings:
        path = self.path / name
        try:
            content = parse(path.read_bytes())
        except (OSError, ValueError, yaml.YAMLError) as error:
            raise InputError(f"{path} is missing or damaged: {error}") from error
        require(isinstance(content, dict), f"{path} is damaged")
        require_version(content.get("format_version"), path)
        return content

    def write_results(self, arrays: Arrays) -> None:
        with atomic_write(self.path / RESULTS) as file:
            np.savez(file, format_version=FORMAT_VERSION, **arrays)  # type: ignore[arg-type]

    def read_results(self) -> dict[str, np.ndarray]:
        path = self.path / RESULTS
        advice = "Finish the run with resume=true" if CONFIG in self.contents() else "Name a run folder"
        require(path.is_file(), f"{self.path} has no {RESULTS}. {advice}")
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = dict(file)
        except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"{path} is damaged: {error}") from error
        require_version(np.asarray(arrays.get("format_version")).tolist(), path)
        require("kind" in arrays, f"{path} was not written by spiketorch")
        return upgraded_arrays(arrays)


def write(path: Path, content: bytes) -> None:
    with atomic_write(path) as file:
        file.write(content)


def write_all(folder: Path, files: dict[str, bytes]) -> list[Path]:
    for name, content in files.items():
        write(folder / name, content)
    return [folder / name for name in files]


def as_yaml(settings: Settings) -> str:
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
