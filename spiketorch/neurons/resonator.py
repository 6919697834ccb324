"""The balanced resonate-and-fire neuron (Higuchi et al. 2024)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.neurons.fields import Number, PositiveNumber, State, bounds, validate_fields
from spiketorch.tracing.neuron import Neuron, spike


@dataclass(frozen=True, kw_only=True)
class Resonator(Neuron):
    """A damped oscillator in `u` and `v`. Each spike `z` raises `q`, which lifts the threshold and adds damping.

        b = (sqrt(1 - (delta * omega)**2) - 1) / delta - damping - q
        u, v = u + delta * (b * u - omega * v + drive), v + delta * (omega * u + b * v)
        z = u > 1 + q
        q = 0.9 * q + z

    As published, it counts in steps and not in ms: each step takes the time `delta`, whatever `dt` is.
    """

    omega: PositiveNumber = 10.0  # a period has about 2 pi / (delta * omega) steps
    damping: Number = 5.0  # how fast the oscillation dies away
    delta: PositiveNumber = 0.01  # the step of the equations, whatever dt is

    def __post_init__(self) -> None:
        validate_fields(self)
        omega = bounds(self.omega)[1]
        delta = bounds(self.delta)[1]
        require(omega * delta < 1, f"neuron.omega={omega:g} must be below 1 / neuron.delta = {1 / delta:g}")

    def initial_state(self) -> dict[str, float]:
        return {"u": 0.0, "v": 0.0, "q": 0.0}

    def step(self, drive: Tensor, dt: float, u: Tensor, v: Tensor, q: Tensor) -> tuple[Tensor, State]:
        delta = self.delta
        omega = self.omega
        b = (torch.sqrt(1 - (delta * omega) ** 2) - 1) / delta - self.damping - q
        u, v = u + delta * (b * u - omega * v + drive), v + delta * (omega * u + b * v)
        z = spike(u - (1 + q))
        return z, {"u": u, "v": v, "q": 0.9 * q + z}
