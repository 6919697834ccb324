"""Binds a circuit's arrays to its emitted loop, and spreads the runs over the threads."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import types
from numba.extending import intrinsic

from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.generated import call_generated, generated_function
from spiketorch.kernels.numba.jit import Launch
from spiketorch.kernels.numba.simd import Pointer, Rows, row
from spiketorch.kernels.online.layout import Arrays, ConnectionLayout, Layout, PopulationLayout
from spiketorch.kernels.online.numba.circuit import emit_run
from spiketorch.kernels.online.numba.recording import PROBE
from spiketorch.kernels.online.numba.run_code import CALL, constants_by_neuron
from spiketorch.kernels.online.numba.synapses import needs_columns
from spiketorch.kernels.online.protocol import END, Chunk, Probe, RecordedSpikes, zeros_by_run
from spiketorch.kernels.threads import thread_count

_RECORDED_CODES = 2**22  # the room for the spikes of one population, in all runs together
_NO_SCALE = np.ones((1, 1))
_compiled: dict[str, Any] = {}


def bind(layout: Layout, arrays: Arrays, device: torch.device) -> Callable[[Chunk], RecordedSpikes]:
    return _Circuit(layout, arrays).advance


def _words_of(array: np.ndarray) -> tuple[int, int]:
    """Return an array's address, and the bytes from one run to the next. An array with one dimension is shared."""
    return array.__array_interface__["data"][0], array.strides[0] if array.ndim > 1 and len(array) > 1 else 0


class _Circuit:
    """Beside the arrays of the layout, it has those that only the emitted code needs."""

    def __init__(self, layout: Layout, arrays: Arrays) -> None:
        self._layout = layout
        self._runs = len(arrays["stopped"])
        self._one = np.ones(1, layout.dtype)
        self._arrays = {name: arrays[name] for name in layout.array_specs}
        self._arrays["call"] = np.zeros(len(CALL), np.int64)
        self._arrays["clock"] = self._by_run(1, np.int64)
        self._arrays["probes"] = np.zeros(0, np.int64)
        for population in layout.populations:
            self._arrays |= {
                f"{population.name}/{name}": each for name, each in self._of_population(population).items()
            }
        for connection in layout.connections:
            self._arrays |= {
                f"{connection.name}/{name}": each for name, each in self._of_connection(connection).items()
            }
        self._places = {name: index for index, name in enumerate(self._arrays)}
        self._table = np.array([_words_of(each) for each in self._arrays.values()], np.int64)
        if (description := repr(layout)) not in _compiled:
            dtypes = {name: each.dtype for name, each in self._arrays.items()}
            _compiled[description] = generated_function(description, functools.partial(emit_run, layout, dtypes))
        self._address = _compiled[description].address
        self._next_item = np.zeros(1, np.int64)
        self._threads = 0
        self._recording: set[str] = set()

    def _by_run(self, size: int, dtype: Any) -> np.ndarray:
        return zeros_by_run(self._runs, (size,), dtype)

    def _of_population(self, population: PopulationLayout) -> Arrays:
        real = self._layout.dtype
        own: Arrays = {
            "counts": np.zeros(0, np.int64),
            "recorded": np.zeros(0, np.int32),
            "room": self._by_run(2, np.int64),
        }
        if population.step is None:
            own |= {"codes": np.array([END], np.int32), "cursor": self._by_run(1, np.int64)}
            return own | {"outputs": self._one, "has_outputs": np.zeros(1, np.int64)}
        own |= {"added": self._one, "added_stride": np.full(1, -1, np.int64)}
        for name in population.step.inputs:
            own[f"input/{name}"] = self._by_run(population.size, real)
        for node in constants_by_neuron(population.step.program):
            own[f"constant/{node}"] = self._by_run(population.size, real)
        return own

    def _of_connection(self, connection: ConnectionLayout) -> Arrays:
        own: Arrays = {"learns": np.zeros(1, np.int64), "delays": np.array(connection.delays, np.int64)}
        if needs_columns(connection):
            starts, targets = (self._arrays[f"{connection.name}/{name}"] for name in ("starts", "targets"))
            own |= _columns(starts, targets, self._layout.population[connection.post].size)
        return own

    def _set(self, name: str, array: np.ndarray) -> None:
        if self._arrays[name] is not array:
            self._arrays[name] = array
            self._table[self._places[name]] = _words_of(array)

    def advance(self, chunk: Chunk) -> RecordedSpikes:
        self._take(chunk)
        arrays = self._arrays
        recorded: RecordedSpikes = {name: [] for name in chunk.recorded}
        if self._threads != thread_count():
            self._threads = thread_count()
            arguments = _Arguments(address=self._address, runs=self._runs, table=self._table, next_item=self._next_item)
            self._launch = Launch(_take_runs, arguments, torch.float64, most_workers=self._runs)
        while True:
            self._next_item[0] = 0
            self._launch()
            for name, parts in recorded.items():
                parts.append(self._take_recorded(name))
            if not recorded or ((arrays["clock"] == chunk.first + chunk.steps) | (arrays["stopped"] != 0)).all():
                return recorded

    def _take(self, chunk: Chunk) -> None:
        """Point the table to the arrays of a chunk."""
        arrays = self._arrays
        arrays["call"][:] = chunk.first, chunk.first + chunk.steps, len(chunk.probes)
        arrays["clock"][:] = chunk.first
        if chunk.probes:
            self._set("probes", np.array([self._probe_words(each) for each in chunk.probes], np.int64).ravel())
        for connection in self._layout.connections:
            arrays[f"{connection.name}/learns"][0] = connection.name in chunk.learning
        for population in self._layout.populations:
            name = population.name
            self._set(f"{name}/counts", chunk.counts[name])
            if name in chunk.recorded or name in self._recording:
                self._make_room(population, chunk.recorded.get(name))
            if (lists := chunk.sources.get(name)) is not None:
                self._set(f"{name}/codes", lists.codes)
                self._set(f"{name}/outputs", self._one if lists.outputs is None else lists.outputs)
                arrays[f"{name}/has_outputs"][0] = lists.outputs is not None
                arrays[f"{name}/cursor"][:, 0] = lists.starts
            elif (added := chunk.drives.get(name)) is not None:
                self._set(f"{name}/added", added)
                arrays[f"{name}/added_stride"][0] = population.size * (added.shape[1] > 1)
            else:
                arrays[f"{name}/added_stride"][0] = -1
        self._recording = set(chunk.recorded)

    def _probe_words(self, probe: Probe) -> list[int]:
        words = {
            "count": probe.entries.shape[1],
            "interval": probe.interval,
            "first_sample": probe.first_step // probe.interval,
            "places": _words_of(probe.places)[0],
        }
        scale = _NO_SCALE if probe.scale is None else self._arrays[probe.scale]
        arrays = {
            "values": self._arrays[probe.array],
            "scale": scale,
            "entries": probe.entries,
            "samples": probe.samples,
        }
        for name, array in arrays.items():
            words[name], words[f"{name}_stride"] = _words_of(array)
        return [words[name] for name in PROBE]

    def _make_room(self, population: PopulationLayout, runs: np.ndarray | None) -> None:
        """Give each recorded run a part of the array "recorded", which holds the spikes of some steps at least."""
        room = self._arrays[f"{population.name}/room"]
        room[:] = 0
        if runs is None or not runs.any():
            return
        count = int(runs.sum())
        part = max(4 * population.size, _RECORDED_CODES // count)
        if len(self._arrays[f"{population.name}/recorded"]) != count * part:
            self._set(f"{population.name}/recorded", np.empty(count * part, np.int32))
        room[runs] = (np.arange(count)[:, None] + [0, 1]) * part

    def _take_recorded(self, name: str) -> np.ndarray:
        """Empty the array "recorded" of a population, and return its rows of (run, step, neuron)."""
        room = self._arrays[f"{name}/room"]
        codes = self._arrays[f"{name}/recorded"]
        runs = np.flatnonzero(room[:, 1])
        firsts = np.arange(len(runs)) * (len(codes) // max(1, len(runs)))
        lengths = room[runs, 0] - firsts
        places = np.arange(lengths.sum()) + (firsts - (lengths.cumsum() - lengths)).repeat(lengths)
        room[runs, 0] = firsts
        return np.stack([runs.repeat(lengths), *np.divmod(codes[places], self._layout.population[name].size)], 1)


def _columns(starts: np.ndarray, targets: np.ndarray, size: int) -> Arrays:
    """Return the index by target, for each run that has synapses of its own."""
    from scipy import sparse

    count, capacity = targets.shape
    index = {"column_starts": np.zeros((count, size + 1), np.int32)}
    index |= {name: np.zeros((count, capacity), np.int32) for name in ("column_synapses", "column_rows")}
    for run, own_starts in enumerate(starts):
        used = own_starts[-1]
        lists = np.arange(used, dtype=np.int32), targets[run, :used].astype(np.int32), own_starts
        by_target = sparse.csr_array(lists, shape=(len(own_starts) - 1, size)).tocsc()
        index["column_starts"][run] = by_target.indptr
        index["column_synapses"][run, :used] = by_target.data
        index["column_rows"][run, :used] = by_target.indices
    return index


class _Arguments(NamedTuple):
    address: int  # of the emitted function
    runs: int
    table: Rows
    next_item: Rows


@intrinsic
def _take_next(_: Any, counter: Any) -> Any:
    """Add 1 to a counter that the threads share, and return its old value."""

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", arguments[0], context.get_constant(types.int64, 1), "monotonic")

    return types.int64(counter), code


def _take_runs(arguments: Pointer, worker: int, workers: int) -> None:
    """Runs differ in their cost, so a thread takes the next when it is free. Those at one time lie far apart."""
    a = arguments[0]
    mode = simd.swap_float_mode(simd.NO_DENORMALS)
    share = -(-a.runs // workers)
    for _ in range(share * workers):
        item = _take_next(row(a.next_item, 0))
        if item >= share * workers:
            break
        run = item % workers * share + item // workers
        if run < a.runs:
            call_generated(a.address, (run,), (row(a.table, 0),))
    simd.swap_float_mode(mode)
