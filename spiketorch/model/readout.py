"""The readout: output neurons that integrate and never fire."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.arguments import Membrane, ReadoutMode
from spiketorch.model.neuron import LIF, discretize
from spiketorch.model.topology import Population
from spiketorch.per_run import PerRun, map_runs
from spiketorch.tracing.neuron import Neuron, with_fields

_NEVER = 1e25  # mV: a threshold that no voltage reaches


@dataclass(frozen=True, kw_only=True, eq=False)
class ReadoutPopulation(Population):
    """Plain LIF neurons that never fire. An output is `gain` times the voltage above rest, in thresholds."""

    gain: float
    mode: ReadoutMode = "mean"  # what it reports of a trial's outputs: their "mean", their "max", or all "steps"
    at: int | None = None  # if given, it reports the outputs of this step instead, even after the trial

    def has_curve(self, has_lengths: bool) -> bool:
        """Whether the logits of all trials are the same linear function of their inputs, the `readout_curve`."""
        return self.mode == "mean" and (not has_lengths or self.at is not None)

    def integrator(self, dt: float) -> PerRun[Neuron]:
        """Return the neuron that gives the outputs step by step."""
        neuron: Any = self.neuron
        return map_runs(neuron, lambda each: Integrator.of(each, self.gain, dt))

    def silent_neuron(self) -> PerRun[Neuron]:
        """Return a LIF that has the readout's voltage in mV, and no output."""
        return map_runs(self.neuron, lambda each: with_fields(each, {"threshold": _NEVER}))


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
        membrane = discretize(neuron, dt)
        return cls(
            scale=gain / membrane.threshold,
            decay=membrane.decay,
            current_gain=membrane.current_gain,
            current_decay=membrane.current_decay,
        )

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
    lif = Membrane(*membrane.double().numpy().T)
    last = steps - 1 if at is None else at
    curve = np.zeros((max(arrivals, last + 1), len(membrane)))
    grad_voltage = grad_current = np.zeros(len(membrane))
    for t in range(last, -1, -1):
        grad_current = grad_voltage * lif.current_gain + grad_current * lif.current_decay
        grad_voltage = grad_voltage * lif.decay + gain / lif.threshold * (1 / steps if at is None else t == at)
        curve[t] = grad_voltage * lif.pulse_gain + grad_current
    return torch.from_numpy(np.where(curve < 1e-20, 0, curve)[:arrivals].T.copy())  # denormals would be slow
