"""The memory that a circuit needs on the torch backend, which computes every synapse in every step."""

import math

import torch

from spiketorch.kernels.online.layout import ConnectionLayout, Layout
from spiketorch.kernels.online.readings import BUFFER_BYTES
from spiketorch.memory import require_card_memory

_ENDS = 17  # bytes of a synapse: its row and its target as int64, and whether it exists
_SORTING = 48  # bytes of a synapse, with which a GPU sorts what the targets receive


def bytes_on_torch(layout: Layout, runs: int) -> int:
    """Return the bytes of the backend's own copy of the arrays, and of the temporary tensors of a step."""
    arrays = sum(math.prod(spec.shape) * spec.dtype.itemsize for spec in layout.array_specs.values())
    ends = _ENDS * sum(each.capacity for each in layout.connections)
    step = max((_temporary(layout, each) for each in layout.connections), default=0)
    return runs * (2 * arrays + ends + step) + 2 * BUFFER_BYTES


def _temporary(layout: Layout, connection: ConnectionLayout) -> int:
    """Each operation of a handler gives a tensor with a number for each synapse."""
    operations = max((len(each.program.nodes) for each in connection.handlers.values() if each.graph), default=0)
    itemsize = 8 if layout.dtype == "float64" else 4
    return itemsize * layout.rows(connection) + connection.capacity * max(_SORTING, itemsize * operations)


def require_room_on_card(layout: Layout, runs: int, device: torch.device) -> None:
    if device.type != "cpu":
        synapses = sum(each.capacity for each in layout.connections)
        advice = "runs, or use device=cpu. It needs far less memory, since it works only on the synapses of spikes"
        what = f"runs={runs} of this circuit, with {synapses:,} synapses each,"
        require_card_memory(what, {advice: bytes_on_torch(layout, runs)}, device)
