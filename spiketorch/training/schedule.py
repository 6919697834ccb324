"""Which patterns each epoch shows."""

import numpy as np
from torch import Tensor

from spiketorch.checks import require
from spiketorch.tasks.task import Task, streams_of


class Schedule:
    def __init__(self, task: Task) -> None:
        self._presentations = task.presentations
        self._streams = streams_of(task).fork("presentations")
        shape = len(self._streams), task.inputs.shape[1]
        self.trained = np.ones(shape, bool) if task.held_out is None else ~task.held_out.numpy()
        self._pool = np.argsort(~self.trained, 1, kind="stable")  # the trained patterns come first

    @property
    def most_trials(self) -> int:
        """The most presentations in one epoch of one run."""
        if isinstance(self._presentations, Tensor):
            return max(1, int(self._presentations.sum(2).max()))
        return self._presentations or int(self.trained.sum(1).max())

    def counts(self, first: int, epochs: int) -> np.ndarray:
        """How often each pattern is shown: `[epochs, runs, patterns]`, int32."""
        (runs, patterns), draws = self.trained.shape, self._presentations
        if draws is None:
            return self.trained[None].repeat(epochs, 0).astype(np.int32)
        if isinstance(draws, Tensor):
            require(first + epochs <= len(draws), f"the task has presentations for only {len(draws)} epochs")
            return draws[first : first + epochs].numpy().astype(np.int32, order="C")
        choice = self._streams.uniform(epochs, draws, start=first * draws)
        choice *= self.trained.sum(1)[:, None, None]
        cell = choice.astype(np.int64)
        if not self.trained.all():
            cell = self._pool[np.arange(runs)[:, None, None], cell]
        cell += ((np.arange(epochs) * runs + np.arange(runs)[:, None]) * patterns)[..., None]
        counts = np.bincount(cell.ravel(), minlength=epochs * runs * patterns)
        return counts.astype(np.int32).reshape(epochs, runs, patterns)
