"""The neuron of Izhikevich 2003."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.neurons.fields import Number, PositiveNumber, State, bounds, validate_fields
from spiketorch.tracing.neuron import Neuron, spike

_PEAK = 30.0  # mV
_UPSWING = -50.0  # mV: about where a spike begins


@dataclass(frozen=True, kw_only=True)
class Izhikevich(Neuron):
    """A quadratic neuron with a voltage `v` in mV and a recovery variable `u`. The defaults are regular spiking.

        v' = 0.04 * v**2 + 5 * v + 140 - u + drive
        u' = a * (b * v - u)

    If `v > 30`, the neuron spikes, `v = c` and `u += d`. It starts from `v = c` and `u = b * c`. The method is forward
    Euler, in equal parts of at most 1 ms. A neuron that fires in one part waits for the end of the step.

    The upswing of a spike would multiply a gradient many times over. So above -50 mV, no gradient passes through the
    terms of v' in v. The surrogate sees the distance below -50 mV, in units of 50 mV.
    """

    a: PositiveNumber = 0.02  # 1 / ms
    b: Number = 0.2  # how strongly the voltage drives the recovery
    c: Number = -65.0  # mV
    d: Number = 8.0  # what a spike adds to the recovery

    def __post_init__(self) -> None:
        validate_fields(self)
        require(bounds(self.c)[1] < _PEAK, f"neuron.c={bounds(self.c)[1]:g} must be below the peak of {_PEAK:g} mV")

    def initial_state(self) -> dict[str, Any]:
        return {"v": self.c, "u": self.b * self.c}

    def step(self, drive: Tensor, dt: float, v: Tensor, u: Tensor) -> tuple[Tensor, State]:
        parts = math.ceil(dt)
        for _ in range(parts):
            h = (v <= _PEAK).to(v.dtype) * (dt / parts)
            x = torch.where(v > _UPSWING, v.detach(), v)
            v, u = v + h * (0.04 * x**2 + 5 * x + 140 - u + drive), u + h * (self.a * (self.b * v - u))
        distance = torch.where(v > _PEAK, 1e-3, (v - _UPSWING).clamp(max=-1e-3)).detach()
        fired = spike((distance + (v - v.detach())) / 50)
        return fired, {"v": torch.where(v > _PEAK, self.c, v), "u": u + self.d * fired.detach()}
