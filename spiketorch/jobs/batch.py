"""One batch from start to finish, on each rank."""

import contextlib
import dataclasses
import sys
from pathlib import Path

import torch

from spiketorch.checks import Settings
from spiketorch.jobs import publishing
from spiketorch.jobs.blocks import blocks
from spiketorch.jobs.listeners import Checkpoints, Dashboard, Progress
from spiketorch.jobs.plan import Batch, Plan
from spiketorch.jobs.ranks import Ranks
from spiketorch.jobs.resuming import find_checkpoint, summary_if_complete
from spiketorch.jobs.signals import deferred_signals
from spiketorch.kernels.selection import Engine, select_engine
from spiketorch.store.checkpoint import Checkpoint
from spiketorch.store.run_folder import RunFolder
from spiketorch.training.time_scales import fitted_neurons
from spiketorch.training.trainer import Trainer


def run_batch(plan: Plan, ranks: Ranks) -> Settings | None:
    """Returns the summary, on rank 0."""
    folder, share, epochs = RunFolder(Path(plan.run.out)), ranks.share(plan.networks), plan.run.epochs
    with contextlib.ExitStack() as stack:
        ranks.lead(lambda: stack.enter_context(folder.claimed()))
        saved = ranks.lead(lambda: find_checkpoint(folder, plan))
        if summary := ranks.lead(lambda: summary_if_complete(folder, epochs)):
            return summary
        ranks.on_leader(lambda: sys.stdout.writelines(f"{line}\n" for line in plan.task._description()))
        trainer = make_trainer(plan, start_engine(plan.run, ranks), share, saved)
        facts = _announce(trainer, plan.networks, ranks, bool(saved))
        listeners = ranks.on_leader(
            lambda: (
                Dashboard(folder, plan, trainer.epoch),
                Checkpoints(folder, plan, saved),
                Progress(plan, trainer.epoch),
            )
        )
        saved = None  # a long run needs its memory
        with deferred_signals() as stops:
            for block in blocks(trainer, plan, ranks, stops):
                for listener in listeners or ():
                    listener.add(block)
        _leave_if_told(stops, trainer.epoch, folder, ranks)
        arrays = publishing.collect(plan, trainer, ranks)
        return listeners and publishing.publish(folder, plan, trainer, arrays, facts, *listeners)


def start_engine(batch: Batch, ranks: Ranks) -> Engine:
    engine = select_engine(batch.backend, str(ranks.device(batch.device, batch.backend)), batch.dtype)
    torch.set_num_threads(ranks.threads(batch.threads))
    return engine


def make_trainer(plan: Plan, engine: Engine, share: range, saved: Checkpoint | None = None) -> Trainer:
    cells = plan.cells_of(share)
    task, own = plan.task.draw(plan.run_numbers(share), plan.run.seed), slice(share.start, share.stop)
    neurons = [cell.neuron for cell in cells]
    network = plan.architecture.draw(task, fitted_neurons(task, neurons) if plan.fitted_tau else neurons)
    return Trainer(
        dataclasses.replace(network, weights=[layer[own] for layer in saved.weights]) if saved else network,
        task,
        engine,
        plan.method(cells),
        epochs=plan.run.epochs,
        train_noise=plan.noise.train,
        test_noise=plan.noise.test,
        record=[run - share.start for run in plan.run.record if run in share],
        epoch=saved.epoch if saved else 0,
        moments=[each[own] for each in saved.moments] if saved else (),
    )


def _announce(trainer: Trainer, networks: int, ranks: Ranks, resumed: bool) -> Settings:
    """Returns what the summary records of where the job ran."""
    engine = trainer.engine
    each = zip(*ranks.exchange((engine.backend.NAME, str(engine.device), str(engine.dtype)[6:])), strict=True)
    backend, device, dtype = (",".join(dict.fromkeys(values)) for values in each)
    what = f"{f'Resuming at epoch {trainer.epoch}' if resumed else 'Training'}: {networks} networks"
    where = f"backend {backend} on {device}, {dtype}" + f", {ranks.size} ranks" * (ranks.size > 1)
    ranks.on_leader(lambda: print(f"{what}, {where}", flush=True))
    return {
        "backend": backend,
        "device": device,
        "dtype": dtype,
        "threads": torch.get_num_threads(),
        "ranks": ranks.size,
    }


def _leave_if_told(stops: list[int], epoch: int, folder: RunFolder, ranks: Ranks) -> None:
    if stop := max(ranks.exchange(max(stops, default=0))):  # no rank leaves before the checkpoint is written
        message = f"Stopped and saved at epoch {epoch}. Continue with resume=true out={folder.path}"
        ranks.on_leader(lambda: print(message, file=sys.stderr))
        raise SystemExit(128 + stop)
