"""Untrained networks that fit a task."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch

from spiketorch.checks import Count, NonNegative, Positive, require, validate
from spiketorch.memory import require_memory
from spiketorch.model.network import Network
from spiketorch.model.neuron import LIF
from spiketorch.per_run import PerRun
from spiketorch.rng import Rng
from spiketorch.tasks.task import Task, TaskShape, rng_of
from spiketorch.training.memory_estimate import WEIGHT_SETTINGS


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """The layers between a task's inputs and its outputs."""

    hidden: tuple[Count, ...] = (20,)  # the size of each hidden layer; () for none
    delays: Count = 10  # synapses for each connection
    delay_step: Positive = Network.delay_step  # ms: the delays are 1, 2, ... times this
    initial_min: float = -0.02  # mV: initial weights are uniform between these two
    initial_max: float = 0.08
    initial_sd: tuple[NonNegative, ...] = ()
    """mV: if given, initial weights are normal instead. One value, one for each layer, or [hidden layers, output]."""
    initial_mean: tuple[float, ...] = ()  # mV, likewise
    weight_limit: Positive = Network.weight_limit  # mV
    readout_gain: Positive | None = None  # if given, the outputs are a class readout: see `Network`
    readout_time: Positive | None = None  # ms

    def __post_init__(self) -> None:
        validate(self, "network")
        require(
            self.initial_sd or -self.weight_limit <= self.initial_min <= self.initial_max <= self.weight_limit,
            f"network.initial_min={self.initial_min:g} and network.initial_max={self.initial_max:g} must be "
            f"in this order, and within plus or minus network.weight_limit={self.weight_limit:g}",
        )
        for name in ("initial_sd", "initial_mean"):
            require(
                len(getattr(self, name)) in (0, 1, 2, len(self.hidden) + 1),
                f"network.{name} must have one value, two (hidden layers, output), or one for each layer",
            )
        require(self.initial_sd or not self.initial_mean, "network.initial_mean needs network.initial_sd")
        require(
            not self.initial_sd
            or (self.initial_min, self.initial_max) == (Architecture.initial_min, Architecture.initial_max),
            "network.initial_min and network.initial_max have no effect beside network.initial_sd. Set that to []",
        )
        require(
            not self.hidden or self.initial_max > 0,
            f"network.initial_max={self.initial_max:g} must be above 0, or the hidden neurons can never fire",
        )

    def _sizes(self, shape: TaskShape) -> tuple[int, ...]:
        return shape.inputs, *self.hidden, shape.classes if self.readout_gain else shape.outputs

    def draw(self, task: Task, neuron: PerRun[LIF] | None = None) -> Network:
        """Draw an untrained network for each of the task's runs, with weights from the task's seed."""
        rng, shapes = rng_of(task), [(*pair, self.delays) for pair in pairwise(self._sizes(task._shape()))]
        count = len(rng) * sum(map(math.prod, shapes))
        require_memory(f"the weights of runs={len(rng)}", {WEIGHT_SETTINGS: (24 if self.initial_sd else 9) * count})
        draw = self._normal if self.initial_sd else self._uniform
        return Network(
            [torch.from_numpy(draw(rng.fork("weights", i), shape, i, task)) for i, shape in enumerate(shapes)],
            neuron=neuron or LIF(),
            dt=task.dt,
            **{name: getattr(self, name) for name in ("delay_step", "weight_limit", "readout_gain", "readout_time")},
        )

    def _uniform(self, rng: Rng, shape: tuple[int, ...], layer: int, task: Task) -> np.ndarray:
        values = rng.uniform(*shape)
        values *= self.initial_max - self.initial_min
        values += self.initial_min
        return values

    def _normal(self, rng: Rng, shape: tuple[int, ...], layer: int, task: Task) -> np.ndarray:
        mean, sd = (
            each[-1] if layer == len(self.hidden) else each[layer if len(each) > 2 else 0]
            for each in (self.initial_mean or (0.0,), self.initial_sd)
        )
        values = rng.normal(*shape) * sd + mean if sd else np.full((len(rng), *shape), mean)
        if layer == 0:
            values *= task._input_scales()[..., None, None]
        return values.clip(-self.weight_limit, self.weight_limit, out=values)
