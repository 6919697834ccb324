"""The settings `network.constraint` and `network.recurrent_constraint`. A list of `bits` in them makes a sweep."""

from dataclasses import replace
from typing import Any

from spiketorch.checks import InputError, Settings, build, require
from spiketorch.model.constraint import Constraint
from spiketorch.training.architecture import Architecture

GROUP = "network.constraint"  # the name under which the bits are swept
_SETTINGS = "constraint", "recurrent_constraint"


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def swept_bits(network: Settings) -> Settings:
    """Return the group of settings to sweep. All constraints with a list of bits go through it together."""
    groups = (each for name in _SETTINGS for each in _listed(network.get(name)) if isinstance(each, dict))
    lists = [each["bits"] for each in groups if isinstance(each.get("bits"), list)]
    require(all(each == lists[0] for each in lists), "all lists of bits in network's constraints must be the same")
    return {"bits": lists[0]} if lists else {}


def built_constraints(network: Settings) -> Settings:
    """Return the two arguments of `Architecture`. Swept bits are still a list, with an entry for each cell."""
    return {name: [_constraint(f"network.{name}", each) for each in _listed(network.get(name))] for name in _SETTINGS}


def _constraint(name: str, values: Any) -> Constraint | None:
    if values is None:
        return None
    require(isinstance(values, dict), f"{name}={values} must be a group of settings, such as {{bits: 4}}")
    try:
        constraint = build(Constraint, "constraint", values)
    except InputError as error:
        raise InputError(str(error).replace("constraint", name, 1)) from error
    for setting, dimensions in (("mask", "pre, post"), ("signs", "pre")):
        require(
            getattr(getattr(constraint, setting), "ndim", 0) <= len(dimensions.split()),
            f"in a command, {name}.{setting} must have the shape [{dimensions}], which all runs share",
        )
    return constraint


def with_bits(architecture: Architecture, bits: list[int | None]) -> Architecture:
    """Put the `bits` of each run in place of the swept ones."""

    def of_runs(constraint: Constraint | None) -> Constraint | None:
        return replace(constraint, bits=bits) if constraint and isinstance(constraint.bits, tuple) else constraint

    changes: Settings = {name: list(map(of_runs, getattr(architecture, name))) for name in _SETTINGS}
    return replace(architecture, **changes)
