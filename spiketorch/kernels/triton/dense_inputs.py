"""Turns listed input spikes into a dense tensor on the GPU, with any noise. `kernels/dense_inputs.py` defines that.

A kernel lists each spike's place, and torch scatters the list, since two spikes may land on one place.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from spiketorch.kernels.dense_inputs import ChosenTrials, scattered
from spiketorch.kernels.events import neuron_bits
from spiketorch.kernels.input_noise import REPEAT_SHIFT, Streams
from spiketorch.kernels.triton.functions import nearest_whole
from spiketorch.kernels.triton.jit import LANES, Int, Pointer, as_bits, as_real, launch_now, program, tile
from spiketorch.rng import FRACTION_BITS, GOLDEN, MIX_STEPS

_GOLDEN = tl.constexpr(GOLDEN)
_MIX_STEPS = tl.constexpr(MIX_STEPS)
_MIX_ROUNDS = tl.constexpr(len(MIX_STEPS))
_FRACTION_BITS = tl.constexpr(FRACTION_BITS)
_REPEAT_SHIFT = tl.constexpr(REPEAT_SHIFT)
_TWO_PI = tl.constexpr(2 * math.pi)


def dense_inputs(trials: ChosenTrials) -> Tensor:
    events = trials.events
    noise = trials.noise
    sets, patterns, steps, neurons = events.shape
    runs, count = trials.patterns.shape
    sizes = {"trials": count, "trial_size": trials.trial_size, "first_place": trials.first_place}
    sizes |= {"sets": sets, "set_size": patterns, "steps": steps, "neurons": neurons, "bits": neuron_bits(neurons)}
    sizes |= {name: as_bits(getattr(noise, name, 0)) for name in ("jitter", "drop", "dt", "gap_scale")}
    keys = noise.keys_of(trials.first_slot) if noise else Streams(None, None, None, None)
    places = trials.patterns.new_empty(runs, count, events.longest, dtype=torch.int64)
    values = places.new_empty(places.shape, dtype=events.dtype)
    launch_now(
        _list_spikes,
        sizes,
        items=runs * count,
        lanes=events.longest,
        places=places,
        values=values,
        patterns=trials.patterns,
        drop_keys=keys.drop,
        radius_keys=keys.radius,
        angle_keys=keys.angle,
        **events._asdict(),
    )
    inputs = scattered(trials, places, values)
    if noise and noise.add:
        launch_now(
            _add_extra_spikes, sizes, items=runs, lanes=1, inputs=inputs, keys=keys.add, counted=int(events.counted)
        )
    return inputs


@triton.jit
def _uniform(key: Pointer, position: Int) -> Any:
    """Return the numbers of `Rng.uniform_at`."""
    state = tl.load(key).to(tl.uint64) + (position + 1).to(tl.uint64) * _GOLDEN
    for index in tl.static_range(_MIX_ROUNDS):
        state = (state ^ state >> _MIX_STEPS[index][0]) * _MIX_STEPS[index][1]
    return (state >> 64 - _FRACTION_BITS).to(tl.float64) * 2.0**-_FRACTION_BITS


@program
def _list_spikes(
    places: Pointer,
    values: Pointer,
    patterns: Pointer,
    patterns_stride: Int,
    starts: Pointer,
    codes: Pointer,
    sizes: Pointer,
    repeats: Pointer,
    drop_keys: Pointer,
    radius_keys: Pointer,
    angle_keys: Pointer,
    drop: tl.int64,
    jitter: tl.int64,
    dt: tl.int64,
    first_place: tl.int64,
    trials: Int,
    sets: Int,
    set_size: Int,
    longest: Int,
    steps: Int,
    neurons: Int,
    bits: Int,
) -> None:
    """A lane is one entry of a trial's list. The entries that pad it have the value 0, and places far apart."""
    trial, entry = tile(longest)
    run = trial // trials
    pattern = tl.load(patterns + run * patterns_stride + trial % trials)
    starts += run % sets * set_size + tl.maximum(pattern, 0)
    index = tl.load(starts) + entry
    exists = (index < tl.load(starts + 1)) & (pattern >= 0)
    code = tl.load(codes + index, exists, 0)
    step = code >> bits
    neuron = code & (1 << bits) - 1
    if drop_keys is not None:
        address = first_place + (trial % trials * steps + step) * neurons + neuron
        if repeats is not None:
            address += tl.load(repeats + index, exists, 0).to(tl.int64) << _REPEAT_SHIFT
        exists &= _uniform(drop_keys + run, address) >= as_real(drop)
        normal = tl.sqrt(-2 * tl.log(1 - _uniform(radius_keys + run, address)))
        normal *= tl.cos(_uniform(angle_keys + run, address) * _TWO_PI)
        moved = step + nearest_whole(normal * as_real(jitter) / as_real(dt))
        step = tl.minimum(tl.maximum(moved, 0), steps - 1).to(tl.int32)
    value = exists.to(values.dtype.element_ty) if sizes is None else tl.load(sizes + index, exists, 0)
    place = tl.where(exists, step * neurons + neuron, entry % (steps * neurons))
    tl.store(places + trial * longest + entry, place, entry < longest)
    tl.store(values + trial * longest + entry, value, entry < longest)


@program
def _add_extra_spikes(
    inputs: Pointer,
    keys: Pointer,
    gap_scale: tl.int64,
    first_place: tl.int64,
    trials: Int,
    trial_size: Int,
    counted: Int,
) -> None:
    """A program is a run, and draws gaps until it has passed the last trial. No two spikes have the same place."""
    run = tl.program_id(0).to(tl.int64)
    size = tl.cast(trials, tl.int64) * trial_size
    inputs += run * size
    drawn = tl.arange(0, LANES).to(tl.int64)
    last = -1 - tl.cast(first_place, tl.int64)
    while last < size:
        gaps = tl.log(1 - _uniform(keys + run, drawn)) / as_real(gap_scale)
        places = last + tl.cumsum(tl.minimum(gaps, (first_place + size).to(tl.float64)).to(tl.int64) + 1, 0)
        is_inside = (places >= 0) & (places < size)
        tl.store(inputs + places, tl.load(inputs + places, is_inside & (counted != 0), 0) + 1, is_inside)
        drawn += LANES
        last = tl.max(places)
