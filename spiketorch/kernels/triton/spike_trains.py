"""Comparing an output layer with its targets: the distances, and the windowed update."""

from typing import Any

import torch
import triton
import triton.language as tl

from spiketorch.kernels.arguments import TIE, Kernel, Scores, Targets
from spiketorch.kernels.local.protocol import Layer
from spiketorch.kernels.triton.jit import (
    LANES,
    Int,
    Launches,
    Pointer,
    constant,
    flags_of,
    has_changed,
    launch,
    program,
    with_stride,
)


def score(layer: Layer, goal: Targets, scores: Scores) -> Kernel:
    runs, patterns, steps, post = layer.spikes.shape
    classes = goal.trains.shape[1]
    squares = scores.distances.new_zeros(runs, patterns, classes, post)
    mistimed = torch.zeros_like(squares, dtype=torch.bool)
    measure = launch(
        compare, 1, squares.numel(),
        squares, mistimed, layer.spikes, *with_stride(goal.trains), constant(scores.trace_decay, layer),
        scores.tolerance, *flags_of(layer), patterns, classes, steps, post,
    )  # fmt: skip
    total = launch(
        judge, runs, 1,
        scores.distances, scores.errors, squares, mistimed, goal.labels, scores.held_out,
        constant(1 - TIE, layer), *flags_of(layer), patterns, classes, post,
    )  # fmt: skip
    return Launches(squares.device, (measure, total))


@program
def compare(
    squares: Pointer, mistimed: Pointer, spikes: Pointer, targets: Pointer, target_stride: Int, trace_decay: Pointer,
    tolerance: Int, changed: Pointer, flags: Int, runs: Int, patterns: Int, classes: Int, steps: Int, post: Int,
) -> None:  # fmt: skip
    """A lane is one output train and one class's target for it."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    trial = lane // post // classes
    active = has_changed(changed, flags, runs, trial // patterns)
    spikes += trial * steps * post + lane % post
    targets += trial // patterns * target_stride + lane // post % classes * steps * post + lane % post
    if tl.max(active.to(tl.int32)) > 0:
        factor = tl.load(trace_decay)
        difference, total = tl.zeros((LANES,), tl.float64), tl.zeros((LANES,), tl.float64)
        # How far each train's count now is ahead of the other's count `tolerance` steps ago.
        balance, actual_lead, desired_lead, worst = (
            tl.zeros((LANES,), tl.int32), tl.zeros((LANES,), tl.int32),
            tl.zeros((LANES,), tl.int32), tl.zeros((LANES,), tl.int32),
        )  # fmt: skip
        for t in range(steps):
            actual = tl.load(spikes + t * post, active, 0).to(tl.int32)
            desired = tl.load(targets + t * post, active, 0).to(tl.int32)
            difference = difference * factor + (actual - desired).to(tl.float64)
            total += difference * difference
            earlier = tl.where(active, (t - tolerance) * post, -1)
            actual_lead += actual - tl.load(targets + earlier, earlier >= 0, 0).to(tl.int32)
            desired_lead += desired - tl.load(spikes + earlier, earlier >= 0, 0).to(tl.int32)
            worst = tl.minimum(worst, tl.minimum(actual_lead, desired_lead))
            balance += actual - desired
        tl.store(squares + lane, total, active)
        tl.store(mistimed + lane, ((worst < 0) | (balance != 0)).to(tl.uint8), active)


@triton.jit
def _sum_neurons(values: Pointer, post: Int, inside: tl.tensor) -> Any:
    total = tl.zeros((LANES,), tl.float64)
    for neuron in range(post):
        total += tl.load(values + neuron, inside, 0).to(tl.float64)
    return total


@triton.jit
def _store_sums(errors: Pointer, values: tl.tensor) -> None:
    tl.store(errors + 3 * tl.arange(0, 2), tl.sum(values, 1))


@program
def judge(
    distances: Pointer, errors: Pointer, squares: Pointer, mistimed: Pointer, labels: Pointer, held_out: Pointer,
    near: Pointer, changed: Pointer, flags: Int, runs: Int, patterns: Int, classes: Int, post: Int,
) -> None:  # fmt: skip
    """A program is one run, and a lane one pattern."""
    run = tl.program_id(0).to(tl.int64)
    if has_changed(changed, flags, runs, run):
        distance_sums = tl.zeros((2, LANES), tl.float64)
        wrong_sums, mistimed_sums = tl.zeros_like(distance_sums), tl.zeros_like(distance_sums)
        for first in range(0, patterns, LANES):
            inside = first + tl.arange(0, LANES) < patterns
            trial = run * patterns + first + tl.arange(0, LANES)
            label = tl.load(labels + trial, inside, 0)
            own = _sum_neurons(squares + (trial * classes + label) * post, post, inside)
            missed = _sum_neurons(mistimed + (trial * classes + label) * post, post, inside) > 0
            wrong = label < 0
            for other in range(classes):
                distance = _sum_neurons(squares + (trial * classes + other) * post, post, inside)
                tl.store(distances + trial * classes + other, distance, inside)
                wrong |= (label != other) & (own >= distance * tl.load(near))
            side = tl.load(held_out + trial, inside, 2).to(tl.int32)[None, :] == tl.arange(0, 2)[:, None]
            distance_sums += tl.where(side, own[None, :], 0)
            wrong_sums += (side & wrong[None, :]).to(tl.float64)
            mistimed_sums += (side & missed[None, :]).to(tl.float64)
        _store_sums(errors + run * 6, distance_sums)
        _store_sums(errors + run * 6 + 1, wrong_sums)
        _store_sums(errors + run * 6 + 2, mistimed_sums)
