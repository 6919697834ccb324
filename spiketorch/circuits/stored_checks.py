"""Checks a stored circuit, which may come from anyone. The kernels trust every size and every index."""

from collections.abc import Mapping

import numpy as np

from spiketorch.checks import Count, Index, checked, require
from spiketorch.kernels.online.layout import ConnectionLayout, Formula, Layout, PopulationLayout
from spiketorch.tracing.handlers import EVENTS, NO_INPUT, POST


def _are_names(names: tuple[str, ...]) -> bool:
    return all(type(each) is str and "/" not in each for each in names) and len(set(names)) == len(names)


def check_layout(layout: Layout) -> None:
    names = tuple([each.name for each in layout.populations] + [each.name for each in layout.connections])
    require(
        layout.populations and _are_names(names) and layout.dtype in ("float32", "float64"), "its layout is invalid"
    )
    checked("shares_traces", layout.shares_traces, bool)
    for population in layout.populations:
        _check_population(population)
    for connection in layout.connections:
        _check_connection(layout, connection)


def _check_formula(formula: Formula, name: str) -> None:
    graph = formula.program.graph
    sizes = len(formula.inputs), len(formula.variables), formula.rows, formula.scalars
    require(
        formula.name == name
        and _are_names(formula.inputs)
        and _are_names(formula.variables)
        and set(formula.changes) <= set(formula.variables)
        and sizes == (graph.inputs, len(graph.states), graph.per_neuron, graph.coefficients - graph.per_neuron),
        f"the formula of {name} is invalid",
    )


def _check_population(population: PopulationLayout) -> None:
    history = checked("history", population.history, Count)
    is_valid = checked("size", population.size, Count) < 2**30 and history & history - 1 == 0
    is_valid &= population.kind in (("neurons",) if population.step else ("poisson", "input"))
    require(is_valid, f"the population {population.name} is invalid")
    if population.step:
        _check_formula(population.step, population.name)


def _check_connection(layout: Layout, connection: ConnectionLayout) -> None:
    source = layout.population[connection.pre]
    target = layout.population[connection.post]
    delays = checked("delays", connection.delays, tuple[Index, ...])
    capacity = checked("capacity", connection.capacity, Count)
    teachers = layout.population[connection.teacher].size if connection.teacher is not None else 1
    require(
        max(delays) < source.history
        and connection.into in (target.step.inputs if target.step else [None])
        and teachers in (1, target.size)
        and connection.bounds in ("none", "shared", "by_synapse")
        and (not connection.is_full or capacity == layout.rows(connection) * target.size)
        and not (connection.has_one_weight and connection.handlers)
        and set(connection.handlers) <= set(EVENTS)
        and _are_names(("w", *connection.traces)),
        f"the connection {connection.name} is invalid",
    )
    of_target = {POST + each for each in (target.step.variables if target.step else ())}
    for event, formula in connection.handlers.items():
        _check_formula(formula, f"{connection.name}/{event}")
        known = {NO_INPUT, *of_target, {"on_teacher": "signal", "on_tick": "total"}.get(event)}
        fits = formula.variables == ("w", *connection.traces) and set(formula.inputs) <= known and not formula.rows
        require(fits, f"the handler {formula.name} is invalid")


def check_arrays(layout: Layout, arrays: Mapping[str, np.ndarray]) -> None:
    runs = len(arrays["stopped"])
    require(runs, "it has no runs")
    for name, spec in layout.array_specs.items():
        require(name in arrays, f"it lacks the array {name}")
        array = arrays[name]
        may_be_shared = name.endswith(("/starts", "/targets")) and not spec.changes and name.count("/") == 1
        fits = (
            array.dtype == spec.dtype
            and array.shape[1:] == spec.shape
            and len(array) in (runs, 1 if may_be_shared else runs)
        )
        require(
            fits, f"its array {name} must be {spec.dtype} {[runs, *spec.shape]}, not {array.dtype} {list(array.shape)}"
        )

    def require_within(name: str, lowest: float, highest: float) -> None:
        require(lowest <= arrays[name].min() and arrays[name].max() <= highest, f"its array {name} is out of range")

    require_within("stopped", 0, 2)
    for population in layout.populations:
        require_within(f"{population.name}/history", 0, population.size - 1)
        require_within(f"{population.name}/history_lengths", 0, population.size)
        if population.kind == "poisson":
            require_within(f"{population.name}/rate", 0, 1e30)
            require_within(f"{population.name}/pending", 0, 2**52)
    for connection in layout.connections:
        name = connection.name
        starts = arrays[f"{name}/starts"]
        require_within(f"{name}/targets", 0, layout.population[connection.post].size - 1)
        require_within(f"{name}/starts", 0, connection.capacity)
        is_sorted = (
            not starts[:, 0].any() and np.diff(starts).min() >= 0 and len(starts) == len(arrays[f"{name}/targets"])
        )
        require(is_sorted, f"its array {name}/starts is invalid")
        if "on_tick" in connection.handlers:
            require_within(f"{name}/period", 1, 2**62)
