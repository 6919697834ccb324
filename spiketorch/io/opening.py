"""Opens files, within the limits on how much is read."""

import contextlib
import glob
import gzip
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from spiketorch.checks import InputError, require
from spiketorch.io.options import Paths

MAX_TEXT = 100_000_000  # bytes of any text
MAX_BYTES = 2_000_000_000  # of a text with a row for each spike, or of one array, once unpacked
MAX_SPIKES = 200_000_000
PHY_FILES = "spike_times.npy", "spike_clusters.npy", "spike_templates.npy", "params.py"
PHY_TABLES = "cluster_group.tsv", "cluster_groups.csv", "cluster_info.tsv"


def resolve_paths(path: Paths, without: str | None = None) -> list[Path]:
    """Return the files or Phy folders that a path, a pattern or a list names. A folder or a pattern skips `without`."""
    if isinstance(path, list | tuple):
        found = [each for own in path for each in resolve_paths(own, without)]
        require(found and len(set(found)) == len(found), f"the list {list(path)} must name files, and each only once")
        return found
    require(isinstance(path, str | os.PathLike), f"a path must be a text or a list of texts, not {path!r}")
    place = Path(path).expanduser()
    if place.name in PHY_FILES and all(
        any(map(Path.exists, map(place.with_name, names))) for names in (PHY_FILES[:1], PHY_FILES[1:3])
    ):
        return [place.parent]
    if place.is_file() or (place / PHY_FILES[0]).is_file():
        return [place]
    inside = map(Path, glob.glob(os.path.join(glob.escape(str(place)), "*") if place.is_dir() else str(place)))
    found = [each for each in inside if each.is_file() and not (without and each.samefile(Path(without).expanduser()))]
    require(
        found,
        f"{path} is no file, no Phy folder, and no folder or pattern of files"
        if place.exists()
        else f"{path}: no such file",
    )
    kinds = sorted({each.suffix.lower() for each in found})
    require(len(kinds) == 1, f"{path} holds files of several kinds. Give a pattern such as {place / ('*' + kinds[-1])}")
    return sorted(found, key=lambda each: [part.zfill(30) for part in re.split(r"(\d+)", str(each))])


def short_name(path: Paths) -> str:
    """Return a name for what is written about these data: that of the file, or of the folder of several."""
    first, *others = resolve_paths(path)
    return first.resolve().parent.name if others else first.resolve().stem


def files_read(path: Paths) -> list[Path]:
    """Return the files that reading this path opens."""
    inside = (each / name if each.is_dir() else each for each in resolve_paths(path) for name in PHY_FILES + PHY_TABLES)
    return [each for each in dict.fromkeys(inside) if each.exists()]


def require_size(what: object, size: int, limit: int = MAX_BYTES) -> None:
    require(size <= limit, f"{what} holds {size / 1e6:,.0f} MB or more; the limit is {limit / 1e6:,.0f} MB")


def require_count(what: object, spikes: int) -> None:
    require(spikes <= MAX_SPIKES, f"{what} has {spikes:,} spikes or more; the limit is {MAX_SPIKES:,}")


def open_unpacked(path: Path, files: contextlib.ExitStack) -> IO[bytes]:
    """Open a file until `files` closes. A gzipped one is unpacked to a temporary file, as some formats must seek."""
    with read_errors(path, "gzip"):
        file: IO[bytes] = files.enter_context(path.open("rb"))
        if file.read(2) == b"\x1f\x8b":
            file = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            with gzip.open(path) as packed:
                while file.write(packed.read(2**24)):
                    require_size(path, file.tell())
    file.seek(0)
    return file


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
