"""The epoch loop. It exists once, here, for every task, way of learning and backend."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import Index, checked, require
from spiketorch.kernels.events import Events
from spiketorch.kernels.selection import Engine
from spiketorch.learning.method import Method
from spiketorch.learning.rules import ReSuMe
from spiketorch.model.network import Network, engine_for, is_plain, limits_of
from spiketorch.tasks.noise import Noise
from spiketorch.tasks.task import ErrorSums, Evaluation, Task, example_trials, rng_of
from spiketorch.training.gradient_learner import GradientLearner
from spiketorch.training.learner import Learner, Setup
from spiketorch.training.local_learner import LocalLearner
from spiketorch.training.parameters import with_parameters
from spiketorch.training.sampler import Sampler

Curves = dict[str, np.ndarray]
"""Arrays `[epochs, runs, ...]` by name. Row e is the test after epoch e."""


class Trainer:
    """Trains a copy of `network` for `epochs` epochs.

    To resume, pass the finished `epoch`s, and the learner's `moments` and `per_neuron` rows.
    """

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
        epoch: int = 0,
        moments: Sequence[Tensor] = (),
        per_neuron: Sequence[Tensor] = (),
    ) -> None:
        _check_compatible(network, task, method, record)
        self.task, self.engine, self.method, self.epoch = task, engine, method, epoch
        self._sampler, self._recording, self.limits = Sampler(task), len(record) > 0, limits_of(network)
        self.weight_scales = network.weight_scales
        noises = {"train_noise": train_noise, "test_noise": test_noise}
        setup = Setup(
            task=task, engine=engine, method=method, sampler=self._sampler, epochs=epochs, record=record, **noises
        )
        # The kernels of the paper's learning keep a spike as a bit, and so cannot count two in one step.
        local = method.is_local(len(network.weights) - 1) and not (task._events and task._events.counted)
        self.learner: Learner = (LocalLearner if local and is_plain(network) else GradientLearner)(network, setup)
        self._network = dataclasses.replace(network, weights=self.learner.weights)
        for own, saved in (
            *zip(self.learner.moments, moments, strict=False),
            *zip(self.learner.per_neuron, per_neuron, strict=False),
        ):
            own.copy_(saved)
        self.learner.test(epoch)

    @property
    def longest_block(self) -> int:
        """The largest number of epochs to ask of one `advance`, which bounds its buffers."""
        runs, patterns = self._sampler.trained.shape
        return max(1, min(250, 2**20 // (runs * max(patterns, self._sampler.max_trials))))

    @property
    def network(self) -> Network:
        """A copy of the networks as they are now, on the CPU."""
        return with_parameters(self._network, on_host(self.learner.weights), on_host(self.learner.per_neuron))

    def per_neuron_names(self, layer: int) -> list[str]:
        """Return the names of a layer's first rows in `learner.per_neuron`."""
        fields = [f"fields/{name}" for name in self._network.fields[layer]]
        return fields if self._network.biases[layer] is None else ["bias", *fields]

    def advance(self, epochs: int) -> Curves:
        """Train a block of epochs, and return their curves. The host waits for the device only at the block's end."""
        counts = self._sampler.counts(self.epoch, epochs)
        errors, recorded = self._run_epochs(counts)
        curves = self._measures(errors)
        if self.task.presentations is not None and self.task.held_out is None:
            curves["presentations"] = counts.astype(np.int16)
        return curves | {"output_spikes": self.learner.unpack_spikes(recorded.cpu()).numpy()}

    def _run_epochs(self, host_counts: np.ndarray) -> tuple[Tensor, Tensor]:
        learner, epochs = self.learner, len(host_counts)
        counts = torch.from_numpy(host_counts).to(self.engine.device, non_blocking=True).unbind()
        errors, recorded = (each.new_empty(epochs, *each.shape) for each in (learner.errors, learner.recorded()))
        for row, row_errors in enumerate(errors.unbind()):
            learner.learn(self.epoch, host_counts[row], counts[row])
            self.epoch += 1
            learner.test(self.epoch)
            row_errors.copy_(learner.errors)
            if self._recording:
                recorded[row] = learner.recorded()
        return errors, recorded

    def measures(self, noise_index: int = 0) -> Curves:
        """Test all patterns, and return each measure `[runs]`. Each `noise_index` has test noise of its own."""
        self.learner.test(noise_index, include_train=True)
        return self._measures(self.learner.errors)

    def _measures(self, errors: Tensor) -> Curves:
        sums, trained = np.moveaxis(errors.cpu().numpy().sum(-2), -1, 0), self._sampler.trained
        readout, split = self._network.readout_gain is not None, self.task.held_out is not None
        sides = [ErrorSums._make((mask.sum(1), *sums[..., i], readout)) for i, mask in enumerate((trained, ~trained))]
        return self.task._measures(sides[0], sides[split])

    def evaluation(self, runs: range) -> Evaluation:
        """Return the last test, for the task's arrays. `runs` are the places of this trainer's runs in the job."""

        def distances_of(inputs: Events) -> np.ndarray:
            engine, task = self.engine, self.task
            if engine.backend == "triton":  # its interpreter would take hours over the pixels of a picture
                engine = engine_for(self._network, "torch", str(engine.device))
            tester = make_unlabelled_tester(self.network.select([0]), inputs, task.targets[:1], task.tau_c, engine)
            return tester.learner.distances()[0].cpu().numpy()

        return Evaluation(runs, self.learner.distances().cpu().numpy(), distances_of)

    def rasters(self) -> list[np.ndarray]:
        """Return the inputs, each layer's spikes and any targets, for a few patterns of the first run."""
        patterns, inputs, targets = example_trials(self.task, 0)
        layers = self.learner.layer_spikes(0, patterns, inputs)
        return [each.numpy() for each in (*layers, layers[-1] if self._network.readout_gain else targets)]


def on_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return contiguous copies of the tensors on the CPU."""
    return [each.to("cpu", memory_format=torch.contiguous_format, copy=True) for each in tensors]


def make_tester(
    network: Network, task: Task, engine: Engine, noise: Noise | None = None, record: Sequence[int] = ()
) -> Trainer:
    """Return a trainer that has tested the network as it is, and will not train it."""
    method = Method(rule=None if network.readout_gain else ReSuMe(), hidden="frozen")
    return Trainer(network, task, engine, method, epochs=0, test_noise=noise, record=record)


def make_unlabelled_tester(
    network: Network, inputs: Events, targets: Tensor, tau_c: float, engine: Engine, record: Sequence[int] = ()
) -> Trainer:
    """Return a trainer that has computed the distances to each class, for trials whose classes are unknown."""
    unknown: dict[str, Any] = {"inputs": None, "labels": torch.zeros(inputs.shape[1], dtype=torch.int64)}
    task = Task(_events=inputs, targets=targets, runs=network.runs, dt=network.dt, tau_c=tau_c, **unknown)
    return make_tester(network, task, engine, record=record)


def _check_compatible(network: Network, task: Task, method: Method, record: Sequence[int]) -> None:
    shape, readout = task._shape(), network.readout_gain is not None
    method.require_compatible(readout, shape.classes, task._has_trains())
    require(not (readout and len(record)), "record keeps output spikes, but a class readout never fires")
    for what, own, needed in (
        ("runs", network.runs, len(rng_of(task))),
        ("input neurons", network.sizes[0], shape.inputs),
        ("output neurons", network.sizes[-1], shape.classes if readout else shape.outputs),
        ("ms a step", network.dt, task.dt),
    ):
        require(own == needed, f"the network has {own} {what}, but the task has {needed}")
    for weights, limit in zip(network.weights, limits_of(network).T, strict=True):
        require(
            (torch.maximum(weights.amax((1, 2, 3)), -weights.amin((1, 2, 3))).cpu() <= limit * (1 + 1e-6)).all(),
            f"the network has weights beyond its weight_limit={network.weight_limit:g}",
        )
    for run in record:
        require(checked("record", run, Index) < network.runs, f"record={run} must be below runs={network.runs}")
