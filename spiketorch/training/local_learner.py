"""The paper's corner of learning: a window's updates summed once an epoch, and scaling or none below.

Weights are constant within an epoch, and a layer that did not change keeps its spikes. See `lessons`.
"""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.arguments import Kernel, Scores, Targets
from spiketorch.kernels.local.protocol import Update
from spiketorch.learning.scaling import Scaling, scaling_bounds
from spiketorch.model.network import Network, stored_weights
from spiketorch.training.learner import Setup
from spiketorch.training.trial_sets import Simulations


class LocalLearner:
    def __init__(self, network: Network, setup: Setup) -> None:
        self._setup, device = setup, setup.engine.device
        self.weights = stored_weights(network, setup.engine)
        self.moments: list[Tensor] = []
        self._network = dataclasses.replace(network, weights=self.weights)
        self._record = torch.tensor(list(setup.record), dtype=torch.int64, device=device)
        self._changed = torch.ones(len(self.weights), network.runs, dtype=torch.bool, device=device)
        self._targets = setup.task.targets.to(device).contiguous()

        trials = Simulations(self._network, setup.task, setup.engine, self.weights, self._changed)
        self._test_set = trials.test_set(setup.test_noise)
        if setup.train_noise:
            self._train_set = trials.noisy_train_set(setup.train_noise, setup.sampler.max_trials)
        else:
            self._train_set = trials.clean_train_set(None if setup.test_noise else self._test_set)
        self._updates = self._bind_updates() if setup.epochs else []
        self._scores, self._score = self._bind_score()
        self.errors = self._scores.errors[:, :, None]

    def _bind_updates(self) -> list[Kernel]:
        backend, train_set, method = self._setup.engine.local, self._train_set, self._setup.method
        *hidden, output = train_set.simulation.layers
        limit, window = self._network.weight_limit, self._setup.window(self._network)
        assert window is not None
        *scaled, learned = (
            Update(presentations=train_set.presentations, limit=limit, changed=row) for row in self._changed
        )
        updates = [backend.learn(output, Targets(trains=self._targets, labels=train_set.labels), window, learned)]
        if method.changes_hidden_by(Scaling):
            bounds = scaling_bounds(method.hidden, self._network.runs, output.steps * self._network.dt)
            bounds = bounds.to(self._targets.device)
            updates += (backend.scale(layer, bounds, update) for layer, update in zip(hidden, scaled, strict=True))
        return updates

    def _bind_score(self) -> tuple[Scores, Kernel]:
        setup, device, (runs, patterns) = self._setup, self._targets.device, self._test_set.labels.shape
        scores = Scores(
            trace_decay=setup.trace_decay,
            tolerance=setup.tolerance,
            held_out=torch.from_numpy(~setup.sampler.trained).to(device),
            distances=torch.zeros(runs, patterns, self._targets.shape[1], dtype=torch.float64, device=device),
            errors=torch.zeros(runs, 2, 3, dtype=torch.float64, device=device),
        )
        goal = Targets(trains=self._targets, labels=self._test_set.labels)
        return scores, setup.engine.local.score(self._test_set.simulation.layers[-1], goal, scores)

    def learn(self, epoch: int, host_counts: np.ndarray, counts: Tensor) -> None:
        self._train_set.give(epoch, host_counts, counts)
        self._changed.zero_()
        for update in self._updates:
            update()

    def test(self, noise_index: int, include_train: bool = False) -> None:
        self._test_set.take(noise_index)
        self._score()

    def distances(self) -> Tensor:
        return self._scores.distances

    def spikes_per_trial(self) -> list[Tensor]:
        return [layer.spike_counts.double().mean(1) for layer in self._test_set.simulation.layers[:-1]]

    def recorded(self) -> Tensor:
        return self._test_set.simulation.layers[-1].spikes.index_select(0, self._record)

    def unpack_spikes(self, recorded: Tensor) -> Tensor:
        return self._setup.engine.local.load_spikes(recorded, *self._targets.shape[2:])

    def layer_spikes(self, run: int, patterns: list[int], inputs: Tensor) -> list[Tensor]:
        return self._test_set.simulation.layer_spikes(run, patterns)
