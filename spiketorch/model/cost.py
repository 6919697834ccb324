"""What a network costs on a neuromorphic chip: its parameters, its spikes and its synaptic operations."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from spiketorch.model.network import Network, fields_of

COSTS = "parameters", "spikes_per_trial", "synaptic_operations"


def cost(network: Network, inputs: Tensor, *, backend: str = "auto", device: str = "auto") -> dict[str, np.ndarray]:
    """Return each run's `parameters`, and its `spikes_per_trial` and `synaptic_operations` in a mean trial of `inputs`.

    The arguments are those of `Network.simulate`. As in NeuroBench, an operation is an input or a spike that is not 0,
    times a weight that is not 0. Biases and the updates of the neurons do not count.
    """
    layers = network.simulate(inputs, backend=backend, device=device)
    counts = [each.count_nonzero(2).double().mean(1).cpu().numpy() for each in (torch.as_tensor(inputs), *layers)]
    return cost_of_activity(network, counts)


def cost_of_activity(network: Network, activity: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """`activity` has the mean number of spikes a trial, `[runs|1, neurons]`, for the inputs and for each layer."""
    parameters, spikes, operations = np.zeros((3, network.runs))
    for layer, (weights, recurrent) in enumerate(zip(network.weights, network.recurrent_weights, strict=True)):
        _, pre, post, delays = weights.shape
        rows = (network.biases[layer] is not None) + sum(fields_of(network, layer).learns.values())
        parameters += post * (pre * (delays if network.learned_delays[layer] is None else 2) + rows)
        parameters += 0 if recurrent is None else recurrent[0].numel()
        for sent, own in ((activity[layer], weights), (activity[layer + 1], recurrent)):
            operations += 0 if own is None else (sent * own.count_nonzero((2, 3)).cpu().numpy()).sum(1)
        if layer < len(network.weights) - bool(network.readout_gain):
            spikes += activity[layer + 1].sum(1)
    return dict(zip(COSTS, (parameters, spikes, operations), strict=True))
