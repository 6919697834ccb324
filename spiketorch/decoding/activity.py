"""Records what the layers of trained networks do with some data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from spiketorch.checks import require
from spiketorch.decoding.codec import Codec
from spiketorch.decoding.outputs import Batch
from spiketorch.kernels.selection import Engine
from spiketorch.memory import require_memory
from spiketorch.model.chain import Chain
from spiketorch.model.network import Network, chain_of, values_by_layer
from spiketorch.model.simulation import PieceRunner


def activity(
    network: Network, codec: Codec[Any, Any], data: Any, variables: Sequence[str], engine: Engine
) -> dict[str, np.ndarray]:
    """Do the work of `Model.activity`, on data that the codec has read."""
    chain = chain_of(network)
    runner = PieceRunner(chain, values_by_layer(network), engine)
    known = list(dict.fromkeys(name for names in runner.state_names for name in names))
    for name in variables:
        require(name in known, f"record={name!r} is no state variable of these neurons. Choose from {', '.join(known)}")
    batches = list(codec.encode(data, network))
    steps = sum(each.inputs.shape[1] * each.inputs.shape[2] for each in batches)
    numbers = network.runs * steps * sum(network.sizes[1:])
    needed = 2 * numbers * (1 + len(variables) * engine.dtype.itemsize)  # the batches, and the joined arrays
    require_memory("the layers' activity", {"the number of runs, with model.select, or of trials": needed})
    parts = []
    for batch in batches:
        if not codec.is_continuous:
            runner.reset()
        parts.append(_of_batch(chain, runner, batch, variables))
    return {name: np.concatenate([each[name] for each in parts], 2 if codec.is_continuous else 1) for name in parts[0]}


def _of_batch(chain: Chain, runner: PieceRunner, batch: Batch, variables: Sequence[str]) -> dict[str, np.ndarray]:
    inputs = batch.dense()
    found = {"input": inputs}
    for layer, result in zip(chain.layers, runner.run(inputs, batch.noise, variables), strict=True):
        found[layer.name_of("spikes" if result.outputs.dtype == torch.bool else "outputs")] = result.outputs
        found |= {layer.name_of(name): each for name, each in result.traces.items()}
    arrays = {name: each.cpu().numpy() for name, each in found.items()}
    if batch.lengths is not None:
        is_after_end = np.arange(inputs.shape[2]) >= batch.lengths.numpy()[:, None]
        for each in arrays.values():
            each[:, is_after_end] = False if each.dtype == bool else np.nan
    return arrays
