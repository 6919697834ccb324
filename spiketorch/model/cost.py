"""What a network costs on a neuromorphic chip: its parameters, its spikes and its synaptic operations."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from spiketorch.model.chain import Chain
from spiketorch.model.network import Network, engine_for, layer_outputs, topology_of, values_by_layer
from spiketorch.model.simulation import NoiseSource

COSTS = "parameters", "spikes_per_trial", "synaptic_operations"


def cost(
    network: Network, inputs: Tensor, *, backend: str = "auto", device: str = "auto", seed: int | None = None
) -> dict[str, np.ndarray]:
    """Return each run's `parameters`, and its `spikes_per_trial` and `synaptic_operations` in a mean trial of `inputs`.

    The arguments are those of `Network.simulate`. As in NeuroBench, an operation is an input or a spike that is not 0,
    times a weight that is not 0. Biases and the updates of the neurons do not count. The operations are also given
    apart, as `accumulates` where a connection gets only the values -1, 0 and 1, and else as `multiply_accumulates`.
    """
    layers = layer_outputs(network, inputs, engine_for(network, backend, device), NoiseSource(seed))
    sent = [torch.as_tensor(inputs), *layers]
    counts = [each.count_nonzero(2).double().mean(1).cpu().numpy() for each in sent]
    found = cost_of_activity(network, counts)
    multiplied = [count * bool(needs_multiplying(each).any()) for count, each in zip(counts, sent, strict=True)]
    return with_kinds(found, cost_of_activity(network, multiplied)["synaptic_operations"])


def with_kinds(costs: dict[str, np.ndarray], multiplied: np.ndarray) -> dict[str, np.ndarray]:
    """Add the two kinds of synaptic operations to the `COSTS`, given the number of those that multiply."""
    return costs | {"multiply_accumulates": multiplied, "accumulates": costs["synaptic_operations"] - multiplied}


def needs_multiplying(values: Tensor) -> Tensor:
    """Return whether each value is another than -1, 0 and 1, for which a weight is only added."""
    return values & False if values.dtype == torch.bool else values != values.sign()


def cost_of_activity(network: Network, activity: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """`activity` has the mean number of spikes a trial, `[runs|1, neurons]`, for the inputs and for each layer."""
    topology = topology_of(network)
    sent = {group.name: each for group, each in zip(topology.groups, activity, strict=True)}
    parameters, spikes, operations = np.zeros((3, network.runs))
    for layer, values in zip(Chain.of(topology).layers, values_by_layer(network), strict=True):
        parameters += sum(each.count().numpy() for each in layer.parameters if each.learns)
        for weights in layer.weights:
            synapses = values[weights.key].count_nonzero((2, 3)).cpu().numpy()
            operations += (sent[weights.connection.pre] * synapses).sum(1)
        if not layer.readout:
            spikes += sent[layer.population.name].sum(1)
    return dict(zip(COSTS, (parameters, spikes, operations), strict=True))
