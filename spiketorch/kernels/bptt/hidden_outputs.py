"""What happens to a hidden layer's outputs on their way to the next layer, in plain torch."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from spiketorch.kernels.bptt.protocol import RegularizerSettings, TrialSlots
from spiketorch.kernels.regularizers import dropout_factors, rate_penalty_grad


class PassedOn(NamedTuple):
    inputs: Tensor  # of the next layer
    backward: Callable[[Tensor], Tensor]  # from the gradient of those to that of the outputs, perhaps in place


def pass_on(outputs: Tensor, trials: TrialSlots, slots: slice, layer: int, counts: Tensor | None) -> PassedOn:
    """Apply the regularisers to outputs `[runs, trials, time, post]`, and add the spikes to any `counts`.

    A bias may make neurons fire in an unused slot, and after a trial's end. Those outputs are cleared in place.
    """
    lengths = trials.lengths[:, slots]
    steps = torch.arange(outputs.shape[2], device=outputs.device)[:, None]
    within = steps < (lengths * (trials.patterns[:, slots] >= 0))[..., None, None]
    outputs.mul_(within)
    if counts is not None:
        counts.add_((outputs != 0).sum((1, 2)))
    regularization = trials.backward and trials.backward.regularization
    if not regularization:
        return PassedOn(outputs, lambda grad: grad)
    settings = RegularizerSettings(*regularization.settings.T)
    factors = dropout_factors(outputs, regularization.keys, slots.start, layer, settings.dropout)

    def backward(grad: Tensor) -> Tensor:
        return grad * factors + within * rate_penalty_grad(outputs, lengths, settings.rate_penalty, settings.max_rate)

    return PassedOn(outputs * factors, backward)
