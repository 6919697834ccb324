"""The noise within a neuron's step, in plain torch. It needs no generator, and is the same on every backend.

A run has a *seed*, and each of its trials has a *key* in each layer. Both are two 32-bit words in an int64 tensor. A
random number is a hash of the key, the step, the neuron and the place in the step.
"""

from typing import Any

import torch
from torch import Tensor

from spiketorch.rng import Rng

WORD = 2**32 - 1
HASH_STEPS = (16, 0x7FEB352D), (15, 0x846CA68B), (16, 1)
"""The shifts and factors of Chris Wellons's hash lowbias32."""
UNIFORM_BITS = 24  # of a uniform number. They fit into float32, so both dtypes get the same numbers


def hash32(value: Any) -> Any:
    """Hash the lowest 32 bits of an integer, or of each in an int64 tensor."""
    for shift, factor in HASH_STEPS:
        value = value & WORD
        value = (value ^ value >> shift) * factor
    return value


def seeds_of(rng: Rng) -> Tensor:
    """Return a seed for each run of a generator, `[runs, 2]`."""
    return torch.from_numpy(rng.uniform(2) * 2**32).long()


def trial_keys(seeds: Tensor, trials: Tensor, layer: int = 0) -> Tensor:
    """Return the keys `[runs, trials, 2]` of one layer, from the numbers of the trials, `[trials]` or `[runs, trials]`.

    The factors are arbitrary odd numbers. They keep the keys far apart, since the step is added to the first word.
    """
    offsets = torch.stack([trials * 0x9E3779B1 + layer * 0x7A3C5E17, trials * 0x5BD1E9A7 + layer * 0xC2B2AE3D], -1)
    return (seeds[:, None] + offsets) & WORD


def keys_after(keys: Tensor, steps: int) -> Tensor:
    """Return the keys with which trials go on after so many steps."""
    return torch.stack([(keys[..., 0] + steps) & WORD, keys[..., 1]], -1)


def uniform_noise(keys: Tensor, neurons: int, dtype: torch.dtype, step: int, place: int) -> Tensor:
    """Return the numbers in [0, 1) of one place in one step, `[..., neurons]`, from keys `[..., 2]`."""
    of_step = hash32(keys[..., :1] + step)
    of_place = hash32(hash32(keys[..., 1:] + place) + of_step)
    bits = hash32(hash32(of_step + torch.arange(neurons, device=keys.device)) + of_place)
    return (bits >> 32 - UNIFORM_BITS).to(dtype) * 2.0**-UNIFORM_BITS
