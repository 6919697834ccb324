"""Checks that what is about to be allocated fits in memory."""

import contextlib
from decimal import Decimal
from pathlib import Path

import psutil

from spiketorch.checks import require

_CGROUP_LIMITS = (("", "memory.max"), ("memory", "memory.limit_in_bytes"))
_UNCHECKED_BYTES = 50_000_000  # smaller needs are not checked, since the check takes time


def available_bytes() -> int:
    """Return the machine's free memory, or what is left under the limit of a container or a Slurm job."""
    own = psutil.Process().memory_info().rss
    limits = [psutil.virtual_memory().available + own]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2])
            for folder in (group, *group.parents):
                for tree, name in _CGROUP_LIMITS:
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(Path(f"/sys/fs/cgroup/{tree}{folder}/{name}").read_text()))
    return min(limits) - own


def require_memory(what: str, needs: dict[str, int], free: int | None = None, place: str = "memory") -> None:
    """Raise an error unless the `needs` fit. They are bytes, and each key names the settings that would lower them."""
    if (needed := sum(needs.values())) > _UNCHECKED_BYTES:
        free = available_bytes() if free is None else free
        require(
            needed <= free,
            f"{what} need about {Decimal(needed) / 10**9:,.1f} GB of {place}, but {free / 1e9:,.1f} GB are available. "
            f"Lower {max(needs, key=needs.__getitem__)}",
        )
