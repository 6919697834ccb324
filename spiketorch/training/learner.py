"""The interface between the epoch loop and the two ways of learning."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.arguments import Window
from spiketorch.kernels.events import Events
from spiketorch.kernels.selection import Engine
from spiketorch.learning.losses import Loss
from spiketorch.learning.method import Method
from spiketorch.learning.windows import tabulate_window
from spiketorch.model.chain import Chain
from spiketorch.model.network import Network
from spiketorch.tasks.noise import Noise
from spiketorch.tasks.task import Task, TaskShape
from spiketorch.training.best_epoch import BestEpoch
from spiketorch.training.sampler import Sampler

SIDES = "train", "test", "validation"
LearnerKind = Literal["local", "gradient"]


def choose_learner(chain: Chain, method: Method, shape: TaskShape) -> LearnerKind:
    """Choose the paper's learner wherever it can do the job, since it is much faster.

    It has no validation set. Its kernels keep a spike as a bit, so they cannot count two in one step.
    """
    fits_task = not (shape.validates or shape.counted)
    return "local" if fits_task and chain.is_plain and method.is_local(len(chain.hidden)) else "gradient"


def longest_block(runs: int, trials: int) -> int:
    """Return the most epochs that are trained in one block, which bounds its buffers. An epoch has so many trials."""
    return max(1, min(250, 2**20 // (runs * trials)))


def on_host(tensor: Tensor) -> Tensor:
    """Return a contiguous copy of a tensor on the CPU."""
    return tensor.to("cpu", memory_format=torch.contiguous_format, copy=True)


class Training(NamedTuple):
    """The settings of a training, beside its networks and its task."""

    epochs: int
    method: Method
    train_noise: Noise | None
    test_noise: Noise | None
    record: Sequence[int] = ()


@dataclass(frozen=True, kw_only=True)
class Setup:
    """What a learner is built from, beside the network."""

    chain: Chain
    task: Task
    engine: Engine
    method: Method
    loss: Loss
    sampler: Sampler
    epochs: int  # of the whole training, for the optimiser's schedule
    train_noise: Noise | None
    test_noise: Noise | None
    record: Sequence[int]
    chunk_size: int | None  # as in `TrialSlots`

    @cached_property
    def events(self) -> Events:
        """The task's input spikes as a list."""
        events = self.task.events or Events.from_grid(self.task.inputs)
        sizes = None if events.sizes is None else torch.from_numpy(events.sizes).to(self.engine.dtype).numpy()
        return replace(events, sizes=sizes)

    def window(self) -> Window | None:
        """Tabulate the rule's learning window for the kernels. A class readout has none."""
        if self.method.rule is None:
            return None
        output = self.chain.output
        longest = self.task.steps + output.delays.longest
        gain = torch.as_tensor(self.task.rate_scale, dtype=torch.float64).expand(output.runs)
        gain = gain / output.weight_range.scale  # the optimiser multiplies by that scale twice
        return tabulate_window(self.method.rule, longest, self.task.dt, gain.to(self.engine.device, self.engine.dtype))


class Learner(Protocol):
    """Owns the parameters, and trains and tests them. Neither `learn` nor `test` waits for the device."""

    state: dict[str, Tensor]  # all that a checkpoint must hold, by name. Each tensor has the runs first
    weights: list[Tensor]  # of each layer, as they are used in training now
    moments: dict[str, Tensor]  # the optimiser's part of the state
    fires: list[bool]  # whether a layer's outputs are spikes, and not other numbers
    errors: Tensor  # [runs, sides, parts, 3]: summed over the parts, those of `Scores.errors` for each of `SIDES`
    best: BestEpoch | None  # with a validation set
    exploded: Tensor | None  # [runs]: with `clip_norm`, the number of updates whose gradient exploded

    def restore(self, saved: Mapping[str, Tensor]) -> None:
        """Take over a value for each tensor of `state`."""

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
