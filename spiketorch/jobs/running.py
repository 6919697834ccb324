"""Runs a job from start to finish. Each rank runs this code."""

import contextlib
import sys

from spiketorch.checks import Settings
from spiketorch.jobs.blocks import blocks
from spiketorch.jobs.job import Job
from spiketorch.jobs.listeners import Listeners
from spiketorch.jobs.ranks import Ranks
from spiketorch.jobs.resuming import find_checkpoint, summary_if_complete
from spiketorch.jobs.signals import deferred_signals
from spiketorch.kernels.selection import Engine
from spiketorch.kernels.threads import used_threads
from spiketorch.store.run_folder import RunFolder


def run_job(job: Job, ranks: Ranks) -> Settings | None:
    """Start or resume a job, and write its run folder. Returns the summary on rank 0."""
    folder = RunFolder(job.outline.out)
    with contextlib.ExitStack() as stack:
        ranks.broadcast(lambda: stack.enter_context(folder.locked()))
        saved = ranks.broadcast(lambda: find_checkpoint(folder, job))
        if summary := ranks.broadcast(lambda: summary_if_complete(folder, job)):
            return summary
        run_info = job.start(saved)
        checksum = ranks.broadcast(lambda: job.code_checksum(saved))
        listeners = ranks.on_leader(lambda: Listeners.of(folder, job, saved, checksum))
        saved = None  # a long run needs its memory
        with deferred_signals() as stops:
            for block in blocks(job, ranks, stops):
                for listener in listeners or ():
                    listener.add(block)
        _exit_if_signalled(stops, job, ranks)
        return job.finish(listeners and listeners.close(folder, run_info))


def announce(what: str, engine: Engine, ranks: Ranks) -> Settings:
    """Print what runs, and where. Returns the place as entries for the summary."""
    each = zip(*ranks.all_gather((engine.backend, str(engine.device), str(engine.dtype)[6:])), strict=True)
    backend, device, dtype = (",".join(dict.fromkeys(values)) for values in each)
    where = f"backend {backend} on {device}, {dtype}" + f", {ranks.size} ranks" * (ranks.size > 1)
    ranks.on_leader(lambda: print(f"{what}, {where}", flush=True))
    run_info = {"backend": backend, "device": device, "dtype": dtype}
    return run_info | {"threads": used_threads(engine.backend), "ranks": ranks.size}


def _exit_if_signalled(stops: list[int], job: Job, ranks: Ranks) -> None:
    if stop := max(ranks.all_gather(max(stops, default=0))):  # no rank leaves before the checkpoint is written
        outline = job.outline
        message = f"Stopped and saved at {outline.unit} {job.epoch}. Continue with resume=true out={outline.out}"
        ranks.on_leader(lambda: print(message, file=sys.stderr))
        raise SystemExit(128 + stop)
