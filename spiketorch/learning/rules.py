"""Learning rules. Each is a window: `dw = sum over pairs of spikes of (desired - actual) x window(lag)`."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from spiketorch.checks import NonNegative, Positive, require, validate


class Rule(Protocol):
    """Any object with this method is a learning rule."""

    def window(self, lag: Tensor) -> Tensor:
        """Return the weight change in mV for one pair. `lag` is the output spike's time minus the arrival's, in ms."""


@dataclass(frozen=True, kw_only=True)
class ReSuMe:
    """A learning window of two masked exponentials (Grüning & Sporea 2012, eq. 1). A lag of 0 counts as causal."""

    learning_rate: NonNegative = 5e-4  # A_di, mV
    acausal_ratio: NonNegative = 1.0  # A_id / A_di
    offset: float = 0.0  # a_d, mV
    tau: Positive = 4.0  # ms

    def __post_init__(self) -> None:
        validate(self, "rule")

    def window(self, lag: Tensor) -> Tensor:
        decay = self.learning_rate * torch.exp(-lag.abs() / self.tau)
        return self.offset + torch.where(lag >= 0, decay, -self.acausal_ratio * decay)


@dataclass(frozen=True, kw_only=True)
class INST:
    """A window shaped like the postsynaptic potential (Gardner & Grüning 2016). By default its peak is the rate."""

    learning_rate: NonNegative = 5e-4  # mV
    tau: Positive = 10.0  # tau_m, ms
    tau_synapse: Positive = 5.0  # tau_s, ms

    def __post_init__(self) -> None:
        validate(self, "rule")
        require(
            self.tau_synapse < self.tau, f"rule.tau_synapse={self.tau_synapse:g} must be below rule.tau={self.tau:g}"
        )

    def window(self, lag: Tensor) -> Tensor:
        after = lag.clamp(min=0)
        return 4 * self.learning_rate * (torch.exp(-after / self.tau) - torch.exp(-after / self.tau_synapse))


@dataclass(frozen=True, kw_only=True)
class FILT(INST):
    """INST with the output error smoothed by an exponential filter (Gardner & Grüning 2016)."""

    tau_filter: Positive = 10.0  # tau_q, ms

    def window(self, lag: Tensor) -> Tensor:
        after = lag.clamp(min=0)
        before = lag.clamp(max=0)
        membrane, synapse = (
            tau / (tau + self.tau_filter) * torch.exp(-after / tau) for tau in (self.tau, self.tau_synapse)
        )
        return 4 * self.learning_rate * (membrane - synapse) * torch.exp(before / self.tau_filter)


@dataclass(frozen=True, kw_only=True)
class SPAN:
    """Widrow-Hoff on trains that are convolved with `t exp(-t / tau)` (Mohemmed et al. 2012).

    The window is that kernel's autocorrelation, scaled so that its peak is the rate.
    """

    learning_rate: NonNegative = 5e-4  # mV
    tau: Positive = 5.0  # ms

    def __post_init__(self) -> None:
        validate(self, "rule")

    def window(self, lag: Tensor) -> Tensor:
        distance = lag.abs() / self.tau
        return self.learning_rate * (1 + distance) * torch.exp(-distance)


RULES: dict[str, type] = {"resume": ReSuMe, "inst": INST, "filt": FILT, "span": SPAN}
"""The built-in rules, by their names in the command."""
