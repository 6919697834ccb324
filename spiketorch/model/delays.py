"""Learned delays. A connection has one weight and one delay, which it shares between two delays of a bank.

A `position` counts the bank's delays from 0. At 2.25, three quarters of the weight have delay 2 and the rest delay 3.
"""

import torch
from torch import Tensor


def _neighbours(positions: Tensor, delays: int) -> tuple[Tensor, Tensor]:
    """Return the two delays around each position, and the share of each. Both are `[..., 2]`."""
    lower = positions.detach().floor().clamp(0, delays - 2)
    share = positions - lower
    return torch.stack([lower, lower + 1], -1).long(), torch.stack([1 - share, share], -1)


def as_bank(weights: Tensor, positions: Tensor, delays: int) -> Tensor:
    """Turn weights and positions `[..., pre, post]` into weights `[..., pre, post, delay]`."""
    index, shares = _neighbours(positions, delays)
    return weights.new_zeros(*weights.shape, delays).scatter(-1, index, weights[..., None] * shares)


def bank_backward(weights: Tensor, positions: Tensor, grad_bank: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gradients of the weights and of the positions of `as_bank`."""
    index, shares = _neighbours(positions, grad_bank.shape[-1])
    grads = grad_bank.gather(-1, index)
    return (grads * shares).sum(-1), weights * (grads[..., 1] - grads[..., 0])
