"""The equations of dropout and of the penalty on firing rates, in plain torch.

Dropout needs no generator. Whether an output is kept is a hash of the run's key, the trial's slot, the layer, and the
output's code in `Events`. So the backward pass draws the same again, and so does every backend.
"""

import torch
from torch import Tensor

from spiketorch.kernels.events import neuron_bits
from spiketorch.kernels.noise import WORD, hash32


def dropout_factors(outputs: Tensor, keys: Tensor, first_slot: int, layer: int, probability: Tensor) -> Tensor:
    """Return 0 for each of a layer's `outputs` `[runs, trials, time, post]` that is dropped, and else 1 / (1 - p)."""
    _, trials, steps, post = outputs.shape
    slots, times, neurons = (torch.arange(size, device=outputs.device) for size in (trials, steps, post))
    codes = times[:, None] << neuron_bits(post) | neurons
    draws = hash32(hash32(hash32(keys[:, None] + first_slot + slots) + layer)[..., None, None] + codes)
    probability = probability[:, None, None, None]
    return (draws >= (probability * WORD).long()) * (1 / (1 - probability)).to(outputs.dtype)


def rate_penalty_grad(outputs: Tensor, lengths: Tensor, penalty: Tensor, max_rate: Tensor) -> Tensor:
    """Return the gradient `[runs, trials, 1, post]` that each of a layer's outputs gets from the penalty.

    A neuron's rate is its mean output in a trial, and the penalty is `penalty * mean(relu(rate - max_rate) ** 2)`.
    """
    steps = lengths[..., None, None]
    excess = (outputs.sum(2, keepdim=True) / steps - max_rate[:, None, None, None]).relu()
    return (2 * penalty[:, None, None, None] * excess / (steps * outputs.shape[3])).to(outputs.dtype)
