"""The training of one batch of networks, as a `Job`."""

import sys
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import torch

from spiketorch.checks import Settings, note, require
from spiketorch.jobs import results
from spiketorch.jobs.job import Curves, Finished, Outline, Snapshot
from spiketorch.jobs.plan import BatchSettings, Plan
from spiketorch.jobs.ranks import Ranks
from spiketorch.jobs.resuming import data_checksum
from spiketorch.jobs.running import announce, run_job
from spiketorch.kernels.selection import Engine, select_engine
from spiketorch.model.network import Network, chain_of, values_by_layer
from spiketorch.model.parameters import WEIGHTS
from spiketorch.report.board import RATES
from spiketorch.store.checkpoint import CHUNK_SIZE, Checkpoint
from spiketorch.store.run_folder import CHECKPOINT
from spiketorch.store.step_checksum import UsedNeuron, step_checksum
from spiketorch.store.step_checksum_3 import is_repeatable, step_checksum_3
from spiketorch.tracing.neuron import Neuron
from spiketorch.training.learner import on_host
from spiketorch.training.trainer import Trainer

_SAMPLED_RUNS = 100  # whose weights and rates make TensorBoard's histograms


def run_batch(plan: Plan, ranks: Ranks) -> Settings | None:
    """Train the plan's networks, or resume them, and write the run folder. Returns the summary on rank 0."""
    return run_job(_TrainingJob(plan, ranks), ranks)


class _TrainingJob:
    def __init__(self, plan: Plan, ranks: Ranks) -> None:
        self._plan = plan
        self._ranks = ranks
        self._shard = ranks.shard(plan.networks)
        self.outline = Outline(
            settings=plan.settings,
            out=Path(plan.run.out),
            resume=plan.run.resume,
            epochs=plan.run.epochs,
            unit="epoch",
            real_runs=plan.real_runs,
            cells=len(plan.cells),
            checkpoint_seconds=plan.run.checkpoint_seconds,
        )

    def require_resumable(self, saved: Checkpoint) -> None:
        out = self.outline.out
        epochs = self.outline.epochs
        require(
            saved.data_checksum == self.data_checksum(),
            "the data in task.path, task.test_path, task.trials, task.signal or start differs from what the run in "
            f"{out} began with",
        )
        require(
            saved.epoch <= epochs, f"epochs={epochs} is fewer than the {saved.epoch} that the run in {out} already has"
        )
        began_with = saved.settings["epochs"]
        require(
            self._plan.cells[0].optimizer.schedule == "constant" or epochs == began_with or not saved.epoch,
            f"epochs={epochs} cannot replace the {began_with} of the run in {out}: optimizer.schedule=cosine takes "
            "the rate to 0 over those. Train anew in another folder. "
            "Runs with optimizer.schedule=constant can be extended",
        )

    def is_complete(self, summary: Settings) -> bool:
        return self.outline.epochs in (summary.get("epochs"), summary.get("max_epochs"))

    def data_checksum(self) -> int:
        return data_checksum(self._plan.files)

    def code_checksum(self, saved: Checkpoint | None) -> int:
        network = self._trainer.network
        neurons = [each.neuron for each in self._plan.cells]
        checksum = step_checksum(_used_neurons(network, neurons))
        if saved is None:
            return checksum
        out = self.outline.out
        is_same = saved.step_checksum == checksum
        if saved.version <= 3:
            first_run = _used_neurons(network, neurons[:1])
            is_same = saved.step_checksum == step_checksum_3(first_run)
            if not is_same and not all(map(is_repeatable, first_run)):
                note(f"an earlier release began the run in {out}, so an edit of its neuron would go unnoticed")
                return checksum
        require(
            is_same,
            f"the step of the neuron, or a default of its fields, differs from what the run in {out} began with",
        )
        return checksum

    def start(self, saved: Checkpoint | None) -> Settings:
        plan = self._plan
        ranks = self._ranks
        ranks.on_leader(lambda: sys.stdout.writelines(f"{line}\n" for line in plan.task.description()))
        trainer = self._trainer = make_trainer(plan, start_engine(plan.run, ranks), self._shard, saved)
        what = f"Resuming at epoch {trainer.epoch}" if saved else "Training"
        run_info = announce(f"{what}: {plan.networks} networks", trainer.engine, ranks)
        if plan.run.start:
            ranks.on_leader(lambda: print(f"The networks and their codec are those of {plan.run.start}", flush=True))
        elif trainer.chain.output.population.weight_scale is not None:
            factors = ", ".join(f"{layer.weight_range.scale[0]:.3g}" for layer in trainer.chain.layers)
            line = f"By network.scale_to_neuron, the layers' weights and their updates are scaled by {factors}"
            ranks.on_leader(lambda: print(line, flush=True))
        return run_info

    @property
    def epoch(self) -> int:
        return self._trainer.epoch

    @property
    def end(self) -> int:
        return self._trainer.end

    @property
    def longest_block(self) -> int:
        return self._trainer.longest_block

    @property
    def hidden_measures(self) -> Collection[str]:
        return self._trainer.file_only_measures

    def advance(self, epochs: int) -> Curves:
        return self._trainer.advance(epochs)

    def state(self) -> dict[str, np.ndarray]:
        state = {name: on_host(each).numpy() for name, each in self._trainer.learner.state.items()}
        chunk_size = self._trainer.chunk_size
        return state | {CHUNK_SIZE: np.full(len(self._shard), chunk_size)} if chunk_size else state

    def snapshot(self) -> Snapshot:
        runs = max(0, min(_SAMPLED_RUNS, self._plan.real_runs) - self._shard.start)
        return Snapshot(self._ranks.gather(_sample(self._trainer, runs)), self._trainer.rasters())

    def finish(self, finished: Finished | None) -> Settings | None:
        arrays = results.gather_arrays(self._plan, self._trainer, self._ranks)
        return finished and results.write_results(self._plan, self._trainer, arrays, finished)


def start_engine(batch: BatchSettings, ranks: Ranks) -> Engine:
    engine = select_engine(batch.backend, str(ranks.device(batch.device, batch.backend)), batch.dtype)
    torch.set_num_threads(ranks.threads(batch.threads))
    return engine


def make_trainer(plan: Plan, engine: Engine, shard: range, saved: Checkpoint | None = None) -> Trainer:
    """Draw the task and the networks in `shard`, and return a trainer that starts from `saved` if that is given."""
    cells = plan.cells_of(shard)
    task = plan.task.draw(plan.run_numbers(shard), plan.run.seed)
    trainer = Trainer(
        plan.draw_networks(task, cells),
        task,
        engine,
        plan.method(cells),
        epochs=plan.run.epochs,
        train_noise=plan.noise.train,
        test_noise=plan.noise.test,
        record=[run - shard.start for run in plan.run.record if run in shard],
        stored_chunk_size=saved.chunk_size(shard) if saved else None,
    )
    if saved and saved.epoch:  # before the first epoch, a checkpoint holds no more than the drawn networks
        trainer.resume(saved.epoch, saved.state_like(trainer.learner.state, shard, Path(plan.run.out, CHECKPOINT)))
    return trainer


def _used_neurons(network: Network, of_cells: Sequence[Neuron]) -> list[UsedNeuron]:
    """List the neurons of each layer. A rank's `network` may lack some cells of a sweep, so theirs are given."""
    unique = list({id(each): each for each in of_cells}.values())
    used = []
    for layer, own in zip(chain_of(network).layers, network.layer_neurons, strict=True):
        if not layer.readout:
            used += [UsedNeuron(each, layer.size, layer.dt) for each in (layer.fields.neurons if own else unique)]
    return used


def _sample(trainer: Trainer, runs: int) -> dict[str, np.ndarray]:
    """Return the first runs' parameters, and their hidden neurons' rates in spikes per step, for TensorBoard."""
    arrays: dict[str, np.ndarray] = {}
    for layer, stored in zip(trainer.chain.layers, values_by_layer(trainer.network), strict=True):
        shown = {key: each[:runs] for key, each in stored.items()}
        shown[WEIGHTS] = layer.learned_values(shown)[WEIGHTS]
        arrays |= {f"{each.tag}/{layer.population.name}": shown[each.key].numpy() for each in layer.parameters}
    steps = trainer.task.tested_steps()[:runs, None]
    *hidden, _ = trainer.spikes_per_trial()
    return arrays | {f"{RATES}hidden_{index}": each[:runs] / steps for index, each in enumerate(hidden)}
