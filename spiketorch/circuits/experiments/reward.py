"""A reward that comes seconds late strengthens the one synapse that earned it (Izhikevich 2007)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import NonNegative, require
from spiketorch.circuits.circuit import Circuit
from spiketorch.circuits.experiments.experiment import Experiment, Measures, Session
from spiketorch.circuits.parts import AnyPopulation, Connection, Input, Population
from spiketorch.circuits.recording import Activity, Record
from spiketorch.circuits.rules import RewardSTDP
from spiketorch.neurons.fields import Number, State, validate_fields
from spiketorch.statistics import Arrays
from spiketorch.tracing.neuron import Neuron, spike, uniform_like

_MAX_WEIGHT = 4.0
_WINDOW = 20  # ms, like the next two. Each step is 1 ms
_EARLIEST = 1000
_LATEST = 3000
_HOUR = 3_600_000


@dataclass(frozen=True, kw_only=True)
class NoisyIzhikevich(Neuron):
    """The paper's neuron. `v` takes two half steps, and a uniform number within `noise` of 0 joins the drive."""

    a: Number
    d: Number
    b: Number = 0.2
    c: Number = -65.0
    noise: Number = 6.5

    def __post_init__(self) -> None:
        validate_fields(self)

    def initial_state(self) -> dict[str, Any]:
        return {"v": self.c, "u": self.b * self.c}

    def step(self, drive: Tensor, dt: float, v: Tensor, u: Tensor) -> tuple[Tensor, State]:
        current = 140 - u + drive + 2 * self.noise * (uniform_like(v) - 0.5)
        for _ in range(2):
            v = v + dt / 2 * ((0.04 * v + 5) * v + current)
        u = u + dt * self.a * (self.b * v - u)
        return spike(v - 30), {"v": torch.where(v > 30, self.c, v), "u": torch.where(v > 30, u + self.d, u)}


class _Session(Session):
    """The chosen synapse is the last one from neuron 0, so that its target is another neuron."""

    def __post_init__(self) -> None:
        require(
            self.interval <= _EARLIEST,
            f"interval={self.interval:g} must be at most {_EARLIEST}, the shortest wait for a reward",
        )
        runs = self.drawn.runs
        self._steps = round(self.interval)
        self._synapse = int(self.drawn.arrays["e_to_e/starts"][0, 1]) - 1
        self._targets = self.drawn.arrays["e_to_e/targets"][:, self._synapse]
        self.drawn.arrays["e_to_e/w"][:, self._synapse] = 0
        self._random_rates = np.array([each.random_rewards for each in self.experiments], float)  # NaN for none
        self.state = {
            "due": np.zeros((runs, self._steps + _LATEST), np.float32),
            "last_spike": np.full((runs, 1), -_WINDOW),
        }

    def run(self, record: Sequence[Any] = ()) -> tuple[Activity, Measures]:
        steps = self._steps
        first = self.drawn.clock
        due = self.state["due"]
        is_control = ~np.isnan(self._random_rates)
        if is_control.any():
            chances = self._random_rates[is_control, None] / _HOUR
            due[is_control, :steps] = self.rng.fork("random rewards").uniform(steps, start=first)[is_control] < chances
        rewards = due[:, :steps].copy()
        due[:] = np.pad(due[:, steps:], ((0, 0), (0, steps)))
        record = [*(each for each in record if each.name != "excitatory"), Record("excitatory")]
        activity = self.simulation.run(self.interval, {"reward": rewards[..., None]}, record)
        self._plan_rewards(activity.spikes["excitatory"].numpy(), first)
        weights = self.drawn.arrays["e_to_e/w"][:, self._synapse]
        return activity, {"chosen/weight": weights.copy(), "chosen/rewards": rewards.sum(1)}

    def _plan_rewards(self, spikes: np.ndarray, first: int) -> None:
        """A reward follows 1 to 3 s after the target has fired within the window after the source."""
        runs, _, neurons = spikes.T
        last_spike = self.state["last_spike"][:, 0]
        waits = self.rng.fork("waits")
        for run, step, neuron in spikes[(neurons == 0) | (neurons == self._targets[runs])].tolist():
            if neuron == 0:
                last_spike[run] = first + step
            elif 0 < first + step - last_spike[run] < _WINDOW:
                wait = _EARLIEST + (_LATEST - _EARLIEST) * waits.uniform_at(np.array(run), np.array(first + step))[0]
                self.state["due"][run, step + math.floor(wait) - self._steps] += 1


@dataclass(frozen=True, kw_only=True)
class DistalReward(Experiment):
    """Each neuron has 100 targets. An excitatory one has 80 excitatory and 20 inhibitory ones."""

    random_rewards: NonNegative | None = None  # for a control: so many an hour come at random times, and none is earned

    runs = 20
    duration = float(_HOUR)
    figure = "chosen_synapse"
    session = _Session

    def circuit(self) -> Circuit:
        populations: dict[str, AnyPopulation] = {
            "reward": Input(1),
            "excitatory": Population(800, NoisyIzhikevich(a=0.02, d=8)),
            "inhibitory": Population(200, NoisyIzhikevich(a=0.1, d=2)),
        }
        plastic: dict[str, Any] = {"weight": 1, "bounds": (0, _MAX_WEIGHT), "rule": RewardSTDP(), "teacher": "reward"}
        connections = {
            "e_to_e": Connection("excitatory", "excitatory", out_degree=80, **plastic),
            "e_to_i": Connection("excitatory", "inhibitory", out_degree=20, **plastic),
            "i_to_e": Connection("inhibitory", "excitatory", out_degree=100, weight=-1),
        }
        return Circuit(populations, connections, dt=1.0)

    def scores(self, curves: Arrays) -> Measures:
        weights = curves["chosen/weight"]
        return {
            "rewards": curves["chosen/rewards"].sum(0),
            "chosen/weight": weights[-1],
            "reached_bound": (weights >= _MAX_WEIGHT).any(0),
        }
