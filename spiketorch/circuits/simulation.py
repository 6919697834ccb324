"""Runs a drawn circuit, one call after another."""

import functools
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import NonNegative, checked, note, require, whole_steps
from spiketorch.circuits import saving
from spiketorch.circuits.dense_memory import require_room_on_card
from spiketorch.circuits.drawn import DrawnCircuit
from spiketorch.circuits.neuron_state import NeuronState
from spiketorch.circuits.recording import Activity, Record, Recorder
from spiketorch.circuits.sources import Sources
from spiketorch.circuits.values import about
from spiketorch.circuits.weights import set_weights
from spiketorch.kernels.online.layout import STOPPED_BY_NAN, STOPPED_BY_RATE
from spiketorch.kernels.online.protocol import Chunk, zeros_by_run
from spiketorch.kernels.selection import Engine, select_engine

if TYPE_CHECKING:
    import pandas

_REASONS = {STOPPED_BY_NAN: "their state or a weight is no longer a number", STOPPED_BY_RATE: "they passed max_rate"}


def select_circuit_engine(backend: str, device: str, dtype: str | torch.dtype) -> Engine:
    """A GPU is used only if it is asked for, since the CPU's kernels need work only for each spike."""
    require(backend != "triton", "circuits have no backend=triton. Choose numba, or torch for a GPU")
    if backend == "auto":
        backend = "torch" if str(device).startswith("cuda") else "numba"
    return select_engine(backend, str(device), dtype)


@functools.lru_cache(64, typed=True)  # a closed loop asks for the same duration in each step
def _steps_of(duration: float, dt: float) -> int:
    return whole_steps("duration", checked("duration", duration, NonNegative), dt)


def stop_reports(stopped: np.ndarray) -> list[str]:
    """Describe the runs that have stopped, from their entries `[runs]` of the array "stopped"."""
    reports = []
    for reason, words in _REASONS.items():
        if len(runs := np.flatnonzero(stopped == reason)):
            reports.append(f"{len(runs)} of {len(stopped)} runs have stopped (first: run {runs[0]}), since {words}")
    return reports


class Simulation:
    """The runs of a circuit, with their present state. `Circuit.draw` and `Simulation.load` make one."""

    def __init__(self, drawn: DrawnCircuit, engine: Engine) -> None:
        self._drawn = drawn
        self._engine = engine
        drawn.share_traces(engine.online.SHARES_TRACES)
        self._sources = Sources(drawn)
        self._plastic = tuple(each.name for each in drawn.layout.connections if each.handlers)
        self._counts = {
            each.name: zeros_by_run(drawn.runs, (each.size,), np.int64) for each in drawn.layout.populations
        }
        self._reported = np.count_nonzero(drawn.arrays["stopped"])
        require_room_on_card(drawn.layout, drawn.runs, engine.device)
        self._bind()

    def _bind(self) -> None:
        self._advance = self._engine.online.bind(self._drawn.layout, self._drawn.arrays, self._engine.device)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (saving.as_bytes(self._drawn), self.backend, self.device)

    def __repr__(self) -> str:
        return f"Simulation({self.runs} runs at {self.time:g} ms, backend {self.backend} on {self.device})"

    @property
    def runs(self) -> int:
        return self._drawn.runs

    @property
    def dt(self) -> float:
        """The time step in ms."""
        return self._drawn.dt

    @property
    def time(self) -> float:
        """The clock in ms. It counts whole steps, and `reset` does not set it back."""
        return self._drawn.clock * self._drawn.dt

    @property
    def backend(self) -> str:
        return self._engine.backend

    @property
    def device(self) -> str:
        return str(self._engine.device)

    @property
    def stopped(self) -> Tensor:
        """Whether each run has stopped, because its state is NaN or its rate has passed `max_rate`."""
        return torch.from_numpy(self._drawn.arrays["stopped"][:, 0] != 0)

    @property
    def state(self) -> NeuronState:
        """Reads and sets the neurons' variables, as in `simulation.state["cell.v"] = -60`."""
        return NeuronState(self._drawn)

    def run(
        self,
        duration: float,
        inputs: Mapping[str, Any] | None = None,
        record: Sequence[str | Record] = (),
        learn: bool | Collection[str] = True,
    ) -> Activity:
        """Go on for so many ms. It changes no bit how a duration is split into calls.

        `inputs` is by population. An `Input` takes `Spikes`, or spikes or numbers `[runs|1, time, neurons]`. A
        `Poisson` takes new rates, and a `Population` a drive for this call. These two may be by time too.

        `record` lists names such as `"cell"`, `"cell.v"` and `"synapses.w"`, or a `Record` for a part of one. With
        `learn=False` the weights stay, and the traces go on. A list names the connections that learn.
        """
        drawn = self._drawn
        steps = _steps_of(
            duration if isinstance(duration, int | float) else checked("duration", duration, float), drawn.dt
        )
        feeds = self._sources.feeds(inputs, steps)
        learning = self._learning(learn)
        recorder = Recorder(drawn, record, steps)
        for each in self._counts.values():
            each.fill(0)
        longest = max(1, min([self._sources.longest_chunk, *(each.longest for each in feeds.values())]))
        for first in range(0, steps, longest):
            count = min(longest, steps - first)
            chunk = Chunk(
                first=drawn.clock,
                steps=count,
                sources={name: each.part(first, count) for name, each in feeds.items() if not each.is_drive},
                drives={name: each.part(first, count) for name, each in feeds.items() if each.is_drive},
                learning=learning,
                counts=self._counts,
                recorded=recorder.spiking_runs,
                probes=recorder.probes,
            )
            drawn.clock += count  # first, since an interruption takes effect only after the kernel
            recorder.add(self._advance(chunk), first, count)
        self._report_stops()
        return recorder.activity(self._counts)

    def _learning(self, learn: bool | Collection[str]) -> Collection[str]:
        if isinstance(learn, bool | np.bool_):
            return self._plastic if learn else ()
        require(isinstance(learn, Collection), f"learn={learn} must be True, False or a list of connections")
        names = [learn] if isinstance(learn, str) else list(learn)
        for name in names:
            require(
                name in self._plastic,
                f"learn has {name!r}, but the connections with a rule are [{', '.join(self._plastic)}]",
            )
        return names

    def _report_stops(self) -> None:
        stopped = self._drawn.arrays["stopped"]
        if (count := np.count_nonzero(stopped)) > self._reported:
            self._reported = count
            for report in stop_reports(stopped[:, 0]):
                note(f"{report}. simulation.stopped marks them, and the others go on")

    def weights(self, name: str) -> Tensor:
        """Return a copy of a connection's weights, `[runs, pre, post, delay]`, with 0 where there is no synapse.

        The last dimension follows the list of delays. If each pair has one delay of its own, its size is 1.
        """
        return torch.from_numpy(self._drawn.synapses(name).dense(self._drawn.arrays[f"{name}/w"]))

    def synapses(self, name: str) -> "pandas.DataFrame":
        """Return a table with a row for each synapse, and the columns run, pre, post, delay (in ms) and weight."""
        import pandas

        return pandas.DataFrame(self._drawn.synapses(name).table(self._drawn.arrays[f"{name}/w"], self.dt), copy=False)

    def set_weights(self, name: str, weights: Any) -> None:
        """Set the weights from a number, an array as in a `Connection`, or a changed table from `synapses`.

        Entries for pairs without a synapse are not used. All others must lie within the bounds.
        """
        layout = self._drawn.layout
        self._drawn.connection(name)
        with about(f"the connection {name}"):
            set_weights(self._drawn, name, weights)
        if self._drawn.layout is not layout:
            self._bind()

    def reset(self, keep: Collection[str] = ()) -> None:
        """Start a new trial. The neurons are as they began, and the spikes on their way and the traces are gone.

        `keep` names traces that stay, as `"synapses.x"`, or as `"x"` in all connections. Weights and clock go on.
        """
        layout = self._drawn.layout
        arrays = self._drawn.arrays
        traces = [(each.name, trace) for each in layout.connections for trace in each.traces]
        kept = [keep] if isinstance(keep, str) else list(keep)
        full_names = [f"{connection}.{trace}" for connection, trace in traces]
        for name in kept:
            is_known = name in full_names or any(name == trace for _, trace in traces)
            require(is_known, f"keep has {name!r}, but the traces are [{', '.join(full_names)}]")
        for (connection, trace), full_name in zip(traces, full_names, strict=True):
            if trace not in kept and full_name not in kept:
                arrays[f"{connection}/trace/{trace}"][:] = 0
                arrays[f"{connection}/scale/{trace}"][:] = 1
        for population in layout.populations:
            arrays[f"{population.name}/history_lengths"][:] = 0
            for variable in population.step.variables if population.step else ():
                arrays[f"{population.name}/state/{variable}"][:] = arrays[f"{population.name}/initial/{variable}"]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the simulation to one file, with its neurons and rules as data."""
        saving.save(self._drawn, Path(path).expanduser())

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, backend: str | None = None, device: str = "auto") -> "Simulation":
        """Open a saved simulation. On the backend that it had, which is the default, it goes on with the same bits."""
        drawn = saving.load(Path(path).expanduser())
        if backend is None:
            backend = "auto" if drawn.layout.shares_traces else "torch"
        return cls(drawn, select_circuit_engine(backend, device, drawn.layout.dtype))


def _unpickled(content: bytes, backend: str, device: str) -> Simulation:
    drawn = saving.from_bytes(content)
    return Simulation(drawn, select_circuit_engine(backend, device, drawn.layout.dtype))
