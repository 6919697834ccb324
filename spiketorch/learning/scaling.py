"""Synaptic scaling, which holds hidden neurons' firing rates in a range."""

from dataclasses import dataclass
from typing import Annotated

from torch import Tensor

from spiketorch.checks import Bound, NonNegative, validate
from spiketorch.per_run import PerRun, tabulate


@dataclass(frozen=True, kw_only=True)
class Scaling:
    """After each epoch, f = +factor if a neuron's rate < rate_min, or else -factor if it is > rate_max.

    Its positive weights are multiplied by 1 + f and its negative ones divided by it. `rate_min` may
    exceed `rate_max`, as it does in the paper.
    """

    rate_min: NonNegative = 0.1  # spikes per ms
    rate_max: NonNegative = 0.3  # spikes per ms
    factor: Annotated[float, Bound(lambda x: 0 <= x < 1, "0 or more, and below 1")] = 0.05

    def __post_init__(self) -> None:
        validate(self, "scaling")


def scaling_bounds(scaling: PerRun[Scaling], runs: int, duration: float) -> Tensor:
    """The `bounds` of `Backend.scale`, for trials of `duration` ms."""
    return tabulate("scaling", scaling, runs, lambda s: (s.rate_min * duration, s.rate_max * duration, s.factor))
