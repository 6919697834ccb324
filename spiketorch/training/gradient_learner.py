"""Learning by gradient, one minibatch at a time, from inputs that are kept as a list of spikes."""

import math
import operator
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import note
from spiketorch.kernels.bptt.protocol import (
    GROUPS,
    Backward,
    DenseLayer,
    Hyperparameters,
    LayerStack,
    NeuronStep,
    Regularization,
    RegularizerSettings,
)
from spiketorch.kernels.equations import scaled, scaling_factors
from spiketorch.kernels.noise import trial_keys
from spiketorch.kernels.selection import Engine, select_engine
from spiketorch.learning.optimizers import Adam, SettingsByRun, hyperparameters
from spiketorch.learning.scaling import Scaling, scaling_bounds
from spiketorch.learning.surrogate import Surrogate, settings_of
from spiketorch.model.network import Network
from spiketorch.model.parameters import WEIGHTS
from spiketorch.per_run import distinct, tabulate
from spiketorch.tasks.task import rng_of
from spiketorch.training.best_epoch import BestEpoch
from spiketorch.training.flat_parameters import FlatParameters, copy_of
from spiketorch.training.learner import SIDES, Setup
from spiketorch.training.passes import Pass
from spiketorch.training.trial_sets import NOISY_TRIALS, TestSet, TrainSet

_SHORT_TRIAL = 400  # steps. Showing a few such trials is not worth compiling a kernel for


class GradientLearner:
    """A `Learner` on the kernels of `kernels/bptt/`.

    It has up to four copies of the parameters: those that learn, their running average, the same after rounding,
    which are validated, and the best of those, which are tested.
    """

    def __init__(self, network: Network, setup: Setup) -> None:
        self._setup = setup
        self._runs = network.runs
        self._is_trained = network.trained_with is not None
        sampler = setup.sampler
        device = setup.engine.device
        self._parameters = FlatParameters(
            network,
            setup.chain,
            setup.engine,
            steps=setup.task.steps,
            has_lengths=setup.task.trial_lengths() is not None,
            surrogates=settings_of(setup.method.hidden if setup.method.changes_hidden_by(Surrogate) else Surrogate()),
        )
        stack = self._parameters.stack
        self.state = self._parameters.by_name(self._parameters.learned.parameters)
        self.weights = [each.weights for each in stack.layout.views(stack.parameters)]
        self.moments: dict[str, Tensor] = {}
        self.fires = [each.program.fires for each in stack.neurons]
        self.errors = torch.zeros(network.runs, len(SIDES), GROUPS, 3, dtype=torch.float64, device=device)
        self.best: BestEpoch | None = None
        self.exploded: Tensor | None = None
        self._unchanged: Tensor | None = None  # the runs whose last test still holds
        self._noise_index = 0  # of the last test
        self._average = stack.parameters.clone() if setup.epochs and setup.method.averages else None
        if self._average is not None:
            self.state |= self._parameters.by_name(self._average, "average/")
        are_tested_as_learned = self._average is None and not self._parameters.are_rounded
        self._rounded = self._tested = stack if are_tested_as_learned else copy_of(stack)
        if setup.epochs and sampler.validated is not None:
            self.best = BestEpoch(network.runs, setup.method.patience, device)
            self._tested = copy_of(stack)
            self._validating = self._test_pass(self._rounded, sampler.validated)
            self.state |= self._parameters.by_name(self._tested.parameters, "best/")
            self.state |= {"best_epoch": self.best.state, "errors": self.errors}
        self._testing = self._test_pass(self._tested, sampler.tested)
        if setup.epochs:
            self._prepare_gradient()
            self._prepare_updates()

    def restore(self, saved: Mapping[str, Tensor]) -> None:
        for name, own in self.state.items():
            own.copy_(saved[name])
        self._parameters.update_derived()
        if self.best:
            self._parameters.update_derived(self._tested.parameters)

    def network(self) -> Network:
        return self._parameters.as_network(self._tested.parameters)

    def _test_pass(self, stack: LayerStack, chosen: np.ndarray) -> Pass:
        return Pass(stack, self._setup, TestSet(self._setup, chosen, NOISY_TRIALS), chosen.shape[1], None)

    def _prepare_gradient(self) -> None:
        setup = self._setup
        method = setup.method
        stack = self._parameters.stack
        is_deep = method.changes_hidden_by(Surrogate)
        distinct("hidden_rule", method.hidden if is_deep else Surrogate(), self._runs)
        fields_learn = [any(layer.fields.learns.values()) for layer in setup.chain.layers]
        if any(fields_learn) and not ((is_deep or self._is_trained) and any(fields_learn[:-1])):
            note("the PerNeuron fields keep their first values. They learn in hidden layers, by hidden_rule=surrogate")
        settings = operator.attrgetter(*RegularizerSettings._fields)
        regularization = Regularization(
            settings=tabulate("regularizer", method.regularizer, self._runs, settings).to(self.errors.device),
            keys=torch.zeros(self._runs, dtype=torch.int64, device=self.errors.device),
        )
        self._backward = Backward(
            window=setup.window(),
            first_trained=0 if is_deep else len(setup.chain.hidden),
            grad=torch.zeros_like(stack.parameters),
            regularization=regularization if method.regularizes else None,
        )
        # The number of groups must not depend on the other runs, as `max_trials` does.
        usual = method.shared_optimizer.batch or setup.task.shape().presentations or setup.events.shape[1]
        self._batch = method.shared_optimizer.batch or setup.sampler.max_trials
        self._train_set = TrainSet(setup, self._batch)
        self._training = Pass(stack, setup, self._train_set, usual, self._backward)

    def _prepare_updates(self) -> None:
        setup = self._setup
        method = setup.method
        stack = self._parameters.stack
        zeros = stack.parameters.new_zeros
        self._settings = SettingsByRun.of(method.optimizer, self._runs)
        updates = -(-setup.sampler.max_trials // self._batch)
        self._hyperparameters = zeros(updates, self._runs, len(Hyperparameters._fields))
        moments = None
        if isinstance(method.shared_optimizer, Adam):
            moments = zeros(2, *stack.parameters.shape)
            for name, rows in zip(("first_moment/", "second_moment/"), moments, strict=True):
                self.moments |= self._parameters.by_name(rows, name)
            self.state |= self.moments
        if np.isfinite(self._settings.max_norm).any():
            self.exploded = self.state["exploded"] = zeros(self._runs, dtype=torch.float64)
        step = self._parameters.optimizer_step(
            self._backward,
            method.optimizer,
            input_scales=torch.from_numpy(setup.task.input_scales()),
            moments=moments,
            hyperparameters=self._hyperparameters,
            exploded=self.exploded,
            average=self._average,
        )
        self._step = setup.engine.bptt.optimizer_step(self._parameters.learned, step)
        self._bounds = None
        if method.changes_hidden_by(Scaling):
            self._bounds = scaling_bounds(method.hidden, self._runs, stack.steps * setup.task.dt).to(self.errors.device)
            names = (each.name_of(WEIGHTS) for each in setup.chain.hidden)
            self._limits = [self._parameters.table[name].bounds(self.state[name]) for name in names]

    def learn(self, epoch: int, host_counts: np.ndarray, counts: Tensor) -> None:
        stopped = ~self.best.is_running(epoch) if self.best and self.best.patience else None
        if stopped is not None:  # only patience makes the host wait for the device
            host_counts = host_counts * ~stopped.cpu().numpy()[:, None]
            counts = counts * ~stopped[:, None]
        self._update(epoch, host_counts)
        if self._bounds is not None:
            self._scale(counts, self._bounds)
        # The training errors are those seen during the epoch. Testing those patterns would cost half as much again.
        share = torch.from_numpy(self._setup.sampler.trained.sum(1) / host_counts.sum(1).clip(1))
        errors = self._training.slots.errors * share.to(self.errors.device, non_blocking=True)[:, None, None]
        self._report("train", errors, stopped)
        if self.best:
            self._round()
            self._report("validation", self._validating.run_all(0, stopped), stopped)
            self._unchanged = ~self.best.update(epoch, self._validation_errors())
            kept = self._tested.parameters
            torch.where(self._unchanged[:, None], kept, self._rounded.parameters, out=kept)

    def _validation_errors(self) -> Tensor:
        if self._setup.task.weights_validation():
            return self._validating.weighted_errors()
        return self.errors[:, SIDES.index("validation"), :, 1].sum(1)

    def _update(self, epoch: int, counts: np.ndarray) -> None:
        """Make the optimiser's updates of one epoch."""
        setup = self._setup
        batch = self._batch
        optimizer = setup.method.shared_optimizer
        sizes = (counts.sum(1) - batch * np.arange(len(self._hyperparameters))[:, None]).clip(0, batch)
        updates = -(-setup.sampler.trials_by_run // batch)  # in an epoch
        table = hyperparameters(optimizer, self._settings, sizes, done=epoch * updates, total=setup.epochs * updates)
        self._hyperparameters.copy_(torch.from_numpy(table), non_blocking=True)
        if regularization := self._backward.regularization:
            keys = rng_of(setup.task).fork("dropout", epoch).uniform(1)[:, 0] * 2**32
            regularization.keys.copy_(torch.from_numpy(keys.astype(np.int64)), non_blocking=True)
        self._train_set.start_epoch(epoch, counts)
        self._training.start(epoch)
        for update in range(len(table)):
            self._training.run(update * batch, batch)
            self._parameters.finish_gradient()
            self._step(update)
            self._parameters.update_derived()

    def _scale(self, counts: Tensor, bounds: Tensor) -> None:
        """Apply synaptic scaling to the input weights of the hidden layers."""
        spikes = self._training.spike_counts()
        for index, layer in enumerate(self._setup.chain.hidden):
            weights = self.state[layer.name_of(WEIGHTS)]
            factors = scaling_factors(spikes[index], counts.sum(1, keepdim=True), bounds)
            weights.copy_(scaled(weights, factors, math.inf).clamp(*self._limits[index]))
            if self._average is not None:  # it follows the optimiser's updates, and scaling makes none
                self.state[f"average/{layer.name_of(WEIGHTS)}"].copy_(weights)
        self._parameters.update_derived()

    def _round(self) -> None:
        if self._rounded is not self._parameters.stack:
            self._parameters.copy_rounded(self._rounded.parameters, self._average)

    def _report(self, side: str, errors: Tensor, skipped: Tensor | None = None) -> None:
        """Write the errors of one side, except for the runs that are `skipped`."""
        own = self.errors[:, SIDES.index(side)]
        errors = torch.nn.functional.pad(errors, (0, 0, 0, GROUPS - errors.shape[1]))
        own.copy_(errors if skipped is None else own.where(skipped[:, None, None], errors))

    def test(self, noise_index: int, include_train: bool = False) -> None:
        sampler = self._setup.sampler
        split = self._setup.task.held_out is not None
        if self.best:  # a kept network keeps its test, so its noise must not depend on the epoch
            noise_index = 0
        else:
            self._round()
        self._noise_index = noise_index
        self._report(SIDES[split], self._testing.run_all(noise_index, self._unchanged))
        for side, chosen in (("train", sampler.trained), ("validation", sampler.validated)):
            if split and include_train and chosen is not None:
                self._report(side, self._test_pass(self._tested, chosen).run_all(noise_index))

    def distances(self) -> Tensor:
        assert self._testing.slots.distances is not None
        by_slot = self._testing.slots.distances.cpu()
        tested = torch.from_numpy(self._setup.sampler.tested)
        distances = by_slot.new_zeros(*tested.shape, by_slot.shape[2])
        distances[tested] = by_slot[torch.from_numpy(self._testing.trials.patterns >= 0)]
        return distances

    def spikes_per_trial(self) -> list[Tensor]:
        trials = torch.from_numpy(self._setup.sampler.tested).sum(1, keepdim=True).to(self.errors.device)
        return [counts.double() / trials for counts in self._testing.spike_counts()]

    def _simulate(self, engine: Engine, runs: list[int], patterns: list[int], inputs: Tensor) -> list[Tensor]:
        """Return the inputs and each layer's outputs in some runs. A readout with a curve has zeros.

        The inputs are those of the `patterns`, and get no noise. The neurons have the noise of the last test.
        """
        stack = self._tested
        seeds = self._testing.trials.neuron_seeds(self._noise_index)[runs] if stack.has_noise else None
        layers = [inputs.to(dtype=stack.parameters.dtype).contiguous()]
        views = stack.layout.views(stack.parameters[runs].to(inputs.device))
        for index, neurons in enumerate(stack.neurons):
            keys = None if seeds is None else trial_keys(seeds, seeds.new_tensor(patterns), index).to(inputs.device)
            layer = DenseLayer(
                **views[index].tensors._asdict(),
                inputs=layers[-1],
                neurons=NeuronStep(neurons.program, neurons.scalars[runs].to(inputs.device)),
                delays=stack.layout.layers[index].shape.delays,
                noise_keys=keys,
            )
            layers.append(engine.bptt.layer_forward(layer).outputs)
        if stack.curve is not None:
            layers.append(inputs.new_zeros(len(runs), *inputs.shape[1:3], self._setup.chain.output.size))
        first, *hidden, last = layers
        return [
            first != 0 if self._setup.events.sizes is None else first,
            *(each != 0 for each in hidden),
            last != 0 if stack.readout_mode is None else last,
        ]

    def recorded(self) -> Tensor:
        runs = list(self._setup.record)
        events = self._setup.events
        _, patterns, steps, neurons = events.shape
        if not runs:
            return torch.zeros(0, patterns, steps, self._setup.chain.output.size, dtype=torch.bool)
        outputs = []
        batches = min(patterns, 1 + len(runs) * patterns * steps * neurons // 2**24)
        for batch in np.array_split(np.arange(patterns), batches):
            inputs = events.select(np.tile(batch, (len(runs), 1)), np.array(runs)).counts()
            outputs.append(self._simulate(self._setup.engine, runs, batch.tolist(), inputs.to(self.errors.device))[-1])
        return torch.cat(outputs, 1)

    def unpack_spikes(self, recorded: Tensor) -> Tensor:
        return recorded

    def layer_spikes(self, run: int, patterns: list[int], inputs: Tensor) -> list[Tensor]:
        engine = self._setup.engine
        if engine.backend != "numba" or inputs.shape[1] <= _SHORT_TRIAL:
            engine = select_engine("torch", "cpu")
        return [spikes[0] for spikes in self._simulate(engine, [run], patterns, inputs[None])]
