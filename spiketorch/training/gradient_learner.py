"""Learning by gradient, one minibatch at a time, from inputs that are kept as a list of spikes."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import note
from spiketorch.kernels.bptt.protocol import Backward, DenseLayer, LayerStack, NeuronStep, TrialSlots
from spiketorch.kernels.equations import scaled, scaling_factors
from spiketorch.kernels.selection import Engine, select_engine
from spiketorch.learning.optimizers import Adam, hyperparameters, per_run_settings
from spiketorch.learning.scaling import Scaling, scaling_bounds
from spiketorch.learning.surrogate import Surrogate, settings_of
from spiketorch.model.network import Network, fields_of, limits_of
from spiketorch.per_run import distinct, tabulate
from spiketorch.training.learner import Setup
from spiketorch.training.parameters import Parameters
from spiketorch.training.trial_sets import TestSet, TrainSet, TrialSet

GROUPS = 16  # a run's trials fall into at most this many groups, so one run can use this many threads
_GROUP_SIZE = 4  # trials, at least. Summing a group costs about a tenth of a trial
NOISY_TRIALS = 64  # a test draws noise for this many trials of each run at a time


class _Pass:
    """Takes the trials of a set forward through the networks and, with `backward`, back again.

    `batch` is the usual number of trials in a call, and sets the number of groups.
    """

    def __init__(
        self, stack: LayerStack, setup: Setup, trials: TrialSet, batch: int, backward: Backward | None
    ) -> None:
        self._stack, self._backend, self.trials = stack, setup.engine.bptt, trials
        self._hidden = [at.shape.post for at in stack.layout.layers[:-1]]
        (runs, slots), groups = trials.patterns.shape, min(GROUPS, -(-batch // _GROUP_SIZE))
        zeros = functools.partial(torch.zeros, device=setup.engine.device)
        self.slots = TrialSlots(
            inputs=setup.events,
            patterns=zeros(runs, slots, dtype=torch.int32),
            targets=trials.targets,
            errors=zeros(runs, groups, 3, dtype=torch.float64),
            spike_counts=zeros(runs, groups, sum(self._hidden), dtype=torch.int32),
            distances=None if backward else zeros(runs, slots, setup.task.targets.shape[1], dtype=torch.float64),
            backward=backward,
        )
        self._kernel = self._backend.forward_backward(stack, self.slots)

    def start(self) -> None:
        """Take over the set's current patterns, and clear the sums."""
        self.slots.patterns.copy_(torch.from_numpy(self.trials.patterns), non_blocking=True)
        self.slots.errors.zero_()
        self.slots.spike_counts.zero_()

    def run(self, first: int, count: int, noise_index: int) -> None:
        """Process up to `count` slots from `first` on."""
        patterns = self.trials.patterns
        chosen = slice(first, first + (count := min(count, patterns.shape[1] - first)))
        if not self.trials.noise:
            return self._kernel(first, count)
        own, inputs = np.full_like(patterns, -1), self.trials.noisy_inputs(noise_index, chosen)
        own[:, chosen] = np.where(patterns[:, chosen] < 0, -1, np.arange(count))
        self.slots.patterns.copy_(torch.from_numpy(own), non_blocking=True)
        self._backend.forward_backward(self._stack, dataclasses.replace(self.slots, inputs=inputs))(first, count)

    def spike_counts(self) -> Sequence[Tensor]:
        """Return the spikes of each hidden layer's neurons since `start`, each `[runs, post]`."""
        return self.slots.spike_counts.sum(1).split(self._hidden, 1) if self._hidden else []


class GradientLearner:
    """A `Learner` on the kernels of `kernels/bptt/`."""

    def __init__(self, network: Network, setup: Setup) -> None:
        self._network, self._setup, engine = network, setup, setup.engine
        surrogates = settings_of(setup.method.hidden if setup.method.changes_hidden_by(Surrogate) else Surrogate())
        self._parameters = own = Parameters(network, engine, setup.task.targets.shape[2], surrogates)
        self._stack, self.weights, self.per_neuron, self.moments = (
            own.stack,
            own.weights,
            own.per_neuron,
            list[Tensor](),
        )
        self.fires = [each.program.fires for each in own.stack.neurons]
        self.errors = torch.zeros(network.runs, 2, GROUPS, 3, dtype=torch.float64, device=engine.device)
        self._testing = self._test_pass(setup.sampler.tested)
        if setup.epochs:
            self._prepare_learning()

    def _test_pass(self, chosen: np.ndarray) -> _Pass:
        return _Pass(self._stack, self._setup, TestSet(self._setup, chosen), chosen.shape[1], None)

    def _prepare_learning(self) -> None:
        setup, stack, runs, method = self._setup, self._stack, self._network.runs, self._setup.method
        optimizer, deep, slots = method.shared_optimizer, method.changes_hidden_by(Surrogate), setup.sampler.max_trials
        distinct("hidden_rule", method.hidden if deep else Surrogate(), runs)
        learning = [any(fields_of(self._network, layer).learns.values()) for layer in range(len(self.weights))]
        if any(learning) and not (deep and any(learning[:-1])):
            note("the PerNeuron fields keep their first values. They learn in hidden layers, by hidden_rule=surrogate")
        backward = Backward(
            window=setup.window(self._network),
            first_trained=0 if deep else len(self.weights) - 1,
            grad=torch.zeros_like(stack.parameters),
        )
        # The number of groups must not depend on the other runs, as `slots` does.
        usual = optimizer.batch or setup.task._shape().presentations or setup.events.shape[1]
        self._train_set, self._batch = TrainSet(setup), optimizer.batch or slots
        self._training = _Pass(stack, setup, self._train_set, usual, backward)
        self._per_run = tabulate("optimizer", method.optimizer, runs, per_run_settings).numpy()
        self._hyperparameters = table = stack.parameters.new_zeros(-(-slots // self._batch), runs, 5)

        moments = stack.parameters.new_zeros(2, *stack.parameters.shape) if isinstance(optimizer, Adam) else None
        kinds = () if moments is None else (stack.layout.weights, stack.layout.per_neuron)
        self.moments = [view for views in kinds for rows in moments for view in views(rows) if view.numel()]  # type: ignore[union-attr]
        step = self._parameters.optimizer_step(backward, torch.from_numpy(setup.task._input_scales()), moments, table)
        self._grad, self._limits = backward.grad, limits_of(self._network).T[..., None, None, None].to(stack.parameters)
        self._step = setup.engine.bptt.optimizer_step(stack, step)
        self._bounds = None
        if method.changes_hidden_by(Scaling):
            self._bounds = scaling_bounds(method.hidden, runs, stack.steps * setup.task.dt).to(setup.engine.device)

    def learn(self, epoch: int, host_counts: np.ndarray, counts: Tensor) -> None:
        setup, batch, optimizer = self._setup, self._batch, self._setup.method.shared_optimizer
        sizes = (host_counts.sum(1) - batch * np.arange(len(self._hyperparameters))[:, None]).clip(0, batch)
        updates = -(-setup.sampler.trials_by_run // batch)  # in an epoch
        table = hyperparameters(optimizer, self._per_run, sizes, done=epoch * updates, total=setup.epochs * updates)
        self._hyperparameters.copy_(torch.from_numpy(table), non_blocking=True)
        self._train_set.start_epoch(epoch, host_counts)
        self._training.start()
        for update in range(len(table)):
            self._training.run(update * batch, batch, epoch)
            self._parameters.backward_through_derived(self._grad)
            self._step(update)
            self._parameters.update_derived()
        if self._bounds is not None:
            for layer, limit, spikes in zip(self.weights, self._limits, self._training.spike_counts(), strict=False):
                factors = scaling_factors(spikes, counts.sum(1, keepdim=True), self._bounds)
                layer.copy_(scaled(layer, factors, limit))
        # The training errors are those seen during the epoch. Testing those patterns would cost half as much again.
        share = torch.from_numpy(setup.sampler.trained.sum(1) / host_counts.sum(1).clip(1))
        self._report(0, self._training.slots.errors * share.to(self.errors.device, non_blocking=True)[:, None, None])

    def _report(self, side: int, errors: Tensor) -> None:
        """Write the errors of the training patterns (side 0) or of the held-out ones (side 1)."""
        self.errors[:, side].zero_()
        self.errors[:, side, : errors.shape[1]] = errors

    def test(self, noise_index: int, include_train: bool = False) -> None:
        split = self._setup.task.held_out is not None
        passes = {int(split): self._testing}
        if split and include_train:
            passes[0] = self._test_pass(self._setup.sampler.trained)
        for side, each in passes.items():
            each.start()
            slots = each.trials.patterns.shape[1]
            for first in range(0, slots, size := NOISY_TRIALS if each.trials.noise else slots):
                each.run(first, size, noise_index)
            self._report(side, each.slots.errors)

    def distances(self) -> Tensor:
        assert self._testing.slots.distances is not None
        by_slot, tested = self._testing.slots.distances.cpu(), torch.from_numpy(self._setup.sampler.tested)
        distances = by_slot.new_zeros(*tested.shape, by_slot.shape[2])
        distances[tested] = by_slot[torch.from_numpy(self._testing.trials.patterns >= 0)]
        return distances

    def spikes_per_trial(self) -> list[Tensor]:
        trials = torch.from_numpy(self._setup.sampler.tested).sum(1, keepdim=True).to(self.errors.device)
        return [counts.double() / trials for counts in self._testing.spike_counts()]

    def _simulate(self, engine: Engine, runs: list[int], inputs: Tensor) -> list[Tensor]:
        """Return the inputs and each layer's spikes in some runs, without noise. A class readout never fires."""
        stack, layers = self._stack, [inputs.to(dtype=self._stack.parameters.dtype).contiguous()]
        for index, (program, scalars) in enumerate(stack.neurons):
            weights, rows, scalars = (
                each[runs].to(inputs.device) for each in (self.weights[index], self.per_neuron[index], scalars)
            )
            layer = DenseLayer(
                inputs=layers[-1], weights=weights, per_neuron=rows, neurons=NeuronStep(program, scalars),
                delays=stack.layout.layers[index].shape.delays,
            )  # fmt: skip
            layers.append(engine.bptt.layer_forward(layer).outputs)
        if stack.curve is not None:
            layers.append(inputs.new_zeros(len(runs), *inputs.shape[1:3], self._network.sizes[-1]))
        return [spikes != 0 for spikes in layers]

    def recorded(self) -> Tensor:
        runs, (_, patterns, steps, neurons) = list(self._setup.record), self._setup.events.shape
        if not runs:
            return torch.zeros(0, patterns, steps, self._network.sizes[-1], dtype=torch.bool)
        parts = np.array_split(np.arange(patterns), min(patterns, 1 + len(runs) * patterns * steps * neurons // 2**24))
        each = (self._setup.events.select(np.tile(part, (len(runs), 1)), np.array(runs)).counts() for part in parts)
        return torch.cat([self._simulate(self._setup.engine, runs, x.to(self.errors.device))[-1] for x in each], 1)

    def unpack_spikes(self, recorded: Tensor) -> Tensor:
        return recorded

    def layer_spikes(self, run: int, patterns: list[int], inputs: Tensor) -> list[Tensor]:
        plain = select_engine("torch", "cpu")  # a few trials are not worth compiling a kernel for
        return [spikes[0] for spikes in self._simulate(plain, [run], inputs[None])]
