"""What a user needs to write a local learning rule, and how each of its handlers is traced as if it were a step."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.tracing.calling import is_value
from spiketorch.tracing.neuron import Neuron, is_number, per_neuron_fields, with_tensors

Event = Literal["on_pre", "on_post", "on_teacher", "on_tick"]
EVENTS: tuple[Event, ...] = get_args(Event)
POST = "post_"  # the start of an argument that is a state variable of the target
NO_INPUT = "_"  # a step needs an input, so each handler has this one, and never reads it
_OWN_ARGUMENT = {"on_teacher": "signal", "on_tick": "total"}


class Plasticity:
    """The base class of all rules in a circuit. A subclass is a frozen dataclass with some of four handlers.

    Each synapse has a weight `w`, and the traces that `traces` names. A handler names those that it needs as its
    arguments, and returns a dict with those that it changes. It may also take `dt`, and a state variable of the target,
    such as `post_v`. Within a handler, the numeric fields are tensors.

    - `on_pre` runs when a spike arrives. The target gets the old `w`, or `"send"` if that is returned.
    - `on_post` runs when the target fires.
    - `on_teacher` runs when the connection's teacher has an output, which is the argument `signal`.
    - `on_tick` runs every `self.period` ms. The argument `total` is the sum of the target's weights.
    """

    def traces(self) -> Mapping[str, float]:
        """Return the time constant of each trace in ms, by name. A trace starts at 0, and `inf` never decays."""
        return {}


def events_of(rule: Any) -> list[Event]:
    """Check a rule, and return the events that it has a handler for."""
    name = type(rule).__name__
    given = f"the class {rule.__name__} itself" if isinstance(rule, type) else f"a {name}"
    require(
        isinstance(rule, Plasticity),
        f"rule must be an instance of a subclass of Plasticity, such as STDP(), not {given}",
    )
    require(not per_neuron_fields(rule), f"the rule {name} has a PerNeuron field, but a rule's fields must be numbers")
    handlers = [each for each in dir(rule) if each.startswith("on_") and callable(getattr(rule, each))]
    unknown = ", ".join(each for each in handlers if each not in EVENTS)
    require(not unknown, f"the rule {name} has the method {unknown}, but the handlers are {', '.join(EVENTS)}")
    require(handlers, f"the rule {name} needs one of the methods {', '.join(EVENTS)}")
    return [each for each in EVENTS if each in handlers]


def time_constants(rule: Plasticity) -> dict[str, float]:
    """Call the rule's `traces`, and check what it returns."""
    name = type(rule).__name__
    traces = rule.traces()
    require(isinstance(traces, Mapping), f'{name}.traces must return a dict of time constants, as in {{"x": 20.0}}')
    taken = {
        "w",
        "send",
        "dt",
        "self",
        NO_INPUT,
        *(each for event, each in _OWN_ARGUMENT.items() if hasattr(rule, event)),
    }
    for key, tau in traces.items():
        require(isinstance(key, str) and key.isidentifier() and key not in taken, f"{name} cannot name a trace {key!r}")
        is_single = is_number(tau) or getattr(tau, "shape", None) == ()
        require(
            is_single and 0 < tau <= math.inf, f"the trace {key} of {name} needs a time constant above 0 ms, not {tau}"
        )
    return {key: float(tau) for key, tau in traces.items()}


def arguments_of(rule: Plasticity, event: Event, target_variables: Sequence[str]) -> list[str]:
    """Return the names of a handler's arguments, which must all be known. A rule without this handler has none."""
    if (handler := getattr(rule, event, None)) is None:
        return []
    own = ["w", *time_constants(rule)]
    of_target = [POST + each for each in target_variables]
    known = [*own, *of_target, "dt", *([_OWN_ARGUMENT[event]] if event in _OWN_ARGUMENT else [])]
    title = f"{type(rule).__name__}.{event}"
    names = []
    for name, parameter in inspect.signature(handler).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            names += own
        elif name in known or parameter.default is parameter.empty:
            require(name in known, f"{title} has the argument {name}, but it can take only {', '.join(known)}")
            require(known.count(name) == 1, f"{title} has the argument {name}, which is a trace too. Rename the trace")
            names.append(name)
    return list(dict.fromkeys(names))


class Handler(Neuron):
    """One handler of a rule, as a step of synapses. Their state is the `variables`, and their output is sent."""

    def __init__(
        self, rule: Plasticity, event: Event, variables: Sequence[str], target_variables: Sequence[str]
    ) -> None:
        self._arguments = arguments_of(rule, event, target_variables)
        self._own = ["w", *time_constants(rule)]
        self.inputs = (NO_INPUT, *(name for name in self._arguments if name not in (*self._own, "dt")))
        self._rule = with_tensors(rule, {})
        self._event = event
        self._variables = variables

    def _title(self) -> str:
        return f"the rule {type(self._rule).__name__}"

    def _source(self) -> tuple[Any, Callable[..., Any]]:
        return self._rule, getattr(self._rule, self._event, self.step)

    def initial_state(self) -> dict[str, float]:
        return dict.fromkeys(self._variables, 0.0)

    def step(self, /, *given: Any, **state: Tensor) -> tuple[Any, dict[str, Any]]:
        available = dict(zip((*self.inputs, "dt"), given, strict=True)) | state
        # Each argument is a copy, so a change in place counts only if it is returned.
        arguments = {
            name: available[name] if name == "dt" else torch.clone(available[name]) for name in self._arguments
        }
        changes = getattr(self._rule, self._event, dict)(**arguments)
        allowed = self._own + ["send"] * (self._event == "on_pre")
        require(
            isinstance(changes, Mapping) and all(name in allowed and is_value(each) for name, each in changes.items()),
            f"{self._event} must return a dict with new values for some of {', '.join(allowed)}, "
            f"not {list(changes) if isinstance(changes, Mapping) else f'a {type(changes).__name__}'}",
        )
        return changes.get("send", state["w"]), {name: changes.get(name, old) for name, old in state.items()}
