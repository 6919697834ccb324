"""The loss and its gradient for each kind of output. A job compiles only its own kind.

A readout with a curve has the weights `[class, pre, delay]`, with the delays padded to half vectors. Its neurons are
never simulated. A logit is linear in the `features`: the sum of the curve over each input's spikes, for each delay.
Other readouts are simulated as the last layer, like neurons that fire target trains.
"""

import math
from typing import Any, NamedTuple

import torch
from numba.extending import overload
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.arguments import TIE
from spiketorch.kernels.bptt.numba import losses
from spiketorch.kernels.bptt.numba.trial import GradSpikes, Sizes, SpikeList, dense_grad, sizes_of
from spiketorch.kernels.bptt.protocol import LayerStack, TrialSlots
from spiketorch.kernels.equations import by_delay
from spiketorch.kernels.events import neuron_bits
from spiketorch.kernels.numba import simd, spike_trains
from spiketorch.kernels.numba.jit import HELPER_OPTIONS, helper, round_up, scratch
from spiketorch.kernels.numba.simd import HALF, LANES, Pointer, Rows, load, load_half, row, shift, store
from spiketorch.kernels.numba.vectors import add_row, copy_rows, fill


class _CurveReadout(NamedTuple):
    pre: int
    classes: int
    delays: int
    bits: int  # of an input's number in a code
    padded: int  # the number of delays, padded
    block: int  # the size of one class's weights
    offset: int  # of this layer's weights in a run's parameters
    has_bias: int
    bias: int  # its offset
    bias_gain: Rows  # [runs]: what a bias of 1 adds to a logit
    curves: Rows  # [runs, time, padded]
    features: Rows  # scratch from here on
    grad_spikes: Rows  # like `features`, and then the same as [delay, pre]
    grad_logits: Rows


class _TrainReadout(NamedTuple):
    classes: int
    has_bias: int
    bias: int  # its offset in a run's parameters
    offsets: Rows
    targets: spike_trains.TargetLists
    window: spike_trains.ReversedWindow
    lists: Rows  # scratch


class _TrialReadout(NamedTuple):
    """A simulated readout with a label for the whole trial."""

    takes_max: int  # and otherwise the mean
    peaks: Rows  # scratch: the step of each class's maximum


class _StepLabels(NamedTuple):
    rows: Rows
    labels: Rows


class _StepValues(NamedTuple):
    rows: Rows
    values: Rows


class _GivenSteps(NamedTuple):
    """The caller computes the loss. A forward pass writes `values`, and a backward pass reads their gradient."""

    values: Rows  # [runs, slots, time, classes]


class _GivenLogits(NamedTuple):
    """The same for a readout with a curve."""

    values: Rows  # [runs, slots, classes]
    curve: _CurveReadout


class Trial(NamedTuple):
    """One trial after its forward pass, as `loss_and_grad` takes it."""

    run: int
    worker: int
    slot: int
    has_label: bool
    label: int
    weight: float  # of its class
    trained_layers: int  # counted from the output: 0 needs no gradient, and 2 or more needs `grad_spikes` too
    inputs: SpikeList  # the spikes that enter the output layer
    n: Sizes  # of the last simulated layer, like the next four
    words: Pointer  # its spikes, as bit masks
    outputs: Pointer  # [time, width], if they are no spikes
    grad_drive: Pointer
    counts: Pointer
    parameters: Pointer  # of the run
    grad: Pointer
    distances: Pointer
    errors: Pointer


def readout(stack: LayerStack, trials: TrialSlots) -> Any:
    """Return the first argument of `loss_and_grad`."""
    place = stack.layout.layers[-1]
    if own := trials.step_targets:
        return _StepValues(own.rows, own.values) if own.labels is None else _StepLabels(own.rows, own.labels)
    if stack.readout_mode:
        return _TrialReadout(takes_max=stack.readout_mode == "max", peaks=scratch(torch.int64, place.shape.post))
    if stack.curve is not None:
        return _curve_readout(stack, stack.curve)
    assert trials.targets is not None
    n, offsets, _ = sizes_of(place.shape, stack.steps)
    window = trials.backward and trials.backward.window
    return _TrainReadout(
        classes=trials.targets.trains.shape[1],
        has_bias=stack.neurons[-1].program.has_bias,
        bias=place.per_neuron,
        offsets=offsets,
        targets=spike_trains.target_lists(trials.targets),
        window=spike_trains.reversed_window(window, n.arrivals) if window else spike_trains.ReversedWindow(),
        lists=scratch(torch.int64, stack.steps),
    )


def given_grad(stack: LayerStack, values: Tensor) -> Any:
    """Return the first argument of `loss_and_grad` for `DenseTrials`, whose `outputs` are the `values`."""
    return _GivenSteps(values) if stack.curve is None else _GivenLogits(values, _curve_readout(stack, stack.curve))


def _curve_readout(stack: LayerStack, curve: Tensor) -> _CurveReadout:
    place = stack.layout.layers[-1]
    shape = place.shape
    dtype = stack.parameters.dtype
    delays = shape.delays.number
    padded, block, _ = place.strides
    return _CurveReadout(
        pre=shape.pre,
        classes=shape.post,
        delays=delays,
        bits=neuron_bits(shape.pre),
        padded=padded,
        block=block,
        offset=place.weights,
        has_bias=shape.rows > 0,
        bias=place.per_neuron,
        bias_gain=curve[:, : stack.steps].sum(1),
        curves=pad(by_delay(curve, stack.steps, shape.delays).mT, (0, padded - delays)).contiguous(),
        features=scratch(dtype, block),
        grad_spikes=scratch(dtype, block + delays * round_up(shape.pre, LANES)),
        grad_logits=scratch(torch.float64, shape.post),
    )


def loss_and_grad(r: Any, trial: Trial) -> Any:
    """Add to the errors, write any distances, and start the backward pass. This function exists only inside kernels.

    A readout with a curve adds its own gradient, and spiking outputs get their `grad_drive`. Returns whether simulated
    layers have a gradient, and for a readout the `GradSpikes` of the last of those.
    """
    raise NotImplementedError


@overload(loss_and_grad, jit_options=HELPER_OPTIONS, strict=False)
def _for_the_kind(r: Any, trial: Any) -> Any:
    kinds = {
        _CurveReadout: _from_curve,
        _TrialReadout: _from_steps,
        _TrainReadout: _target_trains,
        _StepLabels: _step_labels,
        _StepValues: _step_values,
        _GivenSteps: _given_steps,
        _GivenLogits: _given_logits,
    }
    return kinds[r.instance_class]


def _given_steps(r: _GivenSteps, trial: Trial) -> Any:
    n = trial.n
    learns = trial.trained_layers > 0
    values = shift(row(r.values, trial.run), trial.slot * n.steps * n.post)
    copy_rows(trial.outputs, n.width, values, n.post, n.steps * (not learns))
    copy_rows(values, n.post, trial.outputs, n.width, n.steps * learns)
    return learns, dense_grad(trial.outputs)


def _given_logits(r: _GivenLogits, trial: Trial) -> Any:
    values = shift(row(r.values, trial.run), trial.slot * r.curve.classes)
    _sum_features(r.curve, trial)
    for other in range(r.curve.classes * (trial.trained_layers == 0)):
        values[other] = _logit(r.curve, trial, other)
    return _curve_backward(r.curve, trial, values)


def _step_labels(r: _StepLabels, trial: Trial) -> Any:
    labels = row(r.labels, row(r.rows, trial.run)[trial.slot])
    losses.step_cross_entropy(trial.outputs, labels, trial.n, trial.errors)
    return True, dense_grad(trial.outputs)


def _step_values(r: _StepValues, trial: Trial) -> Any:
    values = row(r.values, row(r.rows, trial.run)[trial.slot])
    losses.step_squared_error(trial.outputs, values, trial.n, trial.errors)
    return True, dense_grad(trial.outputs)


@helper
def _first_peak(outputs: Pointer, n: Sizes) -> int:
    """Return the step of one class's maximum, as `step_shares` chooses it. A step that is not finite comes first."""
    highest = -math.inf
    scale = 0.0
    for t in range(n.steps):
        value = outputs[t * n.width]
        if not math.isfinite(value):
            return t
        highest = max(highest, value)
        scale = max(scale, abs(value))
    t = 0
    while outputs[t * n.width] < highest - TIE * scale:
        t += 1
    return t


def _from_steps(r: _TrialReadout, trial: Trial) -> Any:
    n = trial.n
    outputs = trial.outputs
    distances = trial.distances
    peaks = row(r.peaks, trial.worker)
    for other in range(n.post):
        if r.takes_max:
            peaks[other] = _first_peak(shift(outputs, other), n)
            distances[other] = outputs[peaks[other] * n.width + other]
            continue
        peaks[other] = 0
        total = 0.0
        for t in range(n.steps):
            total += outputs[t * n.width + other]
        distances[other] = total / n.steps
    losses.minus_log_softmax(distances, n.post)
    if trial.has_label:
        spike_trains.add_errors(distances, n.post, trial.label, False, trial.errors)
    fill(outputs, n.steps * n.width, 0.0)
    steps = 1 if r.takes_max else n.steps
    for other in range(n.post):
        grad_output = trial.weight * (math.exp(-distances[other]) - (other == trial.label)) / steps
        for t in range(peaks[other], peaks[other] + steps):
            outputs[t * n.width + other] = grad_output
    return True, dense_grad(outputs)


def _from_curve(r: _CurveReadout, trial: Trial) -> Any:
    distances = trial.distances
    grad_logits = row(r.grad_logits, trial.worker)
    _sum_features(r, trial)
    for other in range(r.classes):
        distances[other] = _logit(r, trial, other)
    losses.minus_log_softmax(distances, r.classes)
    if trial.has_label:
        spike_trains.add_errors(distances, r.classes, trial.label, False, trial.errors)
    for other in range(r.classes * (trial.trained_layers > 0)):
        grad_logits[other] = trial.weight * (math.exp(-distances[other]) - (other == trial.label))
    return _curve_backward(r, trial, grad_logits)


@helper
def _sum_features(r: _CurveReadout, trial: Trial) -> None:
    spikes = trial.inputs
    codes = spikes.codes
    curves = row(r.curves, trial.run)
    features = row(r.features, trial.worker)
    fill(features, r.block, 0.0)
    for k in range(0, r.padded, HALF):
        for i in range(spikes.length):
            place = (codes[i] & (1 << r.bits) - 1) * r.padded + k
            curve = load_half(curves, (codes[i] >> r.bits) * r.padded + k)
            if spikes.stride:
                curve = curve * simd.splat(curve, spikes.sizes[i])
            store(features, place, load_half(features, place) + curve)


@helper
def _logit(r: _CurveReadout, trial: Trial, other: int) -> float:
    weights = shift(trial.parameters, r.offset + other * r.block)
    features = row(r.features, trial.worker)
    sums = simd.splat(features, 0)
    logit = trial.parameters[r.bias + other] * row(r.bias_gain, trial.run)[0] if r.has_bias else 0.0
    for i in range(0, r.block, LANES):
        sums = simd.fma(load(weights, i), load(features, i), sums)
    for i in range(LANES):
        logit += simd.lane(sums, i)
    return logit


@helper
def _curve_backward(r: _CurveReadout, trial: Trial, grad_logits: Pointer) -> Any:
    weights = shift(trial.parameters, r.offset)
    grad_weights = shift(trial.grad, r.offset)
    deep = trial.trained_layers > 1
    features = row(r.features, trial.worker)
    grad_spikes = row(r.grad_spikes, trial.worker)
    fill(grad_spikes, r.block * deep, 0.0)
    for other in range(r.classes * (trial.trained_layers > 0)):
        add_row(shift(grad_weights, other * r.block), features, grad_logits[other], r.block)
        add_row(grad_spikes, shift(weights, other * r.block), grad_logits[other], r.block * deep)
        if r.has_bias:
            trial.grad[r.bias + other] += grad_logits[other] * row(r.bias_gain, trial.run)[0]
    transposed = shift(grad_spikes, r.block)
    width = (r.pre + LANES - 1) // LANES * LANES
    for k in range(r.delays * deep):
        for source in range(r.pre):
            transposed[k * width + source] = grad_spikes[source * r.padded + k]
    return deep, GradSpikes(rows=transposed, terms=r.delays, factors=row(r.curves, trial.run), stride=r.padded)


def _target_trains(r: _TrainReadout, trial: Trial) -> Any:
    n = trial.n
    steps = row(r.lists, trial.worker)
    sums = row(r.window.sums, trial.worker)
    learns = trial.trained_layers > 0
    mistimed = False
    missed = False
    for neuron in range(n.post):
        count = 0
        for t in range(n.steps):
            steps[count] = t
            count += trial.words[t * ((n.width + 63) // 64) + neuron // 64] >> neuron % 64 & 1
        trial.counts[neuron] += count
        actual = spike_trains.Train(steps=steps, length=count)
        mistimed |= spike_trains.compare(actual, r.targets, trial.run, trial.label, neuron, trial.distances)
        desired = spike_trains.desired_list(r.targets, trial.run, trial.label, neuron)
        if learns and spike_trains.correlate(actual, desired, r.window, trial.run, -trial.weight, sums, n):
            spike_trains.store_sums(sums, neuron, trial.grad_drive, row(r.offsets, 0), n, clear=not missed)
            missed = True
    for t in range(n.steps * (missed and r.has_bias > 0)):
        add_row(shift(trial.grad, r.bias), shift(trial.grad_drive, row(r.offsets, 0)[t]), 1.0, n.width)
    spike_trains.add_errors(trial.distances, r.classes, trial.label, mistimed, trial.errors)
    return missed, dense_grad(simd.null_like(sums))
