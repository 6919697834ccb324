"""A user's neuron as data, so that a run folder can be opened without their code."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.tracing.checking import checked_trace
from spiketorch.tracing.graph import Graph
from spiketorch.tracing.neuron import DRIVE, Neuron, PerNeuron
from spiketorch.tracing.tracer import Trace


class StoredNeuron(Neuron):
    """A neuron whose step is a stored graph. Its `PerNeuron` fields are attributes, as they were in the user's class.

    `step` is the result of `step_as_data`, or None if the user's step could not be traced.
    """

    def __init__(self, name: str, fields: Mapping[str, PerNeuron], step: Mapping[str, Any] | None) -> None:
        require(
            all(key.isidentifier() and key[0] != "_" and isinstance(each, PerNeuron) for key, each in fields.items()),
            "its fields are invalid",
        )
        vars(self).update(fields)
        self._name = name
        self._step = step
        if step is None:
            return
        graph = Graph.from_text(step["graph"])
        names = step["state_names"]
        inputs = _input_names(step)
        numbers = [step["dt"], *step["scalars"], *_float32_scalars(step)]
        require(
            (len(set(names)), len(set(inputs))) == (len(graph.states), graph.inputs)
            and all(type(each) is str for each in (*names, *inputs)),
            "its state or its inputs are invalid",
        )
        counts = len(fields) + len(step["derived"]), len(step["scalars"])
        numbers += (value for row in step["derived"] for value in row)
        require(
            counts == (graph.per_neuron, graph.coefficients - graph.per_neuron)
            and len(_float32_scalars(step)) == len(step["scalars"])
            and all(type(each) is float and not math.isnan(each) for each in numbers),
            "its coefficients are invalid",
        )
        if inputs != (DRIVE,):
            self.inputs = inputs
        if step.get("follows_fields", step["derived"]):  # the derived rows could not do so any more
            graph = dataclasses.replace(graph, learned=())
            vars(self).update({key: dataclasses.replace(each, learn=False) for key, each in fields.items()})
        self._graph = graph

    def __repr__(self) -> str:
        return f"StoredNeuron({self._name!r})"


def name_of(neuron: Neuron) -> str:
    """Return the name of a neuron's class. For a stored neuron, that is the class that the user wrote."""
    return neuron._name if isinstance(neuron, StoredNeuron) else type(neuron).__name__


def _input_names(step: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(step.get("input_names", [DRIVE]))


def _float32_scalars(step: Mapping[str, Any]) -> tuple[float, ...]:
    return tuple(step.get("float32_scalars", step["scalars"]))


def step_as_data(neuron: Neuron, dt: float, neurons: int, fields: Mapping[str, Tensor]) -> dict[str, Any]:
    """Trace a step, and return it as numbers and lists."""
    traced = trace_any(neuron, dt, neurons, fields)
    return {
        "graph": traced.graph.text,
        "input_names": list(traced.input_names),
        "state_names": list(traced.state_names),
        "dt": float(dt),
        "scalars": list(traced.scalars),
        "float32_scalars": list(traced.float32_scalars),
        "derived": [row.tolist() for row in traced.derived],
        "follows_fields": traced.follows_fields,
    }


def trace_any(neuron: Neuron, dt: float, neurons: int, fields: Mapping[str, Tensor]) -> Trace:
    """Trace and check a neuron, or return the trace that a `StoredNeuron` holds."""
    if not isinstance(neuron, StoredNeuron):
        return checked_trace(neuron, dt, neurons, fields)
    step = neuron._step
    advice = "Give the network your class: dataclasses.replace(network, neuron=YourNeuron(...))"
    require(step, f"the step of the neuron {neuron._name} could not be traced, and so is not stored. {advice}")
    assert step is not None
    require(
        step["dt"] == dt and all(len(row) == neurons for row in step["derived"]),
        f"the stored step of the neuron {neuron._name} holds only for dt={step['dt']:g} and its own layer. {advice}",
    )
    return Trace(
        graph=neuron._graph,
        input_names=_input_names(step),
        state_names=tuple(step["state_names"]),
        derived=[torch.tensor(row, dtype=torch.float64) for row in step["derived"]],
        follows_fields=False,
        scalars=tuple(step["scalars"]),
        float32_scalars=_float32_scalars(step),
    )
