"""The curves of a whole training, filled block by block."""

from collections.abc import Callable

import numpy as np

from spiketorch.statistics import curve_shape
from spiketorch.training.trainer import Curves, Trainer


class History:
    """Collects the curves of consecutive blocks, in arrays that are allocated once for all `epochs`."""

    def __init__(self, epochs: int) -> None:
        self._capacity = epochs
        self.epochs = 0
        self._arrays: Curves = {}

    def append(self, block: Curves) -> None:
        end = self.epochs + curve_shape(block)[0]
        for name, rows in block.items():
            if name not in self._arrays:
                self._arrays[name] = np.empty((self._capacity, *rows.shape[1:]), rows.dtype)
            self._arrays[name][self.epochs : end] = rows
        self.epochs = end

    @property
    def curves(self) -> Curves:
        return {name: array[: self.epochs] for name, array in self._arrays.items()}


def train_to_end(
    trainer: Trainer, epochs: int, progress: Callable[[int], object], earlier: Curves | None = None
) -> Curves:
    """Train for up to so many epochs in all, and return the curves. A resumed `trainer` has `earlier` ones.

    `progress` gets the number of epochs in each block.
    """
    history = History(epochs)
    history.append(earlier or trainer.advance(0))
    while trainer.epoch < trainer.end:
        block = min(trainer.longest_block, trainer.end - trainer.epoch)
        history.append(trainer.advance(block))
        progress(block)
    return history.curves
