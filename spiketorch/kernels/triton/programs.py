"""The GPU kernels.

Memory layout, for one run: spikes are bytes `[patterns, time, neurons]`, weights `[pre, delay, post]`,
and the drive and the credit `[patterns, time, post]`. Each kernel spreads a flat range of outputs over
its lanes, with `post` varying fastest, so that loads coalesce and no shape wastes lanes. A tensor that
runs share has a `..._stride` of 0. Offsets are 32-bit within a run and 64-bit across runs.

Results repeat, since each output is summed by one program in a fixed order: there are no atomics.
Spikes select weights by masked loads. A product would let Triton use a TF32 matrix unit.
Real constants come in tensors, since Triton passes a Python float in single precision.

Races, which the interpreter cannot show:
- No kernel reads what another lane writes in the same launch. Data passes from launch to launch, in
  stream order, or through `tl.sum` and `tl.max`, which synchronise by themselves.
- `learn` and `scale` overwrite the weights that they read. Triton may give one lane to several threads,
  so a barrier separates the load from the store.
- Several programs may set the same `changed` flag. They all write 1, and none of them reads it.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import triton
import triton.language as tl

LANES = tl.constexpr(256)
TERMS = tl.constexpr(16)  # terms of a sum that are loaded at a time
WARPS = 8

# Triton infers the types of arguments from their values, and takes only its own classes as annotations.
Pointer: TypeAlias = tl.tensor
Int: TypeAlias = tl.tensor


def _kernel(function: Callable[..., None]) -> Any:
    """Sizes and alignments stay run-time values, so the binary that start-up checks serves every shape."""
    return triton.jit(function, do_not_specialize=list(inspect.signature(function).parameters))


@triton.jit
def _tile(size: Int) -> Any:
    """Programs cover `size` lanes of each item in turn: this program's item, and its lanes."""
    tiles = tl.cdiv(size, LANES)
    return (tl.program_id(0) // tiles).to(tl.int64), tl.program_id(0) % tiles * LANES + tl.arange(0, LANES)


@triton.jit
def _flagged(changed: Pointer, flags: Int, runs: Int, run: Int) -> Any:
    found = run < 0
    for flag in range(flags):
        found |= tl.load(changed + flag * runs + run, run < runs, 0) != 0
    return found


@triton.jit
def _overwrite(
    weights: Pointer, old: tl.tensor, new: tl.tensor, inside: tl.tensor, limit: Pointer, changed: Pointer
) -> None:
    new = tl.minimum(tl.maximum(new, -tl.load(limit)), tl.load(limit))
    tl.debug_barrier()
    tl.store(weights, new, inside)
    if tl.max((inside & (new != old)).to(tl.int32)) > 0:
        tl.store(changed, 1)


@_kernel
def delayed_drive(
    drive: Pointer, source: Pointer, source_stride: Int, weights: Pointer, changed: Pointer, flags: Int,
    runs: Int, patterns: Int, steps: Int, pre: Int, post: Int, delays: Int, spacing: Int,
) -> None:  # fmt: skip
    """A lane is one neuron at one step of a trial."""
    trial, lane = _tile(steps * post)
    run, inside = trial // patterns, lane < steps * post
    if _flagged(changed, flags, runs, run):
        source += run * source_stride + trial % patterns * steps * pre
        weights += run * pre * delays * post
        total = tl.zeros((TERMS, LANES), drive.dtype.element_ty)
        for first in range(0, pre * delays, TERMS):
            synapse = first + tl.arange(0, TERMS)[:, None]
            sent = (lane // post)[None, :] - (synapse % delays + 1) * spacing
            exists = (synapse < pre * delays) & (sent >= 0) & inside[None, :]
            fired = tl.load(source + (sent * pre + synapse // delays), exists, 0) != 0
            total += tl.load(weights + (synapse * post + (lane % post)[None, :]), fired, 0)
        tl.store(drive + trial * steps * post + lane, tl.sum(total, 0), inside)


@_kernel
def scan(
    spikes: Pointer, counts: Pointer, drive: Pointer, membrane: Pointer, changed: Pointer, flags: Int,
    runs: Int, patterns: Int, steps: Int, post: Int,
) -> None:  # fmt: skip
    """A lane is one neuron in one trial. Its state, that of `protocol.Membrane`, stays in registers."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    run = lane // post // patterns
    active = _flagged(changed, flags, runs, run)
    membrane += run * 6
    if tl.max(active.to(tl.int32)) > 0:
        decay, threshold = tl.load(membrane, active, 0), tl.load(membrane + 1, active, 0)
        reset, pulse_gain = tl.load(membrane + 2, active, 0), tl.load(membrane + 3, active, 0)
        current_gain, current_decay = tl.load(membrane + 4, active, 0), tl.load(membrane + 5, active, 0)
        voltage, current, count = tl.zeros_like(decay), tl.zeros_like(decay), tl.zeros((LANES,), tl.int32)
        place = lane // post * steps * post + lane % post
        for _ in range(steps):
            arrivals = tl.load(drive + place, active, 0)
            voltage = voltage * decay + (current * current_gain + arrivals * pulse_gain)
            current = current * current_decay + arrivals
            fired = voltage > threshold
            voltage = tl.where(fired, reset, voltage)
            count += fired.to(tl.int32)
            tl.store(spikes + place, fired.to(tl.uint8), active)
            place += post
        tl.store(counts + lane, count, active)


@_kernel
def compare(
    squares: Pointer, mistimed: Pointer, spikes: Pointer, targets: Pointer, target_stride: Int, fade: Pointer,
    tolerance: Int, changed: Pointer, flags: Int, runs: Int, patterns: Int, classes: Int, steps: Int, post: Int,
) -> None:  # fmt: skip
    """A lane is one output train and one class's target for it."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    trial = lane // post // classes
    active = _flagged(changed, flags, runs, trial // patterns)
    spikes += trial * steps * post + lane % post
    targets += trial // patterns * target_stride + lane // post % classes * steps * post + lane % post
    if tl.max(active.to(tl.int32)) > 0:
        factor = tl.load(fade)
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


@_kernel
def judge(
    distances: Pointer, errors: Pointer, squares: Pointer, mistimed: Pointer, labels: Pointer, held_out: Pointer,
    near: Pointer, changed: Pointer, flags: Int, runs: Int, patterns: Int, classes: Int, post: Int,
) -> None:  # fmt: skip
    """A program is one run, and a lane one pattern."""
    run = tl.program_id(0).to(tl.int64)
    if _flagged(changed, flags, runs, run):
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


@_kernel
def assign_credit(
    credit: Pointer, spikes: Pointer, counts: Pointer, targets: Pointer, target_stride: Int,
    target_counts: Pointer, labels: Pointer, shown: Pointer, table: Pointer, table_stride: Int, lags: Int,
    first_lag: Int, offset: Pointer, gain: Pointer, patterns: Int, classes: Int, steps: Int, arrivals: Int, post: Int,
) -> None:  # fmt: skip
    """A lane is the weight change that a spike earns by arriving at one neuron at one step of a trial."""
    trial, lane = _tile(arrivals * post)
    run, inside, neuron = trial // patterns, lane < arrivals * post, lane % post
    total = tl.zeros((TERMS, LANES), credit.dtype.element_ty)
    label, times = tl.load(labels + trial).to(tl.int64), tl.load(shown + trial)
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


@_kernel
def learn(
    weights: Pointer, changed: Pointer, limit: Pointer, credit: Pointer, source: Pointer, source_stride: Int,
    patterns: Int, steps: Int, pre: Int, post: Int, delays: Int, spacing: Int,
) -> None:  # fmt: skip
    """A lane is one weight, which collects the credit of its source's spikes."""
    run, lane = _tile(pre * delays * post)
    inside, arrivals = lane < pre * delays * post, steps + delays * spacing
    sender = (lane // post // delays)[None, :]
    arrival = ((lane // post % delays + 1) * spacing * post + lane % post)[None, :]
    source += run * source_stride
    credit += run * patterns * arrivals * post
    total = tl.zeros((TERMS, LANES), weights.dtype.element_ty)
    for _ in range(patterns):
        for first in range(0, steps, TERMS):
            t = first + tl.arange(0, TERMS)[:, None]
            fired = tl.load(source + (t * pre + sender), (t < steps) & inside[None, :], 0) != 0
            total += tl.load(credit + (t * post + arrival), fired, 0)
        source += steps * pre
        credit += arrivals * post
    own = weights + run * pre * delays * post + lane
    old = tl.load(own, inside, 0)
    _overwrite(own, old, old + tl.sum(total, 0), inside, limit, changed + run)


@_kernel
def scale(
    weights: Pointer, changed: Pointer, limit: Pointer, counts: Pointer, shown: Pointer, bounds: Pointer,
    edge: Pointer, patterns: Int, synapses: Int, post: Int,
) -> None:  # fmt: skip
    """A lane is one weight."""
    run, lane = _tile(synapses * post)
    inside = lane < synapses * post
    spikes, trials = tl.zeros((LANES,), tl.float64), tl.zeros((LANES,), tl.float64)
    for pattern in range(patterns):
        times = tl.load(shown + run * patterns + pattern).to(tl.float64)
        spikes += times * tl.load(counts + (run * patterns + pattern) * post + lane % post).to(tl.float64)
        trials += times
    too_few = spikes < tl.load(bounds + run * 3) * trials - tl.load(edge)
    too_many = spikes > tl.load(bounds + run * 3 + 1) * trials + tl.load(edge)
    step = tl.load(bounds + run * 3 + 2)
    factor = 1 + tl.where(too_few, step, tl.where(too_many, -step, 0))
    own = weights + run * synapses * post + lane
    old = tl.load(own, inside, 0)
    _overwrite(own, old, old * tl.where(old > 0, factor, 1 / factor).to(old.dtype), inside, limit, changed + run)
