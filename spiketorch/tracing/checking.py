"""Keeps the contract of a step: its graph gives what plain torch would give, or it is refused with true advice."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping

import torch
from torch import Tensor

from spiketorch.checks import InputError
from spiketorch.tracing.calling import (
    Untraceable,
    explaining_errors,
    for_each_neuron,
    initial_state,
    refusal,
    take_step,
    tensors_in,
)
from spiketorch.tracing.eager import in_either_dtype, seeded_torch, simulate
from spiketorch.tracing.neuron import Neuron, per_neuron_fields, with_tensors
from spiketorch.tracing.own_gradients import saving_copies
from spiketorch.tracing.probes import require_same_as_torch
from spiketorch.tracing.side_effects import require_no_side_effects
from spiketorch.tracing.step_mode import StepMode
from spiketorch.tracing.tracer import Trace, fewest_trials, trace, with_autograd_on_host

_NO_BACKEND = "No backend runs this step"
_REMEMBERED = 1000  # steps that have passed the probes, at most
_passed: set[Hashable] = set()


def checked_trace(neuron: Neuron, dt: float, neurons: int, fields: Mapping[str, Tensor]) -> Trace:
    """Trace a step as `trace` does, and check the result. The derived rows have no gradient."""
    with with_autograd_on_host():
        try:
            return in_either_dtype(functools.partial(_checked_in, neuron, dt, neurons, fields))
        except Untraceable as error:
            raise Untraceable(f"{error}. {_advice(neuron, dt, neurons, fields)}") from None
        except InputError as error:
            is_ours = isinstance(error.__cause__, InputError | None)
            if is_ours or (advice := _advice(neuron, dt, neurons, fields)).startswith(_NO_BACKEND):
                raise
            raise Untraceable(f"{error}. That happens only while the step is traced. {advice}") from None


def _as_leaves(neuron: Neuron, fields: Mapping[str, Tensor], dtype: torch.dtype) -> dict[str, Tensor]:
    specs = per_neuron_fields(neuron).items()
    return {name: fields[name].detach().to("cpu", dtype, copy=True).requires_grad_(spec.learn) for name, spec in specs}


def _checked_in(neuron: Neuron, dt: float, neurons: int, fields: Mapping[str, Tensor], dtype: torch.dtype) -> Trace:
    leaves = _as_leaves(neuron, fields, dtype)
    traced = trace(neuron, dt, neurons, leaves, dtype=dtype)
    code = explaining_errors(neuron, lambda: _code_without_side_effects(neuron, traced, dt, neurons, leaves))
    traced = _for_any_batch_and_dtype(neuron, traced, dt, neurons, leaves)
    key = code, traced.graph.text
    if key not in _passed:
        explaining_errors(neuron, lambda: require_same_as_torch(neuron, traced, dt, neurons, leaves))
        if len(_passed) >= _REMEMBERED:
            _passed.clear()
        _passed.add(key)
    return dataclasses.replace(traced, derived=[each.detach() for each in traced.derived])


def _code_without_side_effects(
    neuron: Neuron, traced: Trace, dt: float, neurons: int, fields: Mapping[str, Tensor]
) -> Hashable:
    """Refuse a step with side effects. Returns what tells its code from that of other steps."""
    own = with_tensors(neuron, fields)
    like = torch.full((fewest_trials(neurons), neurons), 0.5, dtype=traced.dtype)

    def step_once() -> None:
        state = {name: for_each_neuron(each, like).clone() for name, each in initial_state(own).items()}
        inputs = [like.clone().requires_grad_().clone() for _ in traced.input_names]
        with StepMode(like, lambda place: like.clone()):
            results = take_step(own, inputs, dt, state)
        if any(node[0] == "backward" for node in traced.graph.nodes):  # a user's own may have side effects too
            total = torch.stack([each.sum() for each in tensors_in((inputs, results))]).sum()
            torch.autograd.grad(total, inputs)

    with saving_copies():
        reach = require_no_side_effects(own, step_once)
    return type(neuron), *(each.__code__ for each in reach.functions)


def _for_any_batch_and_dtype(
    neuron: Neuron, traced: Trace, dt: float, neurons: int, fields: Mapping[str, Tensor]
) -> Trace:
    """If a step has looked at a shape or a dtype, trace it with another one. Only its scalars may follow the dtype."""
    if "shape" in traced.has_read:
        other = trace(neuron, dt, neurons, fields, dtype=traced.dtype, trials=6 if neurons == 5 else 5)
        if not (_has_same_graph(traced, other) and other.scalars == traced.scalars):
            raise refusal(neuron, "what it computes depends on the number of trials in a batch")
    if "dtype" not in traced.has_read or traced.dtype == torch.float32:
        return traced
    try:
        other = trace(neuron, dt, neurons, fields, dtype=torch.float32)
    except Untraceable:
        raise
    except InputError:  # torch cannot run it in float32, so there is nothing to agree with
        return traced
    if not _has_same_graph(traced, other):
        raise refusal(neuron, "what it computes depends on the dtype of its tensors")
    return dataclasses.replace(traced, float32_scalars=other.scalars)


def _has_same_graph(first: Trace, second: Trace) -> bool:
    """The derived rows may differ by the rounding of float32."""
    pairs = zip(first.derived, second.derived, strict=False)
    return first.graph == second.graph and all(
        torch.allclose(own, other, rtol=1e-4, atol=1e-6 * own.detach().nan_to_num(0, 0, 0).abs().max().item())
        for own, other in pairs
    )


def _advice(neuron: Neuron, dt: float, neurons: int, fields: Mapping[str, Tensor]) -> str:
    """Try the step as the torch backend would run it, forward and back."""

    def run(dtype: torch.dtype) -> None:
        drive = torch.full((fewest_trials(neurons), 2, neurons), 0.5, dtype=dtype, requires_grad=True)
        with seeded_torch(0):
            outputs, traces = simulate(neuron, _as_leaves(neuron, fields, dtype), drive, dt)
            total = sum((each.sum() for each in traces.values()), outputs.sum() + drive.sum())
            explaining_errors(neuron, lambda: torch.autograd.grad(total, drive))

    try:
        run(torch.float32)
    except InputError as error:
        try:
            run(torch.float64)
        except InputError:
            return f"{_NO_BACKEND}: in plain torch, {error}"
        return 'With dtype="float64", backend="torch" runs it as it is, but slowly'
    return 'Or choose backend="torch", which runs it as it is, but slowly'
