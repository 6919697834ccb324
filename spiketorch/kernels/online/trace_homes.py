"""Finds the synapses that always have the same value of a trace, so that the value needs to be kept only once."""

from collections.abc import Mapping, Sequence
from typing import Literal

from spiketorch.tracing.graph import ancestors
from spiketorch.tracing.handlers import NO_INPUT, Event
from spiketorch.tracing.program import Program

Home = Literal["synapse", "row", "target", "connection"]
"""What has one value. A row is one source with one delay."""

Handler = tuple[Program, Sequence[str], Sequence[str]]  # with its inputs, and the variables that it changes


def event_home(event: Event, has_one_teacher: bool) -> Home:
    """Return the synapses for which a handler runs at the same times."""
    if event == "on_pre":
        return "row"
    return "connection" if event == "on_tick" or (event == "on_teacher" and has_one_teacher) else "target"


def trace_homes(variables: Sequence[str], handlers: Mapping[Event, Handler], has_one_teacher: bool) -> dict[str, Home]:
    """A variable is shared by the synapses that share each event that changes it, and all that the change reads."""
    homes: dict[str, Home] = {name: "synapse" if name == "w" else "connection" for name in variables}
    before = None
    while homes != before:
        before = dict(homes)
        for event, (program, inputs, changes) in handlers.items():
            own = event_home(event, has_one_teacher)
            for name in changes:
                read = homes_read(program, inputs, [program.states[variables.index(name)]], homes, own)
                homes[name] = common_home({homes[name], own, *read})
    return homes


def homes_read(
    program: Program, inputs: Sequence[str], results: Sequence[int], homes: Mapping[str, Home], of_event: Home
) -> set[Home]:
    """Return the homes of all that some `results` of a handler depend on."""
    found: set[Home] = set()
    for kind, number, *_ in (program.nodes[index] for index in ancestors(program.nodes, results)):
        if kind == "noise":
            found.add("synapse")
        elif kind == "state":
            found.add(list(homes.values())[number])
        elif kind == "drive" and inputs[number] != NO_INPUT:
            found.add(of_event if inputs[number] == "signal" else "target")
    return found


def common_home(homes: set[Home]) -> Home:
    """Return the home of a value that depends on values with all these homes."""
    parts = homes - {"connection"}
    return "synapse" if len(parts) > 1 else next(iter(parts), "connection")
