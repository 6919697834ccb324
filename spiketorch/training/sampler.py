"""Decides how often each epoch shows each pattern."""

from functools import cached_property

import numpy as np
from torch import Tensor

from spiketorch.checks import require
from spiketorch.rng import Rng
from spiketorch.tasks.task import Task, rng_of

_DRAWS_AT_ONCE = 2**15  # so that they stay in the cache


class Sampler:
    """Draws the presentations of each epoch. `trained`, `tested` and any `validated` are masks `[runs, patterns]`."""

    def __init__(self, task: Task) -> None:
        self._presentations = task.presentations
        self._rng = rng_of(task).fork("presentations")
        self.trained = task.trained_patterns()
        self.validated = None if task.validation is None else task.validation.numpy()
        self._pool = np.argsort(~self.trained, 1, kind="stable")  # the trained patterns come first
        self.tested = task.tested_patterns()
        self.max_trials = int(self.trials_by_run.max())

    @cached_property
    def trials_by_run(self) -> np.ndarray:
        """The largest number of presentations in an epoch, for each run."""
        if isinstance(self._presentations, Tensor):
            return self._presentations.sum(2).amax(0).numpy().clip(1)
        return np.full(len(self.trained), self._presentations) if self._presentations else self.trained.sum(1)

    def counts(self, first: int, epochs: int) -> np.ndarray:
        """Return how often each pattern is shown in the epochs from `first` on, as int32 `[epochs, runs, patterns]`."""
        runs, patterns = self.trained.shape
        draws = self._presentations
        if draws is None:
            return self.trained[None].repeat(epochs, 0).astype(np.int32)
        if isinstance(draws, Tensor):
            require(first + epochs <= len(draws), f"the task has presentations for only {len(draws)} epochs")
            return draws[first : first + epochs].numpy().astype(np.int32, order="C")
        counts = np.empty((epochs, runs, patterns), np.int32)
        size = max(1, _DRAWS_AT_ONCE // max(1, epochs * draws))
        for start in range(0, runs, size):
            chosen = slice(start, start + size)
            counts[:, chosen] = self._drawn_counts(chosen, first, epochs, draws).swapaxes(0, 1)
        return counts

    def _drawn_counts(self, runs: slice, first: int, epochs: int, draws: int) -> np.ndarray:
        """Draw the patterns of some runs with replacement, and count them as `[runs, epochs, patterns]`."""
        trained = self.trained[runs]
        count, patterns = trained.shape
        choice = Rng(self._rng.keys[runs]).uniform(epochs, draws, start=first * draws)
        choice *= trained.sum(1, dtype=float)[:, None, None]
        cell = choice.astype(np.int64)
        if not trained.all():
            cell = self._pool[runs][np.arange(count)[:, None, None], cell]
        cell += np.arange(0, count * epochs * patterns, patterns).reshape(count, epochs, 1)
        return np.bincount(cell.ravel(), minlength=count * epochs * patterns).reshape(count, epochs, patterns)
