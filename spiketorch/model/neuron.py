"""The leaky integrate-and-fire neuron."""

import math
from dataclasses import dataclass

from spiketorch.checks import NonNegative, Positive, require, validate
from spiketorch.kernels.arguments import Membrane


@dataclass(frozen=True, kw_only=True)
class LIF:
    """A leaky integrate-and-fire neuron without a refractory period.

    With `tau_synapse=0` a weight is a jump of the voltage, and a step is forward Euler:
    `V += -(V - rest) * dt / tau + arriving weights`.

    Otherwise a weight w starts an exponential current of the same total charge. It is integrated
    exactly, and adds `w * tau / (tau - tau_synapse) * (exp(-s / tau) - exp(-s / tau_synapse))` at s ms
    after its arrival.

    If then `V > threshold`, the neuron spikes at this step and `V = reset`.
    """

    rest: float = -60.0  # V_r, mV
    threshold: float = -55.0  # V_theta, mV
    reset: float = -65.0  # V_o, mV
    tau: Positive = 10.0  # membrane time constant, ms
    tau_synapse: NonNegative = 0.0  # ms

    def __post_init__(self) -> None:
        validate(self, "neuron")
        for name, value in (("reset", self.reset), ("rest", self.rest)):
            require(
                value < self.threshold, f"neuron.{name}={value:g} must be below neuron.threshold={self.threshold:g}"
            )


def discretize(neuron: LIF, dt: float) -> Membrane:
    """Return the coefficients of one step of `dt` ms."""
    threshold, reset = neuron.threshold - neuron.rest, neuron.reset - neuron.rest
    if neuron.tau_synapse == 0:
        require(dt <= neuron.tau, f"neuron.tau={neuron.tau:g} must be at least the time step dt={dt:g}")
        return Membrane(1 - dt / neuron.tau, threshold, reset)
    decay, current_decay = math.exp(-dt / neuron.tau), math.exp(-dt / neuron.tau_synapse)
    # The PSP after one step, in a form that stays accurate as the two time constants meet.
    gap = abs(dt / neuron.tau_synapse - dt / neuron.tau)
    gain = dt / neuron.tau_synapse * max(decay, current_decay) * (-math.expm1(-gap) / gap if gap else 1.0)
    return Membrane(decay, threshold, reset, pulse_gain=0.0, current_gain=gain, current_decay=current_decay)
