"""Joins the circuits of a sweep's cells into one circuit whose numbers differ by run."""

import dataclasses
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from spiketorch.checks import require
from spiketorch.circuits.circuit import Circuit
from spiketorch.circuits.values import as_array

_BY_RUN = {"bias": 2, "rate": 2, "weight": 4}  # the dimensions that these have if the runs come first


def description(value: Any) -> Any:
    """Return plain values that are equal if two parts of circuits are. A field with its default is left out."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = (each for each in dataclasses.fields(value) if getattr(value, each.name) is not each.default)
        return [type(value).__name__, {each.name: description(getattr(value, each.name)) for each in fields}]
    if hasattr(value, "keys"):
        return {str(key): description(value[key]) for key in value}
    if isinstance(value, list | tuple):
        return [description(each) for each in value]
    if isinstance(value, Tensor) or hasattr(value, "__array__"):
        array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
        return [array.shape, zlib.crc32(array.tobytes())]
    return value if isinstance(value, int | float | str | None) else type(value).__name__


def stacked(circuits: Sequence[Circuit], runs: int, simulations: range) -> Circuit:
    """Return the circuit of some `simulations`. Simulation k is run `k % runs` of the circuit `k // runs`."""
    first = circuits[0]
    if len(circuits) == 1 and len(simulations) == runs:
        return first
    _require_same("dt or the names", [(each.dt, [*each.populations], [*each.connections]) for each in circuits])
    places = [divmod(each, runs) for each in simulations]

    def joined(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
        return {name: _part(name, [each[name] for each in parts], runs, places) for name in parts[0]}

    populations = joined([each.populations for each in circuits])
    return Circuit(populations, joined([each.connections for each in circuits]), first.dt)


def _require_same(what: str, values: Sequence[Any]) -> None:
    first = description(values[0])
    require(
        all(description(each) == first for each in values[1:]),
        f"the sweep changes {what}, which the runs of one batch must share. Use --multirun for that setting",
    )


def _part(name: str, by_cell: Sequence[Any], runs: int, places: Sequence[tuple[int, int]]) -> Any:
    """Join one population or connection. `places` has the cell and the run of each simulation."""
    _require_same(f"the kind of {name}", [type(each).__name__ for each in by_cell])
    changes = {}
    for field in (each.name for each in dataclasses.fields(by_cell[0])):
        values = [getattr(each, field) for each in by_cell]
        if field in ("neuron", "rule") and all(each is not None for each in values):
            changes[field] = _objects(f"the {field} of {name}", values, runs, places)
        elif field in _BY_RUN and all(each is not None and not dataclasses.is_dataclass(each) for each in values):
            changes[field] = _arrays(field, values, runs, places)
        else:
            _require_same(f"the {field} of {name}", values)
    return dataclasses.replace(by_cell[0], **changes)


def _objects(what: str, by_cell: Sequence[Any], runs: int, places: Sequence[tuple[int, int]]) -> list[Any]:
    """Equal objects become one, which is then traced only once."""
    lists = [each if isinstance(each, Sequence) else [each] for each in by_cell]
    require(
        all(len(each) in (1, runs) for each in lists), f"{what} must have one entry, or one for each of {runs} runs"
    )
    unique: dict[Any, Any] = {}

    def first_equal(value: Any) -> Any:
        is_plain = dataclasses.is_dataclass(value) and all(
            isinstance(each, int | float | str | None) for each in vars(value).values()
        )
        return unique.setdefault((type(value), *vars(value).items()) if is_plain else id(value), value)

    return [first_equal(lists[cell][run % len(lists[cell])]) for cell, run in places]


def _arrays(field: str, by_cell: Sequence[Any], runs: int, places: Sequence[tuple[int, int]]) -> Any:
    ndim = _BY_RUN[field]
    arrays = [as_array(field, each) for each in by_cell]
    arrays = [each[None, ..., None] if ndim == 4 and each.ndim == 2 else each for each in arrays]
    arrays = [each.reshape((1,) * (ndim - each.ndim) + each.shape) for each in arrays]
    _require_same(f"the shape of a {field}", [each.shape for each in arrays])
    if len(arrays[0]) not in (1, runs) or (
        len(arrays[0]) == 1 and all(np.array_equal(each, arrays[0]) for each in arrays)
    ):
        return by_cell[0]  # `draw` refuses the first of these
    return np.stack([arrays[cell][run % len(arrays[cell])] for cell, run in places])
