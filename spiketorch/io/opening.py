"""Opens files, within the limits on how much is read."""

import contextlib
import gzip
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from spiketorch.checks import InputError, require

MAX_TEXT = 100_000_000  # bytes of any text
MAX_BYTES = 2_000_000_000  # of a text with a row for each spike, or of one array, once unpacked
MAX_SPIKES = 200_000_000
PHY_FILES = (
    "spike_times.npy",
    "spike_clusters.npy",
    "spike_templates.npy",
    "params.py",
    "cluster_group.tsv",
    "cluster_groups.csv",
    "cluster_info.tsv",
)


def resolve_path(path: str | os.PathLike[str]) -> Path:
    """Return the path of a file or of a Phy folder. The path of one of that folder's arrays stands for the folder."""
    file = Path(path).expanduser()
    require(file.exists(), f"{path}: no such file")
    if file.name in PHY_FILES[:4] and all(
        any(map(Path.exists, map(file.with_name, names))) for names in (PHY_FILES[:1], PHY_FILES[1:3])
    ):
        return file.parent
    require(
        file.is_file() or (file / PHY_FILES[0]).is_file(),
        f"{path} is not a regular file, nor a Phy folder with {PHY_FILES[0]}",
    )
    return file


def files_read(path: str | Path) -> list[Path]:
    """Return the files that reading this path opens."""
    place = resolve_path(path)
    return [place / name for name in PHY_FILES if (place / name).exists()] if place.is_dir() else [place]


def require_size(what: object, size: int, limit: int = MAX_BYTES) -> None:
    require(size <= limit, f"{what} holds {size / 1e6:,.0f} MB or more; the limit is {limit / 1e6:,.0f} MB")


def require_count(what: object, spikes: int) -> None:
    require(spikes <= MAX_SPIKES, f"{what} has {spikes:,} spikes or more; the limit is {MAX_SPIKES:,}")


def open_unpacked(path: Path) -> IO[bytes]:
    """Open a file for reading bytes, through gzip if it is compressed."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if packed else path.open("rb")


@contextlib.contextmanager
def read_errors(path: object, kind: str) -> Iterator[None]:
    """Turn any error in the block into an `InputError`. A library can fail in any way on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:160] or type(error).__name__
        raise InputError(f"{path} cannot be read as {kind}. Is it truncated or damaged? ({cause})") from error
