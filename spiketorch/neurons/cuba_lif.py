"""The current-based LIF neuron of the Neuromorphic Intermediate Representation, NIR (Pedersen et al. 2024)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from spiketorch.neurons.fields import (
    Number,
    PositiveNumber,
    ResetMode,
    State,
    after_spike,
    require_below,
    validate_fields,
)
from spiketorch.tracing.neuron import Neuron, spike


@dataclass(frozen=True, kw_only=True)
class CubaLIF(Neuron):
    """A LIF neuron with a synaptic current, by forward Euler. The new current enters the voltage in the same step.

        current += dt / tau_synapse * (input_gain * drive - current)
        v += dt / tau * (rest - v + resistance * current)

    If then `v > threshold`, the neuron spikes and `v = reset`. `reset_mode` chooses another reset, as for `LIF`.
    A time constant below `dt` acts as `dt`, where Euler's method would overshoot.
    """

    tau: PositiveNumber = 20.0  # ms
    tau_synapse: PositiveNumber = 10.0  # ms
    rest: Number = 0.0  # the voltage without input
    threshold: Number = 1.0  # above which the neuron fires
    reset: Number = 0.0  # the voltage after a spike
    resistance: Number = 1.0  # multiplies the current
    input_gain: Number = 1.0  # multiplies the drive
    reset_mode: ResetMode = "value"
    """A spike sets the voltage to `reset`, lowers it now or a step later, or does nothing."""

    def __post_init__(self) -> None:
        validate_fields(self)
        require_below(self, "reset", "threshold")

    def initial_state(self) -> dict[str, Any]:
        return {"v": self.rest, "current": 0.0}

    def step(self, drive: Tensor, dt: float, v: Tensor, current: Tensor) -> tuple[Tensor, State]:
        current = current + (dt / self.tau_synapse).clamp(max=1) * (self.input_gain * drive - current)
        new = v + (dt / self.tau).clamp(max=1) * (self.rest - v + self.resistance * current)
        height = self.threshold - self.reset
        if self.reset_mode == "delayed_subtract":
            new = torch.where(v > self.threshold, new - height, new)
        fired = spike((new - self.threshold) / height)
        new = after_spike(self.reset_mode, new, new > self.threshold, self.reset, height)
        return fired, {"v": new, "current": current}
