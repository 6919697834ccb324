"""Untrained networks that fit a task."""

from dataclasses import dataclass
from itertools import pairwise

import torch

from spiketorch.checks import Count, Positive, require, validate
from spiketorch.model.network import Network
from spiketorch.model.neuron import LIF
from spiketorch.per_run import PerRun
from spiketorch.room import require_room
from spiketorch.tasks.task import Task, streams_of
from spiketorch.training.footprint import WEIGHTS


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """The layers between a task's inputs and its outputs."""

    hidden: tuple[Count, ...] = (20,)  # the size of each hidden layer; () for none
    delays: Count = 10  # synapses for each connection
    delay_step: Positive = Network.delay_step  # ms: the delays are 1, 2, ... times this
    initial_min: float = -0.02  # mV: initial weights are uniform between these two
    initial_max: float = 0.08
    weight_limit: Positive = Network.weight_limit  # mV

    def __post_init__(self) -> None:
        validate(self, "network")
        require(
            -self.weight_limit <= self.initial_min <= self.initial_max <= self.weight_limit,
            f"network.initial_min={self.initial_min:g} and network.initial_max={self.initial_max:g} must be "
            f"in this order, and within plus or minus network.weight_limit={self.weight_limit:g}",
        )
        require(
            not self.hidden or self.initial_max > 0,
            f"network.initial_max={self.initial_max:g} must be above 0, or the hidden neurons can never fire",
        )

    def draw(self, task: Task, neuron: PerRun[LIF] | None = None) -> Network:
        """A network for each of the task's runs, with weights from the task's seed."""
        streams = streams_of(task)
        sizes = (task.inputs.shape[3], *self.hidden, task.targets.shape[3])
        count = len(streams) * self.delays * sum(pre * post for pre, post in pairwise(sizes))
        require_room(f"the weights of runs={len(streams)}", {WEIGHTS: 9 * count})
        weights = []
        for layer, (pre, post) in enumerate(pairwise(sizes)):
            values = streams.fork("weights", layer).uniform(pre, post, self.delays)
            values *= self.initial_max - self.initial_min
            values += self.initial_min
            weights.append(torch.from_numpy(values))
        return Network(
            weights, neuron=neuron or LIF(), dt=task.dt, delay_step=self.delay_step, weight_limit=self.weight_limit
        )
