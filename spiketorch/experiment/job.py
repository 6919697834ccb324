"""One batch from start to finish, on each rank: set up or resume, train in blocks, save, and stop when told."""

import contextlib
import dataclasses
import sys
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from spiketorch.experiment import folder, results
from spiketorch.experiment.checkpoint import Checkpoint
from spiketorch.experiment.command import deferred_signals, settled
from spiketorch.experiment.recorder import Recorder, find_checkpoint
from spiketorch.experiment.settings import Batch, Plan, Settings
from spiketorch.experiment.team import Team
from spiketorch.kernels.selection import Engine, select_engine, use_threads
from spiketorch.training.trainer import Trainer

_BLOCK_SECONDS = 0.3  # how long a signal, the progress bar and TensorBoard may have to wait
_SNAPSHOTS = 10


def start_engine(batch: Batch, team: Team) -> Engine:
    engine = select_engine(batch.backend, str(team.device(batch.device, batch.backend)), batch.dtype)
    use_threads(engine, team.threads(batch.threads))
    settled()
    return engine


def make_trainer(
    plan: Plan, engine: Engine, share: range, weights: list[Tensor] | None = None, epoch: int = 0
) -> Trainer:
    cells = plan.cells_of(share)
    task = plan.task.draw(np.arange(share.start, share.stop) % plan.run.runs, plan.run.seed)
    network = plan.architecture.draw(task, [cell.neuron for cell in cells])
    if weights is not None:
        network = dataclasses.replace(network, weights=[layer[share.start : share.stop] for layer in weights])
    return Trainer(
        network,
        task,
        engine,
        rule=[cell.rule for cell in cells],
        scaling=[cell.scaling for cell in cells],
        train_noise=plan.noise.train,
        test_noise=plan.noise.test,
        record=[run - share.start for run in plan.run.record if run in share],
        epoch=epoch,
    )


def run_job(plan: Plan, team: Team) -> Settings:
    """Returns the summary, on rank 0."""
    out, share = Path(plan.run.out), team.share(plan.networks)
    saved: Checkpoint | None = None
    with contextlib.ExitStack() as stack:

        def open_folder() -> tuple[list[Tensor] | None, int, Settings | None]:
            nonlocal saved
            stack.enter_context(folder.claimed(out))
            saved = find_checkpoint(plan)
            return (saved.weights, saved.epoch, _complete(plan)) if saved else (None, 0, None)

        weights, epoch, summary = team.lead(open_folder)
        if summary:
            return summary
        engine = start_engine(plan.run, team)
        trainer = make_trainer(plan, engine, share, weights, epoch)
        facts = {"backend": engine.backend.NAME, "device": str(engine.device), "dtype": plan.run.dtype}
        facts_of_ranks = team.exchange(facts)
        facts = {name: ",".join(dict.fromkeys(each[name] for each in facts_of_ranks)) for name in facts}
        no_epochs, initial, recorder = team.join(trainer.advance(0), 1), _weights(trainer, team), None
        if team.leads:
            print(
                f"{f'Resuming at epoch {epoch}' if saved else 'Training'}: {plan.networks} networks, "
                f"backend {facts['backend']} on {facts['device']}, {plan.run.dtype}"
                + (f", {team.size} ranks" if team.size > 1 else ""),
                flush=True,
            )
            recorder = Recorder(
                plan, saved.curves if saved else no_epochs, initial, saved.train_seconds if saved else 0
            )
            stack.enter_context(recorder.progress)
        saved = weights = None  # a long run needs their memory
        del initial
        with deferred_signals() as signals:
            final = _train(plan, trainer, team, recorder, signals)
        arrays = results.collect(plan, trainer, team, share) | final
        counts = {"threads": torch.get_num_threads(), "ranks": team.size}
        return recorder.finish(arrays, facts | counts) if recorder else {}


def _complete(plan: Plan) -> Settings | None:
    out = Path(plan.run.out)
    summary = folder.read_summary(out) if (out / folder.SUMMARY).exists() and (out / folder.RESULTS).exists() else {}
    if summary.get("epochs") != plan.run.epochs:
        return None
    print(f"The run in {out} is already complete.")
    return summary


def _weights(trainer: Trainer, team: Team) -> dict[str, np.ndarray]:
    return team.join({f"weights_{index}": layer.numpy() for index, layer in enumerate(trainer.network.weights)})


def _train(
    plan: Plan, trainer: Trainer, team: Team, recorder: Recorder | None, signals: list[int]
) -> dict[str, np.ndarray]:
    """Returns the final weights, once they are saved. The length of the blocks changes no result."""
    epochs, share = plan.run.epochs, team.share(plan.networks)
    interval, pace, stop = max(1, epochs // _SNAPSHOTS), 1, 0
    while trainer.epoch < epochs and not stop:
        block = min(pace, epochs - trainer.epoch, interval - trainer.epoch % interval)
        began = time.perf_counter()
        curves = team.join(trainer.advance(block), 1)
        seconds = time.perf_counter() - began
        if recorder:
            recorder.add(curves, seconds)
        if trainer.epoch % interval == 0 or trainer.epoch == epochs:
            sample = team.join(results.sample(trainer, share))
            if recorder:
                recorder.add_snapshot(sample, results.rasters(trainer))
        pace = max(1, min(4 * pace, trainer.longest_block, int(block * _BLOCK_SECONDS / seconds)))
        paces, stops, dues = zip(
            *team.exchange((pace, max(signals, default=0), bool(recorder and recorder.save_is_due))), strict=True
        )
        pace, stop = min(paces), max(stops)
        if any(dues) and trainer.epoch < epochs and not stop:
            weights = _weights(trainer, team)
            if recorder:
                recorder.save(weights)
    weights = _weights(trainer, team)
    if recorder:
        recorder.save(weights)
        recorder.progress.close()
    if stop := max(team.exchange(max(signals, default=0))):  # no rank leaves before the checkpoint is written
        if recorder:
            print(
                f"Stopped and saved at epoch {trainer.epoch}. Continue with resume=true out={plan.run.out}",
                file=sys.stderr,
            )
        raise SystemExit(128 + stop)
    return weights
