"""Simulating a layer, and scaling its weights."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from spiketorch.checks import require
from spiketorch.kernels.triton.jit import LANES, TERMS, Int, Pointer, has_changed, program, tile


def require_indexable(weights: Tensor, steps: int, spacing: int) -> None:
    _, pre, post, delays = weights.shape
    require(
        max(pre * delays * post, (steps + delays * spacing) * max(pre, post)) < 2**30,
        "backend=triton takes under 2**30 weights a layer, and steps x neurons a trial. Use backend=torch",
    )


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
