"""Turns the description of a circuit into a `DrawnCircuit`. A run's values depend on the seed and its number alone."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from spiketorch.checks import Count, Positive, checked, require
from spiketorch.circuits.dense_memory import bytes_on_torch, require_room_on_card
from spiketorch.circuits.drawn import DrawnCircuit
from spiketorch.circuits.formulas import TracedFormula, TracedRule, traced_formula, traced_rule
from spiketorch.circuits.parts import AnyPopulation, Connection, Poisson, Population
from spiketorch.circuits.sources import checked_rates
from spiketorch.circuits.values import Normal, Uniform, about, by_neuron, draw_into
from spiketorch.circuits.weights import draw_weights, is_one_number, kind_of_bounds
from spiketorch.circuits.wiring import Wiring
from spiketorch.kernels.noise import seeds_of
from spiketorch.kernels.online.layout import ConnectionLayout, Layout, PopulationLayout
from spiketorch.kernels.online.protocol import zeros_by_run
from spiketorch.kernels.selection import Engine
from spiketorch.memory import require_memory
from spiketorch.model.layer_neurons import Fields
from spiketorch.rng import Rng, Runs
from spiketorch.tracing.neuron import DRIVE, input_names
from spiketorch.tracing.tracer import with_autograd_on_host

_SIZES = "runs or the sizes of the populations"
_SYNAPSES = "runs, the number of synapses or the number of different delays"
_BYTES_TO_DRAW = 32  # for each synapse of one run


def draw_circuit(
    populations: Mapping[str, AnyPopulation],
    connections: Mapping[str, Connection],
    dt: float,
    runs: Runs,
    seed: int,
    *,
    engine: Engine,
    max_rate: float | None = None,
    copies: int = 1,
) -> DrawnCircuit:
    """The memory must suffice for so many `copies` of the arrays."""
    count = len(runs) if np.ndim(runs) else checked("runs", runs, Count)  # type: ignore[arg-type]
    neurons = sum(each.size for each in populations.values())
    require_memory(f"runs={count} of {neurons:,} neurons", {_SIZES: count * (1024 + 64 * neurons)})
    with with_autograd_on_host():
        drawing = _Drawing(populations, connections, dt, Rng.of(seed, runs), engine)
        drawing.require_memory(copies)
        return drawing.draw(checked("max_rate", max_rate, Positive | None))


class _Drawing:
    """Creating it checks and traces all parts, and gives the layout. Only `draw` allocates the large arrays."""

    def __init__(
        self,
        populations: Mapping[str, AnyPopulation],
        connections: Mapping[str, Connection],
        dt: float,
        rng: Rng,
        engine: Engine,
    ) -> None:
        self._populations = populations
        self._connections = connections
        self._dt = dt
        self._rng = rng
        self._runs = len(rng)
        self._engine = engine
        self._steps: dict[str, TracedFormula] = {}
        self._wirings: dict[str, Wiring] = {}
        self._rules: dict[str, TracedRule] = {}
        for name, population in populations.items():
            if isinstance(population, Population):
                with about(f"the population {name}"):
                    self._steps[name] = self._traced_step(name, population)
        layouts = []
        for name, connection in connections.items():
            with about(f"the connection {name}"):
                layouts.append(self._connection_layout(name, connection))
        self._layout = Layout(
            populations=tuple(map(self._population_layout, populations)),
            connections=tuple(layouts),
            dtype="float64" if engine.dtype == torch.float64 else "float32",
            shares_traces=engine.online.SHARES_TRACES,
        )

    def _traced_step(self, name: str, population: Population) -> TracedFormula:
        fields = Fields(population.neuron, self._runs, population.size, self._dt)
        known = tuple(dict.fromkeys(each for neuron in fields.neurons for each in input_names(neuron)))
        reached = {DRIVE}
        for connection_name, connection in self._connections.items():
            if connection.post == name:
                require(
                    all(connection.into in input_names(each) for each in fields.neurons),
                    f"the connection {connection_name} has into={connection.into!r}, which is no input of this neuron. "
                    f"Choose from {', '.join(input_names(fields.neurons[0]))}",
                )
                reached.add(connection.into)
        bias = by_neuron("bias", population.bias, self._runs, population.size)
        require(DRIVE in known or not bias.any(), f"a bias joins the input {DRIVE!r}, which this neuron does not have")
        fed = [each for each in known if each in reached] or known[:1]
        rng = self._rng.fork(name)
        return traced_formula(
            name, fields, fed, bias=bias if bias.any() else None, dt=self._dt, engine=self._engine, rng=rng
        )

    def _population_layout(self, name: str) -> PopulationLayout:
        population = self._populations[name]
        outgoing = (self._wirings[key] for key, each in self._connections.items() if each.pre == name)
        longest = max((max(each.delays) for each in outgoing), default=0)
        return PopulationLayout(
            name=name,
            size=int(population.size),
            kind="neurons" if name in self._steps else "poisson" if isinstance(population, Poisson) else "input",
            history=1 << longest.bit_length(),
            step=self._steps[name].formula if name in self._steps else None,
        )

    def _connection_layout(self, name: str, connection: Connection) -> ConnectionLayout:
        sources, targets = (int(self._populations[each].size) for each in (connection.pre, connection.post))
        wiring = self._wirings[name] = Wiring(connection, sources, targets, self._runs, self._dt)
        order = list(self._populations)
        require(
            min(wiring.delays) > 0 or order.index(connection.pre) < order.index(connection.post),
            f"a delay of 0 needs a population {connection.pre} that is listed before {connection.post}. "
            f"Make it at least dt={self._dt:g}",
        )
        step = self._steps.get(connection.post)
        variables = step.formula.variables if step else ()
        rule = traced_rule(name, connection, variables, dt=self._dt, engine=self._engine, rng=self._rng.fork(name))
        self._rules[name] = rule
        return ConnectionLayout(
            name=name,
            pre=connection.pre,
            post=connection.post,
            into=connection.into if step else None,
            delays=wiring.delays,
            has_one_delay_a_pair=wiring.has_one_delay_a_pair,
            capacity=wiring.capacity,
            is_full=wiring.is_full,
            has_one_weight=connection.rule is None and is_one_number(connection.weight),
            bounds=kind_of_bounds(connection.bounds),
            teacher=connection.teacher,
            traces=rule.traces,
            lasting=rule.lasting,
            handlers=rule.handlers,
        )

    def require_memory(self, copies: int) -> None:
        require_room_on_card(self._layout, self._runs, self._engine.device)
        needs = {_SIZES: 0, _SYNAPSES: 0, "runs or the longest delay": 0}
        for name, spec in self._layout.array_specs.items():
            owner, _, key = name.partition("/")
            is_shared = key in ("starts", "targets") and not self._wirings[owner].differs_by_run
            size = math.prod(spec.shape) * spec.dtype.itemsize * (1 if is_shared else self._runs) * copies
            needs[
                "runs or the longest delay" if "history" in key else _SYNAPSES if owner in self._wirings else _SIZES
            ] += size
        for name, wiring in self._wirings.items():
            if self._engine.backend == "numba" and self._rules[name].handlers and not wiring.is_full:
                index_by_target = 8 * wiring.capacity
                needs[_SYNAPSES] += index_by_target * (self._runs if wiring.differs_by_run else 1)
        needs[_SYNAPSES] += _BYTES_TO_DRAW * max((each.capacity for each in self._wirings.values()), default=0)
        if self._engine.backend == "torch" and self._engine.device.type == "cpu":
            needs[_SYNAPSES] += bytes_on_torch(self._layout, self._runs)
        require_memory(f"runs={self._runs} of this circuit", needs)

    def draw(self, max_rate: float | None) -> DrawnCircuit:
        specs = self._layout.array_specs
        arrays = {
            name: zeros_by_run(self._runs, spec.shape, spec.dtype) for name, spec in specs.items() if spec.changes
        }
        drawn = DrawnCircuit(layout=self._layout, arrays=arrays, dt=self._dt)
        for of_formulas in [each.arrays for each in self._steps.values()] + [
            each.arrays for each in self._rules.values()
        ]:
            for name, values in of_formulas.items():
                drawn.put(name, values)
        for name, population in self._populations.items():
            with about(f"the population {name}"):
                if isinstance(population, Poisson):
                    rates = by_neuron("rate", population.rate, self._runs, population.size)
                    arrays[f"{name}/rate"][:] = checked_rates(rates, self._dt)
                    drawn.put(f"{name}/key", seeds_of(self._rng.fork(name)).numpy())
                elif isinstance(population, Population):
                    self._draw_initial_state(drawn, name, population.initial)
                    drawn.put(f"{name}/limits", _rate_limits(max_rate, population.size, self._dt))
        for name, connection in self._connections.items():
            rng = self._rng.fork(name)
            lists, from_table = self._wirings[name].draw(rng)
            arrays |= {f"{name}/starts": lists.starts, f"{name}/targets": lists.targets}
            with about(f"the connection {name}"):
                draw_weights(drawn, name, connection, from_table, rng.fork("weights"))
            for trace in self._rules[name].traces:
                arrays[f"{name}/scale/{trace}"][:] = 1
        return drawn

    def _draw_initial_state(self, drawn: DrawnCircuit, name: str, given: Mapping[str, Any]) -> None:
        defaults = self._steps[name].initial
        require(isinstance(given, Mapping), 'initial must be a dict, as in {"v": 0.0}')
        for variable in given:
            require(
                variable in defaults,
                f"initial has {variable!r}, which is no state variable. Choose from {', '.join(defaults)}",
            )
        for variable, default in defaults.items():
            state = drawn.arrays[f"{name}/state/{variable}"]
            if isinstance(value := given.get(variable), Uniform | Normal):
                draw_into(state, value, self._rng.fork(name).fork(f"initial {variable}"))
            elif variable in given:
                state[:] = by_neuron(f"the initial {variable}", value, *state.shape, may_be_infinite=True)
            else:
                state[:] = default.numpy()
            drawn.put(f"{name}/initial/{variable}", state)


def _rate_limits(max_rate: float | None, size: int, dt: float) -> np.ndarray:
    """Return the spikes that a step allows, and the excess that stops a run. Chance and a burst stay below that."""
    if max_rate is None:
        return np.array([math.inf, math.inf])
    a_millisecond = max_rate * size / 1000
    return np.array([a_millisecond * dt, max(20, 2 * size, 100 * a_millisecond)])
