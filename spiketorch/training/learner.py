"""What the epoch loop asks of a way of learning."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.arguments import Window
from spiketorch.kernels.events import Events
from spiketorch.kernels.selection import Engine
from spiketorch.learning.method import Method
from spiketorch.learning.windows import tabulate_window
from spiketorch.model.network import Network, spacing_of
from spiketorch.tasks.noise import Noise
from spiketorch.tasks.task import Task
from spiketorch.training.sampler import Sampler


@dataclass(frozen=True, kw_only=True)
class Setup:
    task: Task
    engine: Engine
    method: Method
    sampler: Sampler
    epochs: int  # of the whole training, for the optimiser's schedule
    train_noise: Noise | None
    test_noise: Noise | None
    record: Sequence[int]

    @cached_property
    def events(self) -> Events:
        """The task's input spikes as a list."""
        return self.task._events or Events.from_grid(self.task.inputs)

    def window(self, network: Network) -> Window | None:
        if self.method.rule is None:
            return None
        longest = self.task.targets.shape[2] + network.weights[-1].shape[3] * spacing_of(network)
        gain = torch.as_tensor(self.task.rate_scale, dtype=torch.float64).expand(network.runs)
        return tabulate_window(self.method.rule, longest, self.task.dt, gain.to(self.engine.device, self.engine.dtype))


class Learner(Protocol):
    """It owns the weights. Neither `learn` nor `test` waits for the device."""

    weights: list[Tensor]  # [runs, pre, post, delay]
    moments: list[Tensor]  # the rest of its state, each with the runs first
    errors: Tensor  # [runs, 2, parts, 3]: summed over the parts, those of `Scores.errors`

    def learn(self, epoch: int, host_counts: np.ndarray, counts: Tensor) -> None:
        """All updates of one epoch, which shows each pattern so often."""

    def test(self, noise_index: int, include_train: bool = False) -> None:
        """Write `errors`. `noise_index` numbers the test noise.

        Unless `include_train` is asked for, those of the trained patterns may be estimated from the last `learn`.
        """

    def distances(self) -> Tensor:
        """Of the last test: `[runs, patterns, classes]`."""

    def spikes_per_trial(self) -> list[Tensor]:
        """Each hidden neuron's spikes for each trial of the last test, `[runs, post]`."""

    def recorded(self) -> Tensor:
        """The output spikes of the recorded runs, `[recorded runs, patterns, ...]`."""

    def unpack_spikes(self, recorded: Tensor) -> Tensor:
        """Several epochs' `recorded` on the CPU, as boolean `[..., time, neurons]`."""

    def layer_spikes(self, run: int, patterns: list[int], inputs: Tensor) -> list[Tensor]:
        """The inputs and each layer's spikes in some trials of one run, on the CPU."""
