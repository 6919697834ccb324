"""Triton."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from spiketorch.kernels.arguments import EDGE, Kernel, Targets, Window
from spiketorch.kernels.local import torch as torch_backend
from spiketorch.kernels.local.protocol import Layer, Update
from spiketorch.kernels.triton.jit import (
    LANES,
    TERMS,
    Int,
    Launches,
    Pointer,
    constant,
    flags_of,
    launch,
    program,
    tile,
    with_stride,
)
from spiketorch.kernels.triton.layers import collected, delayed_drive, require_indexable, scan
from spiketorch.kernels.triton.spike_trains import score as score

store_spikes, load_spikes = torch_backend.store_spikes, torch_backend.load_spikes


def store_weights(weights: Tensor) -> Tensor:
    return weights.mT.clone(memory_format=torch.contiguous_format).mT


def forward(layer: Layer) -> Kernel:
    runs, pre, post, delays = layer.weights.shape
    patterns, steps = layer.spikes.shape[1:3]
    require_indexable(layer.weights, steps, layer.spacing)
    drive = layer.weights.new_zeros(layer.spikes.shape)
    deliver = launch(
        delayed_drive, runs * patterns, steps * post,
        drive, *with_stride(layer.source), layer.weights, *flags_of(layer),
        patterns, steps, pre, post, delays, layer.spacing,
    )  # fmt: skip
    integrate = launch(
        scan, 1, runs * patterns * post,
        layer.spikes, layer.spike_counts, drive, layer.membrane, *flags_of(layer), patterns, steps, post,
    )  # fmt: skip
    return Launches(drive.device, (deliver, integrate))


def scale(layer: Layer, bounds: Tensor, update: Update) -> Kernel:
    runs, pre, post, delays = layer.weights.shape
    rescale = launch(
        _scale, runs, pre * delays * post,
        layer.weights, update.changed, constant(update.limit, layer, layer.weights.dtype), layer.spike_counts,
        update.presentations, bounds, constant(EDGE, layer), layer.spikes.shape[1], pre * delays, post,
    )  # fmt: skip
    return Launches(bounds.device, (rescale,))


@program
def _scale(
    weights: Pointer, changed: Pointer, limit: Pointer, counts: Pointer, presentations: Pointer, bounds: Pointer,
    edge: Pointer, patterns: Int, synapses: Int, post: Int,
) -> None:  # fmt: skip
    """A lane is one weight."""
    run, lane = tile(synapses * post)
    inside = lane < synapses * post
    spikes, trials = tl.zeros((LANES,), tl.float64), tl.zeros((LANES,), tl.float64)
    for pattern in range(patterns):
        times = tl.load(presentations + run * patterns + pattern).to(tl.float64)
        spikes += times * tl.load(counts + (run * patterns + pattern) * post + lane % post).to(tl.float64)
        trials += times
    too_few = spikes < tl.load(bounds + run * 3) * trials - tl.load(edge)
    too_many = spikes > tl.load(bounds + run * 3 + 1) * trials + tl.load(edge)
    step = tl.load(bounds + run * 3 + 2)
    factor = 1 + tl.where(too_few, step, tl.where(too_many, -step, 0))
    own = weights + run * synapses * post + lane
    old = tl.load(own, inside, 0)
    overwrite(own, old, old * tl.where(old > 0, factor, 1 / factor).to(old.dtype), inside, limit, changed + run)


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


@triton.jit
def overwrite(
    weights: Pointer, old: tl.tensor, new: tl.tensor, inside: tl.tensor, limit: Pointer, changed: Pointer
) -> None:
    new = tl.minimum(tl.maximum(new, -tl.load(limit)), tl.load(limit))
    tl.debug_barrier()
    tl.store(weights, new, inside)
    if tl.max((inside & (new != old)).to(tl.int32)) > 0:
        tl.store(changed, 1)
