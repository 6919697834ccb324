"""The losses of a readout and their gradients, in plain torch."""

from typing import NamedTuple

import torch
from torch import Tensor

from spiketorch.kernels.arguments import TIE
from spiketorch.kernels.bptt.protocol import StepTargets, TrialSlots


class Scored(NamedTuple):
    """The loss on a batch of trials."""

    errors: Tensor  # [runs, 3], to add to `TrialSlots.errors`
    grad: Tensor  # of the outputs
    distances: Tensor | None = None  # [runs, trials, classes]


def cross_entropy(logits: Tensor, trials: TrialSlots, slots: slice, used: Tensor) -> Scored:
    """Score logits `[runs, trials, classes]`. The distance to a class is minus the log softmax of its logit."""
    distances = -logits.double().log_softmax(2)
    if trials.targets is None or trials.class_weights is None:
        return Scored(distances.new_zeros(len(logits), 3), torch.zeros_like(logits), distances)
    labels = trials.targets.labels[:, slots]
    own = labels[..., None] == torch.arange(logits.shape[2], device=labels.device)
    loss = (distances * own).sum(2, keepdim=True)
    wrong = ((loss >= distances * (1 - TIE)) & ~own).any(2, keepdim=True)
    errors = (torch.cat([loss, wrong, wrong], 2) * used[..., None]).sum(1)
    weights = trials.class_weights.gather(1, labels.long()) * used
    return Scored(errors, (((-distances).exp() - own.double()) * weights[..., None]).to(logits.dtype), distances)


def step_loss(outputs: Tensor, targets: StepTargets, slots: slice, used: Tensor) -> Scored:
    """Score outputs `[runs, trials, time, classes]`. A step is wrong unless its label has the one largest output."""
    rows = targets.rows[:, slots].long()
    used = used[..., None, None]
    exact = outputs.double()
    if targets.labels is not None:
        labels = targets.labels[rows][..., None]
        log_softmax = exact.log_softmax(3)
        own = labels == torch.arange(outputs.shape[3], device=rows.device)
        scored = (labels >= 0) & used
        losses = -(log_softmax * own).sum(3, keepdim=True)
        grad = log_softmax.exp() - own.double()
        errors = ~(((exact * own).sum(3, keepdim=True) > exact) | own).all(3, keepdim=True)
    else:
        assert targets.values is not None
        scored = ~targets.values[rows].isnan() & used
        grad = 2 * (exact - targets.values[rows])
        losses = errors = (grad / 2) ** 2
    count = scored.sum((2, 3), keepdim=True).clamp(min=1)
    sums = [each.where(scored, 0).sum((1, 2, 3)) for each in (losses / count, errors.double(), scored.double())]
    return Scored(torch.stack(sums, 1), (grad / count).where(scored, 0).to(outputs.dtype))
