"""The forward and backward pass of a whole network, fused: a trial goes forward and back while it is in the cache.

So nothing is stored for each trial, unless the caller computes the loss between the two passes. Then each trial may get
a row of the buffers, after those of the workers. A layer has one buffer, which holds its drive, then the first of
the values that its neurons save, and then the gradient of its drive. `trial` describes the layout of a layer, `buffers`
where it lies, and `readouts` has the kinds of output.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from spiketorch.kernels.bptt.numba import readouts, regularizers, scan_steps, spike_lists, trial
from spiketorch.kernels.bptt.numba.buffers import Starts, layer_of
from spiketorch.kernels.bptt.numba.network_arguments import Arguments, Call, arguments_of
from spiketorch.kernels.bptt.numba.trial import GradSpikes, SpikeList
from spiketorch.kernels.bptt.protocol import LayerStack, TrialSlots
from spiketorch.kernels.input_noise import InputNoise, add_noise
from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.generated import call_generated
from spiketorch.kernels.numba.jit import Launch, helper, pasted, worker_range, workers
from spiketorch.kernels.numba.simd import LANES, Pointer, is_given, row, shift
from spiketorch.kernels.numba.vectors import add_row, fill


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
    if trials.input_noise:
        return functools.partial(_with_noise, stack, trials, trials.input_noise)
    kernel, _ = bind(stack, trials, readouts.readout(stack, trials))
    return functools.partial(kernel, passes=Passes(backward=trials.backward is not None))


def _with_noise(stack: LayerStack, trials: TrialSlots, noise: InputNoise, first: int, count: int) -> None:
    """Draw the noisy inputs of some slots, and run a kernel in which each of those has a pattern of its own."""
    chosen = trials.patterns[:, first : first + count].numpy()
    inputs = add_noise(trials.inputs.select(chosen), noise, first)
    patterns = np.full(trials.patterns.shape, -1, np.int32)
    patterns[:, first : first + count] = np.where(chosen < 0, -1, np.arange(count))
    noisy = replace(trials, inputs=inputs, patterns=torch.from_numpy(patterns), input_noise=None)
    forward_backward(stack, noisy)(first, count)


def bind(stack: LayerStack, trials: TrialSlots, readout: Any, memory: int = 0) -> tuple[Callable[..., None], bool]:
    """Return a kernel that takes the first slot, a count, and `Passes`. `readouts` has the kinds of readout.

    The second result says whether buffers for each trial fit into so many bytes of `memory`, and can be `kept`.
    """
    arguments, can_keep = arguments_of(stack, trials, readout, memory)
    launch = Launch(_forward_backward, arguments, stack.parameters.dtype)
    runs, groups, _ = trials.spike_counts.shape
    threads = workers()
    shares_a_run = any(runs * groups * worker // threads % groups for worker in range(threads))
    adding = Call(adds_partial_grads=True)

    def kernel(first: int, count: int, passes: Passes) -> None:
        launch(*Call(first=first, slots=count, forward=passes.forward, backward=passes.backward, kept=passes.kept))
        if passes.backward and shares_a_run:
            launch(*adding)

    return kernel, can_keep


@helper
def _neurons(a: Arguments, n: trial.Sizes, at: Starts, slot: _Slot, recurrent: Pointer) -> scan_steps.Neurons:
    numbers = row(a.buffers.numbers, slot.row)
    offsets = shift(row(a.network.layers.offsets, 0), at.offsets)
    return scan_steps.Neurons(
        steps=n.steps,
        post=n.post,
        width=n.width,
        per_neuron=shift(row(a.network.parameters, slot.run), at.per_neuron),
        scalars=shift(row(a.network.scalars, slot.run), at.scalars),
        first_slot=shift(numbers, at.drive),
        first_offsets=offsets,
        other_slots=shift(numbers, at.other_slots),
        drive=shift(numbers, at.drive),
        offsets=offsets,
        recurrent=recurrent,
        delays=n.recurrent,
        spacing=n.spacing,
        workspace=shift(numbers, at.workspace),
    )


@helper
def _input_list(a: Arguments, slot: _Slot) -> SpikeList:
    """Return the inputs of the current trial."""
    inputs = a.inputs
    pattern = slot.run * inputs.patterns_per_run + row(a.slots.patterns, slot.run)[slot.number]
    start = row(inputs.starts, 0)[pattern]
    length = row(inputs.starts, 0)[pattern + 1] - start
    codes = shift(row(inputs.codes, 0), start)
    if is_given(inputs.sizes):
        return SpikeList(codes=codes, sizes=shift(row(inputs.sizes, 0), start), stride=1, length=length)
    return SpikeList(codes=codes, sizes=row(inputs.one, 0), stride=0, length=length)


@helper
def _output_list(a: Arguments, layer: int, slot: _Slot, after_dropout: bool) -> SpikeList:
    """Return the outputs of a layer in the current trial."""
    _, at = layer_of(a.network.layers, layer, slot.steps)
    codes = shift(row(a.buffers.codes, slot.row), at.codes)
    length = row(a.buffers.list_lengths, slot.row)[layer]
    is_dropped = after_dropout and is_given(a.learning.regularizer)
    if at.fires and not is_dropped:
        return SpikeList(codes=codes, sizes=row(a.inputs.one, 0), stride=0, length=length)
    sizes = shift(row(a.buffers.numbers, slot.row), at.kept_sizes if is_dropped else at.sizes)
    return SpikeList(codes=codes, sizes=sizes, stride=1, length=length)


@helper
def _regularizer(a: Arguments, slot: _Slot, layer: int) -> regularizers.LayerRegularizer:
    key = row(a.learning.keys, slot.run)[0]
    return regularizers.of_layer(row(a.learning.regularizer, slot.run), key, slot.number, layer)


@pasted
def _layer_forward(a: Arguments, slot: _Slot, layer: int, inputs: SpikeList, counts: Pointer) -> None:
    """Simulate a layer, and list its spikes if any weights need them."""
    n, at = layer_of(a.network.layers, layer, slot.steps)
    is_hidden = layer < a.network.hidden
    numbers = row(a.buffers.numbers, slot.row)
    parameters = row(a.network.parameters, slot.run)
    words = shift(row(a.buffers.masks, slot.row), at.masks)
    outputs = simd.null_like(numbers) if at.fires else shift(numbers, at.outputs)
    neurons = _neurons(a, n, at, slot, shift(parameters, at.recurrent))
    fill(neurons.drive, n.span, 0.0)
    trial.add_drive(inputs, shift(parameters, at.weights), neurons.drive, neurons.offsets, n, True)
    noise_key = shift(row(a.slots.noise_keys, slot.run), 2 * (slot.number * a.network.simulated + layer))
    others = scan_steps.Forward(masks=words, outputs=outputs, state=0, final=0, traces=0, noise_key=noise_key)
    call_generated(at.forward, neurons, others)
    if is_hidden or n.recurrent:
        codes = shift(row(a.buffers.codes, slot.row), at.codes)
        row(a.buffers.list_lengths, slot.row)[layer] = spike_lists.list_spikes(words, n, codes)
    if is_hidden:
        spikes = _output_list(a, layer, slot, False)
        spike_lists.list_sizes(spikes, outputs, n)
        if a.results.needs_counts:
            spike_lists.add_counts(spikes, n, shift(counts, at.counts))
        if is_given(a.learning.regularizer):
            regularizers.drop_spikes(spikes, _regularizer(a, slot, layer), shift(numbers, at.kept_sizes))


@pasted
def _layer_backward(
    a: Arguments, slot: _Slot, layer: int, inputs: SpikeList, grad_spikes: GradSpikes, grad: Pointer
) -> GradSpikes:
    """Add the gradient of a layer's parameters to `grad`. Returns that of its inputs, if a layer below learns."""
    n, at = layer_of(a.network.layers, layer, slot.steps)
    numbers = row(a.buffers.numbers, slot.worker)
    grad_input = row(a.buffers.grad_input, slot.worker)
    neurons = _neurons(a, n, at, slot, shift(numbers, at.recurrent_transposed))
    grad_drive = neurons.drive
    offsets = neurons.offsets
    spikes = _output_list(a, layer, slot, False)
    if is_given(a.learning.regularizer) and layer < a.network.hidden:
        penalties = row(a.buffers.penalties, slot.worker)
        grad_spikes = regularizers.backward(grad_spikes, spikes, n, _regularizer(a, slot, layer), grad_input, penalties)
    if at.has_backward:
        others = scan_steps.Backward(
            rows=grad_spikes.rows,
            terms=grad_spikes.terms,
            factors=grad_spikes.factors,
            stride=grad_spikes.stride,
            grad_per_neuron=shift(grad, at.per_neuron),
            grad_final=0,
            grad_traces=0,
            grad_state=0,
        )
        call_generated(at.backward, neurons, others)
        trial.clear_after_trial(grad_drive, offsets, n)
    trial.weight_grad(inputs, shift(grad, at.weights), grad_drive, offsets, n)
    if layer > a.learning.first_layer:
        terms = shift(row(a.network.layers.offsets, 0), at.terms)
        trial.input_grad(grad_drive, offsets, terms, shift(numbers, at.transposed), n, out=grad_input)
    if n.recurrent:
        trial.clear_after_trial(grad_drive, offsets, n)
        trial.weight_grad(spikes, shift(grad, at.recurrent), grad_drive, offsets, trial.recurrent_sizes(n))
    return trial.dense_grad(grad_input)


@helper
def _for_the_readout(a: Arguments, slot: _Slot, group: int, inputs: SpikeList, grad: Pointer) -> readouts.Trial:
    """Describe the current trial after its forward pass."""
    run = slot.run
    n, at = layer_of(a.network.layers, max(0, a.network.simulated - 1), slot.steps)
    numbers = row(a.buffers.numbers, slot.row)
    distances = row(a.buffers.distances, slot.worker)
    if is_given(a.results.distances):
        distances = shift(row(a.results.distances, run), slot.number * a.results.classes)
    has_label = is_given(a.slots.labels)
    label = row(a.slots.labels, run)[slot.number] if has_label else 0
    weight = row(a.slots.class_weights, run)[label] if has_label else 0.0
    trained_layers = a.network.hidden + 1 - a.learning.first_layer if a.call.backward else 0
    return readouts.Trial(
        run=run,
        worker=slot.worker,
        slot=slot.number,
        has_label=has_label,
        label=label,
        weight=weight,
        trained_layers=trained_layers,
        inputs=inputs,
        n=n,
        words=shift(row(a.buffers.masks, slot.row), at.masks),
        outputs=shift(numbers, at.outputs),
        grad_drive=shift(numbers, at.drive),
        counts=shift(row(a.results.counts, run), group * a.results.neurons + at.counts),
        parameters=row(a.network.parameters, run),
        grad=grad,
        distances=distances,
        errors=shift(row(a.results.errors, run), 3 * group),
    )


@pasted
def _add_trial(a: Arguments, slot: _Slot, group: int, grad: Pointer) -> None:
    """Take one trial forward and, if any layer learns, back."""
    inputs = spikes = _input_list(a, slot)
    counts = shift(row(a.results.counts, slot.run), group * a.results.neurons)
    for layer in range(a.network.simulated):
        if a.call.forward:
            _layer_forward(a, slot, layer, spikes, counts)
        if layer < a.network.hidden:
            spikes = _output_list(a, layer, slot, True)
    has_grad, grad_spikes = readouts.loss_and_grad(a.readout, _for_the_readout(a, slot, group, spikes, grad))
    if has_grad and a.call.backward:
        for layer in range(a.network.simulated - 1, a.learning.first_layer - 1, -1):
            spikes = _output_list(a, layer - 1, slot, True) if layer else inputs
            grad_spikes = _layer_backward(a, slot, layer, spikes, grad_spikes, grad)


@helper
def _transpose_weights(a: Arguments, run: int, worker: int) -> None:
    """Copy the weights that the backward pass reads into a worker's buffer."""
    parameters = row(a.network.parameters, run)
    numbers = row(a.buffers.numbers, worker)
    for layer in range(a.learning.first_layer, a.network.simulated):
        n, at = layer_of(a.network.layers, layer, 0)
        own = trial.recurrent_sizes(n)
        trial.transpose(shift(parameters, at.recurrent), own, shift(numbers, at.recurrent_transposed))
        if layer > a.learning.first_layer:
            trial.transpose(shift(parameters, at.weights), n, shift(numbers, at.transposed))


@pasted
def _take_groups(a: Arguments, worker: int, workers: int) -> None:
    """The workers divide the pairs of a run and a group between them.

    A worker that has a run from its first group adds each further group to the run's gradient. A worker that takes
    over in the middle of a run keeps each group's gradient in `partial_grads`, and a second call adds those.
    """
    call = a.call
    groups = a.slots.groups
    start = a.learning.start
    learned = a.network.size - start if call.backward else 0
    begin, end = worker_range(a.network.runs * groups, worker, workers)
    # A test may skip some runs, and its groups need no order. So there the workers take turns.
    for item in range(begin, end, 1) if call.backward else range(worker, a.network.runs * groups, workers):
        run, group = divmod(item, groups)
        is_partial = run * groups < begin
        total = row(a.learning.grad, run)
        grad = shift(row(a.buffers.partial_grads, worker), group * is_partial * a.network.size) if group else total
        fill(shift(grad, start), learned, 0.0)
        if call.backward and (item == begin or group == 0):
            _transpose_weights(a, run, worker)
        for index in range(call.first + group, call.first + call.slots, groups):
            if row(a.slots.patterns, run)[index] >= 0:
                own_row = workers + run * call.slots + index - call.first if call.kept else worker
                steps = row(a.slots.lengths, run)[index]
                _add_trial(a, _Slot(run=run, number=index, worker=worker, row=own_row, steps=steps), group, grad)
        if call.backward and group and not is_partial:
            add_row(shift(total, start), shift(grad, start), 1.0, learned)


@helper
def _add_partial_grads(a: Arguments, worker: int, workers: int) -> None:
    """Add the `partial_grads` of all workers in order. Here the workers divide the parameters between them."""
    groups = a.slots.groups
    low, high = worker_range((a.network.size - a.learning.start) // LANES, worker, workers)
    start = a.learning.start + low * LANES
    for other in range(workers):
        begin, end = worker_range(a.network.runs * groups, other, workers)
        run = begin // groups
        for item in range(begin, min(end, (run + 1) * groups) if begin % groups else 0):
            part = shift(row(a.buffers.partial_grads, other), item % groups * a.network.size + start)
            add_row(shift(row(a.learning.grad, run), start), part, 1.0, (high - low) * LANES)


def _forward_backward(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    mode = simd.swap_float_mode(simd.NO_DENORMALS)
    if a.call.adds_partial_grads:
        _add_partial_grads(a, worker, workers)
    else:
        _take_groups(a, worker, workers)
    simd.swap_float_mode(mode)
