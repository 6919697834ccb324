"""The two kinds of output of `descent`: a class readout, and spiking neurons with target trains.

A readout's weights are `[class, pre, delay]`, with the delays padded to half vectors. Its neurons are never
simulated: a logit is linear in what each source's spikes see of the curve through each delay.
"""

import math
from typing import Any, NamedTuple

import torch
from numba.extending import overload
from torch.nn.functional import pad

from spiketorch.kernels.arguments import Window
from spiketorch.kernels.bptt.numba.trial import GradSpikes, Sizes, dense_grad, sizes_of
from spiketorch.kernels.bptt.protocol import LayerStack, TrialSlots
from spiketorch.kernels.equations import by_delay
from spiketorch.kernels.events import neuron_bits
from spiketorch.kernels.numba.jit import HELPER_OPTIONS, round_up, scratch
from spiketorch.kernels.numba.simd import (
    HALF,
    LANES,
    Pointer,
    Rows,
    fma,
    lane,
    load,
    load_half,
    row,
    shift,
    splat,
    store,
)
from spiketorch.kernels.numba.spike_trains import (
    ReversedWindow,
    TargetLists,
    compare,
    correlate,
    decay_series,
    desired_list,
    reversed_table,
    target_lists,
)
from spiketorch.kernels.numba.vectors import add_row, fill


class _ClassReadout(NamedTuple):
    pre: int
    classes: int
    delays: int
    steps: int
    bits: int
    padded: int  # the delays
    block: int  # one class's weights
    offset: int
    curves: Rows  # [runs, time, padded]
    features: Rows  # scratch from here on
    grad_spikes: Rows  # like `features`, and then the same as [delay, pre]


class _TrainReadout(NamedTuple):
    n: Sizes
    offsets: Rows
    targets: TargetLists
    series: Rows
    tolerance: int
    table: ReversedWindow
    lists: Rows  # scratch from here on
    lines: Rows


def readout(stack: LayerStack, trials: TrialSlots) -> _ClassReadout | _TrainReadout:
    (pre, post, delays), (padded, block, _), offset = stack.layout.layers[-1]
    dtype, steps = stack.weights.dtype, stack.steps
    if stack.curve is not None:
        curves = pad(by_delay(stack.curve, steps, delays, stack.spacing).mT, (0, padded - delays)).contiguous()
        buffers = scratch(dtype, block), scratch(dtype, block + delays * round_up(pre, LANES))
        return _ClassReadout(pre, post, delays, steps, neuron_bits(pre), padded, block, offset, curves, *buffers)
    n, offsets, _ = sizes_of((pre, post, delays), steps, stack.spacing)
    unused = stack.membrane
    window = (trials.backward and trials.backward.window) or Window(
        table=unused, first_lag=0, offset=unused, gain=unused
    )
    return _TrainReadout(
        n, offsets, target_lists(trials.goal.trains), decay_series(trials.trace_decay, steps), trials.tolerance,
        reversed_table(window), scratch(torch.int64, steps), scratch(dtype, n.arrivals + 2 * LANES),
    )  # fmt: skip


def loss_and_grad(
    h: Any, run: int, worker: int, label: int, reach: int, last: Any, rows: Any, distances: Pointer
) -> Any:
    """Write the distance to each class. Returns whether the trial is mistimed, whether it has credit, and the
    `GradSpikes` of the last hidden layer's spikes. That of a spiking output is yet to be sent back.

    `last` holds the spikes that enter the output layer, and the last spiking layer's masks and buffer. With a
    `reach` of 1 the output gets its credit, and with 2 the layers below are to get theirs. `rows` are the
    run's weights and gradient, and the buffer for what spikes are worth.
    """
    raise NotImplementedError("it exists only inside kernels")


@overload(loss_and_grad, jit_options=HELPER_OPTIONS, strict=False)
def _for_the_kind(h: Any, *_: Any) -> Any:
    return _classes if h.instance_class is _ClassReadout else _trains


def _classes(
    h: _ClassReadout, run: int, worker: int, label: int, reach: int, last: Any, rows: Any, distances: Pointer
) -> Any:
    (codes, _, count), curves, features = last[0], row(h.curves, run), row(h.features, worker)
    weights, grad_weights, grad_spikes = shift(rows[0], h.offset), shift(rows[1], h.offset), row(h.grad_spikes, worker)
    fill(features, h.block, 0.0)
    for k in range(0, h.padded, HALF):
        for i in range(count):
            place = (codes[i] & (1 << h.bits) - 1) * h.padded + k
            store(features, place, load_half(features, place) + load_half(curves, (codes[i] >> h.bits) * h.padded + k))
    best, total = -math.inf, 0.0
    for other in range(h.classes):
        sums, logit = splat(features, 0), 0.0
        for i in range(0, h.block, LANES):
            sums = fma(load(weights, other * h.block + i), load(features, i), sums)
        for i in range(LANES):
            logit += lane(sums, i)
        distances[other], best = logit, max(best, logit)
    for other in range(h.classes):
        total += math.exp(distances[other] - best)
    fill(grad_spikes, h.block * (reach == 2), 0.0)
    for other in range(h.classes):
        distances[other] = math.log(total) - (distances[other] - best)
        if reach:
            grad_logit = math.exp(-distances[other]) - (other == label)
            add_row(shift(grad_weights, other * h.block), features, grad_logit, h.block)
            add_row(grad_spikes, shift(weights, other * h.block), grad_logit, h.block * (reach == 2))
    transposed, width = shift(grad_spikes, h.block), (h.pre + LANES - 1) // LANES * LANES
    for k in range(h.delays * (reach == 2)):
        for source in range(h.pre):
            transposed[k * width + source] = grad_spikes[source * h.padded + k]
    return False, reach == 2, GradSpikes(transposed, h.delays, curves, h.padded)


def _trains(
    h: _TrainReadout, run: int, worker: int, label: int, reach: int, last: Any, rows: Any, distances: Pointer
) -> Any:
    (_, words, grad_drive), n, offsets = last, h.n, row(h.offsets, 0)
    steps, line, mistimed, missed = row(h.lists, worker), row(h.lines, worker), False, False
    for other in range(h.targets.classes):
        distances[other] = 0
    for neuron in range(n.post):
        count = 0
        for t in range(n.steps):
            steps[count] = t
            count += words[t * ((n.width + 63) // 64) + neuron // 64] >> neuron % 64 & 1
        mistimed |= compare(
            (steps, count), neuron, n.post, label, run, (h.targets, n.steps, h.series, h.tolerance), distances
        )
        desired = desired_list(h.targets, run, label * n.post + neuron)
        if reach and correlate((steps, count), desired, h.table, run, -1, line, n.arrivals):
            if not missed:
                fill(grad_drive, n.span, 0.0)
                missed = True
            for u in range(n.arrivals):
                grad_drive[offsets[u] + neuron] = line[u]
    return mistimed, missed, dense_grad(rows[2])
