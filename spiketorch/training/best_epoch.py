"""Chooses each run's best epoch by its errors on the validation set, and says when the run stops."""

import math

import torch
from torch import Tensor


class BestEpoch:
    """Among epochs that tie, the last is the best. Only a lower error renews a run's `patience`."""

    def __init__(self, runs: int, patience: int | None, device: torch.device) -> None:
        self.patience = patience
        self.state = torch.zeros(runs, 3, dtype=torch.float64, device=device)
        self._lowest, self._reached_at, self.epoch = self.state.unbind(1)
        self._lowest.fill_(math.inf)

    def is_running(self, epoch: int) -> Tensor:
        """Return whether each run still trains in this epoch."""
        return epoch <= self._reached_at + (self.patience or math.inf)

    def end(self) -> float:
        """Return the number of epochs after which all runs have stopped, unless one improves."""
        return float(self._reached_at.max()) + self.patience + 1 if self.patience else math.inf

    def update(self, epoch: int, errors: Tensor) -> Tensor:
        """Take the errors `[runs]` after an epoch. Returns whether it is now each run's best."""
        errors = errors.nan_to_num(math.inf, math.inf)
        is_best = (errors <= self._lowest) & self.is_running(epoch)
        self._reached_at.masked_fill_(is_best & (errors < self._lowest), epoch)
        self._lowest.copy_(errors.where(is_best, self._lowest))
        self.epoch.masked_fill_(is_best, epoch)
        return is_best
