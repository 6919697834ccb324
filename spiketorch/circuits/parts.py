"""The parts of a circuit as a user describes them. They hold recipes, and `Circuit.draw` draws the values."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from spiketorch.per_run import PerRun
from spiketorch.tracing.handlers import Plasticity
from spiketorch.tracing.neuron import DRIVE, Neuron


@dataclass(frozen=True, eq=False)
class Population:
    """So many neurons of any kind. `neuron` may be a list with an entry for each run.

    The `bias` joins the drive in each step. `initial` overrides the initial state, as in `{"v": Uniform(0, 10)}`. Their
    values are a number, an array `[neurons]`, or an array `[runs|1, neurons|1]`.
    """

    size: int
    neuron: PerRun[Neuron]
    bias: Any = 0.0
    initial: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Poisson:
    """So many neurons that each fire with the chance `rate * dt / 1000` in a step.

    The `rate` is in Hz, and holds until it is changed. It is a number, `[neurons]`, or `[runs|1, neurons|1]`.
    """

    size: int
    rate: Any


@dataclass(frozen=True, eq=False)
class Input:
    """So many neurons that fire what `Simulation.run` is given, and are otherwise silent."""

    size: int


AnyPopulation = Population | Poisson | Input
SELECTORS = ("probability", "in_degree", "out_degree", "mask", "one_to_one", "synapses")


@dataclass(frozen=True, eq=False)
class Connection:
    """Synapses from the population named `pre` to the one named `post`. By default, they join all pairs."""

    pre: str
    post: str
    _: KW_ONLY
    weight: Any = None
    """A number, a `Uniform`, a `Normal`, an array `[pre, post]`, or an array `[runs|1, pre|1, post|1, delay|1]`."""
    delay: Any = None
    """In ms, and one step by default. A list gives each pair a synapse at each delay. A `Uniform` draws whole steps for
    the pairs, and an array `[runs|1, pre, post]` gives them."""
    into: str = DRIVE  # the input of the target's step
    bounds: Any = None  # the lowest and the highest weight: two numbers, or arrays that broadcast to the weights
    rule: PerRun[Plasticity] | None = None
    teacher: str | None = None  # a population with one neuron for each target, or one for all
    probability: float | None = None  # that a pair is joined. This and the next two are drawn anew for each run
    in_degree: int | None = None  # the number of each target's sources
    out_degree: int | None = None  # the number of each source's targets
    mask: Any = None  # the pairs that are joined, `[pre, post]` or `[runs, pre, post]`
    one_to_one: bool = False
    autapses: bool = True  # whether a neuron may be joined to itself
    synapses: Any = None
    """A table with the columns `pre` and `post`, and any of `run`, `delay` and `weight`.
    `Simulation.synapses` returns one."""
