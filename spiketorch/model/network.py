"""A batch of layered networks: its settings and its tensors, and the graph that they describe."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from spiketorch.checks import NonNegative, Positive, checked, note, require, whole_steps
from spiketorch.kernels.arguments import ReadoutMode
from spiketorch.kernels.selection import Engine, select_engine
from spiketorch.model.chain import Chain
from spiketorch.model.coding import Coding
from spiketorch.model.constraint import ByLayer, Constraint, constraint_of_runs, drawn, for_each_layer
from spiketorch.model.layer import LayerState
from spiketorch.model.limits import QuantizedWeights
from spiketorch.model.network_checks import check_values, checked_weights
from spiketorch.model.neuron import LIF, readout_neuron
from spiketorch.model.parameters import ATTRIBUTES, CONSTRAINTS, FIELDS, TRANSFORMS, WEIGHTS, Values
from spiketorch.model.readout import ReadoutPopulation
from spiketorch.model.simulation import NoiseSource, Stepper, simulate_trials
from spiketorch.model.topology import Connection, Inputs, Population, Topology
from spiketorch.per_run import PerRun, map_runs, of_runs
from spiketorch.rng import Rng
from spiketorch.tracing.neuron import Neuron

if TYPE_CHECKING:
    from spiketorch.circuits.circuit import Circuit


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
    """If given, the last layer is a class readout, whose neurons never fire. See `ReadoutPopulation`."""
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
    constraints: Sequence[Constraint | None] = field(default=(), repr=False)
    """For each layer, None or the constraint on its `weights`, with the mask, the signs and the bits of each run."""
    recurrent_constraints: Sequence[Constraint | None] = field(default=(), repr=False)  # on its `recurrent_weights`
    trained_with: Coding | None = field(default=None, repr=False)
    """The classes and the scaling of the labelled data that the networks were trained on. A training sets it."""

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
        object.__setattr__(self, "weights", checked_weights(self.weights))
        self._complete_layers()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in self.__dataclass_fields__}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release lacks the later fields, and may hold what `step` had cached."""
        vars(self).update({name: value for name, value in state.items() if name in self.__dataclass_fields__})
        self._complete_layers()

    def _complete_layers(self) -> None:
        """Check the settings that have an entry for each layer, and fill in those that were left out."""
        count = len(self.weights)
        first = self.first_delay if isinstance(self.first_delay, Sequence) else [self.first_delay] * count
        names = "layer_neurons", "fields", *ATTRIBUTES.values(), *CONSTRAINTS.values()
        lists = {name: getattr(self, name) for name in names}
        for name, given in (lists | {"first_delay": first}).items():
            require(len(given) in (0, count), f"{name} must have an entry for each of {count} layers")
        if self.first_delay is not None:
            object.__setattr__(self, "first_delay", checked("first_delay", first, tuple[NonNegative | None, ...]))
        object.__setattr__(self, "layer_neurons", tuple(self.layer_neurons or [None] * count))
        for name in ATTRIBUTES.values():
            tensors = (None if each is None else torch.as_tensor(each) for each in lists[name] or [None] * count)
            object.__setattr__(self, name, tuple(tensors))
        for key, name in CONSTRAINTS.items():
            object.__setattr__(self, name, self._drawn(key, lists[name] or [None] * count, rng=None))
        shape = (self.runs, count)
        require(
            self.weight_scales is None or (self.weight_scales.shape == shape and (self.weight_scales > 0).all()),
            f"weight_scales must be positive, and have the shape {list(shape)}",
        )
        chain = chain_of(self)
        fields = []
        for index, (layer, given) in enumerate(zip(chain.layers, self.fields or [{}] * count, strict=True)):
            values = {name: torch.as_tensor(each) for name, each in given.items()}
            if set(layer.fields.learns) - set(values):
                values = layer.fields.draw(Rng.of(0, self.runs), index) | values
            fields.append(dict(sorted(values.items())))
        object.__setattr__(self, "fields", tuple(fields))
        for index, values in enumerate(values_by_layer(self)):
            check_values(chain.layers[index], index, values)

    def _drawn(self, key: str, given: Sequence[Constraint | None], rng: Rng | None) -> tuple[Constraint | None, ...]:
        """Fit each layer's constraint to its weights of this key. `rng` draws the masks."""
        found = []
        for index, (constraint, weights) in enumerate(zip(given, getattr(self, key), strict=True)):
            name = f"{CONSTRAINTS[key].removesuffix('s')}[{index}]"
            if constraint is not None:
                require(weights is not None and weights.ndim == 4, f"{name} is given, but that layer has no {key}")
                runs, pre, post, delays = weights.shape
                has_one_weight = key == WEIGHTS and self.learned_delays[index] is not None
                uniform = partial(_uniform, rng.fork(f"mask of {key}", index), pre, post) if rng else None
                constraint = drawn(constraint, name, (runs, pre, post, 1 if has_one_weight else delays), uniform)
            found.append(constraint)
        return tuple(found)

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
        values = [{key: each[chosen] for key, each in layer.items()} for layer in values_by_layer(self)]
        constraints: dict[str, Any] = {
            name: [each and constraint_of_runs(each, chosen) for each in getattr(self, name)]
            for name in CONSTRAINTS.values()
        }
        return replace(
            self,
            **as_arguments(values),
            **constraints,
            neuron=of_runs(self.neuron, chosen),
            layer_neurons=[of_runs(each, chosen) for each in self.layer_neurons],
            weight_scales=None if self.weight_scales is None else self.weight_scales[chosen],
            trained_with=self.trained_with and self.trained_with.select(chosen),
        )

    def constrain(
        self, constraint: ByLayer = None, recurrent_constraint: ByLayer = None, *, seed: int = 0
    ) -> "Network":
        """Return the networks with these constraints, and with the nearest weights that obey them.

        The arguments are those of `Architecture`. A connection that is given none keeps the one that it has. `seed`
        draws the mask of a `density`. For example, `constrain(Constraint(bits=4))` rounds trained weights.
        """
        given = for_each_layer(constraint, recurrent_constraint, [each is not None for each in self.recurrent_weights])
        return with_constraints(self, given, Rng.of(seed, self.runs), are_initial=False)

    def quantized_weights(self) -> dict[str, QuantizedWeights]:
        """Return the `integers` and the `scale` of each connection that has `bits`, by names like `layer_0/weights`."""
        found: dict[str, QuantizedWeights] = {}
        for layer, stored in zip(chain_of(self).layers, values_by_layer(self), strict=True):
            found |= {layer.name_of(key): each for key, each in layer.quantized(stored).items()}
        return found

    def simulate(
        self, inputs: Tensor, *, backend: str = "auto", device: str = "auto", seed: int | None = None
    ) -> list[Tensor]:
        """Simulate whole trials from rest, and return each layer's spikes `[runs, patterns, time, neurons]`.

        `inputs` has the same dimensions. Its first dimension may be 1, to show all runs the same patterns. It may
        hold real numbers. A readout never fires, but with `readout_mode="steps"` its outputs are returned. The scores
        of another readout are those of `Model.predict`, and a warning says so.

        If the neurons draw noise, `seed` decides it, with the index of the run and of the pattern.
        """
        self._mention_scores()
        return layer_outputs(self, inputs, engine_for(self, backend, device), NoiseSource(seed))

    def step(
        self, inputs: Tensor, state: Sequence[LayerState] | None = None, *, seed: int | None = None
    ) -> tuple[list[Tensor], list[LayerState]]:
        """Advance by `dt`, given this step's input spikes `[runs, patterns, neurons]`.

        Returns each layer's spikes and its new state. `state=None` is rest; a given state is not changed.
        `seed` is that of `simulate`. It counts in the first step, and the state then carries it on.
        """
        if state is None:
            self._mention_scores()
        return self._stepper.step(inputs, state, NoiseSource(seed))

    def _mention_scores(self) -> None:
        if self.readout_gain and self.readout_mode != "steps":
            note(
                "the last layer is a readout, which never fires, so its spikes are all False. Its scores come from "
                "model.predict(data) and model.stream(), where model is result.model. For bare networks, they come "
                "from spiketorch.nn.from_network(network)(inputs)"
            )

    def circuit(self) -> "Circuit":
        """Return a `Circuit` that fires the same spikes, so that the networks can go on learning online.

        Its populations are `input`, `layer_0` and so on, and each connection is named `pre->post`.
        """
        from spiketorch.circuits.from_network import as_circuit

        return as_circuit(topology_of(self), values_by_layer(self))

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(chain_of(self), values_by_layer(self))


def topology_of(network: Network) -> Topology:
    """Derive the populations and the connections of a network. All other code reads its structure from these."""
    dt = network.dt
    whole_steps("network.delay_step", network.delay_step, dt)
    names = ["input", *(f"layer_{index}" for index in range(len(network.weights)))]
    populations = []
    connections = []
    for index, weights in enumerate(network.weights):
        name = names[index + 1]
        populations.append(_population(network, index, name))
        first_delay = network.first_delay[index] if network.first_delay else None
        whole_steps("network.first_delay", first_delay or 0, dt)
        feed = Connection(
            pre=names[index],
            post=name,
            delays=weights.shape[3],
            first_delay=network.delay_step if first_delay is None else first_delay,
            delay_step=network.delay_step,
            transforms=tuple(key for key in TRANSFORMS if getattr(network, key)[index] is not None),
            constraint=network.constraints[index],
        )
        connections.append(feed)
        if (recurrent := network.recurrent_weights[index]) is not None:
            delays = recurrent.shape[-1] if recurrent.ndim else 0
            own = network.recurrent_constraints[index]
            connections.append(replace(feed, pre=name, delays=delays, first_delay=dt, transforms=(), constraint=own))
    return Topology(
        inputs=Inputs(name=names[0], size=network.sizes[0]),
        populations=tuple(populations),
        connections=tuple(connections),
        runs=network.runs,
        dt=dt,
        weight_limit=network.weight_limit,
    )


def _population(network: Network, index: int, name: str) -> Population:
    neuron = network.layer_neurons[index] or network.neuron
    shared: dict[str, Any] = {
        "name": name,
        "size": network.sizes[index + 1],
        "has_bias": network.biases[index] is not None,
        "weight_scale": None if network.weight_scales is None else network.weight_scales[:, index],
    }
    if network.readout_gain is None or index < len(network.weights) - 1:
        return Population(neuron=neuron, **shared)
    time = network.readout_time
    return ReadoutPopulation(
        neuron=map_runs(neuron, lambda each: readout_neuron(each, network.dt)),
        gain=network.readout_gain,
        mode=network.readout_mode,
        at=None if time is None else whole_steps("network.readout_time", time, network.dt),
        **shared,
    )


def chain_of(network: Network) -> Chain:
    """Return the layers of the network's topology, each with the table of its parameters."""
    return Chain.of(topology_of(network))


def values_by_layer(network: Network) -> list[dict[str, Tensor]]:
    """Return the stored values of each layer's parameters, by their keys."""
    layers = []
    for index, fields in enumerate(network.fields):
        given = {key: getattr(network, attribute)[index] for key, attribute in ATTRIBUTES.items()}
        values = {key: each for key, each in given.items() if each is not None}
        layers.append(values | {FIELDS + name: each for name, each in fields.items()})
    return layers


def as_arguments(layers: Sequence[Values]) -> dict[str, Any]:
    """Turn values like those of `values_by_layer` into the arguments of `Network` that hold them."""
    arguments: dict[str, Any] = {name: [each.get(key) for each in layers] for key, name in ATTRIBUTES.items()}
    arguments["fields"] = [
        {key.removeprefix(FIELDS): each for key, each in layer.items() if key.startswith(FIELDS)} for layer in layers
    ]
    return arguments


def with_constraints(
    network: Network, given: Mapping[str, Sequence[Constraint | None]], rng: Rng, are_initial: bool
) -> Network:
    """Do the work of `Network.constrain`. `given` has each layer's constraint, by the key of the weights.

    If the weights `are_initial`, they are first scaled so that the constraints do not change a neuron's drive.
    """
    constraints: dict[str, Any] = {}
    for key, name in CONSTRAINTS.items():
        pairs = zip(network._drawn(key, given[key], rng), getattr(network, name), strict=True)
        constraints[name] = [new or old for new, old in pairs]
    described = copy.copy(network)  # it only gives the layers' tables, so its weights need not obey them
    vars(described).update(constraints)
    values = []
    for layer, stored in zip(chain_of(described).layers, values_by_layer(network), strict=True):
        learned = layer.learned_values(stored)
        for each in layer.weights if are_initial else ():
            if each.limits.has_zeros:
                suited = each.limits.suited(learned[each.key])
                learned[each.key] = suited.clamp(
                    *(bound.view(-1, 1, 1, 1) for bound in (each.range.low, each.range.high))
                )
        for key in (each.key for each in layer.parameters if each.is_rounded):
            learned[key] = learned[key].round().to(stored[WEIGHTS].dtype)
        values.append(layer.stored_values(layer.constrained(learned)))
    return replace(network, **as_arguments(values), **constraints)


def _uniform(rng: Rng, *shape: int) -> Tensor:
    return torch.from_numpy(rng.uniform(*shape))


def layer_outputs(network: Network, inputs: Tensor, engine: Engine, noise: NoiseSource) -> list[Tensor]:
    """Do the work of `Network.simulate`, for a caller who knows that a readout never fires."""
    return simulate_trials(chain_of(network), values_by_layer(network), inputs, engine, noise)


def require_sizes(network: Network, *, inputs: int, outputs: int, dt: float) -> None:
    """Refuse a network whose first layer, last layer or time step differs from a task's."""
    for what, own, needed in (
        ("input neurons", network.sizes[0], inputs),
        ("output neurons", network.sizes[-1], outputs),
        ("ms a step", network.dt, dt),
    ):
        require(own == needed, f"the network has {own} {what}, but the task has {needed}")


def engine_for(network: Network, backend: str, device: str) -> Engine:
    """Select an engine with the dtype of the network's weights."""
    return select_engine(backend, device, network.weights[0].dtype)
