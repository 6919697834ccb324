"""The paper's learning: a window's updates are summed once an epoch, and hidden layers are scaled or frozen.

Weights are constant within an epoch, and a layer that did not change keeps its spikes. Without noise, training and
testing share their trials: each distinct pattern is simulated once and weighted by how often it is shown, and one
epoch's test is the next epoch's forward pass. With training noise, each presentation is a trial of its own.
"""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.kernels.arguments import Kernel, Scores
from spiketorch.kernels.local.protocol import NoisyTrials, Update
from spiketorch.learning.scaling import Scaling, scaling_bounds
from spiketorch.model.network import Network
from spiketorch.model.parameters import WEIGHTS, Parameter
from spiketorch.model.plain_simulation import PlainSimulation, stored_weights
from spiketorch.training.best_epoch import BestEpoch
from spiketorch.training.learner import Setup, on_host
from spiketorch.training.trial_sets import TestSet, TrainSet, TrialSet


class LocalLearner:
    """A `Learner` on the kernels of `kernels/local/`."""

    best: BestEpoch | None = None
    exploded: Tensor | None = None

    def __init__(self, network: Network, setup: Setup) -> None:
        self._network = network
        self._setup = setup
        device = setup.engine.device
        self.weights = stored_weights(network.weights, setup.engine)
        layers = zip(setup.chain.layers, self.weights, strict=True)
        self.state = {layer.name_of(WEIGHTS): weights for layer, weights in layers}
        self.moments: dict[str, Tensor] = {}
        self.fires = [True] * len(self.weights)
        self._record = torch.tensor(list(setup.record), dtype=torch.int64, device=device)
        self._changed = torch.ones(len(self.weights), network.runs, dtype=torch.bool, device=device)
        self._test_set = TestSet(setup, np.ones_like(setup.sampler.trained))
        self._train_set = TrainSet(setup)
        self._testing = self._training = self._simulation(self._test_set)
        if setup.train_noise or setup.test_noise:
            self._training = self._simulation(self._train_set)
        self._draw_test_inputs = self._bind_noise(self._test_set, self._testing)
        self._draw_train_inputs = self._bind_noise(self._train_set, self._training)
        self._updates = self._bind_updates() if setup.epochs else []

        targets = self._test_set.targets
        zeros = torch.zeros((), dtype=torch.float64, device=device).new_zeros
        self._scores = Scores(
            held_out=torch.from_numpy(~setup.sampler.trained).to(device),
            distances=zeros(*targets.labels.shape, targets.trains.shape[1]),
            errors=zeros(network.runs, 2, 3),
        )
        self._score = setup.engine.local.score(self._testing.layers[-1], targets, self._scores)
        self.errors = self._scores.errors[:, :, None]

    def restore(self, saved: Mapping[str, Tensor]) -> None:
        for name, own in self.state.items():
            own.copy_(saved[name])
        self._changed.fill_(True)

    def network(self) -> Network:
        return dataclasses.replace(self._network, weights=[on_host(each) for each in self.weights])

    def _simulation(self, trials: TrialSet) -> PlainSimulation:
        """Without noise, a simulation has the task's patterns. With noise, it has a trial for each slot."""
        setup = self._setup
        inputs = setup.task.inputs
        if not trials.noise:
            return PlainSimulation(setup.chain, setup.engine, self.weights, inputs, self._changed)
        silence = inputs.new_zeros(trials.patterns.shape + inputs.shape[2:])
        return PlainSimulation(setup.chain, setup.engine, self.weights, silence)

    def _bind_noise(self, trials: TrialSet, simulation: PlainSimulation) -> Callable[[int], None]:
        """Return a function that gives the simulation the set's inputs, with any noise of an index."""
        if not trials.noise:
            return lambda index: None
        patterns = torch.zeros_like(trials.targets.labels)
        noisy = NoisyTrials(inputs=self._setup.events, patterns=patterns, noise=trials.noise)
        kernel = self._setup.engine.local.draw_inputs(simulation.layers[0], noisy)

        def draw(index: int) -> None:
            patterns.copy_(torch.from_numpy(trials.patterns), non_blocking=True)
            trials.choose_noise(index)
            kernel()

        return draw

    def _bind_updates(self) -> list[Kernel]:
        backend = self._setup.engine.local
        method = self._setup.method
        network = self._network
        *hidden, output = self._training.layers
        targets = (self._train_set if self._train_set.noise else self._test_set).targets
        self._presentations = torch.zeros_like(targets.labels)
        window = self._setup.window()
        assert window is not None
        class_weights = torch.from_numpy(self._setup.task.class_weights()).to(self._changed.device)
        *scaled, learned = (
            Update(
                presentations=self._presentations, class_weights=class_weights, limit=network.weight_limit, changed=row
            )
            for row in self._changed
        )
        updates = [*[None] * len(hidden), backend.learn(output, targets, window, learned)]
        if method.changes_hidden_by(Scaling):
            bounds = scaling_bounds(method.hidden, network.runs, output.steps * network.dt).to(self._changed.device)
            updates[:-1] = (backend.scale(layer, bounds, update) for layer, update in zip(hidden, scaled, strict=True))
        tables = [layer.weights[0] for layer in self._setup.chain.layers]
        require(
            all(each.limits.levels is None for each in tables),
            "the paper's learning cannot train weights with constraint.bits. Set hidden_rule=surrogate optimizer=adam",
        )
        kernels = [update for update, own in zip(updates, tables, strict=True) if update and own.limits.learn]
        if tables[-1].limits.has_zeros:  # scaling keeps all zeros and signs, so only the output can break a limit
            kernels.append(self._bind_clamp(self.weights[-1], tables[-1]))
        return kernels

    def _bind_clamp(self, weights: Tensor, parameter: Parameter) -> Kernel:
        """The bounds get the strides of the weights, with which a clamp is fastest."""
        store = self._setup.engine.local.store_weights
        low, high = (store(each.expand_as(weights)) for each in parameter.bounds(weights))

        def kernel() -> None:
            weights.clamp_(low, high)

        return kernel

    def learn(self, epoch: int, host_counts: np.ndarray, counts: Tensor) -> None:
        if self._train_set.noise:
            self._train_set.start_epoch(epoch, host_counts)
            self._draw_train_inputs(epoch)
            counts = torch.from_numpy(self._train_set.patterns >= 0)
        self._presentations.copy_(counts, non_blocking=True)
        if self._training is not self._testing:
            self._training.run()
        self._changed.zero_()
        for update in self._updates:
            update()

    def test(self, noise_index: int, include_train: bool = False) -> None:
        self._draw_test_inputs(noise_index)
        self._testing.run()
        self._score()

    def distances(self) -> Tensor:
        return self._scores.distances

    def spikes_per_trial(self) -> list[Tensor]:
        tested = torch.from_numpy(self._setup.sampler.tested).to(self._changed.device)[..., None]
        return [(layer.spike_counts * tested).sum(1).double() / tested.sum(1) for layer in self._testing.layers]

    def recorded(self) -> Tensor:
        return self._testing.layers[-1].spikes.index_select(0, self._record)

    def unpack_spikes(self, recorded: Tensor) -> Tensor:
        return self._setup.engine.local.load_spikes(recorded, *self._setup.task.targets.shape[2:])

    def layer_spikes(self, run: int, patterns: list[int], inputs: Tensor) -> list[Tensor]:
        return self._testing.layer_spikes(run, patterns)
