"""The LIF neuron with an adaptation current (Baronig et al. 2025)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from spiketorch.neurons.fields import Number, PositiveNumber, State, validate_fields
from spiketorch.tracing.neuron import Neuron, spike


@dataclass(frozen=True, kw_only=True)
class AdLIF(Neuron):
    """A LIF neuron whose voltage `u` and spikes `z` feed a current `w` that works against the drive.

    With `alpha = exp(-dt / tau)` and `beta = exp(-dt / tau_w)`, each line takes the newest values:

        u = alpha * u + (1 - alpha) * (drive - w)
        z = u > 1
        u = u * (1 - z)
        w = beta * w + (1 - beta) * (a * u + b * z)

    A large `a` makes the voltage oscillate. No gradient passes through the reset.
    """

    tau: PositiveNumber = 20.0  # ms
    tau_w: PositiveNumber = 150.0  # ms
    a: Number = 1.0  # how strongly the voltage drives the adaptation
    b: Number = 2.0  # how strongly a spike does

    def __post_init__(self) -> None:
        validate_fields(self)

    def initial_state(self) -> dict[str, float]:
        return {"u": 0.0, "w": 0.0}

    def step(self, drive: Tensor, dt: float, u: Tensor, w: Tensor) -> tuple[Tensor, State]:
        alpha = torch.exp(-dt / self.tau)
        beta = torch.exp(-dt / self.tau_w)
        u = alpha * u + (1 - alpha) * (drive - w)
        z = spike(u - 1)
        u = u * (1 - z.detach())
        return z, {"u": u, "w": beta * w + (1 - beta) * (self.a * u + self.b * z)}
