"""The description of a circuit, and the checks of its graph."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from spiketorch.checks import Count, Positive, checked, require
from spiketorch.circuits.drawing import draw_circuit
from spiketorch.circuits.parts import SELECTORS, AnyPopulation, Connection, Population
from spiketorch.circuits.simulation import Simulation, select_circuit_engine
from spiketorch.circuits.values import about
from spiketorch.circuits.wiring import table_columns
from spiketorch.rng import Runs


@dataclass(frozen=True, eq=False)
class Circuit:
    """Named populations, and the named connections between them. `dt` is the time step in ms.

    In each step, the populations take their turns in the order in which they are listed.
    """

    populations: Mapping[str, AnyPopulation]
    connections: Mapping[str, Connection] = field(default_factory=dict)
    dt: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "dt", checked("dt", self.dt, Positive))
        for what in ("populations", "connections"):
            parts = getattr(self, what)
            require(isinstance(parts, Mapping), f"{what} must be a dict from names to {what}")
            object.__setattr__(self, what, dict(parts))
            for name in parts:
                is_valid = isinstance(name, str) and name and not set(name) & set("./")
                require(is_valid, f"{name!r} cannot name one of the {what}. Choose a text without . and /")
        require(self.populations, "a circuit needs at least one population")
        for name, population in self.populations.items():
            with about(f"the population {name}"):
                require(isinstance(population, AnyPopulation), "it must be a Population, a Poisson or an Input")
                require(checked("size", population.size, Count) < 2**30, f"size={population.size} must be below 2**30")
        for name, connection in self.connections.items():
            with about(f"the connection {name}"):
                require(name not in self.populations, "a population has the same name. Rename one of them")
                require(isinstance(connection, Connection), "it must be a Connection")
                self._check_connection(connection)

    def _check_connection(self, connection: Connection) -> None:
        ends = {"pre": connection.pre, "post": connection.post}
        if connection.teacher is not None:
            ends["teacher"] = connection.teacher
        for end, name in ends.items():
            is_known = isinstance(name, str) and name in self.populations
            require(is_known, f"{end}={name!r} is no population. Choose from {', '.join(self.populations)}")
        if connection.teacher is not None:
            teachers = self.populations[connection.teacher].size
            targets = self.populations[connection.post].size
            require(
                teachers in (1, targets),
                f"its teacher {connection.teacher} has {teachers} neurons. "
                f"Give it one, or one for each of {targets} targets",
            )
        for name in ("one_to_one", "autapses"):
            checked(name, getattr(connection, name), bool)
        given = [
            name
            for name in SELECTORS
            if getattr(connection, name) is not None and getattr(connection, name) is not False
        ]
        require(len(given) <= 1, f"{' and '.join(given)} each choose its pairs. Give only one of them")

    def draw(
        self,
        runs: Runs | None = None,
        seed: int = 0,
        *,
        backend: str = "auto",
        device: str = "auto",
        dtype: str | torch.dtype = "float32",
        max_rate: float | None = None,
    ) -> Simulation:
        """Draw the synapses and the initial values of so many runs, or of the runs with these numbers.

        By default there are as many runs as the circuit has entries for. A run stops if the mean rate of one of its
        populations of neurons stays above `max_rate` Hz.
        """
        engine = select_circuit_engine(backend, device, dtype)
        runs = self._runs_given() if runs is None else runs
        drawn = draw_circuit(self.populations, self.connections, self.dt, runs, seed, engine=engine, max_rate=max_rate)
        return Simulation(drawn, engine)

    def _runs_given(self) -> int:
        """Return the length of the longest list or array by run."""
        lists: list[Any] = [each.rule for each in self.connections.values()]
        arrays: list[tuple[Any, int]] = []  # each with the dimensions that it has if the runs come first
        counts = [1]
        for population in self.populations.values():
            if isinstance(population, Population):
                lists.append(population.neuron)
                arrays += [(each, 2) for each in (population.bias, *population.initial.values())]
            arrays.append((getattr(population, "rate", 0), 2))
        for name, connection in self.connections.items():
            arrays += [(connection.weight, 4), (connection.delay, 3), (connection.mask, 3)]
            if connection.synapses is not None:
                with about(f"the connection {name}"):
                    counts.append(int(table_columns(connection.synapses)["run"].max(initial=0)) + 1)
        counts += [len(each) for each in lists if isinstance(each, Sequence)]
        return max(counts + [len(each) for each, ndim in arrays if _dimensions(each) == ndim])


def _dimensions(values: Any) -> int:
    if isinstance(values, list | tuple):
        return 1 + (_dimensions(values[0]) if values else 0)
    return values.ndim if isinstance(values, np.ndarray | torch.Tensor) else 0
