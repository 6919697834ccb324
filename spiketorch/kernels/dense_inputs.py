"""Turns listed input spikes into a dense tensor on the device, with any noise, in plain torch. The host never waits."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from spiketorch.kernels.events import DeviceEvents, neuron_bits
from spiketorch.kernels.input_noise import REPEAT_SHIFT, InputNoise
from spiketorch.rng import FRACTION_BITS, GOLDEN, MIX_STEPS

_MARGIN = 12  # standard deviations. More extra spikes than that have a probability below 1e-30


class ChosenTrials(NamedTuple):
    """The trials in some consecutive slots, which must lie within one group of any `noise`."""

    events: DeviceEvents
    patterns: Tensor  # int32 [runs, trials], with -1 for a trial without spikes
    noise: InputNoise | None
    first_slot: int

    @property
    def trial_size(self) -> int:
        """The number of places in a trial. A place is `step * neurons + neuron`."""
        return math.prod(self.events.shape[2:])

    @property
    def first_place(self) -> int:
        """The number of places before the first trial, within the group of the noise."""
        return self.first_slot % self.noise.group_size * self.trial_size if self.noise else 0


def scattered(trials: ChosenTrials, places: Tensor, values: Tensor) -> Tensor:
    """Turn lists `[runs, trials, spikes]` into the inputs. Only whole numbers meet, so their order is free."""
    inputs = values.new_zeros(*trials.patterns.shape, trials.trial_size)
    merges = trials.noise and not trials.events.counted
    inputs.scatter_reduce_(2, places, values, "amax" if merges else "sum")
    return inputs.unflatten(2, trials.events.shape[2:])


def dense_inputs(trials: ChosenTrials) -> Tensor:
    """Return the spike counts or the real inputs, `[runs, trials, time, neurons]`."""
    inputs = scattered(trials, *_listed(trials))
    if trials.noise and trials.noise.add:
        _add_extra_spikes(inputs.flatten(1), trials, trials.noise)
    return inputs


def _listed(trials: ChosenTrials) -> tuple[Tensor, Tensor]:
    """Return the place and the value of each trial's spikes. A value of 0 pads the shorter lists."""
    events = trials.events
    chosen = trials.patterns
    sets, patterns, _, neurons = events.shape
    runs = torch.arange(len(chosen), device=chosen.device)[:, None]
    trial = runs % sets * patterns + chosen.clamp(min=0)
    index = events.starts[trial][..., None] + torch.arange(events.longest, device=chosen.device)
    exists = (index < events.starts[trial + 1][..., None]) & (chosen >= 0)[..., None]
    index *= exists
    code = events.codes[index].long()
    bits = neuron_bits(neurons)
    places = (code >> bits) * neurons + (code & (1 << bits) - 1)
    values = exists.to(events.dtype) if events.sizes is None else events.sizes[index] * exists
    if trials.noise:
        starts = trials.first_place + torch.arange(chosen.shape[1], device=chosen.device) * trials.trial_size
        address = places + starts[:, None]
        if events.repeats is not None:
            address += events.repeats[index].long() << REPEAT_SHIFT
        _drop_and_jitter(places, values, address, trials, trials.noise)
    return places, values


def _drop_and_jitter(places: Tensor, values: Tensor, address: Tensor, trials: ChosenTrials, noise: InputNoise) -> None:
    keys = noise.keys_of(trials.first_slot)
    if noise.drop:
        values *= _uniform(keys.drop, address) >= noise.drop
    if noise.jitter:
        _, _, steps, neurons = trials.events.shape
        normal = (-2 * (-_uniform(keys.radius, address)).log1p()).sqrt()
        normal *= (2 * math.pi * _uniform(keys.angle, address)).cos()
        step = places // neurons
        moved = (step + (normal * noise.jitter / noise.dt).round()).clamp(0, steps - 1).long()
        places += (moved - step) * neurons


def _add_extra_spikes(inputs: Tensor, trials: ChosenTrials, noise: InputNoise) -> None:
    """Add to `inputs` `[runs, places]`. The gaps are drawn from the start of the group."""
    end = trials.first_place + inputs.shape[1]
    mean = end * noise.extra_probability
    draws = torch.arange(min(end, int(mean + _MARGIN * math.sqrt(mean) + _MARGIN**2)), device=inputs.device)
    gaps = (-_uniform(noise.keys_of(trials.first_slot).add, draws[None])).log1p() / noise.gap_scale
    places = (gaps.clamp(max=end).long() + 1).cumsum(1) - 1 - trials.first_place
    is_inside = (places >= 0) & (places < inputs.shape[1])
    reduction = "sum" if trials.events.counted else "amax"
    inputs.scatter_reduce_(1, places * is_inside, is_inside.to(inputs.dtype), reduction)


def _uniform(keys: Tensor, positions: Tensor) -> Tensor:
    """Do the work of `Rng.uniform_at` for keys `[runs]` and positions `[runs|1, ...]`, in signed integers."""
    state = keys.view(-1, *[1] * (positions.ndim - 1)) + (positions + 1) * _signed(GOLDEN)
    for shift, factor in MIX_STEPS:
        state ^= _shifted(state, shift)
        state *= _signed(factor)
    return _shifted(state, 64 - FRACTION_BITS).double() * 2.0**-FRACTION_BITS


def _signed(number: int) -> int:
    return number - 2**64 * (number >= 2**63)


def _shifted(state: Tensor, bits: int) -> Tensor:
    """Shift to the right as for unsigned integers."""
    return (state >> bits) & (1 << 64 - bits) - 1
