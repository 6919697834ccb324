"""The ranks that `torchrun` starts. They train separate runs, and rank 0 alone reads and writes the run folder."""

import atexit
import contextlib
import datetime
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as distributed

from spiketorch.checks import Failure, InputError, require
from spiketorch.kernels.selection import select_device

T = TypeVar("T")
_TIMEOUT = datetime.timedelta(minutes=10)  # for a rank that neither answers nor closes its connection


@dataclass(frozen=True)
class Ranks:
    """This process's place among the ranks. The defaults stand for a single process."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1

    def on_leader(self, action: Callable[[], T]) -> T | None:
        """Run `action` on rank 0 only. The other ranks do not wait, and get None."""
        return None if self.rank else action()

    def shard(self, runs: int) -> range:
        """Return the runs that this rank trains."""
        require(runs >= self.size, f"runs={runs} cannot be divided between {self.size} ranks")
        return range(-(-runs * self.rank // self.size), -(-runs * (self.rank + 1) // self.size))

    def device(self, device: str, backend: str) -> torch.device:
        return select_device(device, backend, self.local_rank if self.size > 1 else None)

    def threads(self, wanted: int | None) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        # torchrun tells torch to use one thread, whatever the number of cores.
        return min(cores, wanted or (max(1, cores // self.local_size) if self.size > 1 else torch.get_num_threads()))

    def all_gather(self, value: T) -> list[T]:
        """Return the values of all ranks, on each rank."""
        values = [value] * self.size
        if self.size > 1:
            with _lost_rank_errors():
                distributed.all_gather_object(values, value)
        return values

    def broadcast(self, action: Callable[[], T]) -> T:
        """Run `action` on rank 0, and give its result or its `InputError` to every rank."""
        try:
            outcome: Any = self.on_leader(action)
        except InputError as error:
            outcome = error
        if self.size > 1:
            box = [outcome]
            with _lost_rank_errors():
                distributed.broadcast_object_list(box)
            outcome = box[0]
        if isinstance(outcome, InputError):
            raise outcome
        return outcome

    def gather(self, arrays: dict[str, np.ndarray], axis: int = 0) -> dict[str, np.ndarray]:
        """Join the arrays of all ranks along their dimension of runs. Only rank 0 gets the result."""
        if self.size == 1:
            return arrays
        parts: list[Any] = [None] * self.size
        with _lost_rank_errors():
            distributed.gather_object(arrays, None if self.rank else parts)
        return {} if self.rank else {name: np.concatenate([part[name] for part in parts], axis) for name in arrays}


@contextlib.contextmanager
def _lost_rank_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise Failure(
            "a rank was lost or cannot be reached. Continue from the last checkpoint with resume=true"
        ) from error


def under_torchrun() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1 and "LOCAL_WORLD_SIZE" in os.environ


def init_ranks() -> Ranks:
    """Join the other ranks. A process joins once for all its jobs, since torch cannot make a second group."""
    if not under_torchrun():
        return Ranks()
    if not distributed.is_initialized():
        with _lost_rank_errors():
            distributed.init_process_group("gloo", timeout=_TIMEOUT)  # only host arrays pass between ranks
        atexit.register(distributed.destroy_process_group)
    return Ranks(*(int(os.environ[name]) for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE")))
