"""Traces the neurons and the rules of all runs into `Formula`s, with the arrays of their coefficients."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import Positive, checked, require, whole_steps
from spiketorch.circuits.parts import Connection
from spiketorch.kernels.noise import seeds_of
from spiketorch.kernels.online.layout import Arrays, Formula
from spiketorch.kernels.selection import Engine
from spiketorch.model.layer_neurons import Fields, LayerNeurons
from spiketorch.per_run import distinct, map_runs
from spiketorch.rng import Rng
from spiketorch.tracing.calling import explaining_errors, for_each_neuron, initial_state
from spiketorch.tracing.eager import EagerStep
from spiketorch.tracing.handlers import EVENTS, Event, Handler, events_of, time_constants
from spiketorch.tracing.neuron import input_names, per_neuron_fields, with_tensors
from spiketorch.tracing.program import Evaluator, on_tensors

_TRACED_SYNAPSES = 7  # a handler is traced for so many, and must not depend on that


class TracedFormula(NamedTuple):
    formula: Formula
    arrays: Arrays  # by their names in a `Layout`. Each has a row for each run
    initial: dict[str, Tensor]  # the first value of each variable, which broadcasts to `[runs, size]`


def traced_formula(
    name: str, fields: Fields, fed: Sequence[str], *, bias: np.ndarray | None, dt: float, engine: Engine, rng: Rng
) -> TracedFormula:
    """`fields` has the neuron of each run, and `fed` names the inputs that are not always 0."""
    neurons = LayerNeurons(fields, dt, has_bias=bias is not None, backend=engine.backend, fed=fed)
    like = torch.zeros((), dtype=engine.dtype)
    values = fields.draw(rng, 0)
    rows = [] if bias is None else [torch.tensor(bias, dtype=torch.float64).expand(len(rng), fields.size)]
    rows += values.values()
    if neurons.derived_rows:
        rows += neurons.derived(values).detach().unbind(1)
    rows = [each.to(like) for each in rows]
    scalars = neurons.scalars(like)
    program = neurons.program
    formula = Formula(
        name=name,
        graph=None if isinstance(program, EagerStep) else program.text,
        inputs=tuple(fed),
        variables=neurons.state_names,
        changes=neurons.changed_names(),
        rows=len(rows),
        scalars=scalars.shape[1],
        eager=functools.partial(program.once, fed) if isinstance(program, EagerStep) else None,
    )
    arrays = {f"row/{index}": each.numpy() for index, each in enumerate(rows)}
    arrays |= {"scalars": scalars.numpy(), "key": seeds_of(rng.fork("noise")).numpy()}
    if isinstance(program, EagerStep):
        initial = _eager_initial_state(fields, values, like)
    else:
        evaluator = Evaluator(program, on_tensors([*rows, *scalars.split(1, 1)], like))
        initial = dict(zip(neurons.state_names, evaluator.initial, strict=True))
    return TracedFormula(formula, {f"{name}/{key}": each for key, each in arrays.items()}, initial)


def _eager_initial_state(fields: Fields, values: dict[str, Tensor], like: Tensor) -> dict[str, Tensor]:
    by_run = []
    for run, own in enumerate(fields.index.tolist()):
        neuron = fields.neurons[own]
        with_values = with_tensors(neuron, {name: values[name][run].to(like) for name in per_neuron_fields(neuron)})
        state = explaining_errors(neuron, functools.partial(initial_state, with_values))
        by_run.append({name: for_each_neuron(each, like.expand(1, fields.size)) for name, each in state.items()})
    require(
        all(each.keys() == by_run[0].keys() for each in by_run),
        "its neuron cannot be traced, so all runs must have the same state variables",
    )
    return {name: torch.cat([each[name] for each in by_run]) for name in by_run[0]}


class TracedRule(NamedTuple):
    traces: tuple[str, ...]
    lasting: tuple[str, ...]
    handlers: dict[Event, Formula]
    arrays: Arrays


def handlers_of(connection: Connection, runs: int, target_variables: Sequence[str]) -> dict[Event, Any]:
    """Return the `Handler` of each event, for all runs or for each. It is there if any run's rule has it."""
    rules: list[Any] = distinct("rule", connection.rule, runs)[0]
    events = {event for each in rules for event in events_of(each)}
    variables = ["w", *dict.fromkeys(name for each in rules for name in time_constants(each))]
    make = functools.partial(Handler, variables=variables, target_variables=target_variables)
    return {
        event: map_runs(connection.rule, functools.partial(make, event=event)) for event in EVENTS if event in events
    }


def traced_rule(
    name: str, connection: Connection, target_variables: Sequence[str], *, dt: float, engine: Engine, rng: Rng
) -> TracedRule:
    if connection.rule is None:
        require(connection.teacher is None, "it has a teacher, but no rule. Give it a rule with on_teacher")
        return TracedRule(traces=(), lasting=(), handlers={}, arrays={})
    runs = len(rng)
    handlers = handlers_of(connection, runs, target_variables)
    require("on_teacher" in handlers or connection.teacher is None, "it has a teacher, but its rule has no on_teacher")
    require(
        "on_teacher" not in handlers or connection.teacher is not None,
        "its rule has on_teacher. Name a population as teacher=",
    )
    arrays: Arrays = {}
    formulas = {}
    for event, handler in handlers.items():
        fields = Fields(handler, runs, _TRACED_SYNAPSES, dt)
        fed = tuple(dict.fromkeys(each for own in fields.neurons for each in input_names(own)))
        traced = traced_formula(f"{name}/{event}", fields, fed, bias=None, dt=dt, engine=engine, rng=rng.fork(event))
        require(
            not traced.formula.rows, f"its rule's {event} holds a tensor with several values, but may hold only numbers"
        )
        formulas[event] = traced.formula
        arrays |= traced.arrays
    rules, index = distinct("rule", connection.rule, runs)
    taus = [time_constants(each) for each in rules]
    traces = tuple(dict.fromkeys(trace for each in taus for trace in each))
    decays = {trace: np.array([math.exp(-dt / each.get(trace, math.inf)) for each in taus]) for trace in traces}
    arrays |= {f"{name}/decay/{trace}": each[index.numpy(), None] for trace, each in decays.items()}
    if "on_tick" in handlers:
        arrays[f"{name}/period"] = np.array([_period(each, dt) for each in rules])[index.numpy(), None]
    lasting = tuple(trace for trace, each in decays.items() if (each == 1).all())
    return TracedRule(traces=traces, lasting=lasting, handlers=formulas, arrays=arrays)


def _period(rule: Any, dt: float) -> int:
    """Return the steps from one `on_tick` to the next. A rule without that handler waits for ever."""
    if getattr(rule, "on_tick", None) is None:
        return 2**62
    name = f"{type(rule).__name__}.period"
    require(hasattr(rule, "period"), f"its rule has on_tick, so it needs the field {name}, in ms")
    return min(2**62, whole_steps(name, checked(name, rule.period, Positive), dt))
