"""Expresses our neurons as NIR's, exactly, or refuses them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from spiketorch.checks import InputError, require
from spiketorch.exchange.neuron import NODE_FIELDS, NirNeuron
from spiketorch.exchange.package import MS
from spiketorch.model.neuron import is_lif
from spiketorch.neurons.cuba_lif import CubaLIF
from spiketorch.neurons.names import BUILT_IN
from spiketorch.tracing.neuron import Neuron, numeric_fields
from spiketorch.tracing.stored import name_of

_LACKS = {"adlif": "adaptation", "alif": "adaptation", "resonator": "resonance", "izhikevich": "quadratic voltage"}
_LACKS |= {"conductance_lif": "conductances", "adex": "exponential voltage"}


class Equivalent(NamedTuple):
    """A NIR node that computes the same under forward Euler."""

    kind: str
    fields: dict[str, Any]  # those of `NirNeuron`
    is_late: bool = False  # whether the drive must reach the node one step later


def equivalent(neuron: Neuron, per_neuron: Mapping[str, np.ndarray], dt: float) -> Equivalent:
    """`per_neuron` has the values of the neuron's `PerNeuron` fields. Voltages are counted from rest."""
    own = {name: np.asarray(per_neuron.get(name, value), float) for name, value in numeric_fields(neuron).items()}
    if type(neuron) is NirNeuron:
        return Equivalent(neuron.kind, {name: own[name] for name in NODE_FIELDS[neuron.kind]})
    is_cuba = all(getattr(type(neuron), name, None) is getattr(CubaLIF, name) for name in ("step", "initial_state"))
    if not (is_cuba or is_lif(neuron)):
        lacks = next((f"its {what}" for name, what in _LACKS.items() if isinstance(neuron, BUILT_IN[name])), "its step")
        name = name_of(neuron)
        raise InputError(f"NIR has no {name}, as it cannot express {lacks}. Only LIF and CubaLIF can be exported")
    mode = getattr(neuron, "reset_mode", None)
    require(mode == "value", f"NIR cannot express reset_mode={mode}, as it only resets to a value")
    require(not np.any(own.get("refractory", 0)), "NIR cannot express a refractory period")
    firing = {"v_threshold": own["threshold"] - own["rest"], "v_reset": own["reset"] - own["rest"]}
    if is_cuba:
        times = {"tau": own["tau"].clip(dt), "tau_syn": own["tau_synapse"].clip(dt), "v_leak": 0}
        return Equivalent("CubaLIF", times | firing | {"r": own["resistance"], "w_in": own["input_gain"]})
    return _lif(own["tau"], own["tau_synapse"], firing, dt)


def _lif(tau: np.ndarray, tau_synapse: np.ndarray, firing: dict[str, Any], dt: float) -> Equivalent:
    if not tau_synapse.any():
        if np.isinf(tau).all():
            return Equivalent("IF", firing | {"r": MS / dt})
        return Equivalent("LIF", firing | {"tau": tau, "r": tau / dt, "v_leak": 0})
    require(np.isfinite(tau).all(), "NIR cannot express a synaptic current in a neuron that does not leak")
    # Our LIF is integrated exactly, and takes the current of the step before. These constants give the same decays.
    leak = -np.expm1(-dt / tau)
    current_leak = -np.expm1(-dt / tau_synapse)
    gap = np.abs(dt / tau_synapse - dt / tau).clip(1e-15)
    gain = dt / tau_synapse * (1 - np.minimum(leak, current_leak)) * -np.expm1(-gap) / gap
    fields = {"tau": dt / leak, "r": gain / leak, "tau_syn": dt / current_leak, "w_in": 1 / current_leak, "v_leak": 0}
    return Equivalent("CubaLIF", firing | fields, is_late=True)


def without_threshold(firing: Equivalent, gain: float) -> Equivalent:
    """Return the node of a `Readout`, whose output is `gain` times the voltage in units of the threshold."""
    kind = firing.kind.removesuffix("F")
    fields = {name: firing.fields[name] for name in NODE_FIELDS[kind]}
    return Equivalent(kind, fields | {"r": fields["r"] * gain / firing.fields["v_threshold"]}, firing.is_late)
