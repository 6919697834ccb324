"""A trained network as a circuit that fires the same spikes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from spiketorch.circuits.circuit import Circuit
from spiketorch.circuits.parts import AnyPopulation, Connection, Input, Population
from spiketorch.model.chain import Chain, ChainLayer
from spiketorch.model.parameters import FIELDS, Values
from spiketorch.model.topology import Topology
from spiketorch.per_run import distinct
from spiketorch.tracing.neuron import PerNeuron, with_fields


def as_circuit(topology: Topology, values: Sequence[Values]) -> Circuit:
    """`values` has the stored parameters of each layer. The bounds are the network's limit of its weights.

    They also keep any signs, and hold a synapse at 0 if the mask leaves out only some delays of its pair.
    """
    populations: dict[str, AnyPopulation] = {topology.inputs.name: Input(topology.inputs.size)}
    connections = {}
    for layer, stored in zip(Chain.of(topology).layers, values, strict=True):
        bias = stored["bias"].detach().cpu().clone() if "bias" in stored else 0.0
        populations[layer.population.name] = Population(layer.size, _neuron(layer, stored), bias=bias)
        for parameter in layer.weights:
            own = parameter.connection
            weights = stored[parameter.key].detach().cpu().numpy().copy()
            limit = np.maximum(parameter.range.high.numpy(), np.abs(weights).max((1, 2, 3))).reshape(-1, 1, 1, 1)
            low, high = parameter.limits.narrowed(torch.from_numpy(-limit), torch.from_numpy(limit))
            mask = parameter.limits.mask
            connections[f"{own.pre}->{own.post}"] = Connection(
                own.pre,
                own.post,
                weight=weights,
                delay=[own.first_delay + index * own.delay_step for index in range(own.delays)],
                bounds=(low.numpy(), high.numpy()),
                mask=None if mask is None else mask.any(3).numpy(),
            )
    return Circuit(populations, connections, topology.dt)


def _neuron(layer: ChainLayer, stored: Values) -> Any:
    """Return the neuron that `Network.simulate` runs. The values of its fields become fixed ones."""
    if readout := layer.readout:
        return readout.integrator(layer.dt) if readout.mode == "steps" else readout.silent_neuron()
    if not layer.fields.learns:
        return layer.population.neuron
    neurons, index = distinct("neuron", layer.population.neuron, layer.runs)
    return [
        with_fields(
            neurons[own],
            {name: PerNeuron(values=stored[FIELDS + name][run], learn=False) for name in layer.fields.learns},
        )
        for run, own in enumerate(index.tolist())
    ]
