"""The LIF neuron with an adaptive threshold (Bellec et al. 2018; Yin et al. 2021)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from spiketorch.neurons.fields import NonNegativeNumber, PositiveNumber, State, validate_fields
from spiketorch.tracing.neuron import Neuron, spike


@dataclass(frozen=True, kw_only=True)
class ALIF(Neuron):
    """A LIF neuron whose threshold rises with each spike `z`, and then decays to 1.

    With `alpha = exp(-dt / tau)` and `beta = exp(-dt / tau_w)`, each line takes the newest values:

        v = alpha * v + (1 - alpha) * drive
        z = v > 1 + w
        v = v - z * (1 + w)
        w = beta * w + jump * z

    No gradient passes through the spike in the reset.
    """

    tau: PositiveNumber = 20.0  # ms
    tau_w: PositiveNumber = 200.0  # ms
    jump: NonNegativeNumber = 0.2  # by which a spike raises the threshold

    def __post_init__(self) -> None:
        validate_fields(self)

    def initial_state(self) -> dict[str, float]:
        return {"v": 0.0, "w": 0.0}

    def step(self, drive: Tensor, dt: float, v: Tensor, w: Tensor) -> tuple[Tensor, State]:
        alpha = torch.exp(-dt / self.tau)
        beta = torch.exp(-dt / self.tau_w)
        threshold = 1 + w
        v = alpha * v + (1 - alpha) * drive
        z = spike(v - threshold)
        return z, {"v": v - z.detach() * threshold, "w": beta * w + self.jump * z}
