"""Converts between a `Network` and modules. Both directions copy the parameters."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch

from spiketorch.checks import require
from spiketorch.learning.surrogate import Surrogate
from spiketorch.model.network import Network, delay_positions, neuron_of
from spiketorch.nn.layers import SpikingLayer
from spiketorch.nn.readout import Readout
from spiketorch.nn.stack import Stack
from spiketorch.nn.synapses import Synapses
from spiketorch.per_run import PerRun


def from_network(network: Network, *, backend: str = "auto", surrogate: PerRun[Surrogate] | None = None) -> Stack:
    """Return a `Stack` with a module for each layer of `network`, each with `runs=network.runs`."""
    with torch.random.fork_rng([]):  # the initial weights are dropped, and should use up no random numbers
        layers = (_module(network, index, backend, surrogate or Surrogate()) for index in range(len(network.weights)))
        return Stack(*layers)


def _module(network: Network, index: int, backend: str, surrogate: PerRun[Surrogate]) -> Synapses:
    weights, bias = network.weights[index], network.biases[index]
    recurrent, learned = network.recurrent_weights[index], network.learned_delays[index]
    _, pre, post, delays = weights.shape
    options: dict[str, Any] = {name: getattr(network, name) for name in ("delay_step", "dt", "runs")}
    options |= {"delays": delays, "neuron": neuron_of(network, index), "bias": bias is not None, "backend": backend}
    options |= {"first_delay": network.first_delay[index] if network.first_delay else None}
    options |= {"learn_delays": learned is not None}
    layer: Synapses
    if network.readout_gain and index == len(network.weights) - 1:
        layer = Readout(
            pre, post, gain=network.readout_gain, time=network.readout_time, mode=network.readout_mode, **options
        )
    else:
        count = 0 if recurrent is None else recurrent.shape[3]
        layer = spiking = SpikingLayer(pre, post, surrogate=surrogate, recurrent=count, **options).to(weights)
        spiking._set_fields({name: values.cpu() for name, values in network.fields[index].items()})
    parameters = {"weight": weights, "bias": bias, "recurrent_weight": recurrent}
    if learned is not None:
        parameters["weight"] = weights.sum(3, keepdim=True)
        parameters["delay_fraction"] = delay_positions(network, index, learned) / (delays - 1)
    for name, each in parameters.items():
        if each is not None:
            setattr(layer, name, torch.nn.Parameter(each.detach().to(weights, copy=True).contiguous()))
    return layer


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
    return Network(
        [_copy(each._weights(rounded=True)) for each in layers],
        neuron=layers[0].neuron,
        layer_neurons=[None if own == neurons[0] else each.neuron for each, own in zip(layers, neurons, strict=True)],
        first_delay=[each.first_delay for each in layers] if shifted else None,
        biases=[None if each.bias is None else _copy(each._bias()) for each in layers],
        fields=[
            {name: _copy(values) for name, values in each._field_values().items()}
            if isinstance(each, SpikingLayer)
            else {}
            for each in layers
        ],
        recurrent_weights=[_for_network(each, getattr(each, "recurrent_weight", None)) for each in layers],
        learned_delays=[_for_network(each, each.learned_delays) for each in layers],
        readout_mode=getattr(last, "mode", "mean"),
        dt=last.dt,
        delay_step=last.delay_step,
        weight_limit=weight_limit,
        readout_gain=getattr(last, "gain", None),
        readout_time=getattr(last, "time", None),
    )


def _copy(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.detach().to("cpu", copy=True)


def _for_network(layer: Synapses, tensor: torch.Tensor | None) -> torch.Tensor | None:
    return None if tensor is None else _copy(layer._by_run(tensor))


def _for_each_run(value: Any, runs: int) -> list[Any]:
    return list(value) if isinstance(value, Sequence) else [value] * runs
