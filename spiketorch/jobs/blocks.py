"""Advances a job in blocks of epochs, on each rank. The length of the blocks changes no result."""

import time
from collections.abc import Iterator
from typing import NamedTuple

from spiketorch.jobs.job import Curves, Job, Snapshot
from spiketorch.jobs.ranks import Ranks
from spiketorch.statistics import Arrays

_BLOCK_SECONDS = 0.3  # how long a signal, the progress bar and TensorBoard may have to wait
_SNAPSHOTS = 10


class Block(NamedTuple):
    """The results of some consecutive epochs. On rank 0, its arrays hold the runs of all ranks."""

    curves: Curves
    seconds: float
    snapshot: Snapshot | None
    state: Arrays | None  # when it is time to save


def blocks(job: Job, ranks: Ranks, stops: list[int]) -> Iterator[Block]:
    """Advance and yield blocks, until the last epoch or until any rank has a signal in `stops`.

    The first block is empty.
    """
    save_seconds = job.outline.checkpoint_seconds
    interval = max(1, job.outline.epochs // _SNAPSHOTS)
    block_epochs = 1
    stop = False
    saved_at = time.monotonic()
    yield Block(ranks.gather(job.advance(0), 1), 0.0, None, ranks.gather(job.state()))
    end = max(ranks.all_gather(job.end))
    while job.epoch < end and not stop:
        length = min(block_epochs, end - job.epoch, interval - job.epoch % interval)
        began = time.perf_counter()
        curves = ranks.gather(job.advance(length), 1)
        seconds = time.perf_counter() - began
        end = max(ranks.all_gather(job.end))
        ended = job.epoch == end
        sampling = ended or job.epoch % interval == 0
        snapshot = job.snapshot() if sampling else None
        block_epochs = max(1, min(4 * block_epochs, job.longest_block, int(length * _BLOCK_SECONDS / seconds)))
        lengths, stopped, due = zip(
            *ranks.all_gather((block_epochs, bool(stops), time.monotonic() - saved_at >= save_seconds)), strict=True
        )
        block_epochs = min(lengths)
        stop = any(stopped)
        save = ended or any(stopped + due)
        yield Block(curves, seconds, snapshot, ranks.gather(job.state()) if save else None)
        saved_at = time.monotonic() if save else saved_at
