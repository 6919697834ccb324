"""Emits the loops over a connection's synapses: by row for a spike that arrives, and by target for the other events.

The loops by target read an index. `column_starts` says where each target's part of `column_synapses` and `column_rows`
begins. A full connection needs no index, and its synapses lie along the lanes where they are adjacent.

The lists of a large sparse connection do not fit the cache, and each spike reads another part of them. So the loops
over the spikes ask for the parts of the coming ones early.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from spiketorch.kernels.numba.loop_code import Index, Integer
from spiketorch.kernels.numba.simd import LANES
from spiketorch.kernels.online.layout import ConnectionLayout
from spiketorch.kernels.online.numba.handlers import Place, RuleCode
from spiketorch.kernels.online.numba.populations import PopulationCode
from spiketorch.kernels.online.numba.run_code import RunCode
from spiketorch.tracing.handlers import Event


def needs_columns(connection: ConnectionLayout) -> bool:
    return not connection.is_full and bool(set(connection.handlers) - {"on_pre"})


class ConnectionCode:
    def __init__(self, code: RunCode, connection: ConnectionLayout, populations: Mapping[str, PopulationCode]) -> None:
        self._code = code
        self.connection = connection
        self._populations = populations
        self.rule = RuleCode(code, connection)
        self._array = self.rule.array
        self._rows = code.layout.rows(connection)
        self._targets = code.layout.population[connection.post].size
        if "on_tick" in connection.handlers:
            self._period = self._array("period")[0]
            self._next_tick = code.variable((code.arrays["clock"][0] // self._period + 1) * self._period - 1)

    def deliver(self) -> None:
        """Emit the arrival of the spikes that are due."""
        code = self._code
        delays = self.connection.delays
        if len(delays) == 1:
            self._deliver(0, delays[0])
            return
        with code.range(0, len(delays)) as index:
            self._deliver(index, self._array("delays")[index])

    def _deliver(self, index: Index, delay: Index) -> None:
        code = self._code
        connection = self.connection
        source = self._populations[connection.pre]
        first_row = index * source.population.size
        lists = ["targets", *self.rule.names_by_synapse()]
        with source.spikes(delay, lambda neuron: self._prefetch(lists, "starts", first_row + neuron)) as spike:
            row = first_row + spike.neuron
            for place in self._row(row):
                sent = self.rule.handle("on_pre", "synapse", place, {}, sends=connection.into is not None)
                if connection.into is None:
                    continue
                if spike.output is not None:
                    sent = code.builder.fmul(sent, code.repeated(spike.output, place.lanes))
                sums = code.arrays[f"{connection.post}/input/{connection.into}"]
                target = place.indices["target"]
                sums.store(target, code.builder.fadd(sums.load(target, place.lanes), sent))
            self.rule.handle("on_pre", "row", Place({"row": row}), {})

    def _prefetch(self, lists: Sequence[str], starts_name: str, part: Integer) -> None:
        """Ask for one row or column of the lists of a sparse connection."""
        if self.connection.is_full:
            return
        starts = self._array(starts_name)
        for name in lists:
            self._code.prefetch(self._array(name), starts[part], starts[part + 1])

    def _prefetch_column(self, target: Integer) -> None:
        self._prefetch(("column_synapses", "column_rows"), "column_starts", target)

    def _row(self, row: Integer) -> Iterator[Place]:
        """Emit a loop over the synapses of one row."""
        code = self._code
        if self.connection.is_full:
            for target, lanes in code.in_vectors(0, self._targets, LANES):
                synapse = row * self._targets + target
                yield Place({"synapse": synapse, "row": row, "target": target}, lanes, ("synapse", "target"))
            return
        starts = self._array("starts")
        with code.range(starts[row], starts[row + 1]) as synapse:
            yield Place({"synapse": synapse, "row": row, "target": self._array("targets")[synapse]})

    def _column(self, target: Integer, in_order: bool = False) -> Iterator[Place]:
        """Emit a loop over the synapses of one target. `in_order` takes them one by one."""
        code = self._code
        if not self.connection.is_full:
            starts = self._array("column_starts")
            with code.range(starts[target], starts[target + 1]) as index:
                synapse = self._array("column_synapses")[index]
                yield Place({"synapse": synapse, "row": self._array("column_rows")[index], "target": target})
            return
        for row, lanes in code.in_vectors(0, self._rows, LANES if self._targets == 1 and not in_order else 1):
            yield Place(
                {"synapse": row * self._targets + target, "row": row, "target": target}, lanes, ("synapse", "row")
            )

    def learn(self) -> None:
        """Emit the handlers that follow the neurons' step."""
        code = self._code
        connection = self.connection
        if "on_post" in connection.handlers:
            with self._populations[connection.post].spikes(prefetch=self._prefetch_column) as spike:
                self._for_target("on_post", spike.neuron, {})
        if "on_teacher" in connection.handlers and connection.teacher:
            teacher = self._populations[connection.teacher]
            with teacher.spikes() as spike:
                given = {"signal": code.real().apply("constant", 1.0) if spike.output is None else spike.output}
                if teacher.population.size == 1:
                    self._for_all("on_teacher", given)
                else:
                    self._for_target("on_teacher", spike.neuron, given)
        if "on_tick" in connection.handlers:
            with code.when(code.time.equals(self._next_tick.get())):
                self._next_tick.set(code.time + self._period)
                self._for_all("on_tick", {})

    def _for_target(self, event: Event, target: Integer, given: dict[str, Any], with_synapses: bool = True) -> None:
        if event == "on_tick" and "total" in self.connection.handlers[event].inputs:
            given = given | {"total": self._total(target)}
        if with_synapses and self.rule.changes(event, "synapse"):
            for place in self._column(target):
                self.rule.handle(event, "synapse", place, given)
        self.rule.handle(event, "target", Place({"target": target}), given)

    def _total(self, target: Integer) -> Any:
        real = self._code.real()
        total = real.variables([real.zero])
        for place in self._column(target, in_order=True):
            real.write(total, [real.apply("add", *real.read(total), self.rule.weights(place))])
        return real.read(total)[0]

    def _for_all(self, event: Event, given: dict[str, Any]) -> None:
        """Emit a handler for all synapses. If it reads nothing of their ends, it takes them in vectors."""
        code = self._code
        rule = self.rule
        in_vectors = rule.changes(event, "synapse") and rule.homes_read(event) <= {"synapse", "connection"}
        if rule.changes(event, "target") or (rule.changes(event, "synapse") and not in_vectors):
            with code.range(0, self._targets) as target:
                self._for_target(event, target, given, with_synapses=not in_vectors)
        if in_vectors:  # after the targets, which may read the old weights for their `total`
            count = self.connection.capacity if self.connection.is_full else self._array("starts")[self._rows]
            for synapse, lanes in code.in_vectors(0, count, LANES):
                rule.handle(event, "synapse", Place({"synapse": synapse}, lanes), given)
        if rule.changes(event, "row"):
            for row, lanes in code.in_vectors(0, self._rows, LANES):
                rule.handle(event, "row", Place({"row": row}, lanes, ("row",)), given)
        rule.handle(event, "connection", Place({}), given)
