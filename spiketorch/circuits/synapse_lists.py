"""The list of a connection's synapses, and its conversion to and from dense arrays and tables."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spiketorch.checks import InputError, require
from spiketorch.circuits.values import as_array
from spiketorch.kernels.online.protocol import rows_of_synapses
from spiketorch.kernels.online.trace_homes import Home
from spiketorch.memory import require_memory


class Ends(NamedTuple):
    """The synapses that some runs share, in the order of the list."""

    runs: slice
    pre: np.ndarray
    post: np.ndarray
    delay: np.ndarray  # an index into the connection's delays
    slot: np.ndarray  # the index in the last dimension of the dense weights


@dataclass(frozen=True, kw_only=True, eq=False)
class SynapseLists:
    """The fields are those of a `ConnectionLayout`, and its arrays of the same names."""

    runs: int
    sources: int
    size: int  # of the target population
    delays: tuple[int, ...]
    has_one_delay_a_pair: bool
    starts: np.ndarray
    targets: np.ndarray

    @property
    def capacity(self) -> int:
        return self.targets.shape[1]

    @property
    def dense_shape(self) -> tuple[int, int, int, int]:
        return self.runs, self.sources, self.size, 1 if self.has_one_delay_a_pair else len(self.delays)

    @property
    def exists(self) -> np.ndarray:
        """Which entries of the list are no padding, `[runs|1, capacity]`."""
        return np.arange(self.capacity, dtype=np.int32) < self.starts[:, -1:]

    def ends(self) -> Iterator[Ends]:
        for index, starts in enumerate(self.starts):
            used = int(starts[-1])
            delay, pre = np.divmod(rows_of_synapses(starts[None], used)[0], self.sources)
            runs = slice(index, index + 1) if len(self.starts) > 1 else slice(None)
            slot = np.broadcast_to(0, used) if self.has_one_delay_a_pair else delay
            yield Ends(runs=runs, pre=pre, post=self.targets[index, :used], delay=delay, slot=slot)

    def entries(self, home: Home) -> np.ndarray:
        """Return each synapse's index into the values of a trace with this home, `[runs|1, capacity]`."""
        if home == "row":
            return rows_of_synapses(self.starts, self.capacity).clip(0)
        if home == "target":
            return self.targets.astype(np.int32)
        return np.arange(self.capacity, dtype=np.int32)[None] * (home == "synapse")

    def dense(self, values: np.ndarray) -> np.ndarray:
        """Return values `[runs, capacity|1]` as `[runs, pre, post, delay]`, with 0 where there is no synapse."""
        what = f"the dense weights {list(self.dense_shape)}"
        require_memory(
            what,
            {"that by using synapses(name) instead": int(np.prod(self.dense_shape, dtype=float)) * values.itemsize},
        )
        dense = np.zeros(self.dense_shape, values.dtype)
        for ends in self.ends():
            dense[ends.runs, ends.pre, ends.post, ends.slot] = values[ends.runs, : len(ends.pre)]
        return dense

    def listed(self, dense: np.ndarray, out: np.ndarray) -> None:
        """Copy the synapses' entries of an array from `broadcastable` to `out`, which is `[runs, capacity]`."""
        whole = np.broadcast_to(dense, self.dense_shape)
        for ends in self.ends():
            out[ends.runs, : len(ends.pre)] = whole[ends.runs, ends.pre, ends.post, ends.slot]

    def broadcastable(self, name: str, values: Any, *, is_bound: bool = False) -> np.ndarray:
        """Return a number or an array with the four dimensions of the dense weights, each of which may be 1."""
        array = as_array(name, values, may_be_infinite=is_bound)
        shape = self.dense_shape
        if array.shape == shape[1:3]:
            return array[None, :, :, None]
        padded = array.reshape((1,) * (4 - array.ndim) + array.shape)
        fits = padded.ndim == 4 and all(own in (1, size) for own, size in zip(padded.shape, shape, strict=True))
        require(
            fits and (is_bound or array.ndim in (0, 4)),
            f"{name} has the shape {list(array.shape)}. Give one number, an array [pre, post] = {list(shape[1:3])}, "
            f"or an array [runs, pre, post, delay] = {list(shape)}, in which any size may be 1",
        )
        return padded

    def table(self, weights: np.ndarray, dt: float) -> dict[str, np.ndarray]:
        """Return the columns run, pre, post, delay (in ms) and weight. The rows are sorted by the first four."""
        count = int(self.starts[:, -1].sum(dtype=np.int64)) * (self.runs // len(self.starts))
        require_memory(f"the table's {count:,} rows", {"runs or the number of synapses": 80 * count})
        delays = np.round(np.array(self.delays) * dt, 12)
        parts = []
        for ends in self.ends():
            order = np.lexsort((delays[ends.delay], ends.post, ends.pre))
            runs = np.arange(self.runs)[ends.runs]
            shared = {"pre": ends.pre.astype(np.int64), "post": ends.post.astype(np.int64), "delay": delays[ends.delay]}
            columns = {"run": runs.repeat(len(order))} | {
                name: np.tile(each[order], len(runs)) for name, each in shared.items()
            }
            parts.append(
                columns | {"weight": np.broadcast_to(weights, (self.runs, self.capacity))[ends.runs, order].ravel()}
            )
        return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}

    def require_within(self, name: str, weights: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """The arguments are `[runs|1, capacity|1]`."""
        outside = ((weights < low) | (weights > high)) & self.exists
        if outside.any():
            place = np.unravel_index(outside.argmax(), outside.shape)
            value, lowest, highest = (np.broadcast_to(each, outside.shape)[place] for each in (weights, low, high))
            raise InputError(
                f"{name}={value:g} lies outside the bounds from {lowest:g} to {highest:g}. Clip it, or widen them"
            )
