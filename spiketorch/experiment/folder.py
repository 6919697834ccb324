"""The files of a run folder. Each is replaced atomically, so a crash leaves either the old one or the new."""

import contextlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import filelock
import numpy as np
import yaml

from spiketorch.checks import InputError, require
from spiketorch.experiment.command import Failure
from spiketorch.experiment.settings import FORMAT_VERSION, Settings, require_version
from spiketorch.report.statistics import Arrays

CONFIG, CHECKPOINT, RESULTS, SUMMARY = "config.yaml", "checkpoint.pt", "results.npz", "summary.json"
_OURS = (CONFIG, CHECKPOINT, RESULTS, SUMMARY, "table.csv", "table.md", "tensorboard", "figures")
# With this, `--config-path` can start from a stored config.yaml.
_HYDRA = {
    "defaults": ["_self_", {"override hydra/hydra_logging": "none"}, {"override hydra/job_logging": "none"}],
    "hydra": {"output_subdir": None, "run": {"dir": "${out}"}, "sweep": {"dir": "${out}"}},
}


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Be the only process that writes to `folder`. The lock dies with the process."""
    lock = filelock.FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except filelock.Timeout as error:
        raise InputError(f"out={folder} is being written by another process") from error
    except OSError as error:
        raise InputError(f"out={folder} cannot be written: {error.strerror}") from error
    try:
        yield
    finally:
        if not contents(folder):
            (folder / ".lock").unlink(missing_ok=True)
        lock.release()


def contents(folder: Path) -> list[str]:
    return [name for name in _OURS if (folder / name).exists()]


def require_unused(folder: Path, advice: str = "") -> None:
    found = contents(folder)
    require(not found, f"out={folder} already holds a run ({', '.join(found[:3])}). Choose another folder{advice}")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        cause = error if isinstance(error, OSError) else error.__context__  # torch.save hides the OSError
        raise Failure(f"{path} cannot be written: {getattr(cause, 'strerror', None) or error}") from error


def write(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def as_yaml(settings: Settings) -> str:
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)


def write_config(folder: Path, settings: Settings) -> None:
    write(folder / CONFIG, as_yaml({"format_version": FORMAT_VERSION} | settings | _HYDRA).encode())


def read_config(folder: Path) -> Settings:
    settings = _read(folder / CONFIG, yaml.safe_load)
    return {name: value for name, value in settings.items() if name not in (*_HYDRA, "format_version")}


def write_summary(folder: Path, summary: Settings) -> None:
    write(folder / SUMMARY, json.dumps({"format_version": FORMAT_VERSION} | summary, indent=2).encode() + b"\n")


def read_summary(folder: Path) -> Settings:
    return _read(folder / SUMMARY, json.loads)


def _read(path: Path, parse: Any) -> Settings:
    try:
        content = parse(path.read_bytes())
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise InputError(f"{path} is missing or damaged: {error}") from error
    require(isinstance(content, dict), f"{path} is damaged")
    require_version(content.get("format_version"), path)
    return content


def write_results(folder: Path, arrays: Arrays) -> None:
    with replacing(folder / RESULTS) as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)  # type: ignore[arg-type]


def read_results(folder: Path) -> dict[str, np.ndarray]:
    path = folder / RESULTS
    advice = "Finish the run with resume=true" if (folder / CONFIG).exists() else "Name a run folder"
    require(path.is_file(), f"{folder} has no {RESULTS}. {advice}")
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    require_version(np.asarray(arrays.get("format_version")).tolist(), path)
    return arrays


def write_figures(folder: Path, arrays: Arrays, kind: str = "png") -> list[Path]:
    from spiketorch.report.gallery import draw_all
    from spiketorch.report.style import render

    paths = []
    for name, figure in draw_all(arrays):
        paths.append(folder / f"{name}.{kind}")
        write(paths[-1], render(figure, kind))
    return paths
