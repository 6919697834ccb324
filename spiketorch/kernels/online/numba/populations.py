"""Emits one step of a population, which lists its spikes in its history."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from spiketorch.kernels.numba.loop_code import Array, Integer, Variable
from spiketorch.kernels.numba.simd import LANES
from spiketorch.kernels.online.layout import STOPPED_BY_NAN, STOPPED_BY_RATE, PopulationLayout
from spiketorch.kernels.online.numba.run_code import FormulaCode, RunCode

_SPIKES_AHEAD = 2  # so long before its turn, a spike's synapses are asked for


class Spike(NamedTuple):
    neuron: Integer
    output: Any  # None if it is 1


class PopulationCode:
    """The parts of a step that neurons and sources share."""

    def __init__(self, code: RunCode, population: PopulationLayout) -> None:
        self.code = code
        self.population = population

    def array(self, name: str) -> Array:
        return self.code.arrays[f"{self.population.name}/{name}"]

    def listed(self, delay: Integer | int = 0) -> Integer:
        """Return the number of spikes in the step so many steps ago."""
        return self.array("history_lengths")[self._slot(delay)]

    def _slot(self, delay: Integer | int) -> Integer:
        return (self.code.time - delay) & self.population.history - 1

    @contextlib.contextmanager
    def spikes(self, delay: Integer | int = 0, prefetch: Callable[[Integer], None] | None = None) -> Iterator[Spike]:
        """Emit a loop over the spikes of the step so many steps ago. `prefetch` gets the neuron of a coming spike."""
        first = self._slot(delay) * self.population.size
        end = first + self.listed(delay)
        with self.code.range(first, end) as place:
            if prefetch:
                with self.code.when(place + _SPIKES_AHEAD < end):
                    prefetch(self.array("history")[place + _SPIKES_AHEAD])
            output = self.array("history_outputs").load(place) if self.population.is_graded else None
            yield Spike(self.array("history")[place], output)

    def _add_spike(self, length: Variable, neuron: Integer, output: Any) -> None:
        place = self._slot(0) * self.population.size + length.get()
        self.array("history")[place] = neuron
        if self.population.is_graded:
            self.array("history_outputs").store(place, output)
        counts = self.array("counts")
        counts[neuron] = counts[neuron] + 1
        length.set(length.get() + 1)

    def step(self) -> None:
        length = self.code.variable(0)
        self._list_spikes(length)
        self.array("history_lengths")[self._slot(0)] = length.get()

    def _list_spikes(self, length: Variable) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        """Emit what follows the loop over time."""


class SourceCode(PopulationCode):
    """A source takes its spikes from `SpikeLists`. The array "cursor" has the place of each run's next one."""

    def __init__(self, code: RunCode, population: PopulationLayout) -> None:
        super().__init__(code, population)
        self._cursor = code.variable(self.array("cursor")[0])
        self._has_outputs = self.array("has_outputs")[0]  # if not, the array "outputs" is a single 1

    def _list_spikes(self, length: Variable) -> None:
        code = self.code
        codes = self.array("codes")
        first_code = (code.time - code.call["first"]) * self.population.size
        with code.repeat_while(lambda: codes[self._cursor.get()] < first_code + self.population.size):
            place = self._cursor.get()
            output = self.array("outputs").load(place * self._has_outputs) if self.population.is_graded else None
            self._add_spike(length, codes[place] - first_code, output)
            self._cursor.set(place + 1)

    def finish(self) -> None:
        self.array("cursor")[0] = self._cursor.get()


class NeuronsCode(PopulationCode):
    """Neurons lie along the lanes. The arrays `input/NAME` collect what arrives, and are cleared when they are read."""

    def __init__(self, code: RunCode, population: PopulationLayout) -> None:
        super().__init__(code, population)
        assert population.step is not None
        self._formula = population.step
        self._formula_code = FormulaCode(code, population.step, population.size)
        self._added_stride = self.array("added_stride")[0]  # from step to step. It is -1 if no drive is added
        self._allowed = self.array("limits").load(0)
        self._most = self.array("limits").load(1)

    def add_drive(self) -> None:
        """Emit the addition of the caller's drive, if there is one."""
        code = self.code
        if "drive" not in self._formula.inputs:
            return
        with code.when(self._added_stride > -1, likely=False):
            added = self.array("added").shifted((code.time - code.call["first"]) * self._added_stride)
            for first, lanes in code.in_vectors(0, self.population.size, LANES):
                self.array("input/drive").store(first, added.load(first, lanes))

    def _list_spikes(self, length: Variable) -> None:
        code = self.code
        builder = code.builder
        has_nan = code.variable(0)
        for first, lanes in code.in_vectors(0, self.population.size, LANES):
            real = code.real(lanes)
            output, *state = self._step_of(first, lanes)
            checked = [*state, output] if self.population.is_graded else state
            for left, right in zip(checked[::2], [*checked[1::2], real.zero], strict=False):
                is_nan = code.as_bits(builder.fcmp_unordered("uno", left, right))
                has_nan.set(code.integer(builder.or_(has_nan.get().value, is_nan.value)))
            fired = code.as_bits(builder.fcmp_unordered("!=", output, real.zero))
            for bit in real.set_bits(fired.value):
                lane = code.integer(bit)
                self._add_spike(length, first + lane, code.lane(output, lane))
        code.stop_if(has_nan.get() > 0, STOPPED_BY_NAN)
        self._limit_rate(length.get())

    def _step_of(self, first: Integer, lanes: int) -> list[Any]:
        """Emit the step of one vector of neurons. Returns its outputs and its new state."""
        program = self._formula.program
        inputs = [self.array(f"input/{name}") for name in self._formula.inputs]
        state = [self.array(f"state/{name}") for name in self._formula.variables]
        leaves = zip((*program.inputs, *program.old), (*inputs, *state), strict=True)
        given = {leaf: array.load(first, lanes) for leaf, array in leaves}
        results = self._formula_code.results([program.output, *program.states], given, first, lanes)
        for array in inputs:
            array.store(first, self.code.real(lanes).zero)
        for array, values in zip(state, results[1:], strict=True):
            array.store(first, values)
        return results

    def _limit_rate(self, spikes: Integer) -> None:
        code = self.code
        double = code.real(bits=64)
        counted = code.builder.insert_element(
            double.zero, code.builder.sitofp(spikes.value, double.type.element), code.integer(0).value
        )
        excess = double.apply("sub", double.apply("add", self.array("excess").load(0), counted), self._allowed)
        self.array("excess").store(
            0, double.apply("where", double.apply("gt", excess, double.zero), excess, double.zero)
        )
        code.stop_if(code.as_bits(double.apply("gt", excess, self._most)) > 0, STOPPED_BY_RATE)
