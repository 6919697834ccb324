"""The surrogate gradient, by which hidden layers learn."""

from collections.abc import Sequence
from dataclasses import dataclass

from spiketorch.checks import NonNegative, Positive, require, validate
from spiketorch.per_run import PerRun
from spiketorch.tracing.surrogates import DEFAULT_SURROGATE, ShapeName, SurrogateSettings


@dataclass(frozen=True, kw_only=True)
class Surrogate:
    """Backpropagation through time and through the delays, with a smooth function for the derivative of `spike(x)`.

    For a LIF, x is the distance from the threshold, in units of the threshold above rest. With s = slope * |x|, the
    derivative is `height` times this function of the `shape`:

    - `fast_sigmoid`: 1 / (1 + s) ** 2 (Zenke & Ganguli 2018)
    - `atan`: 1 / (1 + s ** 2)
    - `exponential`: exp(-s)
    - `triangle`: 1 - s, where s < 1
    - `boxcar`: 1, where s < 0.5
    - `logistic`: 4 * sigmoid(s) * sigmoid(-s)
    """

    slope: NonNegative = DEFAULT_SURROGATE.slope  # how fast the surrogate falls with the distance from the threshold
    shape: ShapeName = DEFAULT_SURROGATE.shape  # the function that stands for the derivative of a spike
    height: Positive = DEFAULT_SURROGATE.height  # its value at the threshold

    def __post_init__(self) -> None:
        validate(self, "surrogate")


def settings_of(surrogate: PerRun[Surrogate]) -> list[SurrogateSettings]:
    """Return the fields of one surrogate for all runs, or of one for each."""
    given = surrogate if isinstance(surrogate, Sequence) else [surrogate]
    require(all(isinstance(each, Surrogate) for each in given), "surrogate must be a Surrogate, or one for each run")
    return [SurrogateSettings(each.slope, each.shape, each.height) for each in given]
