"""Converts between a `Network` and modules. Both directions copy the weights."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch

from spiketorch.checks import require
from spiketorch.learning.surrogate import Surrogate
from spiketorch.model.network import Network
from spiketorch.nn.layers import Readout, SpikingLayer, Synapses
from spiketorch.per_run import PerRun


def from_network(
    network: Network, *, backend: str = "auto", surrogate: PerRun[Surrogate] | None = None
) -> torch.nn.Sequential:
    """Return a `Sequential` with a module for each layer of `network`, each with `runs=network.runs`."""
    names = ("delay_step", "neuron", "dt", "runs")
    shared: dict[str, Any] = {name: getattr(network, name) for name in names} | {"backend": backend}
    layers: list[Synapses] = []
    with torch.random.fork_rng([]):  # the initial weights are dropped, and should use up no random numbers
        for index, weights in enumerate(network.weights, 1):
            _, pre, post, delays = weights.shape
            if network.readout_gain and index == len(network.weights):
                layers.append(
                    Readout(pre, post, delays=delays, gain=network.readout_gain, time=network.readout_time, **shared)
                )
            else:
                layers.append(SpikingLayer(pre, post, delays=delays, surrogate=surrogate or Surrogate(), **shared))
            layers[-1].weight = torch.nn.Parameter(weights.detach().clone(memory_format=torch.contiguous_format))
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
    for name in ("delay_step", "dt", "runs", "neuron"):
        own = [_for_each_run(getattr(each, name), last.runs or 1) for each in layers]
        require(
            all(each == own[0] for each in own), f"the layers of a Network share one {name}, and these differ in it"
        )
    return Network(
        [each._weights().detach().to("cpu", copy=True) for each in layers],
        neuron=last.neuron,
        dt=last.dt,
        delay_step=last.delay_step,
        weight_limit=weight_limit,
        readout_gain=getattr(last, "gain", None),
        readout_time=getattr(last, "time", None),
    )


def _for_each_run(value: Any, runs: int) -> list[Any]:
    return list(value) if isinstance(value, Sequence) else [value] * runs
