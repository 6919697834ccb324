"""Circuits in plain torch, for any device. This is the readable definition of a step.

Each synapse has its own traces, and they decay in each step. A handler is computed for all synapses, and a mask keeps
its results for those that have the event. All tensors are `[runs, neurons]` or `[runs, synapses]`. No step waits for
the device, unless it runs a user's code that cannot be traced.
"""

import functools
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.noise import uniform_noise
from spiketorch.kernels.online.layout import (
    STOPPED_BY_NAN,
    STOPPED_BY_RATE,
    Arrays,
    ConnectionLayout,
    Formula,
    Layout,
    PopulationLayout,
)
from spiketorch.kernels.online.protocol import END, Chunk, RecordedSpikes, SpikeLists, rows_of_synapses
from spiketorch.kernels.online.readings import Readings
from spiketorch.tracing.handlers import POST, Event
from spiketorch.tracing.program import Evaluator, on_tensors

SHARES_TRACES = False


def bind(layout: Layout, arrays: Arrays, device: torch.device) -> Callable[[Chunk], RecordedSpikes]:
    return _Circuit(layout, arrays, device).advance


class _Synapses:
    """The ends of a connection's synapses, each `[runs, synapses]`."""

    def __init__(self, layout: Layout, connection: ConnectionLayout, arrays: Arrays, device: torch.device) -> None:
        def by_run(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values.astype(np.int64)).to(device).expand(len(arrays["stopped"]), -1)

        rows = rows_of_synapses(arrays[f"{connection.name}/starts"], connection.capacity)
        self.exists = by_run(rows) >= 0
        self.row = by_run(rows.clip(0))
        self.target = by_run(arrays[f"{connection.name}/targets"])
        self._targets = layout.population[connection.post].size

    def sum_by_target(self, values: Tensor) -> Tensor:
        """Unlike `scatter_add`, this sums in a fixed order on a GPU too."""
        runs = torch.arange(len(values), device=values.device)[:, None]
        sums = values.new_zeros(len(values), self._targets)
        return sums.index_put_((runs, self.target), values.where(self.exists, 0), accumulate=True)


class _Circuit:
    def __init__(self, layout: Layout, arrays: Arrays, device: torch.device) -> None:
        self._layout = layout
        self._arrays = arrays
        self._runs = len(arrays["stopped"])
        self._like = torch.zeros((), dtype=getattr(torch, layout.dtype), device=device)
        self._synapses = {each.name: _Synapses(layout, each, arrays, device) for each in layout.connections}
        names = (name for name in layout.array_specs if "/history" not in name and not name.endswith("/targets"))
        self._tensors = {name: self._tensor(arrays[name]) for name in names}
        self._state = [name for name in self._tensors if layout.array_specs[name].changes]
        self._evaluators: dict[str, Evaluator[Tensor]] = {}

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, device=self._like.device)

    @torch.no_grad()
    def advance(self, chunk: Chunk) -> RecordedSpikes:
        self._chunk = chunk
        self._tensors |= {name: self._tensor(self._arrays[name]) for name in self._state}
        self._history = {each.name: self._load_history(each) for each in self._layout.populations}
        self._sources = {name: self._source(name, lists) for name, lists in chunk.sources.items()}
        self._drives = {name: self._tensor(each) for name, each in chunk.drives.items()}
        counts = {name: self._tensor(each) for name, each in chunk.counts.items()}
        readings = Readings(chunk, self._like.device)
        for time in range(chunk.first, chunk.first + chunk.steps):
            outputs = self._step(time)
            for name, own in outputs.items():
                counts[name] += own != 0
            readings.add(time, outputs, self._tensors, self._is_running)
        recorded = readings.finish()
        for name in self._state:
            self._arrays[name][:] = self._tensors[name].cpu().numpy()
        for population in self._layout.populations:
            chunk.counts[population.name][:] = counts[population.name].cpu().numpy()
            self._store_history(population)
        return recorded

    def _step(self, time: int) -> dict[str, Tensor]:
        """Take the step with this number on the clock. Returns the outputs of each population."""
        tensors = self._tensors
        self._time = time
        self._is_running = tensors["stopped"] == 0
        for connection in self._layout.connections:
            for name in connection.traces:
                trace = tensors[f"{connection.name}/trace/{name}"]
                self._update(f"{connection.name}/trace/{name}", trace * tensors[f"{connection.name}/decay/{name}"])
        outputs = {}
        for population in self._layout.populations:
            inputs = self._arrivals(population)
            own = self._neurons(population, inputs) if population.step else self._sources[population.name](time)
            outputs[population.name] = own.where(self._is_running, 0)
            history = self._history[population.name]
            history[time % len(history)] = own.where(self._is_running, history[time % len(history)])
        for connection in self._layout.connections:
            self._learn(connection, outputs)
        return outputs

    def _update(self, name: str, values: Tensor, mask: Tensor | bool = True) -> None:
        old = self._tensors[name]
        self._tensors[name] = values.to(old.dtype).where(self._is_running & mask, old)

    def _stop(self, runs: Tensor, reason: int) -> None:
        """These `runs` finish the present step, and take no other."""
        stopped = self._tensors["stopped"]
        self._tensors["stopped"] = stopped.where(~(runs & self._is_running) | (stopped == STOPPED_BY_NAN), reason)

    def _arrivals(self, population: PopulationLayout) -> dict[str, Tensor]:
        """Deliver the spikes that are due. Returns the sum for each input of the population's step."""
        inputs = dict.fromkeys(population.step.inputs if population.step else (), self._like)
        if (added := self._drives.get(population.name)) is not None:
            inputs["drive"] = added[:, (self._time - self._chunk.first) % added.shape[1]]
        for connection in self._layout.connections:
            if connection.post != population.name:
                continue
            synapses = self._synapses[connection.name]
            history = self._history[connection.pre]
            by_row = torch.cat([history[(self._time - delay) % len(history)] for delay in connection.delays], 1)
            arriving = by_row.gather(1, synapses.row)
            sent = self._tensors[f"{connection.name}/w"]
            if "on_pre" in connection.handlers:
                sent = self._handle(connection, "on_pre", arriving != 0)
            if connection.into:
                total = synapses.sum_by_target((sent * arriving).where(arriving != 0, 0))
                inputs[connection.into] = inputs[connection.into] + total
        return inputs

    def _neurons(self, population: PopulationLayout, inputs: Mapping[str, Tensor]) -> Tensor:
        """Take the neurons' step, and return their outputs."""
        formula = population.step
        assert formula is not None
        names = [f"{population.name}/state/{name}" for name in formula.variables]
        state = [self._tensors[name] for name in names]
        outputs, *new = self._evaluate(formula, [inputs[name] for name in formula.inputs], state, population.size)
        for name, values in zip(names, new, strict=True):
            self._update(name, values)
        allowed, most = self._tensors[f"{population.name}/limits"].split(1, 1)
        excess = self._tensors[f"{population.name}/excess"] + (outputs != 0).sum(1, keepdim=True) - allowed
        self._update(f"{population.name}/excess", excess.clamp(min=0))
        self._stop(excess > most, STOPPED_BY_RATE)
        self._stop(torch.cat([outputs, *new], 1).isnan().any(1, keepdim=True), STOPPED_BY_NAN)
        return outputs

    def _learn(self, connection: ConnectionLayout, outputs: Mapping[str, Tensor]) -> None:
        """Run the handlers that follow the neurons' step."""
        synapses = self._synapses[connection.name]
        if "on_post" in connection.handlers:
            self._handle(connection, "on_post", outputs[connection.post].gather(1, synapses.target) != 0)
        if "on_teacher" in connection.handlers and connection.teacher:
            signal = outputs[connection.teacher].expand_as(outputs[connection.post]).gather(1, synapses.target)
            self._handle(connection, "on_teacher", signal != 0, signal=signal)
        if "on_tick" in connection.handlers:
            period = f"{connection.name}/period"
            if ((self._time + 1) % self._arrays[period] == 0).any():
                is_due = (self._time + 1) % self._tensors[period] == 0
                total = synapses.sum_by_target(self._tensors[f"{connection.name}/w"]).gather(1, synapses.target)
                self._handle(connection, "on_tick", is_due, total=total)

    def _handle(self, connection: ConnectionLayout, event: Event, has_event: Tensor, **given: Tensor) -> Tensor:
        """Run a handler for the synapses that have its event. Returns what each would send."""
        formula = connection.handlers[event]
        synapses = self._synapses[connection.name]
        has_event = has_event & synapses.exists
        for name in formula.inputs:
            if name.startswith(POST):
                variable = self._tensors[f"{connection.post}/state/{name.removeprefix(POST)}"]
                given[name] = variable.gather(1, synapses.target)
        inputs = [given.get(name, self._like) for name in formula.inputs]
        keys = {name: f"{connection.name}/{'w' if name == 'w' else f'trace/{name}'}" for name in formula.variables}
        old = [self._tensors[key].to(self._like) for key in keys.values()]
        sent, *new = self._evaluate(formula, inputs, old, connection.capacity)
        for name, before, values in zip(formula.variables, old, new, strict=True):
            if name not in formula.changes:
                continue
            if name != "w":
                self._update(keys[name], values, has_event & (values != before))
            elif connection.name in self._chunk.learning:
                if connection.bounds != "none":
                    values = values.clamp(
                        self._tensors[f"{connection.name}/low"], self._tensors[f"{connection.name}/high"]
                    )
                self._update(keys[name], values, has_event)
                self._stop((has_event & ~values.isfinite()).any(1, keepdim=True), STOPPED_BY_NAN)
        return sent

    def _evaluate(self, formula: Formula, inputs: list[Tensor], variables: list[Tensor], size: int) -> list[Tensor]:
        """Return a formula's output and its new variables, each `[runs, size]`."""
        rows = [self._tensors[f"{formula.name}/row/{index}"] for index in range(formula.rows)]
        scalars = self._tensors[f"{formula.name}/scalars"]
        keys = self._tensors[f"{formula.name}/key"]
        draw = functools.partial(uniform_noise, keys, size, self._like.dtype, self._time)
        if formula.eager:
            inputs = [each.expand(self._runs, size) for each in inputs]
            seeds = (self._arrays[f"{formula.name}/key"][:, 0] * 2**24 + self._time).tolist()
            return formula.eager(inputs, variables, rows=rows, scalars=scalars, draw=draw, seeds=seeds)
        program = formula.program
        if formula.name not in self._evaluators:
            self._evaluators[formula.name] = Evaluator(program, on_tensors([*rows, *scalars.split(1, 1)], self._like))
        known = [*program.inputs, *program.old]
        results = self._evaluators[formula.name].results(
            [program.output, *program.states], known, inputs + variables, draw
        )
        return [each.expand(self._runs, size) for each in results]

    def _source(self, name: str, lists: SpikeLists) -> Callable[[int], Tensor]:
        """Return a function from a time on the clock to the outputs of a source."""
        size = self._layout.population[name].size
        ends = np.flatnonzero(lists.codes == END)
        ends = ends[np.searchsorted(ends, lists.starts)]
        places = np.concatenate([np.arange(start, end) for start, end in zip(lists.starts, ends, strict=True)])
        order = lists.codes[places].argsort(kind="stable")
        codes = lists.codes[places][order]
        runs = self._tensor(np.arange(len(ends)).repeat(ends - lists.starts)[order])
        neurons = self._tensor(codes % size).long()
        values = self._tensor(np.ones(len(codes)) if lists.outputs is None else lists.outputs[places][order])
        bounds = np.searchsorted(codes, np.arange(self._chunk.steps + 1) * size)

        def outputs_at(time: int) -> Tensor:
            now = slice(*bounds[time - self._chunk.first :][:2])
            outputs = self._like.new_zeros(len(ends), size)
            outputs[runs[now], neurons[now]] = values[now].to(outputs)
            return outputs.expand(self._runs, size)

        return outputs_at

    def _load_history(self, population: PopulationLayout) -> Tensor:
        """Return the lists of the last steps as outputs `[history, runs, size]`."""
        neurons = self._arrays[f"{population.name}/history"]
        listed = np.arange(population.size) < self._arrays[f"{population.name}/history_lengths"][..., None]
        runs, steps, _ = listed.nonzero()
        outputs = np.zeros((population.history, self._runs, population.size), self._layout.dtype)
        values = self._arrays[f"{population.name}/history_outputs"][listed] if population.is_graded else 1
        outputs[steps, runs, neurons[listed]] = values
        return self._tensor(outputs)

    def _store_history(self, population: PopulationLayout) -> None:
        outputs = self._history[population.name].cpu().numpy().swapaxes(0, 1)
        neurons = (outputs == 0).argsort(2, kind="stable")
        self._arrays[f"{population.name}/history"][:] = neurons
        self._arrays[f"{population.name}/history_lengths"][:] = (outputs != 0).sum(2)
        if population.is_graded:
            self._arrays[f"{population.name}/history_outputs"][:] = np.take_along_axis(outputs, neurons, 2)
