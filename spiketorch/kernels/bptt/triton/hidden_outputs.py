"""What happens between two layers, in one kernel for each direction. `bptt/hidden_outputs.py` defines it."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from spiketorch.kernels.bptt.hidden_outputs import PassedOn
from spiketorch.kernels.bptt.protocol import RegularizerSettings, TrialSlots
from spiketorch.kernels.events import neuron_bits
from spiketorch.kernels.noise import WORD
from spiketorch.kernels.triton.functions import hash32
from spiketorch.kernels.triton.jit import LANES, Int, Pointer, launch_now, program, tile
from spiketorch.kernels.triton.sums import add_sums

_STEPS = tl.constexpr(8)  # that a lane takes at a time
_WORD = tl.constexpr(float(WORD))
_SETTINGS = tl.constexpr(len(RegularizerSettings._fields))


def pass_on(outputs: Tensor, trials: TrialSlots, slots: slice, layer: int, counts: Tensor | None) -> PassedOn:
    runs, count, steps, post = outputs.shape
    regularization = trials.backward and trials.backward.regularization
    settings = RegularizerSettings(*regularization.settings.T) if regularization else RegularizerSettings(None)
    sizes = {"runs": runs, "trials": count, "steps": steps, "post": post}
    sizes |= {"bits": neuron_bits(post), "first_slot": slots.start, "layer": layer}
    shared: dict[str, Any] = {
        "patterns": trials.patterns[:, slots],
        "lengths": trials.lengths[:, slots],
        "sums": outputs.new_empty(runs, count, post) if regularization else None,
        "keys": regularization.keys if regularization else None,
        **settings._asdict(),
    }
    dropped = torch.empty_like(outputs) if regularization else None
    spikes = None if counts is None else counts.new_empty(runs, count, post)
    launch_now(
        _pass_on, sizes, items=1, lanes=runs * count * post, outputs=outputs, dropped=dropped, counts=spikes, **shared
    )
    if counts is not None and spikes is not None:
        add_sums(counts, spikes)

    def backward(grad: Tensor) -> Tensor:
        if regularization:
            launch_now(_pass_back, sizes, items=runs * count, lanes=steps * post, grad=grad, **shared)
        return grad

    return PassedOn(outputs if dropped is None else dropped, backward)


@triton.jit
def _dropout_factor(keys: Pointer, dropout: Pointer, run: Int, slot: Int, layer: Int, code: Int) -> Any:
    """Return the numbers of `regularizers.dropout_factors`."""
    probability = tl.load(dropout + run * _SETTINGS)
    of_trial = hash32(hash32((tl.load(keys + run) + slot).to(tl.uint32)) + layer)
    is_kept = hash32(of_trial + code.to(tl.uint32)) >= (probability * _WORD).to(tl.uint32)
    return tl.where(is_kept, 1 / (1 - probability), 0)


@program
def _pass_on(
    outputs: Pointer,
    dropped: Pointer,
    sums: Pointer,
    counts: Pointer,
    patterns: Pointer,
    patterns_stride: Int,
    lengths: Pointer,
    keys: Pointer,
    dropout: Pointer,
    first_slot: Int,
    layer: Int,
    bits: Int,
    runs: Int,
    trials: Int,
    steps: Int,
    post: Int,
) -> None:
    """A lane is one neuron in one trial. It reads the outputs within the trial, and clears the others."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    inside = lane // post // trials < runs
    trial = tl.where(inside, lane // post, 0)[None, :]
    neuron = (lane % post).to(tl.int32)[None, :]
    slot = trial // trials * patterns_stride + trial % trials
    length = tl.where(tl.load(patterns + slot) >= 0, tl.load(lengths + slot), 0)
    total = tl.zeros((_STEPS, LANES), outputs.dtype.element_ty)
    count = tl.zeros((_STEPS, LANES), tl.int32)
    for first in range(0, steps, _STEPS):
        t = first + tl.arange(0, _STEPS)[:, None]
        index = trial * steps * post + (t * post + neuron)
        exists = inside[None, :] & (t < steps)
        value = tl.load(outputs + index, exists & (t < length), 0)
        tl.store(outputs + index, 0, exists & (t >= length))
        total += value
        count += (value != 0).to(tl.int32)
        if dropped is not None:
            code = t << bits | neuron
            factor = _dropout_factor(keys, dropout, trial // trials, first_slot + trial % trials, layer, code)
            tl.store(dropped + index, value * factor.to(value.dtype), exists)
    if sums is not None:
        tl.store(sums + lane, tl.sum(total, 0), inside)
    if counts is not None:
        tl.store(counts + lane, tl.sum(count, 0), inside)


@program
def _pass_back(
    grad: Pointer,
    sums: Pointer,
    patterns: Pointer,
    patterns_stride: Int,
    lengths: Pointer,
    keys: Pointer,
    dropout: Pointer,
    rate_penalty: Pointer,
    max_rate: Pointer,
    first_slot: Int,
    layer: Int,
    bits: Int,
    trials: Int,
    steps: Int,
    post: Int,
) -> None:
    """A lane is one neuron at one step, and changes its gradient in place."""
    trial, lane = tile(steps * post)
    inside = lane < steps * post
    run = trial // trials
    t = lane // post
    neuron = lane % post
    slot = run * patterns_stride + trial % trials
    length = tl.load(lengths + slot)
    rate = tl.load(sums + trial * post + neuron).to(tl.float64) / length
    excess = tl.maximum(rate - tl.load(max_rate + run * _SETTINGS), 0)
    penalty = 2 * tl.load(rate_penalty + run * _SETTINGS) * excess / (length * post)
    penalty = tl.where((tl.load(patterns + slot) >= 0) & (t < length), penalty, 0)
    factor = _dropout_factor(keys, dropout, run, first_slot + trial % trials, layer, t << bits | neuron)
    own = grad + trial * steps * post + lane
    old = tl.load(own, inside, 0)
    tl.store(own, old * factor.to(old.dtype) + penalty.to(old.dtype), inside)
