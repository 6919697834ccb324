"""Converts between a `Network` and modules. Both directions copy the parameters."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch

from spiketorch.checks import require
from spiketorch.learning.surrogate import Surrogate
from spiketorch.model.network import Network, neuron_of
from spiketorch.nn.layers import Readout, SpikingLayer, Synapses
from spiketorch.per_run import PerRun


def from_network(
    network: Network, *, backend: str = "auto", surrogate: PerRun[Surrogate] | None = None
) -> torch.nn.Sequential:
    """Return a `Sequential` with a module for each layer of `network`, each with `runs=network.runs`."""
    names = ("delay_step", "dt", "runs")
    shared: dict[str, Any] = {name: getattr(network, name) for name in names} | {"backend": backend}
    layers: list[Synapses] = []
    with torch.random.fork_rng([]):  # the initial weights are dropped, and should use up no random numbers
        for index, (weights, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
            _, pre, post, delays = weights.shape
            own: dict[str, Any] = {
                "delays": delays,
                "neuron": neuron_of(network, index),
                "bias": bias is not None,
            } | shared
            own["first_delay"] = network.first_delay[index] if network.first_delay else None
            if network.readout_gain and index == len(network.weights) - 1:
                layers.append(Readout(pre, post, gain=network.readout_gain, time=network.readout_time, **own))
            else:
                layers.append(layer := SpikingLayer(pre, post, surrogate=surrogate or Surrogate(), **own).to(weights))
                for name, values in network.fields[index].items():
                    layer._set_field(name, values.cpu())
            layers[-1].weight = torch.nn.Parameter(weights.detach().clone(memory_format=torch.contiguous_format))
            if bias is not None:
                layers[-1].bias = torch.nn.Parameter(bias.detach().to(weights, copy=True))
    return torch.nn.Sequential(*layers)


def to_network(modules: torch.nn.Module | Iterable[torch.nn.Module], *, weight_limit: float = 1000.0) -> Network:
    """Return a `Network` from a row of `SpikingLayer`s, which may end in a `Readout`.

    `weight_limit`, in mV, only matters if the network is trained further.
    """
    layers: list[Any] = list(modules) if isinstance(modules, Iterable) else [modules]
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
        [_copy(each._weights()) for each in layers],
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
        dt=last.dt,
        delay_step=last.delay_step,
        weight_limit=weight_limit,
        readout_gain=getattr(last, "gain", None),
        readout_time=getattr(last, "time", None),
    )


def _copy(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.detach().to("cpu", copy=True)


def _for_each_run(value: Any, runs: int) -> list[Any]:
    return list(value) if isinstance(value, Sequence) else [value] * runs
