"""Learning by gradient, a minibatch at a time, from inputs that are kept as a list of spikes."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.arguments import Targets
from spiketorch.kernels.bptt.protocol import Backend, Backward, DenseLayer, LayerStack, OptimizerStep, TrialSlots
from spiketorch.kernels.equations import scaled, scaling_factors
from spiketorch.kernels.events import Events
from spiketorch.kernels.selection import select_engine
from spiketorch.learning.optimizers import Adam, hyperparameters, per_run_settings
from spiketorch.learning.scaling import Scaling, scaling_bounds
from spiketorch.learning.surrogate import Surrogate
from spiketorch.model.network import Network, membranes_of, readout_curve_of, spacing_of
from spiketorch.per_run import tabulate
from spiketorch.rng import Rng
from spiketorch.tasks.noise import Noise, add_noise
from spiketorch.tasks.task import rng_of
from spiketorch.training.learner import Setup
from spiketorch.training.sampler import pattern_list

GROUPS = 16  # into which a run's trials fall at most, and so the most threads that one run can use
_GROUP_SIZE = 4  # trials, at least. Summing a group costs about a tenth of a trial
NOISY_TRIALS = 64  # of each run that are drawn at a time for a test


class _Slots:
    """Slots that hold patterns, and the kernel that takes them through the networks."""

    def __init__(
        self, stack: LayerStack, setup: Setup, inputs: Events, slots: int, width: int, backward: Backward | None
    ) -> None:
        self._stack, self._setup, self._labels = stack, setup, setup.task._labels_by_run().numpy()
        (runs, _), groups = stack.weights.shape, min(GROUPS, -(-width // _GROUP_SIZE))
        zeros = functools.partial(torch.zeros, device=setup.engine.device)
        self.bound = TrialSlots(
            inputs=inputs,
            patterns=zeros(runs, slots, dtype=torch.int32),
            goal=Targets(
                trains=setup.task.targets.to(setup.engine.device).contiguous(),
                labels=zeros(runs, slots, dtype=torch.int32),
            ),
            trace_decay=setup.trace_decay,
            tolerance=setup.tolerance,
            errors=zeros(runs, groups, 3, dtype=torch.float64),
            spike_counts=zeros(
                runs, groups, sum(shape[1] for shape, _, _ in stack.layout.layers[:-1]), dtype=torch.int32
            ),
            distances=None if backward else zeros(runs, slots, setup.task.targets.shape[1], dtype=torch.float64),
            backward=backward,
        )
        self._kernel = setup.engine.bptt.forward_backward(stack, self.bound)

    def fill(self, patterns: np.ndarray) -> None:
        self.patterns = patterns
        self.bound.patterns.copy_(torch.from_numpy(patterns), non_blocking=True)
        self.bound.goal.labels.copy_(
            torch.from_numpy(np.take_along_axis(self._labels, patterns.clip(0), 1)), non_blocking=True
        )

    def clear(self) -> None:
        self.bound.errors.zero_()
        self.bound.spike_counts.zero_()

    def take(self, first: int, count: int, noise: Noise | None, rng: Callable[[], Rng]) -> None:
        bound, count = self.bound, min(count, self.patterns.shape[1] - first)
        if not noise:
            return self._kernel(first, count)
        slots, own = slice(first, first + count), np.full_like(self.patterns, -1)
        own[:, slots] = np.where(self.patterns[:, slots] < 0, -1, np.arange(count))
        noisy = dataclasses.replace(
            bound,
            inputs=add_noise(
                bound.inputs.select(self.patterns[:, slots]), noise, rng().fork("slot", first), self._setup.task.dt
            ),
            patterns=torch.from_numpy(own).to(bound.patterns.device, non_blocking=True),
        )
        self._setup.engine.bptt.forward_backward(self._stack, noisy)(first, count)

    def spike_counts(self) -> Sequence[Tensor]:
        """Of each hidden layer, `[runs, post]`."""
        sizes = [shape[1] for shape, _, _ in self._stack.layout.layers[:-1]]
        return self.bound.spike_counts.sum(1).split(sizes, 1) if sizes else []


class GradientLearner:
    def __init__(self, network: Network, setup: Setup) -> None:
        self._network, self._setup, self._rng = network, setup, rng_of(setup.task)
        task, engine, sampler = setup.task, setup.engine, setup.sampler
        self._inputs, steps = task._events or Events.from_grid(task.inputs), task.targets.shape[2]
        self._placed = lambda tensor: tensor.to(engine.device, engine.dtype).contiguous()
        curve = readout_curve_of(network, steps)
        layout = engine.bptt.layout([(w.shape[1], w.shape[2], w.shape[3]) for w in network.weights], curve is not None)
        self._stack = LayerStack(
            weights=torch.zeros(network.runs, layout.size, dtype=engine.dtype, device=engine.device),
            layout=layout,
            membrane=self._placed(membranes_of(network)),
            steps=steps,
            spacing=spacing_of(network),
            curve=None if curve is None else self._placed(curve),
        )
        self.weights = layout.views(self._stack.weights)
        for view, layer in zip(self.weights, network.weights, strict=True):
            view.copy_(layer.detach())
        self.moments: list[Tensor] = []
        self.errors = torch.zeros(network.runs, 2, GROUPS, 3, dtype=torch.float64, device=engine.device)
        self._test_set = self._fixed(sampler.tested)
        if setup.epochs:
            self._prepare_learning()

    def _fixed(self, chosen: np.ndarray) -> _Slots:
        slots = int(chosen.sum(1).max())
        trials = _Slots(self._stack, self._setup, self._inputs, slots, chosen.shape[1], None)
        trials.fill(pattern_list(chosen.astype(np.int32), slots))
        return trials

    def _prepare_learning(self) -> None:
        setup, stack, runs, method = self._setup, self._stack, self._network.runs, self._setup.method
        optimizer = method.shared_optimizer
        deep = method.changes_hidden_by(Surrogate)
        slots = setup.sampler.max_trials
        backward = Backward(
            window=setup.window(self._network),
            slope=self._placed(
                tabulate("hidden_rule", method.hidden if deep else Surrogate(), runs, lambda s: s.slope)
            ),
            first_trained=0 if deep else len(self.weights) - 1,
            grad_weights=torch.zeros_like(stack.weights),
        )
        # The number of groups must not depend on the other runs, as `slots` does.
        width = optimizer.batch or setup.task._shape().presentations or self._inputs.shape[1]
        self._train_set, self._batch = (
            _Slots(stack, setup, self._inputs, slots, width, backward),
            optimizer.batch or slots,
        )
        self._updates_per_epoch = -(-setup.sampler.trials_by_run // self._batch)
        self._optimizer_settings = tabulate("optimizer", method.optimizer, runs, per_run_settings).numpy()
        self._hyperparameters = stack.weights.new_zeros(-(-slots // self._batch), runs, 5)

        units = torch.from_numpy(setup.task._input_scales())
        scale = stack.weights.new_ones(len(units), stack.layout.size)
        stack.layout.views(scale)[0].copy_(units[..., None, None])
        moments = stack.weights.new_zeros(2, *stack.weights.shape) if isinstance(optimizer, Adam) else None
        self.moments = [view for rows in (() if moments is None else moments) for view in stack.layout.views(rows)]
        step = OptimizerStep(
            backward=backward,
            scale=scale,
            moments=moments,
            hyperparameters=self._hyperparameters,
            limit=self._network.weight_limit,
        )
        self._step = setup.engine.bptt.optimizer_step(stack, step)
        self._bounds = None
        if method.changes_hidden_by(Scaling):
            self._bounds = scaling_bounds(method.hidden, runs, stack.steps * setup.task.dt).to(setup.engine.device)

    def learn(self, epoch: int, host_counts: np.ndarray, counts: Tensor) -> None:
        setup, train_set, batch = self._setup, self._train_set, self._batch
        patterns, optimizer = pattern_list(host_counts, setup.sampler.max_trials), setup.method.shared_optimizer
        if optimizer.batch:
            draws = np.where(patterns < 0, 2, self._rng.fork("order", epoch).uniform(patterns.shape[1]))
            patterns = np.take_along_axis(patterns, draws.argsort(1), 1)
        sizes = (host_counts.sum(1) - batch * np.arange(len(self._hyperparameters))[:, None]).clip(0, batch)
        table = hyperparameters(
            optimizer,
            self._optimizer_settings,
            sizes,
            epoch * self._updates_per_epoch,
            setup.epochs * self._updates_per_epoch,
        )
        self._hyperparameters.copy_(torch.from_numpy(table), non_blocking=True)
        train_set.fill(patterns)
        train_set.clear()
        for update in range(len(table)):
            train_set.take(update * batch, batch, setup.train_noise, lambda: self._rng.fork("training noise", epoch))
            self._step(update)
        presentations = counts.sum(1, keepdim=True)
        if self._bounds is not None:
            for layer, spikes in zip(self.weights, train_set.spike_counts(), strict=False):
                layer.copy_(
                    scaled(layer, scaling_factors(spikes, presentations, self._bounds), self._network.weight_limit)
                )
        # Testing the trained patterns too would cost half as much again as the epoch.
        share = torch.from_numpy(setup.sampler.trained.sum(1) / host_counts.sum(1).clip(1))
        self._report(0, train_set.bound.errors * share.to(self.errors.device, non_blocking=True)[:, None, None])

    def _report(self, side: int, errors: Tensor) -> None:
        self.errors[:, side].zero_()
        self.errors[:, side, : errors.shape[1]] = errors

    def _examine(self, trials: _Slots, side: int, noise_index: int) -> None:
        noise, slots = self._setup.test_noise, trials.patterns.shape[1]
        trials.clear()
        for first in range(0, slots, size := NOISY_TRIALS if noise else slots):
            trials.take(first, size, noise, lambda: self._rng.fork("test noise", noise_index))
        self._report(side, trials.bound.errors)

    def test(self, noise_index: int, include_train: bool = False) -> None:
        split = self._setup.task.held_out is not None
        self._examine(self._test_set, int(split), noise_index)
        if split and include_train:
            self._examine(self._fixed(self._setup.sampler.trained), 0, noise_index)

    def distances(self) -> Tensor:
        """Those of patterns that were not tested are 0."""
        assert self._test_set.bound.distances is not None
        by_slot, tested = self._test_set.bound.distances.cpu(), torch.from_numpy(self._setup.sampler.tested)
        distances = by_slot.new_zeros(*tested.shape, by_slot.shape[2])
        distances[tested] = by_slot[torch.from_numpy(self._test_set.patterns >= 0)]
        return distances

    def spikes_per_trial(self) -> list[Tensor]:
        trials = (self._test_set.bound.patterns >= 0).sum(1, keepdim=True)
        return [counts.double() / trials for counts in self._test_set.spike_counts()]

    def _spikes(self, backend: Backend, runs: list[int], inputs: Tensor) -> list[Tensor]:
        """Layer by layer, without noise. A class readout never fires."""
        stack, layers = self._stack, [inputs.to(dtype=self._stack.weights.dtype).contiguous()]
        for weights in self.weights:
            own, membrane = weights[runs].to(inputs.device), stack.membrane[runs].to(inputs.device)
            if stack.curve is not None and weights is self.weights[-1]:
                layers.append(own.new_zeros(len(runs), *inputs.shape[1:3], own.shape[2]))
            else:
                layer = DenseLayer(inputs=layers[-1], weights=own, membrane=membrane, spacing=stack.spacing)
                layers.append(backend.layer_forward(layer)[0])
        return [spikes > 0 for spikes in layers]

    def recorded(self) -> Tensor:
        runs, (_, patterns, steps, neurons) = list(self._setup.record), self._inputs.shape
        if not runs:
            return torch.zeros(0, patterns, steps, self._network.sizes[-1], dtype=torch.bool)
        parts = np.array_split(np.arange(patterns), min(patterns, 1 + len(runs) * patterns * steps * neurons // 2**24))
        each = (self._inputs.select(np.tile(part, (len(runs), 1)), np.array(runs)).counts() for part in parts)
        return torch.cat([self._spikes(self._setup.engine.bptt, runs, self._placed(x))[-1] for x in each], 1)

    def unpack_spikes(self, recorded: Tensor) -> Tensor:
        return recorded

    def layer_spikes(self, run: int, patterns: list[int], inputs: Tensor) -> list[Tensor]:
        plain = select_engine("torch", "cpu").bptt  # a few trials are not worth compiling a kernel for
        return [spikes[0] for spikes in self._spikes(plain, [run], inputs[None])]
