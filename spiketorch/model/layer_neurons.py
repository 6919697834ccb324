"""The neurons of one layer in all runs, in the form that the kernels take."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.model.compiling import never_compiled
from spiketorch.model.neuron import is_lif
from spiketorch.per_run import PerRun, distinct
from spiketorch.rng import Rng
from spiketorch.tracing.calling import Untraceable, require_neuron
from spiketorch.tracing.eager import EagerStep, simulate_typical
from spiketorch.tracing.layer_graph import Variant, layer_graph
from spiketorch.tracing.neuron import DRIVE, Neuron, example_fields, per_neuron_fields
from spiketorch.tracing.program import Program, program_of
from spiketorch.tracing.stored import StoredNeuron, trace_any
from spiketorch.tracing.surrogates import DEFAULT_SURROGATE, SurrogateSettings
from spiketorch.tracing.tracer import trace

_Kind = tuple[int, SurrogateSettings]  # the index of a distinct neuron, and a surrogate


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
        kinds = [{name: (spec.learn, spec.groups) for name, spec in each.items()} for each in self._specs]
        require(
            all(each == kinds[0] for each in kinds),
            "all runs must have the same PerNeuron fields with the same groups, and learn the same ones",
        )
        self.learns = {name: spec.learn for name, spec in self._specs[0].items()}
        self.groups = {name: spec.groups or size for name, spec in self._specs[0].items()}
        for name, spec in (pair for each in self._specs for pair in each.items()):
            groups = self.groups[name]
            require(
                size % groups == 0, f"neuron.{name} has groups={groups}, which must divide the layer's {size} neurons"
            )
            count = len(spec.values or [0])
            expected = f"groups={groups}" if spec.groups else f"the layer has {size} neurons"
            require(count in (1, groups), f"neuron.{name} has {count} values, but {expected}")

    def bounds(self, name: str) -> tuple[Tensor, Tensor]:
        """Return the lowest and the highest value of a field, each as float64 `[runs, 1]`."""
        table = torch.tensor([each[name].bounds for each in self._specs], dtype=torch.float64)
        low, high = table[self.index].split(1, 1)
        return low, high

    def initial(self, name: str, uniform: Tensor | float) -> Tensor:
        """Return a field's first values, `[runs, groups]`. Where none are given, `uniform` places them in the range."""
        given = [
            torch.tensor(each[name].values or [torch.nan], dtype=torch.float64).expand(self.groups[name])
            for each in self._specs
        ]
        values = torch.stack(given)[self.index]
        low, high = self.bounds(name)
        return torch.where(values.isnan(), low + (high - low) * uniform, values)

    def draw(self, rng: Rng, layer: int) -> dict[str, Tensor]:
        """Draw the first values of all fields, each `[runs, size]`, in the layer with this number."""
        values = {}
        for name, groups in self.groups.items():
            uniform = torch.from_numpy(rng.fork(f"field {name}", layer).uniform(groups))
            values[name] = self.for_each_neuron(self.initial(name, uniform))
        return values

    def for_each_neuron(self, values: Tensor) -> Tensor:
        """Turn the values of a field's groups, `[runs, groups]`, into `[runs, size]`."""
        groups = values.shape[1]
        return values if groups == self.size else values.repeat_interleave(self.size // groups, 1)

    def rest(self, values: Mapping[str, Tensor]) -> Tensor:
        """Return the resting potential of a LIF, `[runs, 1, 1|size]`, given its fields' values. For others it is 0."""
        if "rest" in values and is_lif(self.neurons[0]):
            return values["rest"][:, None]
        rests = [[[getattr(each, "rest", 0) if is_lif(each) else 0]] for each in self.neurons]
        return torch.tensor(rests, dtype=torch.float64)[self.index]


class LayerNeurons:
    """Traces the step of each run. If one cannot be traced, that is an error unless the `backend` is torch.

    `surrogates` has one entry for all runs, or one for each. The inputs that are not `fed` are 0.
    """

    program: Program | EagerStep

    def __init__(
        self,
        fields: Fields,
        dt: float,
        *,
        has_bias: bool,
        backend: str,
        surrogates: Sequence[SurrogateSettings] = (DEFAULT_SURROGATE,),
        fed: Sequence[str] = (DRIVE,),
    ) -> None:
        self._fed = fed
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
        try:
            self._traces = [
                trace_any(each, dt, fields.size, example_fields(each, fields.size)) for each in fields.neurons
            ]
            table = self._combine(list(kinds))
        except Untraceable:
            if backend != "torch":
                raise
            self._traces = []
            table = self._run_eagerly(list(kinds))
        self._scalars, self._float32_scalars = table[:, [kinds[each] for each in by_run]]
        self.derived_rows = len(self._traces[0].derived) if self._traces else 0
        self.rows_follow_fields = any(each.follows_fields for each in self._traces)
        if self.derived_rows:
            self._example_rows = torch.stack([torch.stack(each.derived) for each in self._traces])[fields.index]

    def scalars(self, like: Tensor) -> Tensor:
        """Return the coefficients that have one value for each run, with the dtype and the device of `like`."""
        return (self._scalars if like.dtype == torch.float64 else self._float32_scalars).to(like, non_blocking=True)

    def changed_names(self) -> tuple[str, ...]:
        """Return the state variables that the step may change, in any run."""
        kept = set(self.state_names if self._traces else ())
        for each in self._traces:
            graph = each.graph
            kept -= {
                name
                for index, name in enumerate(each.state_names)
                if graph.nodes[graph.states[index]] != ("state", index)
            }
        return tuple(name for name in self.state_names if name not in kept)

    def _run_eagerly(self, kinds: Sequence[_Kind]) -> Tensor:
        """Do the work of `_combine` with an `EagerStep`."""
        neurons = self.fields.neurons
        _, traces = simulate_typical(neurons[0], torch.zeros(1, 1), self.dt, self.fields.size)
        self.state_names = tuple(traces)
        variants = tuple((neurons[own], surrogate) for own, surrogate in kinds)
        self.program = EagerStep(variants, self.state_names, self.dt, self._has_bias)
        return torch.arange(len(kinds), dtype=torch.float64).expand(2, -1)[..., None]

    def _combine(self, kinds: Sequence[_Kind]) -> Tensor:
        """Make the layer's program. Returns the scalars of each kind for float64 and float32, `[2, kinds, scalars]`."""
        if len({(each.graph.per_neuron, each.graph.learned) for each in self._traces}) > 1:
            raise Untraceable(
                "the neurons of the runs differ in what they compute from their PerNeuron fields. Train them apart"
            )
        own = []
        for index, surrogate in kinds:
            traced = self._traces[index]
            variant = Variant(traced.graph, traced.input_names, traced.state_names, surrogate.shape)
            scalars = [[*each, surrogate.slope, surrogate.height] for each in (traced.scalars, traced.float32_scalars)]
            own.append((variant, scalars))
        examples = dict(own)
        graph, self.state_names = layer_graph(list(examples), self._has_bias, self._fed)
        self.program = program_of(graph.text)
        table: list[list[list[float]]] = [[[] for _ in own] for _ in range(2)]
        for precision, rows in enumerate(table):
            for row, (variant, scalars) in zip(rows, own, strict=True):
                for other, example in examples.items():
                    row += [*scalars[precision], 1.0] if other == variant else [*example[precision], 0.0]
        return torch.tensor(table, dtype=torch.float64)

    def derived(self, fields: Mapping[str, Tensor]) -> Tensor:
        """Return the rows `[runs, rows, size]` that the step holds as constants, or that only torch can compute."""
        return self._derived_from(fields) if self.rows_follow_fields else self._example_rows

    @never_compiled
    def _derived_from(self, fields: Mapping[str, Tensor]) -> Tensor:
        on_host = {name: (each if self.fields.learns[name] else each.detach()).cpu() for name, each in fields.items()}
        rows = []
        for run, own in enumerate(self.fields.index.tolist()):
            checked = self._traces[own]
            neuron = self.fields.neurons[own]
            if not checked.follows_fields:
                rows.append(self._example_rows[run])
                continue
            values = {name: each[run] for name, each in on_host.items()}
            found = trace(neuron, self.dt, self.fields.size, values, dtype=checked.dtype)
            name = type(neuron).__name__
            require(found.graph == checked.graph, f"the step of the neuron {name} has changed since it was traced")
            rows.append(torch.stack(found.derived))
        return torch.stack(rows)
