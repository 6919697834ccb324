"""A drawn circuit: its layout, its arrays and its clock. A `Simulation` advances it, and a file holds it."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from spiketorch.checks import require
from spiketorch.circuits.synapse_lists import SynapseLists
from spiketorch.kernels.online.layout import Arrays, ConnectionLayout, Layout
from spiketorch.kernels.online.protocol import zeros_by_run


@dataclass(kw_only=True, eq=False)
class DrawnCircuit:
    layout: Layout
    arrays: Arrays
    dt: float  # ms
    clock: int = 0  # the steps that were taken

    @property
    def runs(self) -> int:
        return len(self.arrays["stopped"])

    @property
    def state(self) -> Arrays:
        """The arrays that change while the circuit runs."""
        return {name: self.arrays[name] for name, spec in self.layout.array_specs.items() if spec.changes}

    def connection(self, name: str) -> ConnectionLayout:
        connections = self.layout.connection
        require(name in connections, f"{name!r} is no connection. Choose from {', '.join(connections)}")
        return connections[name]

    def synapses(self, name: str) -> SynapseLists:
        connection = self.connection(name)
        return SynapseLists(
            runs=self.runs,
            sources=self.layout.population[connection.pre].size,
            size=self.layout.population[connection.post].size,
            delays=connection.delays,
            has_one_delay_a_pair=connection.has_one_delay_a_pair,
            starts=self.arrays[f"{name}/starts"],
            targets=self.arrays[f"{name}/targets"],
        )

    def put(self, name: str, values: np.ndarray) -> None:
        """Make an array of the layout anew, with a row for each run."""
        spec = self.layout.array_specs[name]
        self.arrays[name] = zeros_by_run(self.runs, spec.shape, spec.dtype)
        self.arrays[name][:] = values

    def give_each_synapse_a_weight(self, name: str) -> None:
        own = dataclasses.replace(self.connection(name), has_one_weight=False)
        connections = tuple(own if each.name == name else each for each in self.layout.connections)
        self.layout = dataclasses.replace(self.layout, connections=connections)
        self.put(f"{name}/w", self.arrays[f"{name}/w"])

    def share_traces(self, shares: bool) -> None:
        """Move the traces to where another backend keeps them."""
        before = self.layout
        if before.shares_traces == shares:
            return
        self.layout = dataclasses.replace(before, shares_traces=shares)
        for connection in before.connections:
            lists = self.synapses(connection.name)
            shape = self.runs, lists.capacity
            runs, synapses = np.broadcast_to(lists.exists, shape).nonzero() if connection.traces else ((), ())
            for trace in connection.traces:
                name = f"{connection.name}/trace/{trace}"
                scale = self.arrays[f"{connection.name}/scale/{trace}"]
                homes = (each.homes(connection)[trace] for each in (before, self.layout))
                old, new = (np.broadcast_to(lists.entries(home), shape)[runs, synapses] for home in homes)
                values = (self.arrays[name] * scale)[runs, old]
                self.put(name, np.zeros(1))
                self.arrays[name][runs, new] = values
                scale[:] = 1
