"""The LIF neuron with excitatory and inhibitory conductances."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.neurons.fields import (
    NonNegativeNumber,
    Number,
    PositiveNumber,
    State,
    bounds,
    is_used,
    refractory_period,
    require_below,
    validate_fields,
)
from spiketorch.tracing.neuron import Neuron, spike


@dataclass(frozen=True, kw_only=True)
class ConductanceLIF(Neuron):
    """A LIF neuron whose conductances `ge` and `gi` are in units of the leak. `v` and the drive are in mV.

    The method is forward Euler, and each line takes the newest values:

        ge += excitation
        gi += inhibition
        v += dt / tau * (rest - v + ge * (reversal_excitation - v) + gi * (reversal_inhibition - v) + drive)
        ge -= dt / tau_excitation * ge
        gi -= dt / tau_inhibition * gi

    If then `v > threshold`, the neuron spikes, and `v` stays at `reset` for `refractory` ms, as in the `LIF`. A
    conductance's time constant below `dt` acts as `dt`, where Euler's method would overshoot.

    The method is stable only while `ge + gi` stays below `2 * tau / dt - 1`. A layer feeds only the drive.
    """

    inputs: ClassVar[tuple[str, ...]] = ("drive", "excitation", "inhibition")

    rest: Number = -60.0  # mV
    threshold: Number = -55.0  # mV
    reset: Number = -65.0  # mV
    tau: PositiveNumber = 10.0  # ms
    tau_excitation: PositiveNumber = 5.0  # ms
    tau_inhibition: PositiveNumber = 10.0  # ms
    reversal_excitation: Number = 0.0  # mV
    reversal_inhibition: Number = -80.0  # mV
    refractory: NonNegativeNumber = 0.0  # ms

    def __post_init__(self) -> None:
        validate_fields(self)
        require_below(self, "reset", "threshold")

    def _require_dt(self, dt: float) -> None:
        tau = bounds(self.tau)[0]
        require(dt <= tau, f"neuron.tau={tau:g} must be at least the time step dt={dt:g}")

    def initial_state(self) -> dict[str, Any]:
        return {"v": self.rest, "ge": 0.0, "gi": 0.0} | ({"wait": 0.0} if is_used(self.refractory) else {})

    def step(
        self,
        drive: Tensor,
        excitation: Tensor,
        inhibition: Tensor,
        dt: float,
        v: Tensor,
        ge: Tensor,
        gi: Tensor,
        **others: Tensor,
    ) -> tuple[Tensor, State]:
        ge = ge + excitation
        gi = gi + inhibition
        synaptic = ge * (self.reversal_excitation - v) + gi * (self.reversal_inhibition - v)
        new = v + dt / self.tau * (self.rest - v + synaptic + drive)
        fired = spike((new - self.threshold) / (self.threshold - self.reset))
        above = new > self.threshold
        new = torch.where(above, self.reset, new)
        if "wait" in others:
            fired, new, others["wait"] = refractory_period(
                others["wait"], self.refractory, dt, fired=fired, above=above, old=v, new=new
            )
        ge = ge * (1 - (dt / self.tau_excitation).clamp(max=1))
        gi = gi * (1 - (dt / self.tau_inhibition).clamp(max=1))
        return fired, {"v": new, "ge": ge, "gi": gi} | others
