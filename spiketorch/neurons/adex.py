"""The adaptive exponential integrate-and-fire neuron (Brette & Gerstner 2005)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.neurons.fields import Number, PositiveNumber, State, bounds, require_below, validate_fields
from spiketorch.tracing.neuron import Neuron, spike

_LARGEST_EXPONENT = 30.0  # long before it, one step takes the voltage past any peak
_PICO = 1e-3  # nA in one pA, which is one nS times one mV


@dataclass(frozen=True, kw_only=True)
class AdEx(Neuron):
    """A neuron with a voltage `v` in mV and an adaptation current `w`. That and the drive are in nA.

        capacitance * v' = leak * (rest - v) + leak * sharpness * exp((v - threshold) / sharpness) - w + drive
        tau_w * w' = a * (v - rest) - w

    The method is forward Euler. If then `v > peak`, the neuron spikes, `v = reset` and `w += b`. The defaults are those
    of the paper's regular spiking neuron.

    The exponent is capped, so that it cannot overflow. Above the `threshold`, no gradient passes through that term,
    since the upswing of a spike would multiply a gradient many times over. The surrogate sees the distance below the
    `threshold`, in units of its height above `rest`.
    """

    capacitance: PositiveNumber = 281.0  # C, pF
    leak: PositiveNumber = 30.0  # g_L, nS
    rest: Number = -70.6  # E_L, mV
    threshold: Number = -50.4  # V_T, mV: where the upswing begins
    sharpness: PositiveNumber = 2.0  # Delta_T, mV
    tau_w: PositiveNumber = 144.0  # ms
    a: Number = 4.0  # nS
    b: Number = 0.0805  # nA
    reset: Number = -70.6  # mV
    peak: Number = 20.0  # mV

    def __post_init__(self) -> None:
        validate_fields(self)
        require_below(self, "rest", "threshold")
        require_below(self, "reset", "peak")

    def _require_dt(self, dt: float) -> None:
        tau = bounds(self.capacitance)[0] / bounds(self.leak)[1]
        require(
            dt <= tau, f"neuron.capacitance / neuron.leak is {tau:g} ms, but must be at least the time step dt={dt:g}"
        )
        tau_w = bounds(self.tau_w)[0]
        require(dt <= tau_w, f"neuron.tau_w={tau_w:g} must be at least the time step dt={dt:g}")

    def initial_state(self) -> dict[str, Any]:
        return {"v": self.rest, "w": 0.0}

    def step(self, drive: Tensor, dt: float, v: Tensor, w: Tensor) -> tuple[Tensor, State]:
        gain = dt / (_PICO * self.capacitance)  # from a current to the change of the voltage
        exponent = ((v - self.threshold) / self.sharpness).clamp(max=_LARGEST_EXPONENT)
        upswing = gain * _PICO * self.leak * self.sharpness * torch.exp(exponent)
        upswing = torch.where(v > self.threshold, upswing.detach(), upswing)
        new = v + gain * (_PICO * self.leak * (self.rest - v) - w + drive) + upswing
        w = w + dt / self.tau_w * (_PICO * self.a * (v - self.rest) - w)
        above = new > self.peak
        distance = torch.where(above, 1e-3, (new - self.threshold).clamp(max=-1e-3)).detach()
        fired = spike((distance + (new - new.detach())) / (self.threshold - self.rest))
        return fired, {"v": torch.where(above, self.reset, new), "w": w + self.b * fired.detach()}
