"""NIR's neurons, stepped by forward Euler."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.exchange.package import MS
from spiketorch.neurons.fields import State, bounds
from spiketorch.tracing.neuron import Neuron, spike

_ROUNDING = 3e-7  # of a few operations in float32
NODE_FIELDS = {
    "I": ("r",),
    "IF": ("r", "v_threshold", "v_reset"),
    "LI": ("tau", "r", "v_leak"),
    "LIF": ("tau", "r", "v_leak", "v_threshold", "v_reset"),
    "CubaLI": ("tau_syn", "w_in", "tau", "r", "v_leak"),
    "CubaLIF": ("tau_syn", "w_in", "tau", "r", "v_leak", "v_threshold", "v_reset"),
}
"""The fields that each kind of node has."""


def name_in_node(kind: str, field: str) -> str:
    return "tau_mem" if field == "tau" and kind.startswith("Cuba") else field


def unit_in_node(field: str) -> float:
    """Return what a node's field must be multiplied by, to give that of `NirNeuron`."""
    return MS if field.startswith("tau") else 1


@dataclass(frozen=True, kw_only=True)
class NirNeuron(Neuron):
    """A neuron of a NIR graph, with its times in ms. Each field is a number or a `PerNeuron`, or None if it has none.

        current += dt / tau_syn * (w_in * drive - current)     without `tau_syn`, the current is the drive
        v += dt / tau * (v_leak - v + r * current)             without `tau`, v += r * current * (dt in seconds)

    If then `v > v_threshold`, it spikes and `v = v_reset`. Without a threshold, its output is v. It starts at `v_leak`.
    """

    tau_syn: Any = None
    w_in: Any = None
    tau: Any = None
    r: Any = 1.0
    v_leak: Any = None
    v_threshold: Any = None
    v_reset: Any = None

    @property
    def kind(self) -> str:
        """The name of the node's class."""
        own = {name for name, value in vars(self).items() if value is not None}
        return next(kind for kind, fields in NODE_FIELDS.items() if own == set(fields))

    def _require_dt(self, dt: float) -> None:
        for name in (name for name in ("tau", "tau_syn") if getattr(self, name) is not None):
            tau = bounds(getattr(self, name))[0]
            require(tau >= 0.9999 * dt, f"{name}={tau:g} ms is below dt={dt:g} ms, where Euler's method overshoots")

    def initial_state(self) -> dict[str, Any]:
        return {"v": 0.0 if self.tau is None else self.v_leak} | ({} if self.tau_syn is None else {"current": 0.0})

    def integrated(self, drive: Tensor, dt: float, v: Tensor, others: State) -> tuple[Tensor, State]:
        """Return the voltage before any reset, and the other state variables."""
        if others:
            drive = others["current"] = others["current"] + dt / self.tau_syn * (self.w_in * drive - others["current"])
        # Whole weights often bring v exactly to the threshold. So a gain that only rounding parts from 1 must be 1.
        gain = dt / (MS if self.tau is None else self.tau) * self.r
        drive = torch.where((gain - 1).abs() < _ROUNDING, 1.0, gain) * drive
        v = v + drive if self.tau is None else v * (1 - dt / self.tau) + drive + dt / self.tau * self.v_leak
        return v, others

    def step(self, drive: Tensor, dt: float, v: Tensor, **others: Tensor) -> tuple[Tensor, State]:
        v, others = self.integrated(drive, dt, v, others)
        if self.v_threshold is None:
            return v, {"v": v} | others
        height = (self.v_threshold - self.v_reset).abs()
        fired = spike((v - self.v_threshold) / torch.where(height > 0, height, 1.0))
        return fired, {"v": torch.where(v > self.v_threshold, self.v_reset, v)} | others
