"""The leaky integrate-and-fire neuron."""

from dataclasses import dataclass

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.neurons.fields import (
    NonNegativeNumber,
    Number,
    PositiveNumber,
    ResetMode,
    State,
    after_spike,
    bounds,
    is_used,
    refractory_period,
    require_below,
    validate_fields,
)
from spiketorch.tracing.neuron import Neuron, spike


@dataclass(frozen=True, kw_only=True)
class LIF(Neuron):
    """A leaky integrate-and-fire neuron. Its state `v` is the voltage above rest.

    With `tau_synapse=0` a weight is a jump of the voltage, and a step is forward Euler:
    `V += -(V - rest) * dt / tau + arriving weights`.

    Otherwise a weight w starts an exponential `current` of the same total charge. It is integrated
    exactly, and adds `w * tau / (tau - tau_synapse) * (exp(-s / tau) - exp(-s / tau_synapse))` at s ms
    after its arrival.

    If then `V > threshold`, the neuron spikes at this step and `V = reset`. With `reset_mode="subtract"`, V falls by
    `threshold - reset` instead. With "delayed_subtract" it falls in the next step, after the leak, and with "none" it
    does not fall. V stays as it is until `refractory` ms after the spike, while `wait` counts the steps down. No
    gradient passes through the reset.
    """

    rest: Number = -60.0  # V_r, mV: the voltage without input
    threshold: Number = -55.0  # V_theta, mV: above this, the neuron fires
    reset: Number = -65.0  # V_o, mV: the voltage after a spike
    tau: PositiveNumber = 10.0  # membrane time constant, ms. With inf, the neuron does not leak
    tau_synapse: NonNegativeNumber = 0.0  # ms: the decay of the current. With 0, a weight makes the voltage jump
    refractory: NonNegativeNumber = 0.0  # ms for which the neuron stays at `reset`
    reset_mode: ResetMode = "value"
    """A spike sets the voltage to `reset`, lowers it now or a step later, or does nothing."""

    def __post_init__(self) -> None:
        validate_fields(self, may_be_infinite="tau")
        require_below(self, "reset", "threshold")
        require_below(self, "rest", "threshold")
        require(
            self.tau_synapse == 0 or bounds(self.tau_synapse)[0] > 0, "the range of neuron.tau_synapse must lie above 0"
        )

    def _require_dt(self, dt: float) -> None:
        tau = bounds(self.tau)[0]
        require(self.tau_synapse != 0 or dt <= tau, f"neuron.tau={tau:g} must be at least the time step dt={dt:g}")

    def initial_state(self) -> dict[str, float]:
        optional = {"current": self.tau_synapse, "wait": self.refractory}
        return {"v": 0.0} | {name: 0.0 for name, field in optional.items() if is_used(field)}

    def step(self, drive: Tensor, dt: float, v: Tensor, **others: Tensor) -> tuple[Tensor, State]:
        threshold = self.threshold - self.rest
        reset = self.reset - self.rest
        if "current" in others:
            decay = torch.exp(-dt / self.tau)
            current_decay = torch.exp(-dt / self.tau_synapse)
            # The PSP after one step, in a form that stays accurate as the two time constants meet.
            gap = (dt / self.tau_synapse - dt / self.tau).abs().clamp(min=1e-15)
            gain = dt / self.tau_synapse * torch.maximum(decay, current_decay) * (-torch.expm1(-gap) / gap)
            new = v * decay + others["current"] * gain
            others["current"] = others["current"] * current_decay + drive
        else:
            new = v * (1 - dt / self.tau) + drive
        if self.reset_mode == "delayed_subtract":
            new = torch.where(v > threshold, new - (threshold - reset), new)
        fired = spike((new - threshold) / threshold)
        above = new > threshold
        new = after_spike(self.reset_mode, new, above, reset, threshold - reset)
        if "wait" in others:
            fired, new, others["wait"] = refractory_period(
                others["wait"], self.refractory, dt, fired=fired, above=above, old=v, new=new
            )
        return fired, {"v": new} | others
