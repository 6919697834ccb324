"""The neurons of one layer in all runs, in the form that the kernels take."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.model.compiling import never_compiled
from spiketorch.model.neuron import is_lif
from spiketorch.per_run import PerRun, distinct
from spiketorch.rng import Rng
from spiketorch.tracing.eager import EagerStep, simulate
from spiketorch.tracing.layer_graph import Variant, layer_graph
from spiketorch.tracing.neuron import Neuron, per_neuron_fields
from spiketorch.tracing.program import Program, program_of
from spiketorch.tracing.stored import StoredNeuron, trace_any
from spiketorch.tracing.surrogates import DEFAULT_SURROGATE, SurrogateSettings
from spiketorch.tracing.tracer import Trace, Untraceable, require_neuron, require_repeatable


class Fields:
    """The `PerNeuron` fields of a layer. They must be the same fields in all runs, but their ranges may differ."""

    def __init__(self, neuron: PerRun[Neuron], runs: int, size: int, dt: float) -> None:
        self.neurons, self.index = distinct("neuron", neuron, runs)
        for each in self.neurons:
            if not isinstance(each, StoredNeuron):
                require_neuron(each)
            each._require_dt(dt)
        self._specs = [per_neuron_fields(each) for each in self.neurons]
        self.size = size
        kinds = [{name: spec.learn for name, spec in each.items()} for each in self._specs]
        require(
            all(each == kinds[0] for each in kinds),
            "all runs must have the same PerNeuron fields, and learn the same ones",
        )
        self.learns = kinds[0]
        for name, spec in (pair for each in self._specs for pair in each.items()):
            count = len(spec.values or [0])
            require(count in (1, size), f"neuron.{name} has {count} values, but the layer has {size} neurons")

    def bounds(self, name: str) -> tuple[Tensor, Tensor]:
        """Return the lowest and the highest value of a field, each as float64 `[runs, 1]`."""
        table = torch.tensor([each[name].bounds for each in self._specs], dtype=torch.float64)
        low, high = table[self.index].split(1, 1)
        return low, high

    def initial(self, name: str, uniform: Tensor | float) -> Tensor:
        """Return a field's first values, `[runs, size]`. Where none are given, `uniform` places them in the range."""
        given = [
            torch.tensor(each[name].values or [torch.nan], dtype=torch.float64).expand(self.size)
            for each in self._specs
        ]
        values = torch.stack(given)[self.index]
        low, high = self.bounds(name)
        return torch.where(values.isnan(), low + (high - low) * uniform, values)

    def draw(self, rng: Rng, layer: int) -> dict[str, Tensor]:
        """Draw the first values of all fields, in the layer with this number."""
        uniform = {name: rng.fork(f"field {name}", layer).uniform(self.size) for name in self.learns}
        return {name: self.initial(name, torch.from_numpy(each)) for name, each in uniform.items()}

    def rest(self, values: Mapping[str, Tensor]) -> Tensor:
        """Return the resting potential of a LIF, `[runs, 1, 1|size]`, given its fields' values. For others it is 0."""
        if "rest" in values and is_lif(self.neurons[0]):
            return values["rest"][:, None]
        rests = [[[getattr(each, "rest", 0) if is_lif(each) else 0]] for each in self.neurons]
        return torch.tensor(rests, dtype=torch.float64)[self.index]


class LayerNeurons:
    """Traces the step of each run. If one cannot be traced, that is an error unless the `backend` is torch.

    `surrogates` has one entry for all runs, or one for each.
    """

    program: Program | EagerStep

    def __init__(
        self, fields: Fields, dt: float, *, has_bias: bool, backend: str,
        surrogates: Sequence[SurrogateSettings] = (DEFAULT_SURROGATE,),
    ) -> None:  # fmt: skip
        self.fields = fields
        self.dt = dt
        self._has_bias = has_bias
        runs = len(fields.index)
        require(
            len(surrogates) in (1, runs),
            f"surrogate has {len(surrogates)} entries: give one, or one for each of {runs} runs",
        )
        by_run = list(zip(fields.index.tolist(), list(surrogates) * (runs // len(surrogates)), strict=True))
        kinds = {kind: number for number, kind in enumerate(dict.fromkeys(by_run))}
        middle = {name: fields.initial(name, 0.5) for name in fields.learns}
        examples = {own: {name: each[run] for name, each in middle.items()} for run, (own, _) in enumerate(by_run)}
        try:
            self._traces = [self._trace(own, examples[own]) for own in range(len(fields.neurons))]
            require_repeatable(fields.neurons[0], self._traces[0], self._trace(0, examples[0]))
            table = self._combine(list(kinds))
        except Untraceable:
            if backend != "torch":
                raise
            drive = torch.zeros(1, 1, fields.size, dtype=torch.float64)
            _, traces = simulate(fields.neurons[0], examples[0], drive, dt)
            self.state_names = tuple(traces)
            self.derived_rows = 0
            variants = tuple((fields.neurons[own], surrogate) for own, surrogate in kinds)
            self.program = EagerStep(variants, self.state_names, dt, has_bias)
            table = [[float(i)] for i in kinds.values()]
        self.scalars = torch.tensor(table, dtype=torch.float64)[[kinds[each] for each in by_run]]

    def _trace(self, own: int, values: Mapping[str, Tensor]) -> Trace:
        return trace_any(self.fields.neurons[own], self.dt, self.fields.size, values)

    def _combine(self, kinds: Sequence[tuple[int, SurrogateSettings]]) -> list[list[float]]:
        """Make the layer's program. Returns the scalars for each pair of a neuron and a surrogate."""
        self.derived_rows = len(self._traces[0].derived)
        first = self._traces[0].graph
        if any(
            (each.graph.per_neuron, each.graph.learned) != (first.per_neuron, first.learned) for each in self._traces
        ):
            raise Untraceable(
                "the neurons of the runs differ in what they compute from their PerNeuron fields. Train them apart"
            )
        own = [
            (Variant(*self._traces[index][:2], each.shape), [*self._traces[index].scalars, each.slope, each.height])
            for index, each in kinds
        ]
        variants = dict(own)
        graph, self.state_names = layer_graph(list(variants), self._has_bias)
        self.program = program_of(graph.text)
        return [
            [
                x
                for other, example in variants.items()
                for x in ([*scalars, 1.0] if other == variant else [*example, 0.0])
            ]
            for variant, scalars in own
        ]

    @never_compiled
    def derived(self, fields: Mapping[str, Tensor]) -> Tensor:
        """Return the rows that torch must compute from the fields, because the kernels lack an operation."""
        on_host = {name: (each if self.fields.learns[name] else each.detach()).cpu() for name, each in fields.items()}
        rows = []
        for run, own in enumerate(self.fields.index.tolist()):
            found = self._trace(own, {name: each[run] for name, each in on_host.items()})
            name = type(self.fields.neurons[own]).__name__
            require(
                found.graph == self._traces[own].graph, f"the step of the neuron {name} has changed since it was traced"
            )
            rows.append(torch.stack(found.derived))
        return torch.stack(rows)
