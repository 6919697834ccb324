"""The curves of a whole training, filled block by block."""

from collections.abc import Callable

import numpy as np

from spiketorch.training.trainer import Curves, Trainer


class History:
    def __init__(self, epochs: int, first_block: Curves) -> None:
        """`first_block` may have no epochs: it gives the names, shapes and types."""
        self._arrays = {name: np.empty((epochs, *block.shape[1:]), block.dtype) for name, block in first_block.items()}
        self.epochs = 0
        self.append(first_block)

    def append(self, block: Curves) -> None:
        end = self.epochs + len(block["ste"])
        for name, array in self._arrays.items():
            array[self.epochs : end] = block[name]
        self.epochs = end

    @property
    def curves(self) -> Curves:
        return {name: array[: self.epochs] for name, array in self._arrays.items()}


def complete(trainer: Trainer, epochs: int, progress: Callable[[int], object]) -> Curves:
    """Train a new `trainer` to the end. `progress` is told the epochs of each block."""
    history = History(epochs, trainer.advance(0))
    while trainer.epoch < epochs:
        block = min(trainer.longest_block, epochs - trainer.epoch)
        history.append(trainer.advance(block))
        progress(block)
    return history.curves
