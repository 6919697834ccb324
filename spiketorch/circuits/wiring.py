"""Draws which pairs of neurons a connection joins, and their delays. A sparse connection is never made dense.

A pair has the code `pre * targets + post`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from spiketorch.checks import Index, InputError, Probability, checked, require
from spiketorch.circuits.parts import Connection
from spiketorch.circuits.synapse_lists import SynapseLists
from spiketorch.circuits.values import Uniform, as_array, on_the_grid
from spiketorch.rng import Rng

_AT_A_TIME = 2**20  # random numbers
_MOST = 2**31 - 1  # synapses or rows of one connection in a run


def table_columns(table: Any) -> dict[str, np.ndarray]:
    """Return the columns of a table of synapses. Without the column `run`, all its entries are 0."""
    names = (
        list(table.keys()) if hasattr(table, "keys") else getattr(getattr(table, "dtype", None), "names", None) or []
    )
    known = ("run", "pre", "post", "delay", "weight")
    require(
        {"pre", "post"} <= set(names) <= set(known),
        f"synapses must be a table with the columns pre and post, and any of run, delay and weight, not {list(names)}",
    )
    columns = {name: as_array(f"the column {name}", table[name]) for name in names}
    shape = columns["pre"].shape
    require(
        len(shape) == 1 and all(each.shape == shape for each in columns.values()), "the columns must have one length"
    )
    columns.setdefault("run", np.zeros(shape, np.int64))
    for name in known[:3]:
        values = columns[name]
        require(((values >= 0) & (values % 1 == 0)).all(), f"the column {name} must hold whole numbers from 0 on")
        columns[name] = values.astype(np.int64, copy=False)
    return columns


class _OfRun(NamedTuple):
    """The synapses of one run, sorted by their pairs."""

    pairs: np.ndarray
    delays: np.ndarray | None = None  # indices into the connection's delays. None gives each pair all of those
    weights: np.ndarray | None = None  # from a table


class Wiring:
    """Checks a connection's choice of pairs and delays at once, so that its size is known before anything is drawn."""

    def __init__(self, connection: Connection, sources: int, targets: int, runs: int, dt: float) -> None:
        self._connection = connection
        self.sources = sources
        self.targets = targets
        self._runs = runs
        self._skips_self = connection.pre == connection.post and not connection.autapses
        self._table = None if connection.synapses is None else self._checked_table()
        self._mask = None if connection.mask is None else self._checked_mask()
        self._delay_indices: np.ndarray | None = None  # of each pair, or of each row of the table
        self.has_one_delay_a_pair = True
        self.delays = self._checked_delays(dt)
        self._is_random = any(
            getattr(connection, name) is not None for name in ("probability", "in_degree", "out_degree")
        )
        is_chosen = self._is_random or connection.one_to_one or self._mask is not None or self._table is not None
        self._has_every_delay = self._delay_indices is None and not isinstance(connection.delay, Uniform)
        self.is_full = not is_chosen and not self._skips_self and self._has_every_delay
        self.capacity = max(1, self._most_pairs() * (len(self.delays) if self._has_every_delay else 1))
        require(
            max(self.capacity, self.rows) <= _MOST,
            f"it has {self.capacity:,} synapses with {len(self.delays):,} delays, which is too many. "
            "Split it, or make it sparse",
        )

    @property
    def rows(self) -> int:
        return len(self.delays) * self.sources

    @property
    def differs_by_run(self) -> bool:
        has_runs = self._table is not None and self._table["run"].any()
        arrays = (each for each in (self._mask, self._delay_indices) if each is not None and each.ndim == 3)
        return bool(
            self._is_random
            or isinstance(self._connection.delay, Uniform)
            or has_runs
            or any(len(each) > 1 for each in arrays)
        )

    def _checked_table(self) -> dict[str, np.ndarray]:
        table = table_columns(self._connection.synapses)
        for name, end in (("run", self._runs), ("pre", self.sources), ("post", self.targets)):
            highest = table[name].max(initial=0)
            require(highest < end, f"the column {name} has the value {highest}, but it must be below {end}")
        last = table["run"].max(initial=0)
        require(last in (0, self._runs - 1), f"synapses has the runs up to {last}. Give one run, or all {self._runs}")
        for name in ("delay", "weight"):
            is_twice = name in table and getattr(self._connection, name) is not None
            require(not is_twice, f"{name} is given, and is a column of synapses too. Leave one of them out")
        if self._skips_self:
            table = {name: each[table["pre"] != table["post"]] for name, each in table.items()}
        keys = [table[name] for name in ("delay", "post", "pre", "run") if name in table]
        order = np.lexsort(keys)
        return {name: each[order] for name, each in table.items()}

    def _by_pair(self, name: str, values: Any) -> np.ndarray:
        """Return an array as `[runs|1, pre, post]`."""
        array = as_array(name, values)
        shape = self.sources, self.targets
        require(
            array.shape in (shape, (1, *shape), (self._runs, *shape)),
            f"{name} has the shape {list(array.shape)}, but it must be {list(shape)} or {[self._runs, *shape]}",
        )
        return array.reshape(-1, *shape)

    def _checked_mask(self) -> np.ndarray:
        mask = self._by_pair("mask", self._connection.mask)
        require(
            mask.dtype == bool or np.isin(mask, (0, 1)).all(),
            "mask must hold only true and false. Give numbers as weight",
        )
        return mask.astype(bool, copy=False)

    def _checked_delays(self, dt: float) -> tuple[int, ...]:
        """Return all delays that the connection may have, in steps."""
        delay = self._connection.delay
        if isinstance(delay, Uniform):
            shortest, longest = on_the_grid("delay", np.array([delay.low, delay.high]), dt).tolist()
            require(longest - shortest < 2**20, f"delay={delay} spans too many steps of dt={dt:g}")
            delays = tuple(range(shortest, longest + 1))
        elif self._table is not None and "delay" in self._table:
            delays = self._with_indices(on_the_grid("delay", self._table["delay"], dt))
        elif (times := as_array("delay", dt if delay is None else delay)).ndim > 1:
            require(self._table is None, "with synapses, give the delay of each as a column")
            by_pair = self._by_pair("delay", times)
            if self._mask is not None and self._mask.any():  # a pair that is not joined may have any delay, such as 0
                is_used = self._mask if len(by_pair) > 1 else self._mask.any(0, keepdims=True)
                by_pair = np.where(is_used, by_pair, np.where(is_used, by_pair, 0).max())
            delays = self._with_indices(on_the_grid("delay", by_pair, dt))
        else:
            delays = tuple(on_the_grid("delay", np.atleast_1d(times), dt).tolist())
            require(0 < len(set(delays)) == len(delays), f"delay={delay} must list one or more different delays")
            self.has_one_delay_a_pair = False
        if self._table is not None:
            self._check_repeated_pairs(self._table)
        return delays

    def _with_indices(self, steps: np.ndarray) -> tuple[int, ...]:
        delays, indices = np.unique(steps, return_inverse=True)
        self._delay_indices = indices.reshape(steps.shape)
        return tuple(delays.tolist()) or (1,)

    def _check_repeated_pairs(self, table: dict[str, np.ndarray]) -> None:
        is_same = np.all([np.diff(table[name]) == 0 for name in ("run", "pre", "post")], 0)
        if is_same.any():
            self.has_one_delay_a_pair = False
        if self._delay_indices is not None:
            is_same &= np.diff(self._delay_indices) == 0
        if is_same.any():
            pre, post = (table[name][is_same.argmax()] for name in ("pre", "post"))
            raise InputError(f"synapses has the pair from {pre} to {post} twice with one delay. Add their weights up")

    def _most_pairs(self) -> int:
        """This must not depend on what is drawn, so that all ranks have lists of the same length."""
        connection = self._connection
        every = self.sources * self.targets
        if self._table is not None:
            return int(np.bincount(self._table["run"], minlength=1).max())
        if self._mask is not None:
            return int(self._mask.sum((1, 2)).max())
        if connection.one_to_one:
            require(
                self.sources == self.targets, f"one_to_one needs equal sizes, not {self.sources} and {self.targets}"
            )
            return self.sources
        if connection.probability is not None:
            mean = every * checked("probability", connection.probability, Probability)
            return min(every, math.ceil(mean + 8 * math.sqrt(mean) + 16))
        for name, rows, choices in (
            ("in_degree", self.targets, self.sources),
            ("out_degree", self.sources, self.targets),
        ):
            if (degree := checked(name, getattr(connection, name), Index | None)) is not None:
                most = choices - self._skips_self
                require(degree <= most, f"{name}={degree} must be at most {most}, since a pair is joined only once")
                return rows * degree
        return every

    def draw(self, rng: Rng) -> tuple[SynapseLists, np.ndarray | None]:
        """Return the lists, and any weights that a table gives, `[runs|1, capacity]`."""
        count = self._runs if self.differs_by_run else 1
        starts = np.zeros((count, self.rows + 1), np.int32)
        targets = np.zeros((count, self.capacity), np.uint16 if self.targets <= 2**16 else np.int32)
        weights = np.zeros(targets.shape) if self._table is not None and "weight" in self._table else None
        for run in range(count):
            own = self._of_run(run, rng[run : run + 1])
            codes, order = self._by_row(own)
            starts[run] = np.searchsorted(codes, np.arange(self.rows + 1) * self.targets)
            targets[run, : len(codes)] = np.remainder(codes, self.targets, out=codes)
            if weights is not None and own.weights is not None:
                weights[run, : len(codes)] = own.weights[order]
        lists = SynapseLists(
            runs=self._runs,
            sources=self.sources,
            size=self.targets,
            delays=self.delays,
            has_one_delay_a_pair=self.has_one_delay_a_pair,
            starts=starts,
            targets=targets,
        )
        return lists, weights

    def _by_row(self, own: _OfRun) -> tuple[np.ndarray, np.ndarray | slice]:
        """Return the sorted codes `row * targets + post`, and the index of each among the pairs."""
        every = self.sources * self.targets
        if len(self.delays) == 1:
            return own.pairs, slice(None)
        if own.delays is None:
            order = np.tile(np.arange(len(own.pairs)), len(self.delays))
            return (np.arange(len(self.delays))[:, None] * every + own.pairs).ravel(), order
        order = own.delays.astype(np.min_scalar_type(len(self.delays))).argsort(kind="stable")
        codes = own.pairs[order]
        codes += own.delays[order] * np.int64(every)
        return codes, order

    def _of_run(self, run: int, rng: Rng) -> _OfRun:
        indices = self._delay_indices
        weights = None
        if (table := self._table) is not None:
            rows = slice(*np.searchsorted(table["run"], [run, run + 1]) if table["run"].any() else [None])
            pairs = table["pre"][rows] * self.targets + table["post"][rows]
            indices = None if indices is None else indices[rows]
            weights = table["weight"][rows] if "weight" in table else None
        else:
            pairs = self._pairs(run, rng.fork("pairs"))
            if self._skips_self:
                pairs = pairs[pairs % (self.targets + 1) != 0]
            indices = None if indices is None else indices[run % len(indices)].ravel()[pairs]
        if isinstance(self._connection.delay, Uniform):
            indices = np.empty(len(pairs), np.int32)
            for start in range(0, len(pairs), _AT_A_TIME):
                piece = indices[start : start + _AT_A_TIME]
                piece[:] = rng.fork("delays").uniform(len(piece), start=start)[0] * len(self.delays)
        return _OfRun(pairs, indices, weights)

    def _pairs(self, run: int, rng: Rng) -> np.ndarray:
        connection = self._connection
        if self._mask is not None:
            return np.flatnonzero(self._mask[run % len(self._mask)])
        if connection.one_to_one:
            return np.arange(self.sources) * (self.targets + 1)
        if connection.probability is not None:
            return _successes(self.sources * self.targets, connection.probability, self._most_pairs(), rng)
        if connection.out_degree is not None:
            pairs = _choices(self.sources, self.targets, connection.out_degree, self._skips_self, rng)
            pairs += np.arange(self.sources)[:, None] * self.targets
            return pairs.ravel()
        if connection.in_degree is not None:
            pairs = _choices(self.targets, self.sources, connection.in_degree, self._skips_self, rng)
            pairs *= self.targets
            pairs += np.arange(self.targets)[:, None]
            pairs.ravel().sort()
            return pairs.ravel()
        return np.arange(self.sources * self.targets)


def _successes(trials: int, chance: float, most: int, rng: Rng) -> np.ndarray:
    """Return which of so many trials succeed, by drawing the gaps between them. More than `most` never do."""
    if chance in (0, 1):
        return np.arange(trials if chance else 0)
    places = np.empty(most, np.int64)
    last = -1
    for start in range(0, most, _AT_A_TIME):
        piece = places[start : start + _AT_A_TIME]
        gaps = np.log1p(-rng.uniform(len(piece), start=start)[0]) / math.log1p(-chance)
        piece[:] = np.minimum(last + (np.floor(gaps) + 1).cumsum(), trials)
        last = piece[-1]
    return places[: np.searchsorted(places, trials)]


def _choices(rows: int, size: int, count: int, skips_self: bool, rng: Rng) -> np.ndarray:
    """Choose `count` different numbers below `size` for each row, in order. With `skips_self`, row i never gets i."""
    size -= skips_self
    chosen = np.empty((rows, count), np.int64)
    is_dense = 4 * count > size
    step = max(1, _AT_A_TIME // max(1, size if is_dense else count))
    for first in range(0, rows, step):
        piece = chosen[first : first + step]
        own = rng.fork("rows", first)
        if is_dense:
            piece[:] = np.sort(own.uniform(len(piece), size)[0].argsort(1)[:, :count], 1)
        else:
            _draw_different(piece, size, own)
        if skips_self:
            piece += piece >= np.arange(first, first + len(piece))[:, None]
    return chosen


def _draw_different(out: np.ndarray, size: int, rng: Rng) -> None:
    """Fill each row with different numbers in order. A number that a row has twice is drawn again."""
    is_repeated = np.ones(out.shape, bool)
    drawn = 0
    while count := int(is_repeated.sum()):
        out[is_repeated] = rng.uniform(count, start=drawn)[0] * size
        drawn += count
        out.sort(1)
        is_repeated[:, :1] = False
        is_repeated[:, 1:] = out[:, 1:] == out[:, :-1]
