"""Checks that what is about to be allocated fits in memory."""

import contextlib
import math
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

from spiketorch.checks import require

_CGROUP_LIMITS = (("", "memory.max"), ("memory", "memory.limit_in_bytes"))
_UNCHECKED_BYTES = 50_000_000  # smaller needs are not checked, since the check takes time


def available_bytes() -> int:
    """Return the machine's free memory, or what is left under the limit of a container, a Slurm job or a shell."""
    own = psutil.Process().memory_info().rss
    limits = [psutil.virtual_memory().available + own]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2])
            for folder in (group, *group.parents):
                for tree, name in _CGROUP_LIMITS:
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(Path(f"/sys/fs/cgroup/{tree}{folder}/{name}").read_text()))
    return min(min(limits) - own, _left_by_ulimit())


def _left_by_ulimit() -> int:
    """Return what `ulimit -v` and `ulimit -d` leave of the address space, on systems that have them."""
    left = [2**63]
    with contextlib.suppress(AttributeError):
        process = psutil.Process()
        used = process.memory_info()
        for kind, own in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            limit, _ = process.rlimit(kind)
            left += [limit - own] * (limit != psutil.RLIM_INFINITY)
    return min(left)


class CardMemory(NamedTuple):
    """The bytes of a GPU."""

    free: float  # with those that torch keeps for reuse
    total: float


def card_memory(device: torch.device) -> CardMemory:
    """A device that is no GPU, such as "meta", has no limit."""
    if device.type != "cuda":
        return CardMemory(math.inf, math.inf)
    free, total = torch.cuda.mem_get_info(device)
    return CardMemory(free + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device), total)


def require_memory(what: str, needs: dict[str, int]) -> None:
    """Raise an error unless the `needs` fit. They are bytes, and each key names the settings that would lower them."""
    if sum(needs.values()) > _UNCHECKED_BYTES:
        _require_bytes(what, needs, available_bytes(), "memory")


def require_card_memory(what: str, needs: dict[str, int], device: torch.device) -> None:
    """Do the work of `require_memory` for a GPU."""
    _require_bytes(what, needs, card_memory(device).free, f"memory on {device}")


def _require_bytes(what: str, needs: dict[str, int], free: float, place: str) -> None:
    needed = sum(needs.values())
    require(
        needed <= free,
        f"{what} need about {Decimal(needed) / 10**9:,.1f} GB of {place}, but {free / 1e9:,.1f} GB are available. "
        f"Lower {max(needs, key=needs.__getitem__)}",
    )
