"""Emits a rule's handlers for some synapses, and the decay of its traces."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from spiketorch.kernels.numba.loop_code import Array, Index
from spiketorch.kernels.numba.simd import LANES
from spiketorch.kernels.online.layout import STOPPED_BY_NAN, ConnectionLayout
from spiketorch.kernels.online.numba.run_code import FormulaCode, RunCode
from spiketorch.kernels.online.trace_homes import Home, event_home, homes_read
from spiketorch.tracing.graph import ancestors
from spiketorch.tracing.handlers import POST, Event

_SMALLEST_SCALE = 1e-9  # below it, the scale is multiplied into the values. So those stay far from an overflow


class Place(NamedTuple):
    """Where a handler runs: the index into the arrays of each home. It need have only those that the handler reads."""

    indices: Mapping[Home, Index]
    lanes: int = 1
    along: tuple[Home, ...] = ("synapse",)  # the indices that count up along the lanes. The others stay the same


class RuleCode:
    """Emits code on the weights and the traces of one connection."""

    def __init__(self, code: RunCode, connection: ConnectionLayout) -> None:
        self._code = code
        self._connection = connection
        self._homes = code.layout.homes(connection)
        self._formulas = {event: FormulaCode(code, formula) for event, formula in connection.handlers.items()}
        self._learns = self.array("learns")[0] > 0
        self._bounds = [self.array(name).load(0) for name in ("low", "high")] if connection.bounds == "shared" else []
        self._one_weight = self.array("w").load(0) if connection.has_one_weight else None
        self._scales: dict[str, Any] = {}  # of the present step, like their inverses
        self._inverses: dict[str, Any] = {}

    def array(self, name: str) -> Array:
        return self._code.arrays[f"{self._connection.name}/{name}"]

    def names_by_synapse(self) -> list[str]:
        """Return the names of the arrays in which each synapse has a weight or a trace of its own."""
        traces = [f"trace/{name}" for name in self._connection.traces if self._homes[name] == "synapse"]
        return traces if self._connection.has_one_weight else ["w", *traces]

    def decay(self) -> None:
        """Emit the first part of a step. When a trace is rescaled depends on the clock alone."""
        code = self._code
        double = code.real(bits=64)
        one = double.apply("constant", 1.0)
        for name in self._connection.traces:
            if name in self._connection.lasting:
                continue
            stored = self.array(f"scale/{name}")
            scale = double.apply("mul", stored.load(0), self.array(f"decay/{name}").load(0))
            is_small = double.apply("gt", double.apply("constant", _SMALLEST_SCALE), scale)
            with code.when(code.as_bits(is_small) > 0, likely=False):
                self._rescale(name, code.converted(scale))
            scale = double.apply("where", is_small, one, scale)
            stored.store(0, scale)
            self._scales[name] = code.converted(scale)
            self._inverses[name] = code.converted(double.apply("div", one, scale))

    def _rescale(self, name: str, scale: Any) -> None:
        code = self._code
        values = self.array(f"trace/{name}")
        for first, lanes in code.in_vectors(0, code.layout.size_of(self._connection, self._homes[name]), LANES):
            values.store(first, code.builder.fmul(values.load(first, lanes), code.repeated(scale, lanes)))

    def _results(self, event: Event, home: Home) -> dict[str, int]:
        """Return the node of each variable with this home that a handler changes."""
        if (formula := self._connection.handlers.get(event)) is None:
            return {}
        nodes = dict(zip(formula.variables, formula.program.states, strict=True))
        return {name: nodes[name] for name in formula.changes if self._homes[name] == home}

    def changes(self, event: Event, home: Home) -> bool:
        return bool(self._results(event, home))

    def homes_read(self, event: Event) -> set[Home]:
        """Return the homes of all from which a handler computes the values of the single synapses."""
        formula = self._connection.handlers[event]
        teacher = self._connection.teacher
        own = event_home(event, teacher is not None and self._code.layout.population[teacher].size == 1)
        results = list(self._results(event, "synapse").values())
        return homes_read(formula.program, formula.inputs, results, self._homes, own)

    def _load(self, array: Array, home: Home, place: Place) -> Any:
        index = 0 if home == "connection" else place.indices[home]
        if home in place.along:
            return array.load(index, place.lanes)
        return self._code.repeated(array.load(index), place.lanes)

    def weights(self, place: Place) -> Any:
        if self._one_weight is not None:
            return self._code.repeated(self._one_weight, place.lanes)
        return self._load(self.array("w"), "synapse", place)

    def _variable(self, name: str, place: Place) -> Any:
        if name == "w":
            return self.weights(place)
        stored = self._load(self.array(f"trace/{name}"), self._homes[name], place)
        if name not in self._scales:
            return stored
        return self._code.builder.fmul(stored, self._code.repeated(self._scales[name], place.lanes))

    def _input(self, name: str, place: Place, given: Mapping[str, Any]) -> Any:
        if name.startswith(POST):
            state = self._code.arrays[f"{self._connection.post}/state/{name.removeprefix(POST)}"]
            return self._load(state, "target", place)
        return self._code.repeated(given[name], place.lanes)

    def handle(self, event: Event, home: Home, place: Place, given: Mapping[str, Any], sends: bool = False) -> Any:
        """Emit a handler's changes to the variables that have this home. `given` has any `signal` or `total`.

        Call it for the synapses first, since they read the old values of the shared traces. With `sends`, it returns
        what the synapses send.
        """
        formula = self._connection.handlers.get(event)
        if formula is None:
            return self.weights(place) if sends else None
        program = formula.program
        results = self._results(event, home)
        wanted = [*results.values(), *[program.output] * sends]
        read = set(ancestors(program.nodes, wanted))
        variables = dict(zip(program.old, formula.variables, strict=True))
        old = {name: self._variable(name, place) for leaf, name in variables.items() if leaf in read or name in results}
        leaves = {leaf: old[name] for leaf, name in variables.items() if name in old}
        for leaf, name in zip(program.inputs, formula.inputs, strict=True):
            if leaf in read:
                leaves[leaf] = self._input(name, place, given)
        synapse = self._code.integer(0) + place.indices.get("synapse", 0)
        values = self._formulas[event].results(wanted, leaves, synapse, place.lanes)
        for name, new in zip(results, values, strict=False):
            if name == "w":
                self._store_weights(new, place)
            else:
                self._store_trace(name, old[name], new, place)
        return values[-1] if sends else None

    def _store_weights(self, new: Any, place: Place) -> None:
        code = self._code
        real = code.real(place.lanes)
        if self._connection.bounds != "none":
            by_synapse = (self._load(self.array(name), "synapse", place) for name in ("low", "high"))
            low, high = [code.repeated(each, place.lanes) for each in self._bounds] or by_synapse
            new = real.apply("where", real.apply("gt", low, new), low, new)
            new = real.apply("where", real.apply("gt", new, high), high, new)
        with code.when(self._learns, likely=True):
            self.array("w").store(place.indices["synapse"], new)
            is_finite = real.apply("eq", real.apply("mul", new, real.zero), real.zero)
            code.stop_if(code.as_bits(real.apply("not", is_finite)) > 0, STOPPED_BY_NAN)

    def _store_trace(self, name: str, old: Any, new: Any, place: Place) -> None:
        code = self._code
        real = code.real(place.lanes)
        home = self._homes[name]
        array = self.array(f"trace/{name}")
        if name in self._inverses:
            new_stored = real.apply("mul", new, code.repeated(self._inverses[name], place.lanes))
            # If the runs have different rules, one may leave alone what another changes. That must not round it.
            is_kept = real.apply("eq", new, old)
            new = real.apply("where", is_kept, self._load(array, home, place), new_stored)
        array.store(0 if home == "connection" else place.indices[home], new)
