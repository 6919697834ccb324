"""The optimisers, which turn a gradient into a change of the weights. `OptimizerStep` has their equations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import numpy as np

from spiketorch.checks import Bound, Count, NonNegative, Positive, validate
from spiketorch.kernels.bptt.protocol import BETA1, Hyperparameters
from spiketorch.per_run import PerRun, tabulate

_Decay = Annotated[float, Bound(lambda x: 0 <= x < 1, "0 or more, and below 1")]


@dataclass(frozen=True, kw_only=True)
class Optimizer:
    learning_rate: NonNegative  # multiplies each update
    batch: Count | None  # trials for each update, shuffled anew in each epoch. None: the whole epoch
    schedule: Literal["constant", "cosine"]  # with cosine, the learning rate falls to 0 along a half cosine
    penalty: NonNegative = 0.0  # half of this, times the sum of the squared weights, joins an epoch's summed loss
    clip_norm: Positive | None = None  # each run's gradient is scaled down to at most this norm
    delay_rate: NonNegative = 1.0  # a learned delay moves as a fraction of its range, times this. 0 keeps it fixed
    average: _Decay | None = None
    """If given, a running average of all learned values is what is validated, tested and stored. It keeps this share
    of itself in each update, so 0.995 averages over about the last 200 updates. 0 is the same as None."""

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

    learning_rate: NonNegative = 0.01  # mV: about the largest change of a weight in one update
    batch: Count | None = 32
    schedule: Literal["constant", "cosine"] = "cosine"
    beta2: _Decay = 0.999  # the share of itself that the mean squared gradient keeps in each update


OPTIMIZERS: dict[str, type[Optimizer]] = {"sum": PlainSum, "adam": Adam}


class SettingsByRun(NamedTuple):
    """The settings that may differ between runs, each `[runs]`."""

    learning_rate: np.ndarray
    penalty: np.ndarray
    beta2: np.ndarray
    max_norm: np.ndarray
    average: np.ndarray

    @classmethod
    def of(cls, optimizer: PerRun[Optimizer], runs: int) -> "SettingsByRun":
        def column(setting: Callable[[Optimizer], float]) -> np.ndarray:
            return tabulate("optimizer", optimizer, runs, setting).numpy()

        return cls(
            learning_rate=column(lambda each: each.learning_rate),
            penalty=column(lambda each: each.penalty),
            beta2=column(lambda each: each.beta2 if isinstance(each, Adam) else 0.0),
            max_norm=column(lambda each: each.clip_norm or np.inf),
            average=column(lambda each: each.average or 0.0),
        )


def hyperparameters(
    kind: Optimizer, settings: SettingsByRun, sizes: np.ndarray, done: np.ndarray, total: np.ndarray
) -> np.ndarray:
    """Return one epoch's `OptimizerStep.hyperparameters`.

    `sizes` has the trials in each minibatch, `[updates, runs]`. Each run has made `done` of its `total` updates before
    this epoch.
    """
    update = done + np.arange(len(sizes))[:, None]
    decay = settings.penalty / sizes.sum(0).clip(1)
    has_trials = sizes > 0
    rate = settings.learning_rate
    if kind.schedule == "cosine":
        rate = rate * (1 + np.cos(np.pi * update / total)) / 2
    if isinstance(kind, Adam):
        table = Hyperparameters(
            mean=has_trials / sizes.clip(1),
            decay=decay,
            rate=rate / (1 - BETA1 ** (update + 1)),
            beta2=settings.beta2,
            correction=1 / (1 - settings.beta2 ** (update + 1)),
            max_norm=settings.max_norm,
        )
    else:
        table = Hyperparameters(
            mean=has_trials * 1.0, decay=decay * sizes, rate=rate, beta2=0.0, correction=0.0, max_norm=settings.max_norm
        )
    # As for Adam's moments, a correction keeps the initial values out of the average.
    keep = 1 - (1 - settings.average) / (1 - settings.average ** (update + 1))
    return np.stack(np.broadcast_arrays(*table._replace(keep=keep)), 2)
