"""The plain LIF, which the paper's kernels and the class readout compute without a traced step."""

import math
from typing import Any, cast

from spiketorch.kernels.arguments import Membrane
from spiketorch.neurons.lif import LIF
from spiketorch.tracing.neuron import Neuron, per_neuron_fields, with_fields

__all__ = ["LIF", "discretize", "is_lif", "is_plain_lif", "readout_neuron"]


def is_lif(neuron: Any) -> bool:
    """Whether this is a `LIF`, and no subclass with other equations."""
    return all(getattr(type(neuron), name, None) is getattr(LIF, name) for name in ("step", "initial_state"))


def is_plain_lif(neuron: Any) -> bool:
    """Whether `Membrane` describes the neuron."""
    return is_lif(neuron) and not per_neuron_fields(neuron) and not neuron.refractory and neuron.reset_mode == "value"


def readout_neuron(neuron: Neuron, dt: float) -> LIF:
    """Return the neuron of a class readout, in a network of such neurons. It never fires, so it is a plain LIF."""
    if not is_lif(neuron):
        return LIF(rest=0, threshold=1, reset=0, tau=max(LIF.tau, dt))
    if is_plain_lif(neuron):
        return cast(LIF, neuron)
    typical = {name: field.typical for name, field in per_neuron_fields(neuron).items()}
    return with_fields(neuron, typical | {"refractory": 0.0, "reset_mode": "value"})


def discretize(neuron: LIF, dt: float) -> Membrane:
    """Return the coefficients of one step of `dt` ms."""
    threshold = neuron.threshold - neuron.rest
    reset = neuron.reset - neuron.rest
    if neuron.tau_synapse == 0:
        neuron._require_dt(dt)
        return Membrane(1 - dt / neuron.tau, threshold, reset)
    decay = math.exp(-dt / neuron.tau)
    current_decay = math.exp(-dt / neuron.tau_synapse)
    # The PSP after one step, in a form that stays accurate as the two time constants meet.
    gap = abs(dt / neuron.tau_synapse - dt / neuron.tau)
    gain = dt / neuron.tau_synapse * max(decay, current_decay) * (-math.expm1(-gap) / gap if gap else 1.0)
    return Membrane(decay, threshold, reset, pulse_gain=0.0, current_gain=gain, current_decay=current_decay)
