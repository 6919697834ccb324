"""Draws and sets the weights of a connection, within its bounds."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from spiketorch.checks import require
from spiketorch.circuits.drawn import DrawnCircuit
from spiketorch.circuits.parts import Connection
from spiketorch.circuits.values import Normal, Uniform, as_array, draw_into
from spiketorch.kernels.online.protocol import zeros_by_run
from spiketorch.rng import Rng


def is_one_number(values: Any) -> bool:
    """Whether all synapses of a run get the same number."""
    if values is None or isinstance(values, Uniform | Normal):
        return False
    shape = as_array("weight", values, may_be_infinite=True).shape
    return math.prod(shape[1:] if len(shape) == 4 else shape) == 1


def _both_bounds(bounds: Any) -> list[Any]:
    has_two = (isinstance(bounds, Sequence) or getattr(bounds, "ndim", 0) > 0) and len(bounds) == 2
    require(has_two, "bounds must be the lowest and the highest weight, as in (0, 1)")
    return [
        as_array("bounds", end if each is None else each, may_be_infinite=True)
        for each, end in zip(bounds, (-math.inf, math.inf), strict=True)
    ]


def kind_of_bounds(bounds: Any) -> Literal["none", "shared", "by_synapse"]:
    if bounds is None:
        return "none"
    return "shared" if all(map(is_one_number, _both_bounds(bounds))) else "by_synapse"


def _as_listed(drawn: DrawnCircuit, name: str, dense: np.ndarray, length: int) -> np.ndarray:
    """Return an array from `SynapseLists.broadcastable` as `[runs, length]`."""
    listed = zeros_by_run(drawn.runs, (length,), np.dtype(drawn.layout.dtype))
    if dense[0].size == 1:
        listed[:] = dense.reshape(-1, 1)
    else:
        drawn.synapses(name).listed(dense, listed)
    return listed


def _bounds_of(drawn: DrawnCircuit, name: str) -> tuple[np.ndarray, np.ndarray]:
    unbounded = np.full((1, 1), math.inf)
    return drawn.arrays.get(f"{name}/low", -unbounded), drawn.arrays.get(f"{name}/high", unbounded)


def draw_weights(
    drawn: DrawnCircuit, name: str, connection: Connection, from_table: np.ndarray | None, rng: Rng
) -> None:
    """Fill in the bounds and the first weights. The lists of the synapses must have been drawn."""
    lists = drawn.synapses(name)
    if connection.bounds is not None:
        low, high = (lists.broadcastable("bounds", each, is_bound=True) for each in _both_bounds(connection.bounds))
        require((low <= high).all(), "its bounds must have the lowest weight first")
        for key, bound in ((f"{name}/low", low), (f"{name}/high", high)):
            drawn.arrays[key] = _as_listed(drawn, name, bound, *drawn.layout.array_specs[key].shape)
    weight = connection.weight
    weights = drawn.arrays[f"{name}/w"]
    bounds = _bounds_of(drawn, name)
    if from_table is not None:
        weights[:] = from_table
    elif isinstance(weight, Normal):
        draw_into(weights, weight, rng)
        weights.clip(*bounds, out=weights)
    elif isinstance(weight, Uniform):
        for end in (weight.low, weight.high):
            lists.require_within("weight", np.full((1, 1), end, weights.dtype), *bounds)
        draw_into(weights, weight, rng)
    else:
        require(weight is not None, "it needs a weight, such as weight=0.5 or weight=Uniform(0, 1)")
        weights[:] = _as_listed(drawn, name, lists.broadcastable("weight", weight), weights.shape[1])
    lists.require_within("weight", weights, *bounds)


def set_weights(drawn: DrawnCircuit, name: str, values: Any) -> None:
    """Do the work of `Simulation.set_weights`. It changes nothing unless all values are valid."""
    lists = drawn.synapses(name)
    if hasattr(values, "keys"):
        weights = _from_table(drawn, name, values)
    else:
        weights = _as_listed(drawn, name, lists.broadcastable("weights", values), lists.capacity)
    lists.require_within("a weight", weights, *_bounds_of(drawn, name))
    if drawn.connection(name).has_one_weight:
        drawn.give_each_synapse_a_weight(name)
    drawn.arrays[f"{name}/w"][:] = weights


def _from_table(drawn: DrawnCircuit, name: str, table: Any) -> np.ndarray:
    lists = drawn.synapses(name)
    own = lists.table(np.arange(drawn.runs * lists.capacity).reshape(drawn.runs, -1), drawn.dt)
    places = own.pop("weight")
    require(
        all(key in table and np.array_equal(table[key], each) for key, each in own.items()) and "weight" in table,
        "the table must be that of synapses(name), with the same rows in the same order. Change only its weights",
    )
    weights = np.zeros((drawn.runs, lists.capacity), drawn.layout.dtype)
    weights.ravel()[places] = as_array("weights", table["weight"])
    return weights
