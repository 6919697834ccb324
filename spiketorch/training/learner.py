"""The interface between the epoch loop and the two ways of learning."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.arguments import Window
from spiketorch.kernels.events import Events
from spiketorch.kernels.selection import Engine
from spiketorch.learning.losses import Loss
from spiketorch.learning.method import Method
from spiketorch.learning.windows import tabulate_window
from spiketorch.model.network import Network, delays_of, scales_of
from spiketorch.tasks.noise import Noise
from spiketorch.tasks.task import Task
from spiketorch.training.best_epoch import BestEpoch
from spiketorch.training.sampler import Sampler

SIDES = "train", "test", "validation"
STATE = "weights", "per_neuron", "moments", "extra"


def on_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return contiguous copies of the tensors on the CPU."""
    return [each.to("cpu", memory_format=torch.contiguous_format, copy=True) for each in tensors]


@dataclass(frozen=True, kw_only=True)
class Setup:
    """What a learner is built from, beside the network."""

    task: Task
    engine: Engine
    method: Method
    loss: Loss
    sampler: Sampler
    epochs: int  # of the whole training, for the optimiser's schedule
    train_noise: Noise | None
    test_noise: Noise | None
    record: Sequence[int]

    @cached_property
    def events(self) -> Events:
        """The task's input spikes as a list."""
        events = self.task._events or Events.from_grid(self.task.inputs)
        sizes = None if events.sizes is None else torch.from_numpy(events.sizes).to(self.engine.dtype).numpy()
        return replace(events, sizes=sizes)

    def window(self, network: Network) -> Window | None:
        """Tabulate the rule's learning window for the kernels. A class readout has none."""
        if self.method.rule is None:
            return None
        longest = self.task.targets.shape[2] + delays_of(network, -1).longest
        gain = torch.as_tensor(self.task.rate_scale, dtype=torch.float64).expand(network.runs)
        gain = gain / scales_of(network)[:, -1]  # the optimiser multiplies by that scale twice
        return tabulate_window(self.method.rule, longest, self.task.dt, gain.to(self.engine.device, self.engine.dtype))


class Learner(Protocol):
    """Owns the parameters, and trains and tests them. Neither `learn` nor `test` waits for the device."""

    state: dict[str, list[Tensor]]
    """What a checkpoint holds, under the names of `STATE`. Each tensor has the runs first."""
    fires: list[bool]  # whether a layer's outputs are spikes, and not other numbers
    errors: Tensor  # [runs, sides, parts, 3]: summed over the parts, those of `Scores.errors` for each of `SIDES`
    best: BestEpoch | None  # with a validation set
    exploded: Tensor | None  # [runs]: with `clip_norm`, the number of updates whose gradient exploded

    def network(self) -> Network:
        """Return a copy of the networks that are tested, on the CPU."""

    def learn(self, epoch: int, host_counts: np.ndarray, counts: Tensor) -> None:
        """Make all updates of one epoch. The counts `[runs, patterns]` say how often it shows each pattern."""

    def test(self, noise_index: int, include_train: bool = False) -> None:
        """Test the networks, and write `errors`. Each `noise_index` has test noise of its own.

        Without `include_train`, the errors on the training patterns may be those that the last `learn` saw.
        """

    def distances(self) -> Tensor:
        """Return the distances `[runs, patterns, classes]` of the last test. They are 0 for untested patterns."""

    def spikes_per_trial(self) -> list[Tensor]:
        """Return the mean spikes per trial in the last test, as `[runs, post]` for each layer."""

    def recorded(self) -> Tensor:
        """Return the output spikes of the recorded runs, `[recorded runs, patterns, ...]`, in the backend's form."""

    def unpack_spikes(self, recorded: Tensor) -> Tensor:
        """Convert results of `recorded` that are on the CPU to boolean `[..., time, neurons]`."""

    def layer_spikes(self, run: int, patterns: list[int], inputs: Tensor) -> list[Tensor]:
        """Return the inputs and each layer's outputs for some patterns of one run, on the CPU."""
