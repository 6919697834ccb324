"""Noise on input spikes."""

from dataclasses import dataclass

from spiketorch.checks import NonNegative, Probability, validate


@dataclass(frozen=True, kw_only=True)
class Noise:
    """Noise on the input spikes, drawn anew for each trial.

    If jitter would move a spike out of the trial, the spike stays at the trial's first or last step.
    """

    jitter: NonNegative = 0.0  # standard deviation of a spike's shift, ms
    drop: Probability = 0.0  # the probability that a spike is lost
    add: Probability = 0.0  # extra spikes per neuron and ms

    def __post_init__(self) -> None:
        validate(self, "noise")

    def __bool__(self) -> bool:
        return bool(self.jitter or self.drop or self.add)
