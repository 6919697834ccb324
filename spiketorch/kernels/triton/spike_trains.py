"""Comparing an output layer's spikes with the target trains, on the GPU."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from spiketorch.kernels.arguments import TIE, Kernel, Scores, Targets
from spiketorch.kernels.triton.jit import LANES, Int, Launches, Pointer, has_changed, launch, program


def score_trains(spikes: Tensor, targets: Targets, scores: Scores, changed: Tensor | None = None) -> Kernel:
    """Bind a kernel that writes the `scores` of boolean spikes `[runs, trials, time, post]`, for runs that changed."""
    n = dict(zip(("runs", "trials", "steps", "post"), spikes.shape, strict=True), classes=targets.trains.shape[1])
    squares = scores.distances.new_zeros(*scores.distances.shape, n["post"])
    shared = {"squares": squares, "mistimed": torch.zeros_like(squares, dtype=torch.bool), "changed": changed}
    compare = launch(
        _compare,
        n,
        items=1,
        lanes=squares.numel(),
        spikes=spikes,
        targets=targets.trains,
        decay=squares.new_full((1,), targets.trace_decay),
        tolerance=targets.tolerance,
        **shared,
    )
    total = launch(
        _sum_errors,
        n,
        items=n["runs"],
        lanes=1,
        distances=scores.distances,
        errors=scores.errors,
        labels=targets.labels,
        held_out=scores.held_out,
        tie_factor=squares.new_full((1,), 1 - TIE),
        **shared,
    )
    return Launches(squares.device, (compare, total))


@program
def _compare(
    squares: Pointer,
    mistimed: Pointer,
    spikes: Pointer,
    targets: Pointer,
    targets_stride: Int,
    decay: Pointer,
    tolerance: Int,
    changed: Pointer,
    flags: Int,
    runs: Int,
    trials: Int,
    classes: Int,
    steps: Int,
    post: Int,
) -> None:
    """Compute distances and find mistimed spikes. A lane is one output train, with one class's target for it."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    trial = lane // post // classes
    active = has_changed(changed, flags, runs, trial // trials)
    spikes += trial * steps * post + lane % post
    targets += trial // trials * targets_stride + lane // post % classes * steps * post + lane % post
    if tl.max(active.to(tl.int32)) > 0:
        factor = tl.load(decay)
        difference = tl.zeros((LANES,), tl.float64)
        total = tl.zeros((LANES,), tl.float64)
        # How far each train's count now is ahead of the other's count `tolerance` steps ago.
        actual_lead = tl.zeros((LANES,), tl.int32)
        desired_lead = tl.zeros((LANES,), tl.int32)
        balance = tl.zeros_like(actual_lead)
        worst = tl.zeros_like(actual_lead)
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
def _sum_errors(
    distances: Pointer,
    errors: Pointer,
    squares: Pointer,
    mistimed: Pointer,
    labels: Pointer,
    held_out: Pointer,
    tie_factor: Pointer,
    changed: Pointer,
    flags: Int,
    runs: Int,
    trials: Int,
    classes: Int,
    post: Int,
) -> None:
    """Sum the distances over the neurons, and the errors over the trials. A program is a run, and a lane a trial."""
    run = tl.program_id(0).to(tl.int64)
    if has_changed(changed, flags, runs, run):
        distance_sums = tl.zeros((2, LANES), tl.float64)
        wrong_sums = tl.zeros_like(distance_sums)
        mistimed_sums = tl.zeros_like(distance_sums)
        for first in range(0, trials, LANES):
            inside = first + tl.arange(0, LANES) < trials
            trial = run * trials + first + tl.arange(0, LANES)
            label = tl.load(labels + trial, inside, 0)
            own = _sum_neurons(squares + (trial * classes + label) * post, post, inside)
            missed = _sum_neurons(mistimed + (trial * classes + label) * post, post, inside) > 0
            wrong = label < 0
            for other in range(classes):
                distance = _sum_neurons(squares + (trial * classes + other) * post, post, inside)
                tl.store(distances + trial * classes + other, distance, inside)
                wrong |= (label != other) & (own >= distance * tl.load(tie_factor))
            side = tl.load(held_out + trial, inside, 2).to(tl.int32)[None, :] == tl.arange(0, 2)[:, None]
            distance_sums += tl.where(side, own[None, :], 0)
            wrong_sums += (side & wrong[None, :]).to(tl.float64)
            mistimed_sums += (side & missed[None, :]).to(tl.float64)
        _store_sums(errors + run * 6, distance_sums)
        _store_sums(errors + run * 6 + 1, wrong_sums)
        _store_sums(errors + run * 6 + 2, mistimed_sums)
