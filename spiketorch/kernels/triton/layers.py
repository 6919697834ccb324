"""Simulating a layer, and scaling its weights."""

import torch
import triton.language as tl
from torch import Tensor

from spiketorch.checks import require
from spiketorch.kernels.protocol import EDGE, Kernel, Layer, Update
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


def store_weights(weights: Tensor) -> Tensor:
    return weights.mT.clone(memory_format=torch.contiguous_format).mT


def require_indexable(weights: Tensor, steps: int, spacing: int) -> None:
    _, pre, post, delays = weights.shape
    require(
        max(pre * delays * post, (steps + delays * spacing) * max(pre, post)) < 2**30,
        "backend=triton takes under 2**30 weights a layer, and steps x neurons a trial. Use backend=torch",
    )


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


@program
def delayed_drive(
    drive: Pointer, source: Pointer, source_stride: Int, weights: Pointer, changed: Pointer, flags: Int,
    runs: Int, patterns: Int, steps: Int, pre: Int, post: Int, delays: Int, spacing: Int,
) -> None:  # fmt: skip
    """A lane is one neuron at one step of a trial."""
    trial, lane = tile(steps * post)
    run, inside = trial // patterns, lane < steps * post
    if has_changed(changed, flags, runs, run):
        source += run * source_stride + trial % patterns * steps * pre
        weights += run * pre * delays * post
        total = tl.zeros((TERMS, LANES), drive.dtype.element_ty)
        for first in range(0, pre * delays, TERMS):
            synapse = first + tl.arange(0, TERMS)[:, None]
            sent = (lane // post)[None, :] - (synapse % delays + 1) * spacing
            exists = (synapse < pre * delays) & (sent >= 0) & inside[None, :]
            size = tl.load(source + (sent * pre + synapse // delays), exists, 0).to(total.dtype)
            total += size * tl.load(weights + (synapse * post + (lane % post)[None, :]), size != 0, 0)
        tl.store(drive + trial * steps * post + lane, tl.sum(total, 0), inside)


@program
def scan(
    spikes: Pointer, counts: Pointer, drive: Pointer, membrane: Pointer, changed: Pointer, flags: Int,
    runs: Int, patterns: Int, steps: Int, post: Int,
) -> None:  # fmt: skip
    """A lane is one neuron in one trial. Its state, that of `protocol.Membrane`, stays in registers."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    run = lane // post // patterns
    active = has_changed(changed, flags, runs, run)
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
