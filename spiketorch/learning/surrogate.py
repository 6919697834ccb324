"""The surrogate gradient, by which hidden layers learn."""

from dataclasses import dataclass

from spiketorch.checks import NonNegative, validate


@dataclass(frozen=True, kw_only=True)
class Surrogate:
    """Backpropagation through time and through the delays, with no gradient through the reset.

    A spike's derivative is taken as `1 / (1 + slope * |u - 1|) ** 2` (Zenke & Ganguli 2018), where u is the
    voltage above rest in units of the threshold.
    """

    slope: NonNegative = 5.0

    def __post_init__(self) -> None:
        validate(self, "surrogate")
