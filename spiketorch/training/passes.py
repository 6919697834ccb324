"""A pass of a set of trials through the networks, on the kernels of `kernels/bptt/`."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from spiketorch.kernels.bptt.losses import are_wrong
from spiketorch.kernels.bptt.protocol import Backward, LayerStack, TrialSlots, trial_groups
from spiketorch.learning.scaling import Scaling
from spiketorch.training.learner import Setup
from spiketorch.training.trial_sets import TrialSet


class Pass:
    """Takes the trials of a set forward through the networks and, with `backward`, back again.

    `batch` is the usual number of trials in a call, and sets the number of groups.
    """

    def __init__(
        self, stack: LayerStack, setup: Setup, trials: TrialSet, batch: int, backward: Backward | None
    ) -> None:
        self._stack = stack
        self.trials = trials
        self._sizes = [at.shape.post for at in stack.layout.layers]
        self._lengths = setup.task.trial_lengths()
        runs, slots = trials.patterns.shape
        groups = trial_groups(batch)
        zeros = functools.partial(torch.zeros, device=setup.engine.device)
        self.slots = TrialSlots(
            inputs=setup.events,
            patterns=zeros(runs, slots, dtype=torch.int32),
            lengths=zeros(runs, slots, dtype=torch.int64).fill_(stack.steps),
            targets=trials.targets,
            class_weights=torch.from_numpy(setup.task.class_weights()).to(setup.engine.device),
            step_targets=setup.loss.step_targets(zeros(runs, slots, dtype=torch.int32), setup.engine.dtype),
            errors=zeros(runs, groups, 3, dtype=torch.float64),
            spike_counts=zeros(runs, groups, sum(self._sizes), dtype=torch.int64),
            needs_counts=not backward or setup.method.changes_hidden_by(Scaling),
            distances=None if backward else zeros(runs, slots, setup.task.classes, dtype=torch.float64),
            backward=backward,
            noise_keys=stack.empty_noise_keys(slots),
            input_noise=trials.noise,
            chunk_size=setup.chunk_size,
        )
        self._kernel = setup.engine.bptt.forward_backward(stack, self.slots)

    def start(self, noise_index: int, skipped: Tensor | None = None) -> None:
        """Take over the set's current patterns, and clear the sums. The runs that are `skipped` keep their results.

        Each `noise_index`, such as the epoch, has noise of its own, in the inputs and within the neurons.
        """
        slots = self.slots
        patterns = self.trials.patterns
        slots.patterns.copy_(torch.from_numpy(patterns), non_blocking=True)
        if skipped is not None:
            slots.patterns.masked_fill_(skipped[:, None], -1)
        self.trials.choose_noise(noise_index)
        if slots.noise_keys is not None:
            keys = self._stack.noise_keys(self.trials.neuron_seeds(noise_index), self.trials.trial_numbers())
            slots.noise_keys.copy_(keys, non_blocking=True)
        if self._lengths is not None:
            slots.lengths.copy_(torch.from_numpy(self._lengths[patterns]), non_blocking=True)
        if slots.step_targets:
            slots.step_targets.rows.copy_(torch.from_numpy(patterns.clip(0)), non_blocking=True)
        for sums in (slots.errors, slots.spike_counts):
            sums.zero_() if skipped is None else sums.masked_fill_(~skipped[:, None, None], 0)

    def run(self, first: int, count: int) -> None:
        """Process up to `count` slots from `first` on. With input noise, those must be one of its groups."""
        self._kernel(first, min(count, self.trials.patterns.shape[1] - first))

    def run_all(self, noise_index: int, skipped: Tensor | None = None) -> Tensor:
        """Process all slots, and return the errors."""
        self.start(noise_index, skipped)
        slots = self.trials.patterns.shape[1]
        size = self.trials.noise.group_size if self.trials.noise else slots
        for first in range(0, slots, size):
            self.run(first, size)
        return self.slots.errors

    def weighted_errors(self) -> Tensor:
        """Return each run's wrong trials in a test, where each counts with the weight of its class."""
        slots = self.slots
        assert slots.distances is not None and slots.class_weights is not None
        classes = torch.arange(slots.distances.shape[2], device=slots.distances.device)
        is_own = (self.trials.targets.labels[..., None] == classes) & (slots.patterns[..., None] >= 0)
        by_class = (are_wrong(slots.distances, is_own) & is_own).sum(1)  # whole numbers, so that equal errors tie
        return (by_class * slots.class_weights).sum(1)

    def spike_counts(self) -> Sequence[Tensor]:
        """Return the spikes of each layer's neurons since `start`, each `[runs, post]`."""
        return self.slots.spike_counts.sum(1).split(self._sizes, 1)
