"""Where an epoch's spikes come from: the trials that the networks learn from, and those that test them.

Without noise these are the same trials. Each distinct pattern is simulated once and weighted by how
often it is shown, and one epoch's test is the next one's forward pass. With noise, each presentation
is a trial of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.selection import Engine
from spiketorch.model.network import Network, Simulation
from spiketorch.tasks.noise import Noise, corrupt
from spiketorch.tasks.task import Task, rng_of
from spiketorch.training.sampler import pattern_list


@dataclass(frozen=True)
class TestSet:
    """Every pattern once."""

    simulation: Simulation
    labels: Tensor  # [runs, trials]
    take: Callable[[int], None]  # simulate the test after so many updates


@dataclass(frozen=True)
class TrainSet:
    simulation: Simulation
    labels: Tensor  # [runs, trials]
    presentations: Tensor  # [runs, trials]: how often each trial counts
    give: Callable[[int, np.ndarray, Tensor], None]  # the epoch, and its counts on the host and on the device


@dataclass(frozen=True)
class Simulations:
    network: Network
    task: Task
    engine: Engine
    weights: list[Tensor]
    changed: Tensor

    def _simulation(self, inputs: Tensor, changed: Tensor | None) -> Simulation:
        return Simulation(self.network, self.engine, self.weights, inputs, changed)

    def _labels(self) -> Tensor:
        return self.task._labels_by_run().to(self.engine.device, torch.int32).contiguous()

    def _inputs(self) -> np.ndarray:
        return self.task.inputs.expand(self.network.runs, -1, -1, -1).numpy()

    def test_set(self, noise: Noise | None) -> TestSet:
        if not noise:
            clean = self._simulation(self.task.inputs, self.changed)
            return TestSet(clean, self._labels(), lambda updates: clean.run())
        inputs, rng = self._inputs(), rng_of(self.task)
        noisy = self._simulation(torch.zeros(inputs.shape, dtype=torch.bool), None)

        def take(updates: int) -> None:
            spikes = corrupt(inputs, noise, rng.fork("test noise", updates), self.task.dt)
            noisy.replace_inputs(torch.from_numpy(spikes))
            noisy.run()

        return TestSet(noisy, self._labels(), take)

    def clean_train_set(self, test_set: TestSet | None) -> TrainSet:
        """The distinct patterns. Given a noise-free `test_set`, its spikes serve and nothing is simulated."""
        simulation = test_set.simulation if test_set else self._simulation(self.task.inputs, self.changed)
        presentations = torch.zeros_like(self._labels())

        def give(epoch: int, host_counts: np.ndarray, counts: Tensor) -> None:
            presentations.copy_(counts)
            if not test_set:
                simulation.run()

        return TrainSet(simulation, self._labels(), presentations, give)

    def noisy_train_set(self, noise: Noise, trials: int) -> TrainSet:
        inputs, rng, runs = self._inputs(), rng_of(self.task), self.network.runs
        simulation = self._simulation(torch.zeros(runs, trials, *inputs.shape[2:], dtype=torch.bool), None)
        by_run = self.task._labels_by_run().numpy()
        labels, presentations = torch.zeros(2, runs, trials, dtype=torch.int32, device=self.engine.device)

        def give(epoch: int, host_counts: np.ndarray, counts: Tensor) -> None:
            patterns = pattern_list(host_counts, trials)
            used, patterns = patterns >= 0, patterns.clip(0)
            chosen = inputs[np.arange(runs)[:, None], patterns]
            spikes = corrupt(chosen, noise, rng.fork("training noise", epoch), self.task.dt)
            simulation.replace_inputs(torch.from_numpy(spikes))
            labels.copy_(torch.from_numpy(np.take_along_axis(by_run, patterns, 1)), non_blocking=True)
            presentations.copy_(torch.from_numpy(used), non_blocking=True)
            simulation.run()

        return TrainSet(simulation, labels, presentations, give)
