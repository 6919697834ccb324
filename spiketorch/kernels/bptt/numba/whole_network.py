"""The forward and backward pass of a whole network, fused: a trial goes forward and back while it is in the cache.

So nothing is stored for each trial, unless the caller computes the loss between the two passes. Then each trial may get
a row of the buffers, after those of the workers. A layer has one buffer, which holds its drive, then the first of
the values that its neurons save, and then the gradient of its drive. `trial` describes the layout of a layer, `buffers`
where it lies, and `readouts` has the kinds of output.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from spiketorch.kernels.bptt.numba import readouts, regularizers, scan_steps, scans, spike_lists, trial
from spiketorch.kernels.bptt.numba.buffers import Starts, plan, unpack_layer
from spiketorch.kernels.bptt.protocol import LayerStack, TrialSlots
from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.jit import Launch, helper, scratch, worker_buffers, worker_range, workers
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, is_given, row, shift
from spiketorch.kernels.numba.vectors import add_row, fill


class _Arguments(NamedTuple):
    first: int
    slots: int  # 0 adds up the `partial_grads` of the call before
    first_trained: int  # beyond the last layer if nothing learns
    simulates: int  # if not, the trials' rows hold their forward pass
    first_row: int  # of the trials in the buffers, or 0 if each trial takes its worker's row
    runs: int
    groups: int
    classes: int
    layers: int  # the number of simulated layers
    hidden: int  # the number of hidden layers
    neurons: int  # in all layers
    start: int  # of that layer's weights
    size: int  # of a run's parameters
    patterns_per_run: int  # 0 if the runs share their inputs
    plan: Rows
    tables: Rows
    starts: Rows
    codes: Rows
    sizes: Rows  # of the inputs, or None
    one: Rows  # the size of every spike
    patterns: Rows
    lengths: Rows
    labels: Rows
    class_weights: Rows
    parameters: Rows
    scalars: Rows
    grad: Rows
    regularizes: int  # if not, the next two are zeros
    regularization: Rows
    keys: Rows
    readout: Any
    errors: Rows
    counts: Rows
    counts_spikes: int
    keep_distances: int  # if not, `distances` is scratch
    distances: Rows
    buffers: Rows  # scratch from here on
    grad_input: Rows  # a spare row, and then [time, width]
    widest: int
    masks: Rows
    words: Rows  # the same memory as `masks`
    fired: Rows
    totals: Rows  # the length of each layer's list
    partial_grads: Rows


class _Slot(NamedTuple):
    """One trial of one run, on one worker."""

    run: int
    number: int
    worker: int
    row: int  # of the buffers
    steps: int


class Passes(NamedTuple):
    """What one call of a kernel does."""

    forward: bool = True  # if not, an earlier call has kept the forward pass. A backward pass uses that up
    backward: bool = True
    kept: bool = False  # whether each trial has buffers of its own


def forward_backward(stack: LayerStack, trials: TrialSlots) -> Callable[[int, int], None]:
    kernel, _ = bind(stack, trials, readouts.readout(stack, trials))
    return functools.partial(kernel, passes=Passes(backward=trials.backward is not None))


def bind(stack: LayerStack, trials: TrialSlots, readout: Any, memory: int = 0) -> tuple[Callable[..., None], bool]:
    """Return a kernel that takes the first slot, a count, and `Passes`. `readouts` has the kinds of readout.

    The second result says whether buffers for each trial fit into so many bytes of `memory`, and can be `kept`.
    """
    (runs, groups, neurons), layers, backward = trials.spike_counts.shape, stack.layout.layers, trials.backward
    first_trained, dtype = backward.first_trained if backward else len(layers), stack.parameters.dtype
    regularization, threads, events = backward.regularization if backward else None, workers(), trials.inputs
    own = plan(stack, first_trained, regularization is not None)
    scalars = torch.cat([each.scalars for each in stack.neurons], 1) if stack.neurons else None
    size = trials.patterns.numel() * (own.numbers * dtype.itemsize + 8 * own.masks + 4 * own.codes)
    by_trial = functools.partial(scratch, rows=threads + trials.patterns.numel() * (size <= memory))
    classes, words = trials.targets.trains.shape[1], by_trial(torch.int64, own.masks)
    widest = max(place.width for place in layers)
    arguments = _Arguments(
        first=0, slots=0, simulates=1, first_row=0, runs=runs, groups=groups, classes=classes, neurons=neurons,
        size=stack.layout.size,
        layers=len(stack.neurons), hidden=len(layers) - 1, plan=own.layers, tables=own.tables,
        first_trained=first_trained, start=layers[first_trained].weights if backward else 0,
        one=torch.ones(1, dtype=dtype), patterns_per_run=events.shape[1] * (events.shape[0] > 1), starts=events.starts,
        codes=events.codes, sizes=None if events.sizes is None else torch.from_numpy(events.sizes).to(dtype),
        patterns=trials.patterns, lengths=trials.lengths, labels=trials.targets.labels, parameters=stack.parameters,
        scalars=scalars, grad=backward and backward.grad, regularizes=int(regularization is not None),
        regularization=regularization.settings if regularization else torch.zeros(1, 3, dtype=torch.float64),
        keys=regularization.keys if regularization else torch.zeros(1, dtype=torch.int64),
        class_weights=trials.class_weights, readout=readout, errors=trials.errors, counts=trials.spike_counts,
        counts_spikes=int(trials.needs_counts),
        distances=scratch(torch.float64, classes) if trials.distances is None else trials.distances,
        keep_distances=int(trials.distances is not None), buffers=by_trial(dtype, own.numbers), widest=widest,
        grad_input=scratch(dtype, (1 + stack.steps) * widest), masks=words.view(torch.uint16), words=words,
        fired=by_trial(torch.int32, own.codes), totals=by_trial(torch.int64, len(layers)),
        partial_grads=backward and worker_buffers(dtype, groups * stack.layout.size),
    )  # fmt: skip
    launch = Launch(_forward_backward, arguments, dtype)
    shares_a_run = backward and any(runs * groups * worker // threads % groups for worker in range(threads))

    def kernel(first: int, count: int, passes: Passes) -> None:
        launch(first, count, first_trained if passes.backward else len(layers), passes.forward, threads * passes.kept)
        if passes.backward and shares_a_run:
            launch(0, 0)

    return kernel, size <= memory


@helper
def _neurons(a: _Arguments, n: trial.Sizes, at: Starts, slot: _Slot, recurrent: Pointer) -> scan_steps.Neurons:
    buffers, offsets = row(a.buffers, slot.row), shift(row(a.tables, 0), at.offsets)
    return scan_steps.Neurons(
        n.steps, n.post, n.width, shift(row(a.parameters, slot.run), at.per_neuron),
        shift(row(a.scalars, slot.run), at.scalars), first_slot=shift(buffers, at.drive), first_offsets=offsets,
        other_slots=shift(buffers, at.other_slots), drive=shift(buffers, at.drive), offsets=offsets,
        recurrent=recurrent, delays=n.recurrent, spacing=n.spacing, workspace=shift(buffers, at.workspace),
    )  # fmt: skip


@helper
def _output_list(a: _Arguments, layer: int, slot: _Slot, after_dropout: bool) -> Any:
    """Return the outputs of a layer in the current trial, as a list of spikes."""
    _, at = unpack_layer(row(a.plan, layer), 0)
    start = at.kept_sizes if after_dropout and a.regularizes else at.sizes
    sizes = (row(a.one, 0), 0) if start < 0 else (shift(row(a.buffers, slot.row), start), 1)
    return shift(row(a.fired, slot.row), at.codes), sizes, row(a.totals, slot.row)[layer]


@helper
def _regularizer(a: _Arguments, slot: _Slot, layer: int) -> regularizers.LayerRegularizer:
    return regularizers.of_layer(row(a.regularization, slot.run), row(a.keys, slot.run)[0], slot.number, layer)


@helper
def _layer_forward(a: _Arguments, slot: _Slot, layer: int, inputs: Any, counts: Pointer) -> None:
    """Simulate a layer, and list its spikes if any weights need them."""
    n, at = unpack_layer(row(a.plan, layer), slot.steps)
    buffers, parameters, totals = row(a.buffers, slot.row), row(a.parameters, slot.run), row(a.totals, slot.row)
    outputs = simd.null_like(buffers) if at.outputs < 0 else shift(buffers, at.outputs)
    neurons = _neurons(a, n, at, slot, shift(parameters, at.recurrent))
    fill(neurons.drive, n.span, 0.0)
    trial.add_drive(inputs, shift(parameters, at.weights), neurons.drive, neurons.offsets, n, True)
    scans.call_scan(
        at.forward, neurons, scan_steps.Forward(shift(row(a.masks, slot.row), 4 * at.masks), outputs, 0, 0, 0)
    )
    if layer < a.hidden or n.recurrent:
        words, codes = shift(row(a.words, slot.row), at.masks), shift(row(a.fired, slot.row), at.codes)
        totals[layer] = spike_lists.list_spikes(words, n, codes)
    if layer < a.hidden:
        spikes = _output_list(a, layer, slot, False)
        spike_lists.list_sizes(spikes, outputs, n)
        if a.counts_spikes:
            spike_lists.add_counts(spikes, n, shift(counts, at.counts))
        if a.regularizes:
            regularizers.drop_spikes(spikes, _regularizer(a, slot, layer), shift(buffers, at.kept_sizes))


@helper
def _layer_backward(a: _Arguments, slot: _Slot, layer: int, inputs: Any, grad_spikes: Any, grad: Pointer) -> Any:
    """Add the gradient of a layer's parameters to `grad`. Returns that of its inputs, if a layer below learns."""
    n, at = unpack_layer(row(a.plan, layer), slot.steps)
    buffers, spare = row(a.buffers, slot.worker), row(a.grad_input, slot.worker)
    neurons, grad_input = _neurons(a, n, at, slot, shift(buffers, at.recurrent_transposed)), shift(spare, a.widest)
    grad_drive, offsets, spikes = neurons.drive, neurons.offsets, _output_list(a, layer, slot, False)
    if a.regularizes and layer < a.hidden:
        grad_spikes = regularizers.backward(grad_spikes, spikes, n, _regularizer(a, slot, layer), grad_input, spare)
    if at.backward:
        rows, terms, factors, stride = grad_spikes
        others = scan_steps.Backward(rows, terms, factors, stride, shift(grad, at.per_neuron), 0, 0, 0)
        scans.call_scan(at.backward, neurons, others)
        trial.clear_after_trial(grad_drive, offsets, n)
    trial.weight_grad(inputs, shift(grad, at.weights), grad_drive, offsets, n)
    if layer > a.first_trained:
        table, transposed = shift(row(a.tables, 0), at.terms), shift(buffers, at.transposed)
        trial.input_grad(grad_drive, offsets, table, transposed, n, out=grad_input)
    if n.recurrent:
        trial.clear_after_trial(grad_drive, offsets, n)
        trial.weight_grad(spikes, shift(grad, at.recurrent), grad_drive, offsets, trial.recurrent_sizes(n))
    return trial.dense_grad(grad_input)


@helper
def _add_trial(a: _Arguments, slot: _Slot, group: int, grad: Pointer) -> None:
    """Take one trial forward and, if any layer learns, back."""
    run, worker = slot.run, slot.worker
    bounds = shift(row(a.starts, 0), run * a.patterns_per_run + row(a.patterns, run)[slot.number])
    sizes = (shift(row(a.sizes, 0), bounds[0]), 1) if is_given(a.sizes) else (row(a.one, 0), 0)
    inputs = spikes = shift(row(a.codes, 0), bounds[0]), sizes, bounds[1] - bounds[0]
    counts, buffers = shift(row(a.counts, run), group * a.neurons), row(a.buffers, slot.row)
    for layer in range(a.layers):
        if a.simulates:
            _layer_forward(a, slot, layer, spikes, counts)
        if layer < a.hidden:
            spikes = _output_list(a, layer, slot, True)

    n, at = unpack_layer(row(a.plan, max(0, a.layers - 1)), slot.steps)
    distances = shift(row(a.distances, run), slot.number * a.classes) if a.keep_distances else row(a.distances, worker)
    label = row(a.labels, run)[slot.number]
    result = readouts.Trial(
        run, worker, slot.number, label, row(a.class_weights, run)[label], a.hidden + 1 - a.first_trained,
        inputs=spikes, n=n, words=shift(row(a.words, slot.row), at.masks), outputs=shift(buffers, at.outputs),
        grad_drive=shift(buffers, at.drive), counts=shift(counts, at.counts), parameters=row(a.parameters, run),
        grad=grad, distances=distances, errors=shift(row(a.errors, run), 3 * group),
    )  # fmt: skip
    has_grad, grad_spikes = readouts.loss_and_grad(a.readout, result)

    for layer in range(a.layers - 1, a.first_trained - 1 if has_grad else a.layers, -1):
        spikes = _output_list(a, layer - 1, slot, True) if layer else inputs
        grad_spikes = _layer_backward(a, slot, layer, spikes, grad_spikes, grad)


@helper
def _transpose_weights(a: _Arguments, run: int, worker: int) -> None:
    """Copy the weights that the backward pass reads into a worker's buffer."""
    parameters, buffers = row(a.parameters, run), row(a.buffers, worker)
    for layer in range(a.first_trained, a.layers):
        n, at = unpack_layer(row(a.plan, layer), 0)
        own = trial.recurrent_sizes(n)
        trial.transpose(shift(parameters, at.recurrent), own, shift(buffers, at.recurrent_transposed))
        if layer > a.first_trained:
            trial.transpose(shift(parameters, at.weights), n, shift(buffers, at.transposed))


def _forward_backward(arguments: Pointer, worker: int, workers: int) -> None:
    """The workers divide the pairs of a run and a group between them.

    A worker that has a run from its first group adds each further group to the run's gradient. A worker that takes
    over in the middle of a run keeps each group's gradient in `partial_grads`, and a second call adds those.
    """
    a = arguments[0]
    mode, partial_grads = simd.swap_float_mode(simd.NO_DENORMALS), row(a.partial_grads, worker)
    learns, size = a.first_trained <= a.hidden, a.size - a.start
    begin, end = worker_range(a.runs * a.groups * (a.slots > 0), worker, workers)
    # A test may skip some runs, and its groups need no order. So there the workers take turns.
    for item in range(begin, end, 1) if learns else range(worker, a.runs * a.groups, workers):
        run, group = item // a.groups, item % a.groups
        partial = run * a.groups < begin
        grad = shift(partial_grads, group * partial * a.size) if group else row(a.grad, run)
        fill(shift(grad, a.start), size if learns else 0, 0.0)
        if item == begin or group == 0:
            _transpose_weights(a, run, worker)
        for index in range(a.first + group, a.first + a.slots, a.groups):
            if row(a.patterns, run)[index] >= 0:
                place = a.first_row + run * a.slots + index - a.first if a.first_row else worker
                _add_trial(a, _Slot(run, index, worker, place, row(a.lengths, run)[index]), group, grad)
        if learns and group and not partial:
            add_row(shift(row(a.grad, run), a.start), shift(grad, a.start), 1.0, size)

    low, high = worker_range(size // LANES, worker, workers)
    for other in range(0 if a.slots else workers):
        begin, end = worker_range(a.runs * a.groups, other, workers)
        run, start = begin // a.groups, a.start + low * LANES
        for item in range(begin, min(end, (run + 1) * a.groups) if begin % a.groups else 0):
            part = shift(row(a.partial_grads, other), item % a.groups * a.size + start)
            add_row(shift(row(a.grad, run), start), part, 1.0, (high - low) * LANES)
    simd.swap_float_mode(mode)
