"""The forward and backward pass of a whole network, fused: a trial goes forward and back while it is in the cache.

So nothing is stored for each trial. A layer has one buffer, which holds its drive, then the first of the values that
its neurons save, and then the gradient of its drive. `trial` describes the layout of spiking layers, and `readouts` has
the two kinds of output.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from spiketorch.kernels.bptt.numba import readouts, scan_steps, scans, trial
from spiketorch.kernels.bptt.protocol import LayerShape, LayerStack, Layout, Place, TrialSlots
from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.jit import Launch, helper, round_up, scratch, worker_buffers, worker_range, workers
from spiketorch.kernels.numba.simd import HALF, LANES, Pointer, Rows, row, shift
from spiketorch.kernels.numba.spike_trains import add_errors
from spiketorch.kernels.numba.vectors import add_row, fill

_BURST = 4  # spikes that are listed without a branch


def layout(shapes: Sequence[LayerShape], readout: bool) -> Layout:
    layers, size = [], 0
    for index, shape in enumerate(shapes):
        (pre, post, (delays, *_), rows), width = shape, round_up(shape.post, LANES)
        if readout and index == len(shapes) - 1:
            block = round_up(pre * round_up(delays, HALF), LANES)
            strides, numbers = (round_up(delays, HALF), block, 1), post * block
        else:
            strides, numbers = (delays * width, 1, width), pre * delays * width
        layers.append(Place(shape, strides, size, size + numbers, width))
        size += numbers + rows * width
    return Layout(size, tuple(layers))


class _Starts(NamedTuple):
    """Where a spiking layer's part of each buffer starts."""

    weights: int = 0
    offsets: int = 1  # in `_Arguments.tables`, as are the terms. That has one spare entry, so it is never empty
    terms: int = 0
    drive: int = 0
    transposed: int = 0
    masks: int = 0
    codes: int = 0
    counts: int = 0
    per_neuron: int = 0
    scalars: int = 0
    other_slots: int = 0
    sizes: int = 0  # of the outputs in the list, and then the outputs [time, width]. -1 if all are spikes of size 1
    forward: int = 0  # the addresses of the layer's two scans
    backward: int = 0


class _Arguments(NamedTuple):
    first: int
    slots: int  # 0 adds up the `partial_grads` of the call before
    runs: int
    groups: int
    classes: int
    layers: int  # the number of spiking layers
    hidden: int  # the number of hidden layers
    neurons: int  # in the hidden layers
    first_trained: int  # beyond the last layer if nothing learns
    start: int  # of that layer's weights
    size: int  # of a run's parameters
    patterns_per_run: int  # 0 if the runs share their inputs
    plan: Rows  # the `Sizes` and the `_Starts` of each spiking layer
    tables: Rows
    starts: Rows
    codes: Rows
    one: Rows  # the size of every spike
    patterns: Rows
    labels: Rows
    parameters: Rows
    scalars: Rows
    grad: Rows
    readout: Any
    errors: Rows
    counts: Rows
    keep_distances: int  # if not, `distances` is scratch
    distances: Rows
    buffers: Rows  # scratch from here on
    grad_input: Rows
    masks: Rows
    words: Rows  # the same memory as `masks`
    fired: Rows
    totals: Rows
    partial_grads: Rows


def _plan(stack: LayerStack, first_trained: int) -> tuple[np.ndarray, np.ndarray, _Starts]:
    """Return `_Arguments.plan`, `_Arguments.tables`, and the size of each buffer."""
    rows, tables, end = [], [np.zeros(1, np.int64)], _Starts()
    for index, (place, (program, _)) in enumerate(zip(stack.layout.layers, stack.neurons, strict=False)):
        (n, offsets, terms), dtype = trial.sizes_of(place.shape, stack.steps), stack.parameters.dtype
        other_slots = end.drive + n.span + len(terms) * n.pre_width * (index > 0)
        sizes = other_slots + max(0, program.sizes["slots"] - 1) * n.steps * n.width
        has_backward = first_trained <= index < len(stack.layout.layers) - 1
        at = end._replace(
            weights=place.weights, per_neuron=place.per_neuron, terms=end.offsets + len(offsets),
            transposed=end.drive + n.span, other_slots=other_slots, sizes=-1 if program.fires else sizes,
            forward=scans.scan_address(program, place.shape, dtype),
            backward=has_backward and scans.scan_address(program, place.shape, dtype, True),
        )  # fmt: skip
        rows.append([*n, *at])
        tables += offsets, terms
        end = at._replace(
            offsets=at.terms + len(terms),
            drive=sizes + 2 * n.steps * n.width * (not program.fires),
            scalars=at.scalars + program.sizes["scalars"],
            masks=at.masks + n.steps * -(-n.width // 64),
            codes=at.codes + n.steps * n.post + _BURST,
            counts=at.counts + n.post,
        )
    return np.array(rows or [[0]], np.int64), np.concatenate(tables), end


def forward_backward(stack: LayerStack, trials: TrialSlots) -> Callable[[int, int], None]:
    (runs, groups, neurons), layers, backward = trials.spike_counts.shape, stack.layout.layers, trials.backward
    first_trained, dtype = backward.first_trained if backward else len(layers), stack.parameters.dtype
    (plan, tables, end), threads, events = _plan(stack, first_trained), workers(), trials.inputs
    scalars = torch.cat([each.scalars for each in stack.neurons], 1) if stack.neurons else None
    classes, words = trials.targets.trains.shape[1], scratch(torch.int64, end.masks + 1)
    widest = max(place.width for place in layers)
    arguments = _Arguments(
        first=0, slots=0, runs=runs, groups=groups, classes=classes, neurons=neurons, size=stack.layout.size,
        layers=len(layers) - (stack.curve is not None), hidden=len(layers) - 1, plan=plan, tables=tables,
        first_trained=first_trained, start=layers[first_trained].weights if backward else 0,
        one=torch.ones(1, dtype=dtype),
        patterns_per_run=events.shape[1] * (events.shape[0] > 1), starts=events.starts, codes=events.codes,
        patterns=trials.patterns, labels=trials.targets.labels, parameters=stack.parameters, scalars=scalars,
        grad=backward and backward.grad,
        readout=readouts.readout(stack, trials), errors=trials.errors, counts=trials.spike_counts,
        distances=scratch(torch.float64, classes) if trials.distances is None else trials.distances,
        keep_distances=int(trials.distances is not None), buffers=scratch(dtype, end.drive + 1),
        grad_input=scratch(dtype, stack.steps * widest), masks=words.view(torch.uint16), words=words,
        fired=scratch(torch.int32, end.codes + 1), totals=scratch(torch.int64, len(layers)),
        partial_grads=backward and worker_buffers(dtype, groups * stack.layout.size),
    )  # fmt: skip
    launch = Launch(_forward_backward, arguments, dtype)
    shares_a_run = backward and any(runs * groups * worker // threads % groups for worker in range(threads))

    def kernel(first: int, count: int) -> None:
        launch(first, count)
        if shares_a_run:
            launch(0, 0)

    return kernel


@helper
def _layer(r: Pointer) -> tuple[trial.Sizes, _Starts]:
    """Unpack one row of `_Arguments.plan`."""
    n = trial.Sizes(r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], r[9], r[10], r[11], r[12])
    r = shift(r, 13)
    return n, _Starts(r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], r[9], r[10], r[11], r[12], r[13])


@helper
def _neurons(a: _Arguments, n: trial.Sizes, at: _Starts, run: int, buffers: Pointer) -> scan_steps.Neurons:
    drive, offsets = shift(buffers, at.drive), shift(row(a.tables, 0), at.offsets)
    per_neuron, scalars = shift(row(a.parameters, run), at.per_neuron), shift(row(a.scalars, run), at.scalars)
    other_slots = shift(buffers, at.other_slots)
    return scan_steps.Neurons(
        n.steps, n.post, n.width, per_neuron, scalars, drive, offsets, other_slots, drive, offsets, 0, 0, 0, 0
    )


@helper
def _output_list(a: _Arguments, layer: int, worker: int) -> Any:
    """Return the outputs of a hidden layer in the current trial, as a list of spikes."""
    _, at = _layer(row(a.plan, layer))
    sizes = (row(a.one, 0), 0) if at.sizes < 0 else (shift(row(a.buffers, worker), at.sizes), 1)
    return shift(row(a.fired, worker), at.codes), sizes, row(a.totals, worker)[layer]


def _forward_backward(arguments: Pointer, worker: int, workers: int) -> None:
    """The workers divide the pairs of a run and a group between them.

    A worker that has a run from its first group adds each further group to the run's gradient. A worker that takes
    over in the middle of a run keeps each group's gradient in `partial_grads`, and a second call adds those.
    """
    a = arguments[0]
    mode, partial_grads = simd.swap_float_mode(simd.NO_DENORMALS), row(a.partial_grads, worker)
    trained_layers, tables, buffers = a.hidden + 1 - a.first_trained, row(a.tables, 0), row(a.buffers, worker)
    fired, totals, ones, size = row(a.fired, worker), row(a.totals, worker), (row(a.one, 0), 0), a.size - a.start
    begin, end = worker_range(a.runs * a.groups * (a.slots > 0), worker, workers)
    for item in range(begin, end):
        run, group = item // a.groups, item % a.groups
        parameters, partial = row(a.parameters, run), run * a.groups < begin
        grad = shift(partial_grads, group * partial * a.size) if group else row(a.grad, run)
        errors, counts = shift(row(a.errors, run), 3 * group), shift(row(a.counts, run), group * a.neurons)
        fill(shift(grad, a.start), size if trained_layers else 0, 0.0)
        for layer in range(a.first_trained + 1, a.layers * (item == begin or group == 0)):
            n, at = _layer(row(a.plan, layer))
            trial.transpose(shift(parameters, at.weights), n, shift(buffers, at.transposed))

        for slot in range(a.first + group, a.first + a.slots, a.groups):
            pattern, label = row(a.patterns, run)[slot], row(a.labels, run)[slot]
            if pattern < 0:
                continue
            bounds = shift(row(a.starts, 0), run * a.patterns_per_run + pattern)
            inputs = spikes = shift(row(a.codes, 0), bounds[0]), ones, bounds[1] - bounds[0]
            drive, words = buffers, row(a.words, worker)
            for layer in range(a.layers):
                n, at = _layer(row(a.plan, layer))
                drive, offsets = shift(buffers, at.drive), shift(tables, at.offsets)
                words, masks = shift(row(a.words, worker), at.masks), shift(row(a.masks, worker), 4 * at.masks)
                outputs = simd.null_like(buffers) if at.sizes < 0 else shift(buffers, at.sizes + n.steps * n.width)
                fill(drive, n.span, 0.0)
                trial.add_drive(spikes, shift(parameters, at.weights), drive, offsets, n)
                scans.call_scan(
                    at.forward, _neurons(a, n, at, run, buffers), scan_steps.Forward(masks, outputs, 0, 0, 0)
                )
                if layer < a.hidden:
                    totals[layer] = _list_spikes(words, n, shift(fired, at.codes), shift(counts, at.counts))
                    spikes = _output_list(a, layer, worker)
                    _list_sizes(spikes, outputs, n)

            distances = shift(row(a.distances, run), slot * a.classes) if a.keep_distances else row(a.distances, worker)
            result = readouts.Trial(
                run, worker, label, trained_layers, inputs=spikes, words=words, grad_drive=drive, parameters=parameters,
                grad=grad, distances=distances,
            )  # fmt: skip
            mistimed, has_grad, grad_spikes = readouts.loss_and_grad(a.readout, result)
            add_errors(distances, a.classes, label, mistimed, errors)

            for layer in range(a.layers - 1, a.first_trained - 1 if has_grad else a.layers, -1):
                n, at = _layer(row(a.plan, layer))
                grad_drive, offsets = shift(buffers, at.drive), shift(tables, at.offsets)
                if layer < a.hidden:
                    (rows, terms, factors, stride), grad_rows = grad_spikes, shift(grad, at.per_neuron)
                    others = scan_steps.Backward(rows, terms, factors, stride, grad_rows, 0, 0, 0)
                    scans.call_scan(at.backward, _neurons(a, n, at, run, buffers), others)
                    trial.clear_after_trial(grad_drive, offsets, n)
                spikes = _output_list(a, layer - 1, worker) if layer else inputs
                trial.weight_grad(spikes, shift(grad, at.weights), grad_drive, offsets, n)
                if layer > a.first_trained:
                    table, transposed = shift(tables, at.terms), shift(buffers, at.transposed)
                    trial.input_grad(grad_drive, offsets, table, transposed, n, out=row(a.grad_input, worker))
                    grad_spikes = trial.dense_grad(row(a.grad_input, worker))

        if trained_layers and group and not partial:
            add_row(shift(row(a.grad, run), a.start), shift(grad, a.start), 1.0, size)

    low, high = worker_range(size // LANES, worker, workers)
    for other in range(0 if a.slots else workers):
        begin, end = worker_range(a.runs * a.groups, other, workers)
        run, start = begin // a.groups, a.start + low * LANES
        for item in range(begin, min(end, (run + 1) * a.groups) if begin % a.groups else 0):
            part = shift(row(a.partial_grads, other), item % a.groups * a.size + start)
            add_row(shift(row(a.grad, run), start), part, 1.0, (high - low) * LANES)
    simd.swap_float_mode(mode)


@helper
def _list_spikes(words: Pointer, n: trial.Sizes, codes: Pointer, counts: Pointer) -> int:
    """Turn a layer's bit masks into a list of codes, and add to each neuron's count. Returns the number of spikes.

    A branch for each spike would be mispredicted. So codes are written in bursts, and the next overwrites the surplus.
    """
    words_per_step, bits, count = (n.width + 63) // 64, _bits(n.post), 0
    for t in range(n.steps):
        for word in range(words_per_step):
            mask, first, place = words[t * words_per_step + word], t << bits | 64 * word, count
            count += simd.popcount(mask)
            while True:
                for i in range(_BURST):
                    codes[place + i] = first + simd.lowest_bit(mask | -(1 << 63))
                    mask &= mask - 1
                place += _BURST
                if not mask:
                    break
    for i in range(count):
        counts[codes[i] & (1 << bits) - 1] += 1
    return count


@helper
def _list_sizes(spikes: Any, outputs: Pointer, n: trial.Sizes) -> None:
    """If the outputs are other numbers than 0 and 1, copy each one in the list from `outputs`, `[time, width]`."""
    (codes, (sizes, stride), count), bits = spikes, _bits(n.post)
    for i in range(count * stride):
        sizes[i] = outputs[(codes[i] >> bits) * n.width + (codes[i] & (1 << bits) - 1)]


@helper
def _bits(neurons: int) -> int:
    """Return `neuron_bits`."""
    bits = 0
    while 1 << bits < neurons:
        bits += 1
    return bits
