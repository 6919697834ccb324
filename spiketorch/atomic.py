"""Replaces a file atomically, so that a crash leaves either the old one or the new."""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from spiketorch.checks import Failure

WAIT_SECONDS = 2.0  # for a process that is about to let go of a file


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """Yield a temporary file, which replaces `path` once it is complete and on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    except (OSError, RuntimeError) as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        cause = error if isinstance(error, OSError) else error.__context__  # torch.save hides the OSError
        raise Failure(f"{path} cannot be written: {getattr(cause, 'strerror', None) or error}") from error


def _replace(source: Path, target: Path) -> None:
    """Rename a file, and retry for a while. Windows refuses while a reader or a virus scanner has the target open."""
    deadline = time.monotonic() + WAIT_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(0.05)
    os.replace(source, target)
