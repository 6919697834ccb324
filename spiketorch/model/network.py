"""A batch of layered networks, and its simulation step by step or trial by trial."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, cast

import torch
from torch import Tensor

from spiketorch.checks import NonNegative, Positive, checked, require, whole_steps
from spiketorch.kernels.arguments import BATCH_NUMBERS, Delays, ReadoutMode
from spiketorch.kernels.selection import Engine, select_engine
from spiketorch.model.layer import LayerState, run_layer
from spiketorch.model.layer_neurons import Fields, LayerNeurons
from spiketorch.model.neuron import LIF, discretize, is_plain_lif, readout_neuron
from spiketorch.model.readout import Integrator, readout_curve
from spiketorch.model.simulation import Simulation, stored_weights
from spiketorch.per_run import PerRun, distinct, map_runs, of_runs, tabulate
from spiketorch.rng import Rng
from spiketorch.tracing.neuron import Neuron, with_fields

_NEVER = 1e25  # mV: a threshold that no voltage reaches


@dataclass(frozen=True, eq=False)
class Network:
    """A batch of layered networks, one for each run.

    `weights[layer][run, pre, post, k]` has a delay of `first_delay + k * delay_step` ms. For a LIF, it is in mV.
    """

    weights: Sequence[Tensor] = field(repr=False)
    _: KW_ONLY
    neuron: PerRun[Neuron] = field(default_factory=LIF)
    dt: float = 1.0  # ms
    delay_step: float = 1.0  # ms
    weight_limit: float = 2.0  # mV: training clips weights to plus or minus this
    readout_gain: float | None = None
    """If given, the last layer is a class readout, whose neurons never fire. See `readout_curve`."""
    readout_time: float | None = None  # ms: the readout takes the voltage at this time instead, even after the trial
    first_delay: Any = None  # ms: one for all layers, or one for each. None stands for `delay_step`
    layer_neurons: Sequence[PerRun[Neuron] | None] = ()  # for each layer, a neuron that it has in place of `neuron`
    biases: Sequence[Tensor | None] = field(default=(), repr=False)  # for each layer, [runs, post] or None
    fields: Sequence[Mapping[str, Tensor]] = field(default=(), repr=False)
    """For each layer, the values `[runs, post]` of its neuron's `PerNeuron` fields. Missing ones are drawn."""
    weight_scales: Tensor | None = field(default=None, repr=False)
    """`[runs, layers]`, if a layer's weights were scaled to its neuron. So are their updates and their limit."""
    recurrent_weights: Sequence[Tensor | None] = field(default=(), repr=False)
    """For each layer, None or its weights onto itself. `[run, pre, post, k]` has a delay of `dt + k * delay_step`."""
    learned_delays: Sequence[Tensor | None] = field(default=(), repr=False)
    """For each layer that learns its delays, those of `[runs, pre, post]` in ms. Its weights are 0 at all others."""
    readout_mode: ReadoutMode = "mean"  # what a readout reports of its outputs: their "mean", "max", or all "steps"

    def __post_init__(self) -> None:
        for name in ("dt", "delay_step", "weight_limit"):
            object.__setattr__(self, name, checked(name, getattr(self, name), Positive))
        for name in ("readout_gain", "readout_time"):
            object.__setattr__(self, name, checked(name, getattr(self, name), Positive | None))
        require(self.readout_gain or not self.readout_time, "network.readout_time needs network.readout_gain")
        require(
            checked("network.readout_mode", self.readout_mode, ReadoutMode) == "mean"
            or (self.readout_gain and not self.readout_time),
            f"network.readout_mode={self.readout_mode} needs network.readout_gain, and no network.readout_time",
        )
        whole_steps("network.readout_time", self.readout_time or 0, self.dt)
        object.__setattr__(self, "weights", tuple(torch.as_tensor(layer) for layer in self.weights))
        require(self.weights, "a network needs at least one layer of weights")
        for index, layer in enumerate(self.weights):
            require(
                layer.ndim == 4 and layer.numel() and layer.dtype in (torch.float32, torch.float64),
                f"weights[{index}] must be float32 or float64 [runs, pre, post, delay], "
                f"not {layer.dtype} {list(layer.shape)}",
            )
            require(layer.isfinite().all(), f"weights[{index}] holds NaN or infinity")
        for index, (lower, upper) in enumerate(pairwise(self.weights)):
            require(
                upper.shape[:2] == (lower.shape[0], lower.shape[2]),
                f"weights[{index + 1}] {list(upper.shape)} does not follow on weights[{index}] {list(lower.shape)}",
            )
        self._check_layers()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release lacks the later fields."""
        vars(self).update(state)
        self._check_layers()

    def _check_layers(self) -> None:
        """Check the settings that have an entry for each layer, and fill in those that were left out."""
        layers = range(len(self.weights))
        first = self.first_delay if isinstance(self.first_delay, Sequence) else [self.first_delay] * len(layers)
        names = "layer_neurons", "biases", "fields", "recurrent_weights", "learned_delays"
        for name, given in (("first_delay", first), *((each, getattr(self, each)) for each in names)):
            require(len(given) in (0, len(layers)), f"{name} must have an entry for each of {len(layers)} layers")
        if self.first_delay is not None:
            object.__setattr__(self, "first_delay", checked("first_delay", first, tuple[NonNegative | None, ...]))
        object.__setattr__(self, "layer_neurons", tuple(self.layer_neurons or (None for _ in layers)))
        for name, check in (
            ("biases", self._per_neuron),
            ("recurrent_weights", self._checked_recurrent),
            ("learned_delays", self._checked_delays),
        ):
            pairs = enumerate(getattr(self, name) or (None for _ in layers))
            values = tuple(None if each is None else check(f"{name}[{i}]", each, i) for i, each in pairs)
            object.__setattr__(self, name, values)
        object.__setattr__(self, "fields", tuple(map(self._checked_fields, layers)))
        shape = (self.runs, len(layers))
        require(
            self.weight_scales is None or (self.weight_scales.shape == shape and (self.weight_scales > 0).all()),
            f"weight_scales must be positive, and have the shape {list(shape)}",
        )
        for layer in layers:
            delays_of(self, layer)

    def _per_neuron(self, name: str, values: Tensor, layer: int) -> Tensor:
        values, shape = torch.as_tensor(values), (self.runs, self.sizes[layer + 1])
        require(
            values.shape == shape and values.isfinite().all(),
            f"{name} must be finite, and have the shape {list(shape)}",
        )
        return values

    def _checked_recurrent(self, name: str, values: Tensor, layer: int) -> Tensor:
        values, shape = torch.as_tensor(values), [self.runs, *[self.sizes[layer + 1]] * 2]
        require(
            values.ndim == 4 and list(values.shape[:3]) == shape and values.numel() and values.isfinite().all(),
            f"{name} must be finite, and have the shape {[*shape, 'delay']}",
        )
        require(
            not (self.readout_gain and layer == len(self.weights) - 1),
            "a readout never fires, so it cannot be recurrent",
        )
        return values

    def _checked_delays(self, name: str, values: Tensor, layer: int) -> Tensor:
        values, weights = torch.as_tensor(values), self.weights[layer].detach().cpu()
        require(
            weights.shape[3] > 1, "a layer that learns its delays needs network.delays of 2 or more, as their range"
        )
        require(values.shape == weights.shape[:3], f"{name} must have the shape {list(weights.shape[:3])}")
        own = (delay_positions(self, layer, values.cpu())[..., None] - torch.arange(weights.shape[3])).abs() < 1e-3
        require(
            own.any(3).all() and not weights[~own].any(),
            f"each of {name} must be a delay of weights[{layer}], and those must be 0 at the other delays",
        )
        return values

    def _checked_fields(self, layer: int) -> dict[str, Tensor]:
        own, given = fields_of(self, layer), self.fields[layer] if self.fields else {}
        unknown = ", ".join(set(given) - set(own.learns))
        require(not unknown, f"fields[{layer}] has {unknown}, which is no PerNeuron field of that layer's neuron")
        values = draw_fields(own, Rng.of(0, self.runs), layer) if len(given) < len(own.learns) else {}
        for name, each in given.items():
            values[name], (low, high) = self._per_neuron(f"fields[{layer}][{name!r}]", each, layer), own.bounds(name)
            margin, found = 1e-6 * (low.abs() + high.abs()), values[name].detach().cpu()
            require(
                ((low - margin <= found) & (found <= high + margin)).all(),
                f"fields[{layer}][{name!r}] lies outside its range",
            )
        return dict(sorted(values.items()))

    @property
    def runs(self) -> int:
        return len(self.weights[0])

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of neurons in each layer, from the inputs to the outputs."""
        return (self.weights[0].shape[1], *(layer.shape[2] for layer in self.weights))

    def select(self, runs: Sequence[int]) -> "Network":
        """Return the networks of some runs."""
        require(
            len(runs) and all(0 <= run < self.runs for run in runs), f"runs={runs} must be from 0 to {self.runs - 1}"
        )
        chosen = list(runs)
        tensors = {
            name: [None if each is None else each[chosen] for each in getattr(self, name)]
            for name in ("weights", "biases", "recurrent_weights", "learned_delays")
        }
        return replace(
            self,
            **cast(Any, tensors),
            neuron=of_runs(self.neuron, chosen),
            layer_neurons=[of_runs(each, chosen) for each in self.layer_neurons],
            fields=[{name: each[chosen] for name, each in layer.items()} for layer in self.fields],
            weight_scales=None if self.weight_scales is None else self.weight_scales[chosen],
        )

    def simulate(self, inputs: Tensor, *, backend: str = "auto", device: str = "auto") -> list[Tensor]:
        """Simulate whole trials from rest, and return each layer's spikes `[runs, patterns, time, neurons]`.

        `inputs` has the same dimensions. Its first dimension may be 1, to show all runs the same patterns. It may
        hold real numbers. A readout never fires, but with `readout_mode="steps"` its outputs are returned.
        """
        inputs = _checked_inputs(self, inputs, "runs, patterns, time, neurons")
        engine = engine_for(self, backend, device)
        if is_plain(self) and inputs.dtype == torch.bool:
            simulation = plain_simulation(self, engine, stored_weights(self.weights, engine), inputs)
            simulation.run()
            *hidden, output = simulation.spikes()
        else:
            *hidden, output = self._simulate_layers(inputs, engine)
        return [*hidden, torch.zeros_like(output) if self.readout_gain and self.readout_mode != "steps" else output]

    @torch.no_grad()
    def _simulate_layers(self, inputs: Tensor, engine: Engine) -> list[Tensor]:
        neurons, parts = self._simulated_neurons(engine.backend), []
        for part in inputs.split(max(1, BATCH_NUMBERS // (self.runs * inputs.shape[2] * max(self.sizes))), 1):
            results = self._run(neurons, part.to(engine.device), [None] * len(neurons), engine.backend)
            parts.append([spikes.cpu() for spikes, _ in results])
        return [torch.cat(each, 1) for each in zip(*parts, strict=True)]

    def step(self, inputs: Tensor, state: Sequence[LayerState] | None = None) -> tuple[list[Tensor], list[LayerState]]:
        """Advance by `dt`, given this step's input spikes `[runs, patterns, neurons]`.

        Returns each layer's spikes and its new state. `state=None` is rest; a given state is not changed.
        """
        source = _checked_inputs(self, inputs, "runs, patterns, neurons").to(self.weights[0].device)
        require(
            not state or len(state) == len(self.weights),
            f"state must have one entry for each of {len(self.weights)} layers",
        )
        neurons, rests = self._stepping
        results = self._run(neurons, source[:, :, None], state or [None] * len(neurons), "torch")
        states = [replace(new, rest=rest) for (_, new), rest in zip(results, rests, strict=True)]
        return [spikes[:, :, 0] for spikes, _ in results], states

    @cached_property
    def _stepping(self) -> tuple[list[LayerNeurons], list[Tensor]]:
        """The neurons of each layer, and their resting potentials."""
        neurons = self._simulated_neurons("torch")
        pairs = zip(neurons, self.fields, strict=True)
        return neurons, [each.fields.rest(values).to(self.weights[0]) for each, values in pairs]

    def _simulated_neurons(self, backend: str) -> list[LayerNeurons]:
        """Trace each layer's neurons. Those of a readout of whole trials get a threshold that they never reach."""
        neurons = [neuron_of(self, layer) for layer in range(len(self.weights))]
        if self.readout_mode == "steps":
            neurons[-1] = integrator_of(self)
        elif self.readout_gain:
            neurons[-1] = map_runs(neurons[-1], lambda each: with_fields(each, {"threshold": _NEVER}))
        return [
            LayerNeurons(Fields(neuron, self.runs, size, self.dt), self.dt, has_bias=bias is not None, backend=backend)
            for neuron, size, bias in zip(neurons, self.sizes[1:], self.biases, strict=True)
        ]

    def _run(
        self, neurons: Sequence[LayerNeurons], inputs: Tensor, states: Sequence[LayerState | None], backend: str
    ) -> list[tuple[Tensor, LayerState]]:
        """Run the layers in turn. Spikes are returned as booleans, and other outputs as they are."""
        results = []
        for layer, (own, state) in enumerate(zip(neurons, states, strict=True)):
            weights, recurrent = (
                self.weights[layer].to(inputs.device, self.weights[0].dtype),
                self.recurrent_weights[layer],
            )
            result = run_layer(
                own, inputs.to(weights), weights=weights, delays=delays_of(self, layer), backend=backend, state=state,
                per_neuron=own.per_neuron(self.biases[layer], self.fields[layer], weights),
                recurrent=None if recurrent is None else recurrent.to(weights),
            )  # fmt: skip
            inputs = result.outputs
            results.append((inputs != 0 if own.program.fires else inputs, result.state))
        return results


def spacing_of(network: Network) -> int:
    """Return the number of steps between two delays."""
    return whole_steps("network.delay_step", network.delay_step, network.dt)


def delays_of(network: Network, layer: int) -> Delays:
    first, recurrent = _first_delay(network, layer), network.recurrent_weights[layer]
    spacing, steps = spacing_of(network), whole_steps("network.first_delay", first, network.dt)
    return Delays(network.weights[layer].shape[3], steps, spacing, 0 if recurrent is None else recurrent.shape[3])


def _first_delay(network: Network, layer: int) -> float:
    first = network.first_delay[layer] if network.first_delay else None
    return network.delay_step if first is None else first


def delay_positions(network: Network, layer: int, delays: Tensor) -> Tensor:
    """Convert delays in ms to their positions in a layer's bank of delays."""
    return (delays.double() - _first_delay(network, layer)) / network.delay_step


def delays_at(network: Network, layer: int, positions: Tensor) -> Tensor:
    """Return the delays in ms at some positions in a layer's bank of delays."""
    return _first_delay(network, layer) + positions.double() * network.delay_step


def neuron_of(network: Network, layer: int) -> Any:
    """Return the neuron of one layer. That of a class readout is always a plain LIF."""
    neuron = network.layer_neurons[layer] or network.neuron
    if network.readout_gain and layer in (-1, len(network.weights) - 1):
        return map_runs(neuron, lambda each: readout_neuron(each, network.dt))
    return neuron


def integrator_of(network: Network) -> PerRun[Neuron]:
    """Return the neuron with which the network's readout is simulated step by step."""
    return map_runs(neuron_of(network, -1), lambda each: Integrator.of(each, network.readout_gain or 0, network.dt))


def fields_of(network: Network, layer: int) -> Fields:
    return Fields(neuron_of(network, layer), network.runs, network.weights[layer].shape[2], network.dt)


def draw_fields(fields: Fields, rng: Rng, layer: int) -> dict[str, Tensor]:
    """Draw the first values of a layer's `PerNeuron` fields."""
    uniform = {name: torch.from_numpy(rng.fork(f"field {name}", layer).uniform(fields.size)) for name in fields.learns}
    return {name: fields.initial(name, each) for name, each in uniform.items()}


def limits_of(network: Network) -> Tensor:
    """Return the limit of each layer's weights, as float64 `[runs, layers]`."""
    return network.weight_limit * scales_of(network)


def scales_of(network: Network) -> Tensor:
    ones = torch.ones(network.runs, len(network.weights), dtype=torch.float64, device="cpu")
    return ones if network.weight_scales is None else network.weight_scales.double()


def is_plain(network: Network) -> bool:
    """Whether the paper's kernels can simulate the network: feed-forward layers of plain LIFs, with no other option."""
    layers = range(len(network.weights))
    return (
        network.weight_scales is None
        and network.readout_mode == "mean"
        and all(each is None for each in (*network.biases, *network.recurrent_weights, *network.learned_delays))
        and all(delays_of(network, i).first == spacing_of(network) for i in layers)
        and all(
            is_plain_lif(each) for i in layers for each in distinct("neuron", neuron_of(network, i), network.runs)[0]
        )
    )


def plain_simulation(
    network: Network, engine: Engine, weights: list[Tensor], inputs: Tensor, changed: Tensor | None = None
) -> Simulation:
    membranes = [membranes_of(network, layer) for layer in range(len(weights))]
    return Simulation(engine, weights, inputs, membranes=membranes, spacing=spacing_of(network), changed=changed)


def membranes_of(network: Network, layer: int = -1) -> Tensor:
    """Return the fields of each run's `Membrane` in a layer of plain LIFs, as float64 `[runs, 6]`."""
    return tabulate("neuron", neuron_of(network, layer), network.runs, lambda neuron: discretize(neuron, network.dt))


def readout_curve_of(network: Network, steps: int) -> Tensor | None:
    """Return the `readout_curve` for trials of so many steps, or None if the network has no class readout."""
    if network.readout_gain is None:
        return None
    arrivals = steps + delays_of(network, -1).longest
    at = None if network.readout_time is None else round(network.readout_time / network.dt)
    return readout_curve(membranes_of(network), network.readout_gain, steps, arrivals, at)


def as_spikes(name: str, values: Tensor, dimensions: str) -> Tensor:
    """Check that `values` are 0 or 1 and have the named dimensions, and return them as booleans."""
    spikes = torch.as_tensor(values)
    require(
        spikes.ndim == len(dimensions.split(",")) and spikes.numel(),
        f"{name} must have the shape [{dimensions}], not {list(spikes.shape)}",
    )
    require(spikes.dtype == torch.bool or ((spikes == 0) | (spikes == 1)).all(), f"{name} must be 0 or 1")
    return spikes.bool()


def _checked_inputs(network: Network, values: Tensor, dimensions: str) -> Tensor:
    """Return spikes as booleans, and other numbers as they are."""
    inputs = torch.as_tensor(values)
    if inputs.ndim != len(dimensions.split(",")) or inputs.dtype == torch.bool or ((inputs == 0) | (inputs == 1)).all():
        inputs = as_spikes("inputs", inputs, dimensions)
    require(inputs.dtype == torch.bool or inputs.isfinite().all(), "inputs hold NaN or infinity")
    require(
        len(inputs) in (1, network.runs) and inputs.shape[-1] == network.sizes[0],
        f"inputs {list(inputs.shape)} do not fit {network.runs} runs with {network.sizes[0]} input neurons",
    )
    return inputs


def engine_for(network: Network, backend: str, device: str) -> Engine:
    """Select an engine with the dtype of the network's weights."""
    return select_engine(backend, device, network.weights[0].dtype)
