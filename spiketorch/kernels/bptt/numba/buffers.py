"""Where each layer lies in a run's row of parameters, and in the buffers of the fused pass."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spiketorch.kernels.bptt.numba import scans, trial
from spiketorch.kernels.bptt.numba.recurrent_scans import workspace_rows
from spiketorch.kernels.bptt.protocol import LayerShape, LayerStack, Layout, Place
from spiketorch.kernels.numba.jit import helper, round_up
from spiketorch.kernels.numba.simd import HALF, LANES, Pointer, shift


def layout(shapes: Sequence[LayerShape], readout: bool) -> Layout:
    layers: list[Place] = []
    for index, shape in enumerate(shapes):
        (pre, post, (delays, *_), *_), width = shape, round_up(shape.post, LANES)
        if readout and index == len(shapes) - 1:
            block = round_up(pre * round_up(delays, HALF), LANES)
            strides, numbers = (round_up(delays, HALF), block, 1), post * block
        else:
            strides, numbers = (delays * width, 1, width), pre * delays * width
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
    sizes: int  # of the outputs in the list. -1 if all are spikes of size 1
    outputs: int  # [time, width], likewise
    kept_sizes: int  # `sizes` after dropout
    masks: int
    codes: int
    counts: int
    scalars: int
    forward: int  # the addresses of the layer's two scans
    backward: int


class _Buffer:
    """Hands out consecutive parts of a buffer. It begins with a spare part, so it is never empty."""

    def __init__(self) -> None:
        self.size = LANES

    def take(self, size: int) -> int:
        self.size += size
        return self.size - size


class Plan(NamedTuple):
    layers: np.ndarray  # the `Sizes` and the `Starts` of each simulated layer
    tables: np.ndarray
    numbers: int  # the sizes of a worker's buffers
    masks: int
    codes: int


def plan(stack: LayerStack, first_trained: int, regularizes: bool) -> Plan:
    rows, tables, dtype, counts, scalars = [], [np.zeros(LANES, np.int64)], stack.parameters.dtype, 0, 0
    entries, numbers, masks, codes = (_Buffer() for _ in range(4))
    for index, (place, (program, _)) in enumerate(zip(stack.layout.layers, stack.neurons, strict=False)):
        n, offsets, terms = trial.sizes_of(place.shape, stack.steps)
        hidden, cells = index < len(stack.layout.layers) - 1, n.steps * n.width
        has_backward = index >= first_trained and (hidden or stack.has_readout)
        listed = (n.steps * n.post + LANES) * (hidden or n.recurrent > 0)  # lists are taken in whole vectors
        at = Starts(
            weights=place.weights, recurrent=place.recurrent, per_neuron=place.per_neuron,
            offsets=entries.take(len(offsets)), terms=entries.take(len(terms)), drive=numbers.take(n.span),
            transposed=numbers.take(len(terms) * n.pre_width * (index > first_trained)),
            recurrent_transposed=numbers.take((n.recurrent * n.post + 1) * n.width),  # the scan reads a spare row
            other_slots=numbers.take(max(0, program.sizes["slots"] - 1) * cells),
            workspace=numbers.take(workspace_rows(program) * n.width * (n.recurrent > 0)),
            sizes=-1 if program.fires else numbers.take(cells * hidden),
            outputs=-1 if program.fires else numbers.take(cells), kept_sizes=numbers.take(cells * hidden * regularizes),
            masks=masks.take(n.steps * -(-n.width // 64)), codes=codes.take(listed),
            counts=counts, scalars=scalars,
            forward=scans.scan_address(program, place.shape, dtype),
            backward=has_backward and scans.scan_address(program, place.shape, dtype, True),
        )  # fmt: skip
        rows.append([*n, *at])
        tables += offsets, terms
        counts, scalars = counts + n.post, scalars + program.sizes["scalars"]
    layers = np.array(rows or [[0] * (len(trial.Sizes._fields) + len(Starts._fields))], np.int64)
    return Plan(layers, np.concatenate(tables), numbers.size, masks.size, codes.size)


@helper
def unpack_layer(r: Pointer, steps: int) -> tuple[trial.Sizes, Starts]:
    """Unpack one row of `Plan.layers`, for a trial of so many steps."""
    n = trial.Sizes(r[0], r[1], r[2], steps, r[4], r[5], r[6], r[7], r[8], r[9], r[10], r[11], r[12])
    r, s = shift(r, 13), shift(r, 23)
    return n, Starts(
        r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], r[9],
        s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8],
    )  # fmt: skip
