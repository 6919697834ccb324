"""Turns a neuron's step into a graph, by running it once under a `Recorder`. `checking` says whether to trust it."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import InputError
from spiketorch.tracing.calling import Untraceable, explaining_errors, initial_state, take_step
from spiketorch.tracing.graph import Graph, Value, ancestors, arguments
from spiketorch.tracing.neuron import Neuron, input_names, per_neuron_fields, with_tensors
from spiketorch.tracing.operations import FUNCTIONS
from spiketorch.tracing.own_gradients import saving_copies
from spiketorch.tracing.recorder import Recorder, noise_leaf
from spiketorch.tracing.step_mode import StepMode
from spiketorch.tracing.tensors import Coefficient


@dataclass(frozen=True, kw_only=True, eq=False)
class Trace:
    """A traced step. Its coefficients are the `PerNeuron` fields by name, then `derived`, and then `scalars`."""

    graph: Graph
    input_names: tuple[str, ...]
    state_names: tuple[str, ...]
    derived: list[Tensor]  # each [neurons]. They carry the gradient to any fields that they were computed from
    follows_fields: bool  # whether any of those depends on a field. The others are constants
    scalars: tuple[float, ...]
    float32_scalars: tuple[float, ...]  # for a layer in float32. They differ if the step uses `torch.finfo`
    dtype: torch.dtype = torch.float64  # of the tensors that the step was run on
    has_read: frozenset[str] = field(default_factory=frozenset)  # these two are those of the `Recorder`
    has_float32: bool = False


@contextlib.contextmanager
def with_autograd_on_host() -> Iterator[None]:
    """Within the block, a step runs on the CPU and with gradients, whatever modes of torch the caller is in."""
    if torch._C._are_functorch_transforms_active():
        raise InputError("spiketorch's neurons work in neither torch.func nor torch.jit. Use runs=N, or torch.compile")
    on_host = contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with on_host, torch.inference_mode(False), torch.enable_grad(), torch.autograd.set_detect_anomaly(False):
        yield


def fewest_trials(neurons: int) -> int:
    """Return a number of trials with which no shape of a step's tensors can be mistaken for another."""
    return 3 if neurons == 2 else 2


def trace(
    neuron: Neuron,
    dt: float,
    neurons: int,
    fields: Mapping[str, Tensor],
    *,
    dtype: torch.dtype = torch.float64,
    trials: int | None = None,
    functions: Mapping[str, Callable[..., Value]] = FUNCTIONS,
) -> Trace:
    """Trace a step of `dt` ms for a layer of so many neurons. `fields` has the values of the `PerNeuron` fields.

    The derived rows have a gradient only if one of the `fields` needs it.
    """
    recorder = Recorder((trials or fewest_trials(neurons), neurons), functions)
    needs_grad = torch.is_grad_enabled() and any(each.requires_grad for each in fields.values())
    with with_autograd_on_host(), saving_copies():
        names, results = explaining_errors(neuron, lambda: _record(recorder, neuron, dt, fields, dtype))
    coefficients = recorder.tensors.coefficients
    graph, derived, scalars = _graph(neuron, results, coefficients)
    return Trace(
        graph=graph,
        input_names=input_names(neuron),
        state_names=names,
        derived=[each.values if needs_grad else each.values.detach() for each in derived],
        follows_fields=any(each.follows_fields for each in derived),
        scalars=scalars,
        float32_scalars=scalars,
        dtype=dtype,
        has_read=frozenset(recorder.has_read),
        has_float32=recorder.has_float32,
    )


def _record(
    recorder: Recorder, neuron: Neuron, dt: float, fields: Mapping[str, Tensor], dtype: torch.dtype
) -> tuple[tuple[str, ...], list[Value]]:
    """Return the names of the state, and the nodes of the output, of the new state and of the initial state."""
    tensors = recorder.tensors
    example = torch.full(tensors.shape, 0.5, dtype=dtype, requires_grad=True)

    def leaf(kind: str, number: int) -> Tensor:
        return recorder.follow(example.clone(), tensors.builder.leaf(kind, number))

    values = {}
    for name, spec in per_neuron_fields(neuron).items():
        copy = fields[name].to(dtype, copy=True)
        copy = copy.requires_grad_().clone() if spec.learn else copy.detach()
        values[name] = recorder.follow(copy, tensors.coefficient(copy, follows_fields=True), of_fields=True)
    own = with_tensors(neuron, values)
    with recorder:
        initial = initial_state(own)
    state = {name: leaf("state", index) for index, name in enumerate(initial)}
    starts = [recorder.result_of(each) for each in initial.values()]
    inputs = [leaf("drive", index) for index in range(len(input_names(neuron)))]
    like = example.detach()
    with recorder, StepMode(like, functools.partial(noise_leaf, like)):
        results = take_step(own, inputs, dt, state)
    if not torch.is_grad_enabled():
        raise Untraceable("it switches gradients off, and leaves them so. Use `with torch.no_grad():`")
    return tuple(initial), [*map(recorder.result_of, results), *starts]


def _graph(
    neuron: Neuron, results: list[Value], coefficients: list[Coefficient]
) -> tuple[Graph, list[Coefficient], tuple[float, ...]]:
    """Keep only the nodes and the coefficients that the results need. Returns the derived rows and the scalars too."""
    specs = list(per_neuron_fields(neuron).values())
    nodes = results[0].builder.nodes
    kept = ancestors(nodes, [each.index for each in results])
    used = [nodes[index][1] for index in kept if nodes[index][0] == "coefficient" and nodes[index][1] >= len(specs)]
    derived = [row for row in used if coefficients[row].values.ndim]
    scalars = [row for row in used if not coefficients[row].values.ndim]
    rows = {old: new for new, old in enumerate([*range(len(specs)), *derived, *scalars])}
    place = {old: new for new, old in enumerate(kept)}

    def renumbered(index: int) -> tuple[Any, ...]:
        name, *rest = node = nodes[index]
        if name in ("coefficient", "incoming"):
            return name, rows[rest[0]] if name == "coefficient" else place[index]
        return name, *(map(place.get, rest) if arguments(node) else rest)

    output, *others = (place[each.index] for each in results)
    learned = [index for index, each in enumerate(specs) if each.learn]
    graph = Graph(
        nodes=tuple(map(renumbered, kept)),
        output=output,
        states=tuple(others[: len(others) // 2]),
        initial=tuple(others[len(others) // 2 :]),
        coefficients=len(rows),
        per_neuron=len(specs) + len(derived),
        learned=(*learned, *(rows[row] for row in derived if learned and coefficients[row].follows_fields)),
        inputs=len(input_names(neuron)),
    )
    return graph, [coefficients[row] for row in derived], tuple(float(coefficients[row].values) for row in scalars)
