"""The trials that the networks are trained and tested on, with their labels and their noise."""

import math

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.arguments import Targets
from spiketorch.kernels.input_noise import InputNoise, Streams
from spiketorch.kernels.noise import seeds_of
from spiketorch.rng import Rng
from spiketorch.tasks.noise import Noise
from spiketorch.tasks.task import rng_of
from spiketorch.training.learner import Setup

NOISY_TRIALS = 64  # when learning by gradient, a test draws noise for this many trials of each run at a time


class TrialSet:
    """A row of slots for each run. `patterns[run, slot]` is the pattern in a slot, or -1 if the slot is empty.

    With a `group_size`, each group of so many slots draws its input noise apart from the others.
    """

    def __init__(self, setup: Setup, slots: int, noise: Noise | None, purpose: str, group_size: int | None) -> None:
        self._setup = setup
        self._purpose = purpose
        task = setup.task
        self._rng = rng_of(task)
        self._labels = task.labels_by_run().numpy()
        self.patterns = np.full((len(self._rng), slots), -1, np.int32)
        self.targets = Targets(
            trains=task.targets.to(setup.engine.device).contiguous(),
            labels=torch.zeros(self.patterns.shape, dtype=torch.int32, device=setup.engine.device),
            trace_decay=math.exp(-task.dt / task.tau_c),
            tolerance=min(task.steps, math.floor((task.tolerance or 0) / task.dt + 1e-9)),
        )
        self._group_starts = None if group_size is None else np.arange(0, slots, group_size)
        self.noise: InputNoise | None = None
        if noise:
            shape = -(-slots // (group_size or slots)), len(Streams._fields), len(self._rng)
            keys = torch.zeros(shape, dtype=torch.int64, device=setup.engine.device)
            self.noise = InputNoise(**vars(noise), dt=task.dt, group_size=group_size or slots, keys=keys)

    def _fill(self, counts: np.ndarray, order: Rng | None = None) -> None:
        """Give each pattern as many slots as `counts` `[runs, patterns]` says. `order` shuffles them."""
        patterns = np.full_like(self.patterns, -1)
        used = np.arange(patterns.shape[1]) < counts.sum(1, keepdims=True)
        patterns[used] = np.tile(np.arange(counts.shape[1]), len(counts)).repeat(counts.ravel())
        if order:
            patterns = np.take_along_axis(patterns, np.where(used, order.uniform(used.shape[1]), 2).argsort(1), 1)
        self.patterns = patterns
        labels = np.take_along_axis(self._labels, patterns.clip(0), 1)
        self.targets.labels.copy_(torch.from_numpy(labels), non_blocking=True)

    def neuron_seeds(self, index: int) -> Tensor:
        """Return each run's seed for the noise within its neurons. Each `index` has seeds of its own."""
        return seeds_of(self._rng.fork(self._purpose, index).fork("neurons"))

    def trial_numbers(self) -> Tensor:
        """Return the number from which the trial in each slot gets that noise. A pattern may fill several slots."""
        return torch.arange(self.patterns.shape[1], device="cpu")

    def choose_noise(self, index: int) -> None:
        """Set the keys of any input noise. Each `index`, such as the epoch, has noise of its own."""
        if self.noise:
            rng = self._rng.fork(self._purpose, index)
            rng = rng if self._group_starts is None else rng.forks("slot", self._group_starts)
            keys = np.stack([rng.fork(stream).keys for stream in Streams._fields], -2)
            self.noise.keys.copy_(torch.from_numpy(keys.view(np.int64)), non_blocking=True)


class TrainSet(TrialSet):
    """The presentations of one epoch."""

    def __init__(self, setup: Setup, group_size: int | None = None) -> None:
        super().__init__(setup, setup.sampler.max_trials, setup.train_noise, "training noise", group_size)

    def start_epoch(self, epoch: int, counts: np.ndarray) -> None:
        """Fill the slots with the epoch's presentations, `counts` `[runs, patterns]`. Minibatches are shuffled."""
        self._fill(counts, self._rng.fork("order", epoch) if self._setup.method.shared_optimizer.batch else None)


class TestSet(TrialSet):
    """Each of the patterns in the mask `chosen` `[runs, patterns]`, once."""

    def __init__(self, setup: Setup, chosen: np.ndarray, group_size: int | None = None) -> None:
        super().__init__(setup, int(chosen.sum(1).max()), setup.test_noise, "test noise", group_size)
        self._fill(chosen.astype(np.int32))

    def trial_numbers(self) -> Tensor:
        """A pattern's noise does not depend on which others are tested."""
        return torch.from_numpy(self.patterns).long()
