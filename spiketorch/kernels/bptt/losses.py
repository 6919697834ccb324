"""The losses of a readout in plain torch. Each adds to the slots' `errors`, and returns the gradient of the outputs."""

import torch
from torch import Tensor

from spiketorch.kernels.arguments import TIE
from spiketorch.kernels.bptt.protocol import TrialSlots


def write_distances(distances: Tensor, trials: TrialSlots, slots: slice) -> None:
    """Write `[runs, trials, classes]` for the slots that are used. The others keep what they have."""
    if trials.distances is not None:
        trials.distances[:, slots] = distances.where(trials.patterns[:, slots, None] >= 0, trials.distances[:, slots])


def trial_weights(trials: TrialSlots, slots: slice) -> Tensor:
    """Return the weight of each slot's class `[runs, trials]`, or 0 for a slot that is not used."""
    assert trials.targets is not None and trials.class_weights is not None
    return trials.class_weights.gather(1, trials.targets.labels[:, slots].long()) * (trials.patterns[:, slots] >= 0)


def are_wrong(distances: Tensor, is_own: Tensor) -> Tensor:
    """Return whether another class is as near as a trial's own. The arguments are `[runs, trials, classes]`."""
    own = (distances * is_own).sum(2, keepdim=True)
    return ((own >= distances * (1 - TIE)) & ~is_own).any(2, keepdim=True)


def cross_entropy(logits: Tensor, trials: TrialSlots, slots: slice) -> Tensor:
    """Score logits `[runs, trials, classes]`. The distance to a class is minus the log softmax of its logit."""
    distances = -logits.double().log_softmax(2)
    write_distances(distances, trials, slots)
    if trials.targets is None or trials.class_weights is None:
        return torch.zeros_like(logits)
    used = trials.patterns[:, slots] >= 0
    labels = trials.targets.labels[:, slots]
    own = labels[..., None] == torch.arange(logits.shape[2], device=labels.device)
    loss = (distances * own).sum(2, keepdim=True)
    wrong = are_wrong(distances, own)
    trials.errors[:, 0] += (torch.cat([loss, wrong, wrong], 2) * used[..., None]).sum(1)
    weights = trial_weights(trials, slots)
    return (((-distances).exp() - own.double()) * weights[..., None]).to(logits.dtype)


def step_loss(outputs: Tensor, trials: TrialSlots, slots: slice) -> Tensor:
    """Score outputs `[runs, trials, time, classes]`. A step is wrong unless its label has the one largest output."""
    targets = trials.step_targets
    assert targets is not None
    rows = targets.rows[:, slots].long()
    used = trials.patterns[:, slots, None, None] >= 0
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
    trials.errors[:, 0] += torch.stack(sums, 1)
    return (grad / count).where(scored, 0).to(outputs.dtype)
