"""What the parts of the emitted loop share: the arrays of one run, the clock, and the formulas."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spiketorch.kernels.numba.loop_code import Array, Index, Integer, LoopCode
from spiketorch.kernels.numba.noise import emit_uniform
from spiketorch.kernels.numba.simd import LANES
from spiketorch.kernels.online.layout import STOPPED_BY_NAN, Formula, Layout
from spiketorch.tracing.compound import with_compound_operations
from spiketorch.tracing.graph import ancestors, arguments, is_boolean
from spiketorch.tracing.program import Evaluator, Program

CALL = ("first", "end", "probes")  # the entries of the array "call"


class RunCode(LoopCode):
    """Emits code for one run. `words` points to the run's number and to the address of a table.

    For each of the arrays in `dtypes`, the table has its address and the bytes from one run to the next.
    """

    time: Integer  # on the clock, within the loop over time

    def __init__(self, builder: Any, words: Any, layout: Layout, dtypes: Mapping[str, np.dtype]) -> None:
        super().__init__(builder, 8 * np.dtype(layout.dtype).itemsize)
        self.layout = layout
        given = Array(self.integer(words), np.int64)
        self.run = given[0]
        table = Array(given[1], np.int64)
        self.arrays = {
            name: Array(table[2 * index] + table[2 * index + 1] * self.run, dtype)
            for index, (name, dtype) in enumerate(dtypes.items())
        }
        self.call = {name: self.arrays["call"][index] for index, name in enumerate(CALL)}
        self.stopped = self.variable(self.arrays["stopped"][0])
        self.must_return = self.variable(0)  # to let the host empty a buffer

    def stop_if(self, condition: Any, reason: int) -> None:
        with self.when(condition, likely=False):
            stopped = self.stopped.get()
            self.stopped.set(
                self.integer(
                    self.builder.select(stopped.equals(STOPPED_BY_NAN), stopped.value, self.integer(reason).value)
                )
            )


@functools.lru_cache(256)
def constants_by_neuron(program: Program) -> list[int]:
    """Return the nodes that differ by neuron but not by step, and that the rest of the formula reads."""
    nodes = program.nodes
    by_neuron = set[int]()
    for index in program.constants:
        node = nodes[index]
        if (node[0] == "coefficient" and node[1] < program.graph.per_neuron) or by_neuron.intersection(arguments(node)):
            by_neuron.add(index)
    results = [program.output, *program.states]
    read = {each for index in ancestors(nodes, results, program.constants) for each in arguments(nodes[index])}
    return sorted(by_neuron & (read | set(results)))


class FormulaCode:
    """Emits a formula. Its constants are computed at once, before the loop over time.

    Those that differ by neuron go to the arrays `NAME/constant/NODE`, for so many neurons.
    """

    def __init__(self, code: RunCode, formula: Formula, neurons: int = 0) -> None:
        self._code = code
        self._formula = formula
        self._program = program = formula.program
        self._by_neuron = {
            index: code.arrays[f"{formula.name}/constant/{index}"] for index in constants_by_neuron(program)
        }
        self._constants = self._evaluator(1, 0).constants
        for first, lanes in code.in_vectors(0, neurons if self._by_neuron else 0, LANES):
            constants = self._evaluator(lanes, first).constants
            for index, array in self._by_neuron.items():
                value = constants[index]
                array.store(first, code.real(lanes).apply("real", value) if is_boolean(program.nodes[index]) else value)

    def _evaluator(self, lanes: int, first: Index, known: Mapping[int, Any] | None = None) -> Evaluator[Any]:
        code = self._code
        name = self._formula.name
        rows = self._formula.rows
        real = code.real(lanes)

        def apply(operation: str, *values: Any) -> Any:
            if operation != "coefficient":
                return real.apply(operation, *values)
            if values[0] < rows:
                return code.arrays[f"{name}/row/{values[0]}"].load(first, lanes)
            return code.repeated(code.arrays[f"{name}/scalars"].load(values[0] - rows), lanes)

        return Evaluator(self._program, with_compound_operations(apply), known)

    def results(self, wanted: Sequence[int], given: Mapping[int, Any], first: Integer, lanes: int) -> list[Any]:
        """Emit some nodes from the `given` leaves, for the neurons or synapses from `first` on."""
        code = self._code
        program = self._program
        real = code.real(lanes)
        needed = set(ancestors(program.nodes, wanted))
        known = {
            index: code.repeated(each, lanes) if index in needed else None for index, each in self._constants.items()
        }
        for index, array in self._by_neuron.items():
            value = array.load(first, lanes)
            known[index] = real.apply("gt", value, real.zero) if is_boolean(program.nodes[index]) else value
        key = code.arrays[f"{self._formula.name}/key"].address.value
        draw = functools.partial(emit_uniform, real, key, code.time.value, first.value)
        return self._evaluator(lanes, first, known).results(wanted, list(given), list(given.values()), draw)
