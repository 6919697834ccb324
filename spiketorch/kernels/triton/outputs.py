"""Comparing an output layer with its targets: the distances, and the windowed update."""

from typing import Any

import torch
import triton
import triton.language as tl

from spiketorch.kernels.protocol import TIE, Kernel, Layer, Scores, Targets, Update, Window
from spiketorch.kernels.triton.jit import (
    LANES,
    TERMS,
    Int,
    Launches,
    Pointer,
    constant,
    flags_of,
    has_changed,
    launch,
    overwrite,
    program,
    tile,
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


def learn(layer: Layer, goal: Targets, window: Window, update: Update) -> Kernel:
    runs, pre, post, delays = layer.weights.shape
    patterns, steps = layer.spikes.shape[1:3]
    arrivals = steps + delays * layer.spacing
    credit = layer.weights.new_zeros(runs, patterns, arrivals, post)
    target_counts = goal.trains.sum(2, dtype=torch.int32).expand(runs, -1, -1).contiguous()
    assign = launch(
        assign_credit, runs * patterns, arrivals * post,
        credit, layer.spikes, layer.spike_counts, *with_stride(goal.trains), target_counts, goal.labels,
        update.presentations, *with_stride(window.table), window.table.shape[1], window.first_lag, window.offset,
        window.gain, patterns, goal.trains.shape[1], steps, arrivals, post,
    )  # fmt: skip
    collect = launch(
        _learn, runs, pre * delays * post,
        layer.weights, update.changed, constant(update.limit, layer, credit.dtype), credit,
        *with_stride(layer.source), patterns, steps, pre, post, delays, layer.spacing,
    )  # fmt: skip
    return Launches(credit.device, (assign, collect))


@program
def assign_credit(
    credit: Pointer, spikes: Pointer, counts: Pointer, targets: Pointer, target_stride: Int,
    target_counts: Pointer, labels: Pointer, presentations: Pointer, table: Pointer, table_stride: Int, lags: Int,
    first_lag: Int, offset: Pointer, gain: Pointer, patterns: Int, classes: Int, steps: Int, arrivals: Int, post: Int,
) -> None:  # fmt: skip
    """A lane is the weight change that a spike earns by arriving at one neuron at one step of a trial."""
    trial, lane = tile(arrivals * post)
    run, inside, neuron = trial // patterns, lane < arrivals * post, lane % post
    total = tl.zeros((TERMS, LANES), credit.dtype.element_ty)
    label, times = tl.load(labels + trial).to(tl.int64), tl.load(presentations + trial)
    spikes += trial * steps * post
    targets += run * target_stride + label * steps * post
    for first in range(0, tl.where(times > 0, lags, 0), TERMS):
        lag = first + tl.arange(0, TERMS)[:, None]
        t = (lane // post)[None, :] + first_lag + lag
        exists, place = (t >= 0) & (t < steps) & inside[None, :], t * post + neuron[None, :]
        desired, actual = tl.load(targets + place, exists, 0), tl.load(spikes + place, exists, 0)
        window = tl.load(table + run * table_stride + lag, lag < lags, 0)
        total += tl.where(desired > actual, window, tl.where(desired < actual, -window, 0))
    missing = tl.load(target_counts + (run * classes + label) * post + neuron)
    missing -= tl.load(counts + trial * post + neuron)
    earned = (tl.sum(total, 0) + missing * tl.load(offset + run)) * (times * tl.load(gain + run))
    tl.store(credit + trial * arrivals * post + lane, earned, inside)


@triton.jit
def collected(
    credit: Pointer, source: Pointer, source_stride: Int, patterns: Int, steps: Int, pre: Int, post: Int,
    delays: Int, spacing: Int, terms: tl.constexpr,
) -> Any:  # fmt: skip
    """A lane is one weight: its run, its place, whether it exists, and the credit that its source's spikes earn."""
    run, lane = tile(pre * delays * post)
    inside, arrivals = lane < pre * delays * post, steps + delays * spacing
    sender = (lane // post // delays)[None, :]
    arrival = ((lane // post % delays + 1) * spacing * post + lane % post)[None, :]
    source += run * source_stride
    credit += run * patterns * arrivals * post
    total = tl.zeros((terms, LANES), credit.dtype.element_ty)
    for _ in range(patterns):
        for first in range(0, steps, terms):
            t = first + tl.arange(0, terms)[:, None]
            size = tl.load(source + (t * pre + sender), (t < steps) & inside[None, :], 0).to(total.dtype)
            total += size * tl.load(credit + (t * post + arrival), size != 0, 0)
        source += steps * pre
        credit += arrivals * post
    return run, run * pre * delays * post + lane, inside, tl.sum(total, 0)


@program
def _learn(
    weights: Pointer, changed: Pointer, limit: Pointer, credit: Pointer, source: Pointer, source_stride: Int,
    patterns: Int, steps: Int, pre: Int, post: Int, delays: Int, spacing: Int,
) -> None:  # fmt: skip
    run, place, inside, change = collected(
        credit, source, source_stride, patterns, steps, pre, post, delays, spacing, TERMS
    )
    old = tl.load(weights + place, inside, 0)
    overwrite(weights + place, old, old + change, inside, limit, changed + run)
