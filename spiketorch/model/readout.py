"""The readout: output neurons that integrate and never fire."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from spiketorch.model.neuron import LIF, discretize
from spiketorch.tracing.neuron import Neuron


@dataclass(frozen=True, kw_only=True)
class Integrator(Neuron):
    """A LIF neuron without a threshold. Its output is `scale` times its voltage. `Membrane` has the other fields."""

    scale: float
    decay: float
    current_gain: float
    current_decay: float

    @classmethod
    def of(cls, neuron: LIF, gain: float, dt: float) -> "Integrator":
        """Return the neuron whose output is `gain` times the voltage of this LIF, in units of its threshold."""
        decay, threshold, _, _, current_gain, current_decay = discretize(neuron, dt)
        return cls(scale=gain / threshold, decay=decay, current_gain=current_gain, current_decay=current_decay)

    def initial_state(self) -> dict[str, float]:
        return {"v": 0.0, "current": 0.0} if self.current_gain else {"v": 0.0}

    def step(self, drive: Tensor, dt: float, v: Tensor, **others: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        v = v * self.decay + (others["current"] * self.current_gain if others else drive)
        return v * self.scale, {"v": v} | {name: each * self.current_decay + drive for name, each in others.items()}


def low_pass(tau: float, dt: float) -> LIF:
    """Return the LIF with which a readout computes `y = g * y + (1 - g) * drive`, where `g = exp(-dt / tau)`."""
    share = -math.expm1(-dt / tau)
    return LIF(rest=0, threshold=1 / share, reset=0, tau=dt / share)


def readout_curve(membrane: Tensor, gain: float, steps: int, arrivals: int, at: int | None) -> Tensor:
    """Return what a weight of 1 mV adds to a logit if it arrives at each step, as float64 `[runs, arrivals]`.

    A logit is `gain` times the voltage above rest, in units of the threshold: its mean over the trial's `steps`, or its
    value at the step `at`. `membrane` is `[runs, 6]`, the fields of `Membrane`.
    """
    decay, threshold, _, pulse_gain, current_gain, current_decay = membrane.double().numpy().T
    last = steps - 1 if at is None else at
    curve, grad_voltage, grad_current = np.zeros((max(arrivals, last + 1), len(decay))), 0 * decay, 0 * decay
    for t in range(last, -1, -1):
        grad_current = grad_voltage * current_gain + grad_current * current_decay
        grad_voltage = grad_voltage * decay + gain / threshold * (1 / steps if at is None else t == at)
        curve[t] = grad_voltage * pulse_gain + grad_current
    return torch.from_numpy(np.where(curve < 1e-20, 0, curve)[:arrivals].T.copy())  # denormals would be slow
