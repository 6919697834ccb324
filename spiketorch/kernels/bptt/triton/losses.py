"""The losses of a readout with their gradients, in one kernel each. `bptt/losses.py` defines them."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from spiketorch.kernels.arguments import TIE
from spiketorch.kernels.bptt.protocol import TrialSlots
from spiketorch.kernels.triton.jit import LANES, Int, Pointer, launch_now, program, tile
from spiketorch.kernels.triton.sums import add_sums

_TIE_FACTOR = tl.constexpr(1 - TIE)


def _scored(kernel: Any, outputs: Tensor, trials: TrialSlots, slots: slice, **arguments: Any) -> Tensor:
    """Run a kernel that writes the gradient, and the three errors of each trial."""
    runs, count, *_, classes = outputs.shape
    grad = torch.empty_like(outputs)
    errors = trials.errors.new_empty(runs, count, 3)
    sizes = {"trials": count, "classes": classes}
    launch_now(
        kernel, sizes, outputs=outputs, grad=grad, errors=errors, patterns=trials.patterns[:, slots], **arguments
    )
    add_sums(trials.errors[:, 0], errors)
    return grad


def cross_entropy(logits: Tensor, trials: TrialSlots, slots: slice) -> Tensor:
    runs, count, _ = logits.shape
    return _scored(
        _cross_entropy,
        logits,
        trials,
        slots,
        items=runs,
        lanes=count,
        labels=trials.targets.labels[:, slots] if trials.targets and trials.class_weights is not None else None,
        class_weights=trials.class_weights,
        distances=None if trials.distances is None else trials.distances[:, slots],
    )


def step_loss(outputs: Tensor, trials: TrialSlots, slots: slice) -> Tensor:
    runs, count, steps, _ = outputs.shape
    targets = trials.step_targets
    assert targets is not None
    return _scored(
        _step_squared_error if targets.labels is None else _step_cross_entropy,
        outputs,
        trials,
        slots,
        items=runs * count,
        lanes=1,
        steps=steps,
        rows=targets.rows[:, slots],
        labels=targets.labels,
        values=targets.values,
    )


@triton.jit
def _output(outputs: Pointer, index: Int, exists: tl.tensor) -> Any:
    return tl.load(outputs + index, exists, 0).to(tl.float64)


@triton.jit
def _softmax_terms(outputs: Pointer, classes: Int, exists: tl.tensor) -> Any:
    """Return two numbers for each lane. Minus the log softmax of an output is `log_total - (output - largest)`."""
    largest = _output(outputs, 0, exists)
    for index in range(classes):
        largest = tl.maximum(largest, _output(outputs, index, exists))
    total = tl.zeros_like(largest)
    for index in range(classes):
        total += tl.exp(_output(outputs, index, exists) - largest)
    return largest, tl.log(total)


@triton.jit
def _store_errors(errors: Pointer, loss: tl.tensor, mistakes: tl.tensor, last: tl.tensor, inside: tl.tensor) -> None:
    tl.store(errors, loss, inside)
    tl.store(errors + 1, mistakes, inside)
    tl.store(errors + 2, last, inside)


@program
def _cross_entropy(
    grad: Pointer,
    errors: Pointer,
    distances: Pointer,
    distances_stride: Int,
    outputs: Pointer,
    patterns: Pointer,
    patterns_stride: Int,
    labels: Pointer,
    class_weights: Pointer,
    trials: Int,
    classes: Int,
) -> None:
    """A lane is one trial."""
    run, trial = tile(trials)
    inside = trial < trials
    used = tl.load(patterns + run * patterns_stride + trial, inside, -1) >= 0
    outputs += (run * trials + trial) * classes
    largest, log_total = _softmax_terms(outputs, classes, used)
    label = tl.zeros((LANES,), tl.int32)
    weight = tl.zeros_like(largest)
    loss = tl.zeros_like(largest)
    if labels is not None:
        label = tl.load(labels + run * patterns_stride + trial, used, 0)
        weight = tl.load(class_weights + run * classes + label, used, 0)
        loss = tl.where(used, log_total - (_output(outputs, label, used) - largest), 0)
    is_wrong = label < 0
    for index in range(classes):
        distance = log_total - (_output(outputs, index, used) - largest)
        is_wrong |= used & (label != index) & (loss >= distance * _TIE_FACTOR)
        own_grad = (tl.exp(-distance) - (label == index).to(tl.float64)) * weight
        tl.store(grad + (run * trials + trial) * classes + index, own_grad, inside)
        if distances is not None:
            tl.store(distances + run * distances_stride + trial * classes + index, distance, used)
    _store_errors(errors + (run * trials + trial) * 3, loss, is_wrong, is_wrong, inside)


@triton.jit
def _own_trial(patterns: Pointer, patterns_stride: Int, rows: Pointer, trials: Int) -> Any:
    """Return this program's trial, whether its slot is used, and its row of the targets."""
    trial = tl.program_id(0).to(tl.int64)
    slot = trial // trials * patterns_stride + trial % trials
    return trial, tl.load(patterns + slot) >= 0, tl.load(rows + slot).to(tl.int64)


@program
def _step_cross_entropy(
    grad: Pointer,
    errors: Pointer,
    outputs: Pointer,
    patterns: Pointer,
    patterns_stride: Int,
    rows: Pointer,
    labels: Pointer,
    trials: Int,
    steps: Int,
    classes: Int,
) -> None:
    """A program is one trial, and a lane one step."""
    trial, used, row = _own_trial(patterns, patterns_stride, rows, trials)
    labels += row * steps
    counts = tl.zeros((LANES,), tl.float64)
    for first in range(0, steps, LANES):
        t = first + tl.arange(0, LANES)
        counts += (tl.load(labels + t, used & (t < steps), -1) >= 0).to(tl.float64)
    count = tl.sum(counts)
    losses = tl.zeros_like(counts)
    mistakes = tl.zeros_like(counts)
    for first in range(0, steps, LANES):
        t = first + tl.arange(0, LANES)
        label = tl.load(labels + t, used & (t < steps), -1)
        scored = label >= 0
        start = (trial * steps + t) * classes
        largest, log_total = _softmax_terms(outputs + start, classes, scored)
        own = _output(outputs + start, label, scored)
        is_right = scored
        for index in range(classes):
            output = _output(outputs + start, index, scored)
            is_right &= (own > output) | (label == index)
            own_grad = tl.exp(output - largest - log_total) - (label == index).to(tl.float64)
            tl.store(grad + start + index, tl.where(scored, own_grad / tl.maximum(count, 1), 0), t < steps)
        losses += tl.where(scored, log_total - (own - largest), 0)
        mistakes += (scored != is_right).to(tl.float64)
    _store_errors(errors + trial * 3, tl.sum(losses) / tl.maximum(count, 1), tl.sum(mistakes), count, None)


@program
def _step_squared_error(
    grad: Pointer,
    errors: Pointer,
    outputs: Pointer,
    patterns: Pointer,
    patterns_stride: Int,
    rows: Pointer,
    values: Pointer,
    trials: Int,
    steps: Int,
    classes: Int,
) -> None:
    """A program is one trial, and a lane one output at one step. A target of NaN differs from itself."""
    trial, used, row = _own_trial(patterns, patterns_stride, rows, trials)
    size = steps * classes
    counts = tl.zeros((LANES,), tl.float64)
    for first in range(0, size, LANES):
        index = first + tl.arange(0, LANES)
        target = tl.load(values + row * size + index, index < size, 0)
        counts += (used & (index < size) & (target == target)).to(tl.float64)
    count = tl.sum(counts)
    squares = tl.zeros_like(counts)
    for first in range(0, size, LANES):
        index = first + tl.arange(0, LANES)
        target = tl.load(values + row * size + index, index < size, 0)
        error = tl.where(used & (target == target), _output(outputs + trial * size, index, index < size) - target, 0)
        squares += error * error
        tl.store(grad + trial * size + index, 2 * error / tl.maximum(count, 1), index < size)
    total = tl.sum(squares)
    _store_errors(errors + trial * 3, total / tl.maximum(count, 1), total, count, None)
