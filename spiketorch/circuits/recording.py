"""What a call of `Simulation.run` records, and what it returns."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import InputError, Positive, checked, require, whole_steps
from spiketorch.circuits.drawn import DrawnCircuit
from spiketorch.circuits.values import about, as_array
from spiketorch.kernels.online.protocol import Probe, RecordedSpikes
from spiketorch.memory import require_memory

_LESS = "the duration, or choose fewer runs, fewer neurons or a longer interval with Record"
_BYTES_A_SPIKE = 72  # three numbers, in three copies while they are sorted


@dataclass(frozen=True, eq=False)
class Record:
    """Records a part of `"cell"` (spikes), `"cell.v"` (a variable), or `"synapses.w"` (weights, or a rule's trace).

    `runs` and `neurons` are lists of indices. In a connection, `neurons` are the targets and `sources` the others.
    A variable is read at the end of each `interval` of the clock, in ms. By default that is each step.
    """

    name: str
    _: KW_ONLY
    runs: Sequence[int] | None = None
    neurons: Sequence[int] | None = None
    sources: Sequence[int] | None = None
    interval: float | None = None


@dataclass(frozen=True, eq=False)
class Activity:
    """What one call of `Simulation.run` returns. The tensors are on the CPU, and the dicts are by name."""

    counts: dict[str, Tensor]  # the spikes of each population, [runs, neurons]
    spikes: dict[str, Tensor]  # the sorted rows of (run, step of this call, neuron)
    traces: dict[str, Tensor]
    """`[runs, time, neurons]`, or `[runs, time, pre, post, delay]` in a connection. After a run's stop they are NaN."""


def _indices(name: str, given: Any, size: int) -> np.ndarray:
    if given is None:
        return np.arange(size)
    indices = np.atleast_1d(as_array(name, given))
    is_list = indices.ndim == 1 and indices.size and indices.dtype.kind in "iu"
    require(
        is_list and 0 <= indices.min() <= indices.max() < size, f"{name} must be a list of indices from 0 to {size - 1}"
    )
    require(len(np.unique(indices)) == len(indices), f"{name} must not have an index twice")
    return indices.astype(np.int64)


def _places(chosen: np.ndarray, size: int) -> np.ndarray:
    """Return the place of each index among the chosen ones, or -1."""
    places = np.full(size, -1, np.int64)
    places[chosen] = np.arange(len(chosen))
    return places


class Recorder:
    """Checks what is to be recorded in a call of so many steps, and collects it."""

    def __init__(self, drawn: DrawnCircuit, record: Any, steps: int) -> None:
        self._drawn = drawn
        self._steps = steps
        self.spiking_runs: dict[str, np.ndarray] = {}  # as `Chunk.recorded`
        self.probes: list[Probe] = []
        self._neurons: dict[str, np.ndarray] = {}  # whether each is recorded
        self._spikes: dict[str, list[np.ndarray]] = {}
        self._traces: dict[str, np.ndarray] = {}
        self._bytes = 0  # that are expected
        self._count = 0  # of the spikes so far
        for each in [record] if isinstance(record, str | Record) else record or ():
            require(
                isinstance(each, str | Record), f'record must list names such as "cell.v", or Records, not {each!r}'
            )
            own = Record(each) if isinstance(each, str) else each
            with about(f"record={own.name!r}"):
                self._add(own)

    def _add(self, record: Record) -> None:
        layout = self._drawn.layout
        owner, has_variable, variable = str(record.name).partition(".")
        known = [*layout.population, *layout.connection]
        require(owner in known, f"{owner} is no population and no connection. Choose from {', '.join(known)}")
        require(record.name not in (*self._spikes, *self._traces), "it is listed twice")
        require(owner in layout.connection or record.sources is None, "only a connection has sources")
        runs = _indices("runs", record.runs, self._drawn.runs)
        if owner in layout.connection:
            self._add_synapses(record, owner, variable, runs)
            return
        population = layout.population[owner]
        neurons = _indices("neurons", record.neurons, population.size)
        if not has_variable:
            require(record.interval is None, "spikes have no interval")
            self._add_spikes(owner, runs, neurons)
            return
        variables = population.step.variables if population.step else ()
        require(variable in variables, f"its neurons have the variables [{', '.join(variables)}]")
        samples = self._samples(record, len(runs), [len(neurons)])
        self._add_probe(record, f"{owner}/state/{variable}", None, neurons[None], runs, samples)

    def _add_spikes(self, name: str, runs: np.ndarray, neurons: np.ndarray) -> None:
        self.spiking_runs[name] = _places(runs, self._drawn.runs) >= 0
        self._neurons[name] = _places(neurons, self._drawn.layout.population[name].size) >= 0
        self._spikes[name] = [np.zeros((0, 3), np.int64)]
        if (rates := self._drawn.arrays.get(f"{name}/rate")) is not None:
            expected = rates[runs][:, neurons].sum() * self._steps * self._drawn.dt / 1000
            self._reserve(f"about {expected:,.0f} spikes", int(expected) * _BYTES_A_SPIKE)

    def _reserve(self, what: str, size: int) -> None:
        self._bytes += size
        require_memory(what, {_LESS: self._bytes})

    def _interval(self, record: Record) -> int:
        interval = checked("interval", record.interval, Positive | None)
        return whole_steps("interval", interval or self._drawn.dt, self._drawn.dt)

    def _samples(self, record: Record, runs: int, shape: Sequence[int]) -> np.ndarray:
        interval = self._interval(record)
        clock = self._drawn.clock
        whole = runs, (clock + self._steps) // interval - clock // interval, *shape
        itemsize = np.dtype(self._drawn.layout.dtype).itemsize
        self._reserve(
            f"its values {list(whole)}", math.prod(whole) * itemsize + 8 * self._drawn.runs * math.prod(shape)
        )
        return np.full(whole, np.nan, self._drawn.layout.dtype)

    def _add_synapses(self, record: Record, name: str, variable: str, runs: np.ndarray) -> None:
        connection = self._drawn.connection(name)
        homes = self._drawn.layout.homes(connection)
        require(variable in homes, f"choose one of {', '.join(f'{name}.{each}' for each in homes)}")
        lists = self._drawn.synapses(name)
        sources = _indices("sources", record.sources, lists.sources)
        targets = _indices("neurons", record.neurons, lists.size)
        shape = len(sources), len(targets), lists.dense_shape[3]
        samples = self._samples(record, len(runs), shape)
        is_one_weight = variable == "w" and connection.has_one_weight
        of_synapses = lists.entries("connection" if is_one_weight else homes[variable])
        entries = np.full((len(lists.starts), *shape), -1, np.int64)
        source_places = _places(sources, lists.sources)
        target_places = _places(targets, lists.size)
        for index, ends in enumerate(lists.ends()):
            pre = source_places[ends.pre]
            post = target_places[ends.post]
            chosen = np.flatnonzero((pre >= 0) & (post >= 0))
            entries[index, pre[chosen], post[chosen], ends.slot[chosen]] = of_synapses[index % len(of_synapses), chosen]
        array, scale = (
            (f"{name}/w", None) if variable == "w" else (f"{name}/trace/{variable}", f"{name}/scale/{variable}")
        )
        self._add_probe(record, array, scale, entries.reshape(len(entries), -1), runs, samples)

    def _add_probe(
        self, record: Record, array: str, scale: str | None, entries: np.ndarray, runs: np.ndarray, samples: np.ndarray
    ) -> None:
        self._traces[record.name] = samples
        probe = Probe(
            array=array,
            scale=scale,
            entries=entries,
            interval=self._interval(record),
            first_step=self._drawn.clock,
            places=_places(runs, self._drawn.runs),
            samples=samples.reshape(*samples.shape[:2], entries.shape[1]),
        )
        self.probes.append(probe)

    def add(self, spikes: RecordedSpikes, first: int, steps: int) -> None:
        """Keep the spikes of a chunk of so many steps, which began at the step `first` of the call."""
        for name, parts in spikes.items():
            for rows in parts:
                own = rows if self._neurons[name].all() else rows[self._neurons[name][rows[:, 2]]]
                own[:, 1] += first
                self._spikes[name].append(own)
                self._count += len(own)
        if spikes and first + steps < self._steps:
            expected = self._count * self._steps // (first + steps)
            try:
                require_memory(
                    f"about {expected:,} recorded spikes", {_LESS: (expected * _BYTES_A_SPIKE) - 24 * self._count}
                )
            except InputError as error:
                time = self._drawn.clock * self._drawn.dt
                raise InputError(f"{error}. The simulation has come to {time:g} ms, and can go on from there") from None

    def activity(self, counts: dict[str, np.ndarray]) -> Activity:
        spikes = {}
        for name, parts in self._spikes.items():
            rows = np.concatenate(parts)
            spikes[name] = torch.from_numpy(rows[rows[:, 0].argsort(kind="stable")])
        return Activity(
            counts={name: torch.from_numpy(each.copy()) for name, each in counts.items()},
            spikes=spikes,
            traces={name: torch.from_numpy(each) for name, each in self._traces.items()},
        )
