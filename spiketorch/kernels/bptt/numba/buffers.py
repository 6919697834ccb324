"""Where each layer lies in a run's row of parameters, and in the buffers of the fused pass."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spiketorch.kernels.bptt.numba import scans, trial
from spiketorch.kernels.bptt.numba.recurrent_scans import workspace_rows
from spiketorch.kernels.bptt.protocol import LayerShape, LayerStack, Layout, Place
from spiketorch.kernels.numba.jit import helper, round_up
from spiketorch.kernels.numba.records import record_loader, replaced
from spiketorch.kernels.numba.simd import HALF, LANES, Rows, row


def layout(shapes: Sequence[LayerShape], readout: bool) -> Layout:
    layers: list[Place] = []
    for index, shape in enumerate(shapes):
        delays = shape.delays.number
        width = round_up(shape.post, LANES)
        if readout and index == len(shapes) - 1:
            block = round_up(shape.pre * round_up(delays, HALF), LANES)
            strides = round_up(delays, HALF), block, 1
            numbers = shape.post * block
        else:
            strides = delays * width, 1, width
            numbers = shape.pre * delays * width
        layers.append(Place.of(shape, strides, layers[-1].end if layers else 0, numbers, width))
    return Layout(layers[-1].end, tuple(layers))


class Starts(NamedTuple):
    """Where a simulated layer's part of each buffer starts."""

    weights: int  # in the parameters, like the next two
    recurrent: int
    per_neuron: int
    offsets: int  # in the tables, like the terms
    terms: int
    drive: int  # in the buffer of numbers, like the next seven
    transposed: int
    recurrent_transposed: int
    other_slots: int
    workspace: int
    sizes: int  # of the outputs in the list, unless the layer `fires`
    outputs: int  # [time, width], likewise
    kept_sizes: int  # `sizes` after dropout
    masks: int
    codes: int
    counts: int
    scalars: int
    forward: int  # the addresses of the layer's two scans
    backward: int
    has_backward: int  # if not, the readout writes the gradient of the drive, or the layer does not learn
    fires: int  # whether all outputs are spikes of size 1


class _Buffer:
    """Hands out consecutive parts of a buffer. It begins with a spare part, so it is never empty."""

    def __init__(self) -> None:
        self.size = LANES

    def take(self, size: int) -> int:
        self.size += size
        return self.size - size


class LayerTables(NamedTuple):
    """Tells the kernel about each simulated layer."""

    sizes: Rows  # a row with its `Sizes`
    starts: Rows  # a row with its `Starts`
    offsets: Rows  # its `arrival_offsets` and its terms, one layer after another


class BufferSizes(NamedTuple):
    """The sizes of the buffers for one trial."""

    numbers: int
    masks: int
    codes: int


def place_layers(stack: LayerStack, first_trained: int, regularizes: bool) -> tuple[LayerTables, BufferSizes]:
    dtype = stack.parameters.dtype
    entries, numbers, masks, codes = (_Buffer() for _ in range(4))
    tables = [np.zeros(entries.size, np.int64)]
    sizes = np.zeros((max(1, len(stack.neurons)), len(trial.Sizes._fields)), np.int64)
    starts = np.zeros((len(sizes), len(Starts._fields)), np.int64)
    counts = scalars = 0
    for index, (program, _) in enumerate(stack.neurons):
        place = stack.layout.layers[index]
        n, offsets, terms = trial.sizes_of(place.shape, stack.steps)
        is_hidden = index < len(stack.layout.layers) - 1
        has_backward = index >= first_trained and (is_hidden or stack.has_readout)
        cells = n.steps * n.width
        real_cells = 0 if program.fires else cells
        listed = (n.steps * n.post + LANES) * (is_hidden or n.recurrent > 0)  # lists are taken in whole vectors
        sizes[index] = n
        starts[index] = Starts(
            weights=place.weights,
            recurrent=place.recurrent,
            per_neuron=place.per_neuron,
            offsets=entries.take(len(offsets)),
            terms=entries.take(len(terms)),
            drive=numbers.take(n.span),
            transposed=numbers.take(len(terms) * n.pre_width * (index > first_trained)),
            recurrent_transposed=numbers.take((n.recurrent * n.post + 1) * n.width),  # the scan reads a spare row
            other_slots=numbers.take(max(0, program.sizes["slots"] - 1) * cells),
            workspace=numbers.take(workspace_rows(program) * n.width * (n.recurrent > 0)),
            sizes=numbers.take(real_cells * is_hidden),
            outputs=numbers.take(real_cells),
            kept_sizes=numbers.take(cells * is_hidden * regularizes),
            masks=masks.take(n.steps * -(-n.width // 64)),
            codes=codes.take(listed),
            counts=counts,
            scalars=scalars,
            forward=scans.scan_address(program, place.shape, dtype),
            backward=scans.scan_address(program, place.shape, dtype, backward=True) if has_backward else 0,
            has_backward=has_backward,
            fires=program.fires,
        )
        tables += offsets, terms
        counts += n.post
        scalars += program.sizes["scalars"]
    layers = LayerTables(sizes=sizes, starts=starts, offsets=np.concatenate(tables))
    return layers, BufferSizes(numbers=numbers.size, masks=masks.size, codes=codes.size)


_load_sizes = record_loader(trial.Sizes)
_load_starts = record_loader(Starts)


@helper
def layer_of(layers: LayerTables, index: int, steps: int) -> tuple[trial.Sizes, Starts]:
    """Look up a layer, for a trial of so many steps."""
    return replaced(_load_sizes(row(layers.sizes, index)), "steps", steps), _load_starts(row(layers.starts, index))
