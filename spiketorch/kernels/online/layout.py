"""A drawn circuit as the backends take it: a `Layout` of plain data, and numpy arrays by name.

Each array has the runs first, or one row that all runs share. `array_specs` lists them.

The synapses of a connection are a list, sorted by *row* and then by target. A row is one source with one delay, and has
the number `delay index * sources + source`. Where the runs differ in their number of synapses, the lists are padded.

A trace is stored divided by its *scale*, so that a backend may decay that one number in place of all values.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from torch import Tensor

from spiketorch.kernels.online.trace_homes import Home, trace_homes
from spiketorch.tracing.handlers import Event
from spiketorch.tracing.program import Program, program_of

Arrays = dict[str, np.ndarray]
EagerCall = Callable[..., list[Tensor]]

STOPPED_BY_NAN = 1  # these two are values of the array "stopped", which is otherwise 0
STOPPED_BY_RATE = 2


@dataclass(frozen=True, kw_only=True)
class Formula:
    """A neuron's step, or a rule's handler. From some inputs and the old variables, it computes an output and new ones.

    Its coefficients are the arrays `NAME/row/INDEX` and `NAME/scalars`.
    """

    name: str
    graph: str | None  # the text of a `Graph`, or None if the user's code cannot be traced
    inputs: tuple[str, ...]
    variables: tuple[str, ...]
    changes: tuple[str, ...]  # the variables that may get another value
    rows: int
    scalars: int
    eager: EagerCall | None = field(default=None, repr=False, compare=False)  # runs that code, as `EagerStep.once` does

    @property
    def program(self) -> Program:
        assert self.graph is not None
        return program_of(self.graph)


@dataclass(frozen=True, kw_only=True)
class PopulationLayout:
    name: str
    size: int
    kind: Literal["neurons", "poisson", "input"]
    history: int  # the steps for which its spikes are kept. It is a power of two above the longest delay from it
    step: Formula | None = None

    @property
    def is_graded(self) -> bool:
        """Whether its outputs may be other numbers than 0 and 1."""
        if self.step is None:
            return self.kind == "input"
        return self.step.graph is None or not self.step.program.fires


@dataclass(frozen=True, kw_only=True)
class ConnectionLayout:
    name: str
    pre: str
    post: str
    into: str | None  # the input of the target's step. A source as the target gets nothing
    delays: tuple[int, ...]  # in steps
    has_one_delay_a_pair: bool  # if not, a pair may have a synapse at each of the delays
    capacity: int  # the length of the list of synapses
    is_full: bool  # whether each row has all targets
    has_one_weight: bool  # whether the array "w" has one number for all synapses of a run
    bounds: Literal["none", "shared", "by_synapse"]
    teacher: str | None = None
    traces: tuple[str, ...] = ()
    lasting: tuple[str, ...] = ()  # those of the traces that decay in no run
    handlers: Mapping[Event, Formula] = field(default_factory=dict)


class ArraySpec(NamedTuple):
    dtype: np.dtype
    shape: tuple[int, ...]  # without the runs
    changes: bool = False  # whether it belongs to the state. Only the other arrays may be shared by the runs


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The structure that all runs share. It decides the code of the kernels."""

    populations: tuple[PopulationLayout, ...]
    connections: tuple[ConnectionLayout, ...]
    dtype: Literal["float32", "float64"]
    shares_traces: bool  # whether traces live where `trace_homes` says. If not, each synapse has its own, in float64

    @cached_property
    def population(self) -> dict[str, PopulationLayout]:
        return {each.name: each for each in self.populations}

    @cached_property
    def connection(self) -> dict[str, ConnectionLayout]:
        return {each.name: each for each in self.connections}

    def rows(self, connection: ConnectionLayout) -> int:
        return len(connection.delays) * self.population[connection.pre].size

    def homes(self, connection: ConnectionLayout) -> dict[str, Home]:
        """Return the home of `w` and of each trace."""
        if not self.shares_traces:
            return dict.fromkeys(("w", *connection.traces), "synapse")
        has_one_teacher = connection.teacher is not None and self.population[connection.teacher].size == 1
        handlers = {event: (each.program, each.inputs, each.changes) for event, each in connection.handlers.items()}
        return trace_homes(("w", *connection.traces), handlers, has_one_teacher)

    def size_of(self, connection: ConnectionLayout, home: Home) -> int:
        """Return the number of values that a trace with this home has in a run."""
        targets = self.population[connection.post].size
        return {"synapse": connection.capacity, "row": self.rows(connection), "target": targets, "connection": 1}[home]

    @cached_property
    def array_specs(self) -> dict[str, ArraySpec]:
        specs = {"stopped": ArraySpec(np.dtype(np.int64), (1,), changes=True)}
        for population in self.populations:
            specs |= _prefixed(population.name, self._of_population(population))
            specs |= self._of_formulas([population.step] if population.step else [], population.size)
        for connection in self.connections:
            specs |= _prefixed(connection.name, self._of_connection(connection))
            specs |= self._of_formulas(list(connection.handlers.values()), 1)
        return specs

    def _of_population(self, population: PopulationLayout) -> dict[str, ArraySpec]:
        real = np.dtype(self.dtype)
        size = population.size
        specs = {
            # Row `step % history` lists the neurons that had an output in that step.
            "history": ArraySpec(np.dtype(np.int32), (population.history, size), changes=True),
            "history_lengths": ArraySpec(np.dtype(np.int32), (population.history,), changes=True),
        }
        if population.is_graded:
            specs["history_outputs"] = ArraySpec(real, (population.history, size), changes=True)
        if population.kind == "poisson":
            specs["key"] = ArraySpec(np.dtype(np.int64), (2,))
            specs["rate"] = ArraySpec(np.dtype(np.float64), (size,), changes=True)  # Hz
            specs["pending"] = ArraySpec(np.dtype(np.int64), (2,), changes=True)  # as `poisson.py` explains
        if population.step:
            # Each spike adds 1 to the excess, and each step takes the first limit away. The second stops the run.
            specs["excess"] = ArraySpec(np.dtype(np.float64), (1,), changes=True)
            specs["limits"] = ArraySpec(np.dtype(np.float64), (2,))
            for name in population.step.variables:
                specs[f"state/{name}"] = ArraySpec(real, (size,), changes=True)
                specs[f"initial/{name}"] = ArraySpec(real, (size,))
        return specs

    def _of_connection(self, connection: ConnectionLayout) -> dict[str, ArraySpec]:
        real = np.dtype(self.dtype)
        is_small = self.population[connection.post].size <= 2**16
        specs = {
            "starts": ArraySpec(np.dtype(np.int32), (self.rows(connection) + 1,)),  # of each row in the list
            "targets": ArraySpec(np.dtype(np.uint16 if is_small else np.int32), (connection.capacity,)),
            "w": ArraySpec(real, (1 if connection.has_one_weight else connection.capacity,), changes=True),
        }
        if connection.bounds != "none":
            for name in ("low", "high"):
                specs[name] = ArraySpec(real, (1 if connection.bounds == "shared" else connection.capacity,))
        if "on_tick" in connection.handlers:
            specs["period"] = ArraySpec(np.dtype(np.int64), (1,))  # in steps
        homes = self.homes(connection)
        for name in connection.traces:
            dtype = real if self.shares_traces else np.dtype(np.float64)
            specs[f"trace/{name}"] = ArraySpec(dtype, (self.size_of(connection, homes[name]),), changes=True)
            specs[f"scale/{name}"] = ArraySpec(np.dtype(np.float64), (1,), changes=True)
            specs[f"decay/{name}"] = ArraySpec(np.dtype(np.float64), (1,))  # the factor of one step
        return specs

    def _of_formulas(self, formulas: Sequence[Formula], size: int) -> dict[str, ArraySpec]:
        real = np.dtype(self.dtype)
        specs: dict[str, ArraySpec] = {}
        for formula in formulas:
            own = {"scalars": ArraySpec(real, (formula.scalars,)), "key": ArraySpec(np.dtype(np.int64), (2,))}
            own |= {f"row/{index}": ArraySpec(real, (size,)) for index in range(formula.rows)}
            specs |= _prefixed(formula.name, own)
        return specs


def _prefixed(prefix: str, specs: dict[str, ArraySpec]) -> dict[str, ArraySpec]:
    return {f"{prefix}/{name}": each for name, each in specs.items()}
