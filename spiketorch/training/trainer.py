"""The epoch loop. It exists once, here, for every task, way of learning and backend."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import Index, checked, require
from spiketorch.kernels.selection import Engine
from spiketorch.learning.losses import ErrorSums
from spiketorch.learning.method import Method
from spiketorch.learning.rules import ReSuMe
from spiketorch.model.chain import Chain
from spiketorch.model.network import Network, chain_of, require_sizes, values_by_layer
from spiketorch.statistics import BEST_EPOCH
from spiketorch.tasks.noise import Noise
from spiketorch.tasks.task import Evaluation, Task, example_trials
from spiketorch.training.gradient_learner import GradientLearner
from spiketorch.training.learner import SIDES, Learner, LearnerKind, Setup, Training, choose_learner, longest_block
from spiketorch.training.local_learner import LocalLearner
from spiketorch.training.memory_estimate import MemoryEstimate
from spiketorch.training.sampler import Sampler

Curves = dict[str, np.ndarray]
"""Arrays `[epochs, runs, ...]` by name. Row e is the test after epoch e."""

_LEARNERS: dict[LearnerKind, Callable[[Network, Setup], Learner]] = {"local": LocalLearner, "gradient": GradientLearner}


class Trainer:
    """Trains a copy of `network` for `epochs` epochs."""

    def __init__(
        self,
        network: Network,
        task: Task,
        engine: Engine,
        method: Method,
        *,
        epochs: int,
        train_noise: Noise | None = None,
        test_noise: Noise | None = None,
        record: Sequence[int] = (),
        stored_chunk_size: int | None = None,
    ) -> None:
        self.chain = chain_of(network)
        _check_compatible(network, self.chain, task, method, record)
        require(
            not (train_noise or test_noise) or not task.events or task.events.sizes is None,
            "noise moves, drops and adds spikes, but these inputs are real numbers. Set the noise to 0",
        )
        self.task = task
        self.engine = engine
        self.method = method
        self.epoch = 0
        self.loss = task.loss(self.chain.readout)
        self.file_only_measures = task.file_only_measures(self.loss)
        self._epochs = epochs
        self._sampler = Sampler(task)
        self._recording = len(record) > 0
        training = Training(epochs, method, train_noise, test_noise, record)
        estimate = MemoryEstimate.of(self.chain, task, engine, training)
        estimate.require_card_memory(f"runs={network.runs}")
        self.chunk_size = estimate.chunk_size(stored_chunk_size)
        setup = Setup(
            chain=self.chain,
            task=task,
            engine=engine,
            method=method,
            loss=self.loss,
            sampler=self._sampler,
            epochs=epochs,
            train_noise=train_noise,
            test_noise=test_noise,
            record=record,
            chunk_size=self.chunk_size,
        )
        self.learner = _LEARNERS[choose_learner(self.chain, method, task.shape())](network, setup)
        self.learner.test(0)

    def resume(self, epoch: int, state: Mapping[str, Tensor]) -> None:
        """Go on after so many finished epochs, from the `state` that the learner had then."""
        self.epoch = epoch
        self.learner.restore(state)
        self.learner.test(epoch)

    @property
    def end(self) -> int:
        """The number of epochs at which the training ends. With `patience`, it grows whenever a run improves."""
        return int(min(self._epochs, self.learner.best.end())) if self.learner.best else self._epochs

    @property
    def longest_block(self) -> int:
        """The largest number of epochs to ask of one `advance`."""
        runs, patterns = self._sampler.trained.shape
        return longest_block(runs, max(patterns, self._sampler.max_trials))

    @property
    def network(self) -> Network:
        """A copy of the networks on the CPU: as they are now or, with a validation set, at each run's best epoch."""
        return self.learner.network()

    def spikes_per_trial(self) -> list[np.ndarray]:
        """Return the mean spikes of each layer's neurons in the last test, each `[runs, post]`."""
        return [each.cpu().numpy() for each in self.learner.spikes_per_trial()]

    def advance(self, epochs: int) -> Curves:
        """Train a block of epochs, and return their curves. The host waits for the device only at the block's end."""
        counts = self._sampler.counts(self.epoch, epochs)
        best = self.learner.errors.new_empty(counts.shape[:2], dtype=torch.int32)
        errors, recorded = self._run_epochs(counts, best)
        curves = self._measures(errors)
        if self.learner.best:
            curves = {BEST_EPOCH: best.cpu().numpy()} | curves
        if self.task.presentations is not None and self.task.held_out is None:
            curves["presentations"] = counts.astype(np.int16)
        return curves | {"output_spikes": self.learner.unpack_spikes(recorded.cpu()).numpy()}

    def _run_epochs(self, host_counts: np.ndarray, best: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the errors and the recorded spikes after each epoch. `best` receives each run's best epoch so far."""
        learner = self.learner
        epochs = len(host_counts)
        counts = torch.from_numpy(host_counts).to(self.engine.device, non_blocking=True).unbind()
        errors, recorded = (each.new_empty(epochs, *each.shape) for each in (learner.errors, learner.recorded()))
        for row, row_errors in enumerate(errors.unbind()):
            learner.learn(self.epoch, host_counts[row], counts[row])
            self.epoch += 1
            learner.test(self.epoch)
            row_errors.copy_(learner.errors)
            if self._recording:
                recorded[row] = learner.recorded()
            if learner.best and best is not None:
                best[row] = learner.best.epoch
        return errors, recorded

    def measures(self, noise_index: int = 0) -> Curves:
        """Test all patterns, and return each measure `[runs]`. Each `noise_index` has test noise of its own."""
        self.learner.test(noise_index, include_train=True)
        return self._measures(self.learner.errors)

    def _measures(self, errors: Tensor) -> Curves:
        sums = np.moveaxis(errors.cpu().numpy().sum(-2), -1, 0)
        sampler = self._sampler
        masks = {"train": sampler.trained, "validation": sampler.validated, "test": sampler.tested}
        columns = {name: SIDES.index(name) * (self.task.held_out is not None) for name in masks}
        sides = {
            name: ErrorSums._make((mask, *sums[..., columns[name]], self.chain.readout is None))
            for name, mask in masks.items()
            if mask is not None
        }
        return self.loss.measures(sides) | self.task.measures(sides["train"], sides["test"])

    def evaluation(self, runs: range) -> Evaluation:
        """Return the networks and their last test. `runs` are the places of this trainer's runs in the job."""
        distances = self.learner.distances().cpu().numpy()
        return Evaluation(runs=runs, distances=distances, network=self.network, engine=self.engine)

    def rasters(self) -> list[np.ndarray]:
        """Return the inputs, each layer's spikes and any targets, for a few patterns of the first run."""
        patterns, inputs, targets = example_trials(self.task, 0)
        layers = self.learner.layer_spikes(0, patterns, inputs)
        return [each.numpy() for each in (*layers, targets)]


def make_tester(
    network: Network, task: Task, engine: Engine, noise: Noise | None = None, record: Sequence[int] = ()
) -> Trainer:
    """Return a trainer that has tested the network as it is, and will not train it."""
    method = Method(rule=None if chain_of(network).readout else ReSuMe(), hidden="frozen")
    return Trainer(network, task, engine, method, epochs=0, test_noise=noise, record=record)


def _check_compatible(network: Network, chain: Chain, task: Task, method: Method, record: Sequence[int]) -> None:
    task.require_valid()
    shape = task.shape()
    readout = chain.readout
    method.require_compatible(readout is not None, len(chain.hidden), task.has_trains(), shape.validates)
    lengths = task.trial_lengths()
    require(
        readout is None or readout.at is None or lengths is None or (lengths == shape.steps).all(),
        "network.readout_time needs trials of one length. Set it to null",
    )
    require(not (readout and len(record)), "record keeps output spikes, but a class readout never fires")
    runs = len(task.run_numbers)
    require(network.runs == runs, f"the network has {network.runs} runs, but the task has {runs}")
    require_sizes(network, inputs=shape.inputs, outputs=shape.classes if readout else shape.outputs, dt=task.dt)
    for layer, values in zip(chain.layers, values_by_layer(network), strict=True):
        for parameter in layer.weights:
            weights = values[parameter.key]
            largest = torch.maximum(weights.amax((1, 2, 3)), -weights.amin((1, 2, 3))).cpu()
            require(
                (largest <= parameter.range.high * (1 + 1e-6)).all(),
                f"the network has weights beyond its weight_limit={network.weight_limit:g}",
            )
    for run in record:
        require(checked("record", run, Index) < network.runs, f"record={run} must be below runs={network.runs}")
