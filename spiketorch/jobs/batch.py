"""Runs one batch of networks from start to finish. Each rank runs this code."""

import contextlib
import sys
from pathlib import Path
from typing import Any

import torch

from spiketorch.checks import Settings
from spiketorch.decoding.trials.time_scales import fitted_neurons
from spiketorch.jobs import results
from spiketorch.jobs.blocks import blocks
from spiketorch.jobs.listeners import Listeners
from spiketorch.jobs.plan import BatchSettings, Plan
from spiketorch.jobs.ranks import Ranks
from spiketorch.jobs.resuming import checked_steps, find_checkpoint, summary_if_complete
from spiketorch.jobs.signals import deferred_signals
from spiketorch.kernels.selection import Engine, select_engine
from spiketorch.store.checkpoint import Checkpoint
from spiketorch.store.run_folder import CHECKPOINT, RunFolder
from spiketorch.training.trainer import Trainer


def run_batch(plan: Plan, ranks: Ranks) -> Settings | None:
    """Train the plan's networks, or resume them, and write the run folder. Returns the summary on rank 0."""
    folder = RunFolder(Path(plan.run.out))
    shard = ranks.shard(plan.networks)
    epochs = plan.run.epochs
    with contextlib.ExitStack() as stack:
        ranks.broadcast(lambda: stack.enter_context(folder.locked()))
        saved = ranks.broadcast(lambda: find_checkpoint(folder, plan))
        if summary := ranks.broadcast(lambda: summary_if_complete(folder, epochs)):
            return summary
        ranks.on_leader(lambda: sys.stdout.writelines(f"{line}\n" for line in plan.task.description()))
        trainer = make_trainer(plan, start_engine(plan.run, ranks), shard, saved)
        checksum = ranks.broadcast(lambda: checked_steps(plan, trainer.network, saved, folder))
        run_info = _print_start(trainer, plan.networks, ranks, bool(saved))
        listeners = ranks.on_leader(lambda: Listeners.of(folder, plan, saved, checksum, trainer.file_only_measures))
        saved = None  # a long run needs its memory
        with deferred_signals() as stops:
            for block in blocks(trainer, plan, ranks, stops):
                for listener in listeners or ():
                    listener.add(block)
        _exit_if_signalled(stops, trainer.epoch, folder, ranks)
        arrays = results.gather_arrays(plan, trainer, ranks)
        return listeners and results.write_results(
            folder, plan, trainer, arrays, run_info=run_info, listeners=listeners
        )


def start_engine(batch: BatchSettings, ranks: Ranks) -> Engine:
    engine = select_engine(batch.backend, str(ranks.device(batch.device, batch.backend)), batch.dtype)
    torch.set_num_threads(ranks.threads(batch.threads))
    return engine


def make_trainer(plan: Plan, engine: Engine, shard: range, saved: Checkpoint | None = None) -> Trainer:
    """Draw the task and the networks in `shard`, and return a trainer that starts from `saved` if that is given."""
    cells = plan.cells_of(shard)
    task = plan.task.draw(plan.run_numbers(shard), plan.run.seed)
    neurons: list[Any] = [cell.neuron for cell in cells]
    network = plan.architecture.draw(task, fitted_neurons(task, neurons) if plan.fitted_tau else neurons)
    trainer = Trainer(
        network,
        task,
        engine,
        plan.method(cells),
        epochs=plan.run.epochs,
        train_noise=plan.noise.train,
        test_noise=plan.noise.test,
        record=[run - shard.start for run in plan.run.record if run in shard],
    )
    if saved and saved.epoch:  # before the first epoch, a checkpoint holds no more than the drawn networks
        trainer.resume(saved.epoch, saved.state_like(trainer.learner.state, shard, Path(plan.run.out, CHECKPOINT)))
    return trainer


def _print_start(trainer: Trainer, networks: int, ranks: Ranks, resumed: bool) -> Settings:
    """Print what is trained, and where. Returns the same facts as entries for the summary."""
    engine = trainer.engine
    each = zip(*ranks.all_gather((engine.backend, str(engine.device), str(engine.dtype)[6:])), strict=True)
    backend, device, dtype = (",".join(dict.fromkeys(values)) for values in each)
    what = f"{f'Resuming at epoch {trainer.epoch}' if resumed else 'Training'}: {networks} networks"
    where = f"backend {backend} on {device}, {dtype}" + f", {ranks.size} ranks" * (ranks.size > 1)
    ranks.on_leader(lambda: print(f"{what}, {where}", flush=True))
    if trainer.chain.output.population.weight_scale is not None:
        factors = ", ".join(f"{layer.weight_range.scale[0]:.3g}" for layer in trainer.chain.layers)
        line = f"By network.scale_to_neuron, the layers' weights and their updates are scaled by {factors}"
        ranks.on_leader(lambda: print(line, flush=True))
    run_info = {"backend": backend, "device": device, "dtype": dtype}
    return run_info | {"threads": torch.get_num_threads(), "ranks": ranks.size}


def _exit_if_signalled(stops: list[int], epoch: int, folder: RunFolder, ranks: Ranks) -> None:
    if stop := max(ranks.all_gather(max(stops, default=0))):  # no rank leaves before the checkpoint is written
        message = f"Stopped and saved at epoch {epoch}. Continue with resume=true out={folder.path}"
        ranks.on_leader(lambda: print(message, file=sys.stderr))
        raise SystemExit(128 + stop)
