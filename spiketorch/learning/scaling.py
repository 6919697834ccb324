"""Synaptic scaling, which holds hidden neurons' firing rates in a range."""

from dataclasses import dataclass
from typing import Annotated

from torch import Tensor

from spiketorch.checks import Bound, NonNegative, validate
from spiketorch.kernels.arguments import ScalingBounds
from spiketorch.per_run import PerRun, tabulate


@dataclass(frozen=True, kw_only=True)
class Scaling:
    """Synaptic scaling of each hidden neuron's weights, after each epoch.

    If the neuron's rate is below `rate_min`, f is +factor. Otherwise, if its rate is above `rate_max`, f is -factor.
    Its positive weights are multiplied by 1 + f, and its negative ones are divided by 1 + f. `rate_min` may exceed
    `rate_max`, as it does in the paper.
    """

    rate_min: NonNegative = 0.1  # spikes per ms
    rate_max: NonNegative = 0.3  # spikes per ms
    factor: Annotated[float, Bound(lambda x: 0 <= x < 1, "0 or more, and below 1")] = 0.05
    """The share by which weights change in one epoch."""

    def __post_init__(self) -> None:
        validate(self, "scaling")


def scaling_bounds(scaling: PerRun[Scaling], runs: int, duration: float) -> Tensor:
    """Return each run's `ScalingBounds` for trials of `duration` ms, as float64 `[runs, 3]`."""

    def bounds(each: Scaling) -> ScalingBounds:
        return ScalingBounds(fewest=each.rate_min * duration, most=each.rate_max * duration, factor=each.factor)

    return tabulate("scaling", scaling, runs, bounds)
