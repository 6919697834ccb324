"""The optimisers, which turn a gradient into a change of the weights. `OptimizerStep` has their equations."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from spiketorch.checks import Bound, Count, NonNegative, Positive, validate
from spiketorch.kernels.bptt.protocol import BETA1


@dataclass(frozen=True, kw_only=True)
class Optimizer:
    learning_rate: NonNegative
    batch: Count | None  # trials for each update, shuffled anew in each epoch. None: the whole epoch
    schedule: Literal["constant", "cosine"]  # the second takes the rate to 0 along a half cosine
    penalty: NonNegative = 0.0  # half of this, times the sum of the squared weights, joins an epoch's summed loss
    clip_norm: Positive | None = None  # each run's gradient is scaled down to at most this norm
    delay_rate: NonNegative = 1.0  # a learned delay moves as a fraction of its range, times this. 0 keeps it fixed

    def __post_init__(self) -> None:
        validate(self, "optimizer")


@dataclass(frozen=True, kw_only=True)
class PlainSum(Optimizer):
    """Gradient descent on the summed loss of a minibatch. The defaults are the paper's."""

    learning_rate: NonNegative = 1.0  # a rule's window has its own rate, which this multiplies
    batch: Count | None = None
    schedule: Literal["constant", "cosine"] = "constant"


@dataclass(frozen=True, kw_only=True)
class Adam(Optimizer):
    """Adam (Kingma & Ba 2015) on a minibatch's mean gradient, with beta1 = 0.9 and epsilon = 1e-8."""

    learning_rate: NonNegative = 0.01  # mV
    batch: Count | None = 32
    schedule: Literal["constant", "cosine"] = "cosine"
    beta2: Annotated[float, Bound(lambda x: 0 <= x < 1, "0 or more, and below 1")] = 0.999


def per_run_settings(optimizer: Optimizer) -> tuple[float, ...]:
    """Return the settings that may differ between runs: the learning rate, the penalty, beta2 and the largest norm."""
    return optimizer.learning_rate, optimizer.penalty, getattr(optimizer, "beta2", 0.0), optimizer.clip_norm or np.inf


def hyperparameters(
    kind: Optimizer, numbers: np.ndarray, sizes: np.ndarray, done: np.ndarray, total: np.ndarray
) -> np.ndarray:
    """Return one epoch's `OptimizerStep.hyperparameters`.

    `numbers` holds each run's `per_run_settings`, and `sizes` `[updates, runs]` the trials in each minibatch. Each run
    has made `done` of its `total` updates before this epoch.
    """
    (rate, penalty, beta2, max_norm), update = numbers.T, done + np.arange(len(sizes))[:, None]
    decay, shown = penalty / sizes.sum(0).clip(1), sizes > 0
    if kind.schedule == "cosine":
        rate = rate * (1 + np.cos(np.pi * update / total)) / 2
    if isinstance(kind, Adam):
        first_bias, second_bias = 1 - BETA1 ** (update + 1), 1 - beta2 ** (update + 1)
        columns = shown / sizes.clip(1), decay, rate / first_bias, beta2, 1 / second_bias
    else:
        columns = shown * 1.0, decay * sizes, rate, beta2, beta2
    return np.stack(np.broadcast_arrays(*columns, max_norm), 2)
