"""The description of a batch of networks: named populations, and the connections between them. It holds no weights."""

from dataclasses import dataclass

from torch import Tensor

from spiketorch.model.constraint import Constraint
from spiketorch.per_run import PerRun
from spiketorch.tracing.neuron import Neuron


@dataclass(frozen=True, kw_only=True, eq=False)
class Inputs:
    """A group of inputs, whose spikes are given."""

    name: str
    size: int


@dataclass(frozen=True, kw_only=True, eq=False)
class Population:
    """A group of neurons that follow the same equations."""

    name: str
    size: int
    neuron: PerRun[Neuron]
    has_bias: bool = False
    weight_scale: Tensor | None = None
    """`[runs]`, if the weights onto these neurons were scaled to suit them. So are their updates and their limit."""


@dataclass(frozen=True, kw_only=True)
class Connection:
    """All neurons of `pre` reach all of `post`, each by several synapses with different delays."""

    pre: str
    post: str
    delays: int  # synapse k has a delay of `first_delay + k * delay_step`
    first_delay: float  # ms
    delay_step: float  # ms
    transforms: tuple[str, ...] = ()  # the keys of the parameters that turn its learned weights into the used ones
    constraint: Constraint | None = None  # on those learned weights. It has been `drawn`


@dataclass(frozen=True, kw_only=True, eq=False)
class Topology:
    """The graph that all runs of a batch share."""

    inputs: Inputs
    populations: tuple[Population, ...]
    connections: tuple[Connection, ...]
    runs: int
    dt: float  # ms
    weight_limit: float  # mV

    @property
    def groups(self) -> tuple[Inputs | Population, ...]:
        """All that a connection can start from."""
        return self.inputs, *self.populations
