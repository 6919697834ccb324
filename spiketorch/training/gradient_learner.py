"""Learning by gradient, one minibatch at a time, from inputs that are kept as a list of spikes."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import note
from spiketorch.kernels.bptt.protocol import GROUPS, Backward, DenseLayer, LayerStack, NeuronStep, Regularization
from spiketorch.kernels.equations import scaled, scaling_factors
from spiketorch.kernels.selection import Engine, select_engine
from spiketorch.learning.optimizers import Adam, hyperparameters, per_run_settings
from spiketorch.learning.scaling import Scaling, scaling_bounds
from spiketorch.learning.surrogate import Surrogate, settings_of
from spiketorch.model.network import Network, fields_of, limits_of
from spiketorch.per_run import distinct, tabulate
from spiketorch.tasks.task import rng_of
from spiketorch.training.best_epoch import BestEpoch
from spiketorch.training.learner import SIDES, Setup
from spiketorch.training.parameters import Parameters
from spiketorch.training.passes import Pass
from spiketorch.training.trial_sets import TestSet, TrainSet

_SHORT_TRIAL = 400  # steps. Showing a few such trials is not worth compiling a kernel for


class GradientLearner:
    """A `Learner` on the kernels of `kernels/bptt/`.

    It has up to three copies of the parameters: those that learn, the same with their delays rounded, which are
    validated, and the best of those, which are tested.
    """

    def __init__(self, network: Network, setup: Setup) -> None:
        self._network, self._setup, engine, sampler = network, setup, setup.engine, setup.sampler
        surrogates = settings_of(setup.method.hidden if setup.method.changes_hidden_by(Surrogate) else Surrogate())
        by_step = setup.task._trial_lengths() is not None and network.readout_time is None
        self._parameters = own = Parameters(network, engine, setup.task.targets.shape[2], surrogates, by_step)
        self.fires = [each.program.fires for each in own.stack.neurons]
        self.errors = torch.zeros(network.runs, len(SIDES), GROUPS, 3, dtype=torch.float64, device=engine.device)
        extra = [each for each in (*own.recurrent, *own.connections) if each.numel()]
        self.state = {"weights": own.weights, "per_neuron": own.per_neuron, "moments": [], "extra": extra}
        self._rounded = self._tested = _copy(own.stack) if own.learns_delays else own.stack
        self.best: BestEpoch | None = None
        self.exploded: Tensor | None = None
        self._unchanged: Tensor | None = None  # the runs whose last test still holds
        if setup.epochs and sampler.validated is not None:
            self.best, self._tested = BestEpoch(network.runs, setup.method.patience, engine.device), _copy(own.stack)
            self._validating = self._test_pass(self._rounded, sampler.validated)
            kept = (each for views in own.views(self._tested.parameters) for each in views if each.numel())
            extra += *kept, self.best.state, self.errors
        self._testing = self._test_pass(self._tested, sampler.tested)
        if setup.epochs:
            self._prepare_learning()

    def network(self) -> Network:
        return self._parameters.as_network(self._tested.parameters)

    def _test_pass(self, stack: LayerStack, chosen: np.ndarray) -> Pass:
        return Pass(stack, self._setup, TestSet(self._setup, chosen), chosen.shape[1], None)

    def _prepare_learning(self) -> None:
        setup, own, runs, method = self._setup, self._parameters, self._network.runs, self._setup.method
        optimizer, deep, slots = method.shared_optimizer, method.changes_hidden_by(Surrogate), setup.sampler.max_trials
        distinct("hidden_rule", method.hidden if deep else Surrogate(), runs)
        learning = [any(fields_of(self._network, layer).learns.values()) for layer in range(len(own.weights))]
        if any(learning) and not (deep and any(learning[:-1])):
            note("the PerNeuron fields keep their first values. They learn in hidden layers, by hidden_rule=surrogate")
        parameters, settings = (
            own.stack.parameters,
            tabulate("regularizer", method.regularizer, runs, dataclasses.astuple),
        )
        keys = torch.zeros(runs, dtype=torch.int64, device=parameters.device)
        self._backward = Backward(
            window=setup.window(self._network),
            first_trained=0 if deep else len(own.weights) - 1,
            grad=torch.zeros_like(parameters),
            regularization=Regularization(settings=settings.to(keys.device), keys=keys) if method.regularizes else None,
        )
        # The number of groups must not depend on the other runs, as `slots` does.
        usual = optimizer.batch or setup.task._shape().presentations or setup.events.shape[1]
        self._train_set, self._batch = TrainSet(setup), optimizer.batch or slots
        self._training = Pass(own.stack, setup, self._train_set, usual, self._backward)
        self._per_run = tabulate("optimizer", method.optimizer, runs, per_run_settings).numpy()
        self._hyperparameters = parameters.new_zeros(-(-slots // self._batch), runs, 6)

        moments = parameters.new_zeros(2, *parameters.shape) if isinstance(optimizer, Adam) else None
        kinds = zip(*map(own.views, () if moments is None else moments), strict=True)
        self.state["moments"] = [view for both in kinds for views in both for view in views if view.numel()]
        if np.isfinite(self._per_run[:, 3]).any():
            self.exploded = parameters.new_zeros(runs, dtype=torch.float64)
            self.state["extra"].append(self.exploded)
        step = own.optimizer_step(
            self._backward, input_scales=torch.from_numpy(setup.task._input_scales()), moments=moments,
            delay_rates=tabulate("optimizer", method.optimizer, runs, lambda each: each.delay_rate),
            hyperparameters=self._hyperparameters, exploded=self.exploded,
        )  # fmt: skip
        self._step = setup.engine.bptt.optimizer_step(own.stack, step)
        self._limits, self._bounds = limits_of(self._network).T[..., None, None, None].to(parameters), None
        if method.changes_hidden_by(Scaling):
            self._bounds = scaling_bounds(method.hidden, runs, own.stack.steps * setup.task.dt).to(parameters.device)

    def learn(self, epoch: int, host_counts: np.ndarray, counts: Tensor) -> None:
        stopped = ~self.best.is_running(epoch) if self.best and self.best.patience else None
        if stopped is not None:  # only patience makes the host wait for the device
            host_counts, counts = host_counts * ~stopped.cpu().numpy()[:, None], counts * ~stopped[:, None]
        self._update(epoch, host_counts)
        if self._bounds is not None:
            self._scale(counts, self._bounds)
        # The training errors are those seen during the epoch. Testing those patterns would cost half as much again.
        share = torch.from_numpy(self._setup.sampler.trained.sum(1) / host_counts.sum(1).clip(1))
        errors = self._training.slots.errors * share.to(self.errors.device, non_blocking=True)[:, None, None]
        self._report("train", errors, stopped)
        if self.best:
            self._round_delays()
            self._report("validation", self._validating.run_all(0, stopped), stopped)
            self._unchanged = ~self.best.update(epoch, self.errors[:, SIDES.index("validation"), :, 1].sum(1))
            kept = self._tested.parameters
            torch.where(self._unchanged[:, None], kept, self._rounded.parameters, out=kept)

    def _update(self, epoch: int, counts: np.ndarray) -> None:
        """Make the optimiser's updates of one epoch."""
        setup, batch, optimizer = self._setup, self._batch, self._setup.method.shared_optimizer
        sizes = (counts.sum(1) - batch * np.arange(len(self._hyperparameters))[:, None]).clip(0, batch)
        updates = -(-setup.sampler.trials_by_run // batch)  # in an epoch
        table = hyperparameters(optimizer, self._per_run, sizes, done=epoch * updates, total=setup.epochs * updates)
        self._hyperparameters.copy_(torch.from_numpy(table), non_blocking=True)
        if regularization := self._backward.regularization:
            keys = rng_of(setup.task).fork("dropout", epoch).uniform(1)[:, 0] * 2**32
            regularization.keys.copy_(torch.from_numpy(keys.astype(np.int64)), non_blocking=True)
        self._train_set.start_epoch(epoch, counts)
        self._training.start()
        for update in range(len(table)):
            self._training.run(update * batch, batch, epoch)
            self._parameters.backward_through_derived(self._backward.grad)
            self._step(update)
            self._parameters.update_derived()

    def _scale(self, counts: Tensor, bounds: Tensor) -> None:
        """Apply synaptic scaling to the input weights of the hidden layers."""
        own = self._parameters
        hidden = own.learned_weights(own.stack.parameters)[:-1]
        for layer, limit, spikes in zip(hidden, self._limits, self._training.spike_counts(), strict=False):
            layer.copy_(scaled(layer, scaling_factors(spikes, counts.sum(1, keepdim=True), bounds), limit))
        own.update_derived()

    def _round_delays(self) -> None:
        if self._parameters.learns_delays:
            self._parameters.copy_rounded(self._rounded.parameters)

    def _report(self, side: str, errors: Tensor, skipped: Tensor | None = None) -> None:
        """Write the errors of one side, except for the runs that are `skipped`."""
        own = self.errors[:, SIDES.index(side)]
        errors = torch.nn.functional.pad(errors, (0, 0, 0, GROUPS - errors.shape[1]))
        own.copy_(errors if skipped is None else own.where(skipped[:, None, None], errors))

    def test(self, noise_index: int, include_train: bool = False) -> None:
        sampler, split = self._setup.sampler, self._setup.task.held_out is not None
        if self.best:  # a kept network keeps its test, so its noise must not depend on the epoch
            noise_index = 0
        else:
            self._round_delays()
        self._report(SIDES[split], self._testing.run_all(noise_index, self._unchanged))
        for side, chosen in (("train", sampler.trained), ("validation", sampler.validated)):
            if split and include_train and chosen is not None:
                self._report(side, self._test_pass(self._tested, chosen).run_all(noise_index))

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
        """Return the inputs and each layer's outputs in some runs, without noise. A readout with a curve has zeros."""
        stack, layers = self._tested, [inputs.to(dtype=self._tested.parameters.dtype).contiguous()]
        views = self._parameters.views(stack.parameters[runs].to(inputs.device))
        for (program, scalars), at, weights, rows, recurrent, _ in zip(
            stack.neurons, stack.layout.layers, *views, strict=False
        ):
            layer = DenseLayer(
                inputs=layers[-1], weights=weights, per_neuron=rows, recurrent=recurrent if recurrent.numel() else None,
                neurons=NeuronStep(program, scalars[runs].to(inputs.device)), delays=at.shape.delays,
            )  # fmt: skip
            layers.append(engine.bptt.layer_forward(layer).outputs)
        if stack.curve is not None:
            layers.append(inputs.new_zeros(len(runs), *inputs.shape[1:3], self._network.sizes[-1]))
        first, *spikes, last = layers
        real = stack.readout_mode is not None
        return [
            first if self._setup.events.sizes is not None else first != 0,
            *(each != 0 for each in spikes),
            last if real else last != 0,
        ]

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
        engine = self._setup.engine
        if engine.backend != "numba" or inputs.shape[1] <= _SHORT_TRIAL:
            engine = select_engine("torch", "cpu")
        return [spikes[0] for spikes in self._simulate(engine, [run], inputs[None])]


def _copy(stack: LayerStack) -> LayerStack:
    return dataclasses.replace(stack, parameters=stack.parameters.clone())
