"""Converts between a `Network` and modules. Both directions copy the parameters."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch

from spiketorch.checks import note, require
from spiketorch.learning.surrogate import Surrogate
from spiketorch.model.chain import ChainLayer
from spiketorch.model.network import Network, as_arguments, chain_of, values_by_layer
from spiketorch.model.parameters import CONSTRAINTS, WEIGHTS, LearnedDelays
from spiketorch.nn.as_torch_does import is_intercepted
from spiketorch.nn.base import described
from spiketorch.nn.layers import SpikingLayer
from spiketorch.nn.readout import Readout
from spiketorch.nn.stack import Stack
from spiketorch.nn.synapses import Synapses
from spiketorch.per_run import PerRun


def from_network(network: Network, *, backend: str = "auto", surrogate: PerRun[Surrogate] | None = None) -> Stack:
    """Return a `Stack` with a module for each layer of `network`, each with `runs=network.runs`."""
    modules = []
    with torch.random.fork_rng([]):  # the initial weights are dropped, and should use up no random numbers
        for index, (layer, stored) in enumerate(zip(chain_of(network).layers, values_by_layer(network), strict=True)):
            first_delay = network.first_delay[index] if network.first_delay else None
            module = _module(layer, surrogate or Surrogate(), first_delay=first_delay, backend=backend)
            if isinstance(module, Readout):
                module.time = network.readout_time
            module.to(stored[WEIGHTS])._set_values(module._lowered.layer.learned_values(stored))
            modules.append(module)
    return Stack(*modules)


def _module(layer: ChainLayer, surrogate: PerRun[Surrogate], **options: Any) -> Synapses:
    """Return a module that the layer describes, with initial parameters."""
    assert layer.feed is not None
    options |= {
        "delays": layer.feed.delays,
        "delay_step": layer.feed.delay_step,
        "learn_delays": LearnedDelays.attribute in layer.feed.transforms,
        "neuron": layer.population.neuron,
        "bias": layer.population.has_bias,
        "constraint": layer.feed.constraint,
        "dt": layer.dt,
        "runs": layer.runs,
    }
    if layer.readout:
        return Readout(layer.inputs, layer.size, gain=layer.readout.gain, mode=layer.readout.mode, **options)
    options["recurrent_constraint"] = layer.loop and layer.loop.constraint
    return SpikingLayer(layer.inputs, layer.size, surrogate=surrogate, recurrent=layer.delays.recurrent, **options)


def to_network(modules: torch.nn.Module | Iterable[torch.nn.Module], *, weight_limit: float = 1000.0) -> Network:
    """Return a `Network` from a row of `SpikingLayer`s, which may end in a `Readout`. `Dropout` is left out.

    `weight_limit`, in mV, only matters if the network is trained further.
    """
    given = modules if isinstance(modules, Iterable) else [modules]
    layers: list[Any] = [each for each in given if not isinstance(each, torch.nn.Dropout)]
    require(
        layers and isinstance(layers[-1], Synapses) and all(isinstance(each, SpikingLayer) for each in layers[:-1]),
        f"a Network has SpikingLayers and perhaps a last Readout, not {[type(each).__name__ for each in layers]}",
    )
    *_, last = layers
    for name in ("delay_step", "dt", "runs"):
        own = {getattr(each, name) for each in layers}
        require(len(own) == 1, f"the layers of a Network share one {name}, and these differ in it")
    neurons = [_for_each_run(each.neuron, last.runs or 1) for each in layers]
    shifted = any(each.first_delay != each.delay_step for each in layers)
    values = []
    constraints: dict[str, Any] = {name: [] for name in CONSTRAINTS.values()}
    for module in layers:
        if is_intercepted(module):
            note(f"a {type(module).__name__} has a hook or a replaced forward. A Network cannot have those")
        layer, stored = described(module)
        own_constraints = {each.key: each.connection.constraint for each in layer.weights}
        for key, name in CONSTRAINTS.items():
            constraints[name].append(own_constraints.get(key))
        values.append({key: each.detach().to("cpu", module.weight.dtype, copy=True) for key, each in stored.items()})
    return Network(
        **as_arguments(values),
        **constraints,
        neuron=layers[0].neuron,
        layer_neurons=[None if own == neurons[0] else each.neuron for each, own in zip(layers, neurons, strict=True)],
        first_delay=[each.first_delay for each in layers] if shifted else None,
        readout_mode=getattr(last, "mode", "mean"),
        dt=last.dt,
        delay_step=last.delay_step,
        weight_limit=weight_limit,
        readout_gain=getattr(last, "gain", None),
        readout_time=getattr(last, "time", None),
    )


def _for_each_run(value: Any, runs: int) -> list[Any]:
    return list(value) if isinstance(value, Sequence) else [value] * runs
