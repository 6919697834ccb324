"""A topology as a chain of layers, which is the kind of graph that the kernels of both learners can run."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import require, whole_steps
from spiketorch.kernels.arguments import NO_DELAY, Delays
from spiketorch.model.layer_neurons import Fields
from spiketorch.model.limits import QuantizedWeights
from spiketorch.model.neuron import discretize, is_plain_lif
from spiketorch.model.parameters import (
    TRANSFORMS,
    WEIGHTS,
    Bias,
    NeuronField,
    Parameter,
    Range,
    RecurrentWeights,
    Transform,
    Values,
    Weights,
)
from spiketorch.model.readout import ReadoutPopulation
from spiketorch.model.topology import Connection, Population, Topology
from spiketorch.per_run import tabulate
from spiketorch.tracing.calling import require_drive


@dataclass(frozen=True, kw_only=True, eq=False)
class ChainLayer:
    """A population with the connections that reach it, and the table of their parameters."""

    population: Population
    inputs: int  # the size of the population before
    feed: Connection | None  # from that population. Without one, each input is the drive of one neuron
    loop: Connection | None = None  # from the layer to itself
    runs: int
    dt: float  # ms
    weight_limit: float = math.inf  # mV

    @property
    def size(self) -> int:
        return self.population.size

    @property
    def readout(self) -> ReadoutPopulation | None:
        return self.population if isinstance(self.population, ReadoutPopulation) else None

    def name_of(self, key: str) -> str:
        """Return the name that one of the layer's parameters has in the whole network, such as `layer_0/bias`."""
        return f"{self.population.name}/{key}"

    @cached_property
    def fields(self) -> Fields:
        fields = Fields(self.population.neuron, self.runs, self.size, self.dt)
        for each in fields.neurons:
            require_drive(each)
        return fields

    @cached_property
    def delays(self) -> Delays:
        """The delays of both connections, in steps."""
        if self.feed is None:
            return NO_DELAY
        return Delays(
            number=self.feed.delays,
            spacing=whole_steps("network.delay_step", self.feed.delay_step, self.dt),
            first=whole_steps("network.first_delay", self.feed.first_delay, self.dt),
            recurrent=self.loop.delays if self.loop else 0,
        )

    @cached_property
    def weight_range(self) -> Range:
        """The range of the weights and of the bias."""
        given = self.population.weight_scale
        scale = torch.ones(self.runs, dtype=torch.float64, device="cpu") if given is None else given.double()
        return Range(scale=scale, low=-self.weight_limit * scale, high=self.weight_limit * scale)

    @cached_property
    def transforms(self) -> tuple[Transform, ...]:
        """The parameters that turn the learned weights into the used ones, in the order in which they act."""
        if self.feed is None:
            return ()
        return tuple(TRANSFORMS[key].of(self.feed, (self.inputs, self.size), self.runs) for key in self.feed.transforms)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The table of the layer's parameters."""
        table: list[Any] = []
        if self.feed:
            shape: tuple[int, ...] = (self.inputs, self.size, self.feed.delays)
            for transform in reversed(self.transforms):
                shape = transform.weight_shape(shape)
            table.append(Weights.of(self.feed, shape, self.weight_range))
        table.extend(self.transforms)
        if self.population.has_bias:
            table.append(Bias(shape=(self.size,), range=self.weight_range))
        if self.loop:
            shape = (self.size, self.size, self.loop.delays)
            table.append(RecurrentWeights.of(self.loop, shape, self.weight_range))
        table.extend(NeuronField.of(name, self.fields) for name in self.fields.learns)
        return tuple(table)

    @property
    def weights(self) -> list[Weights]:
        """The parameters that are the weights of a connection."""
        return [each for each in self.parameters if isinstance(each, Weights)]

    @property
    def is_plain(self) -> bool:
        """Whether the paper's kernels can simulate the layer: it has plain LIFs, weights, and no other option."""
        return (
            [each.key for each in self.parameters] == [WEIGHTS]
            and self.population.weight_scale is None
            and (self.readout is None or self.readout.mode == "mean")
            and self.delays.first == self.delays.spacing
            and all(map(is_plain_lif, self.fields.neurons))
        )

    def membranes(self) -> Tensor:
        """Return the fields of each run's `Membrane` in a layer of plain LIFs, as float64 `[runs, 6]`."""
        neuron: Any = self.population.neuron
        return tabulate("neuron", neuron, self.runs, lambda each: discretize(each, self.dt))

    def learned_values(self, stored: Values) -> dict[str, Tensor]:
        """Convert the stored values of all parameters to their learned ones."""
        learned = {each.key: each.learned(stored[each.key]) for each in self.parameters}
        for transform in reversed(self.transforms):
            learned[WEIGHTS] = transform.invert(learned[WEIGHTS], learned[transform.key])
        return learned

    def stored_values(self, learned: Values) -> dict[str, Tensor]:
        """Convert the learned values of all parameters, which must be rounded where that is due, to the stored ones."""
        stored = {each.key: each.stored(learned[each.key]) for each in self.parameters}
        if self.transforms:
            stored[WEIGHTS] = self.used_weights(learned)
        return stored

    def constrained(self, learned: Values) -> dict[str, Tensor]:
        """Return the nearest learned values that obey their limits."""
        return {each.key: each.limits.to(learned[each.key].device).used(learned[each.key]) for each in self.parameters}

    def quantized(self, stored: Values) -> dict[str, QuantizedWeights]:
        """Split the stored weights that have bits into whole numbers and scales."""
        found = {}
        for each in self.weights:
            if each.limits.levels is not None:
                require(
                    each.limits.rounds_all, "some runs have full precision, and so no whole numbers. Select the others"
                )
                found[each.key] = each.limits.quantized(stored[each.key].detach().cpu())
        return found

    def used_weights(self, learned: Values) -> Tensor:
        """Return the weights `[runs, pre, post, delay]` after all transforms."""
        weights = learned[WEIGHTS]
        for transform in self.transforms:
            weights = transform.apply(weights, learned[transform.key])
        return weights


@dataclass(frozen=True, eq=False)
class Chain:
    """The layers of a batch of networks, from the first after the inputs to the output."""

    layers: tuple[ChainLayer, ...]

    @classmethod
    def of(cls, topology: Topology) -> "Chain":
        """Find the layers of a topology. It is an error if its connections form another graph than a chain."""
        unused = {(each.pre, each.post): each for each in topology.connections}
        require(len(unused) == len(topology.connections), "two connections join the same populations")
        layers = []
        for before, population in zip(topology.groups, topology.populations, strict=False):
            feed = unused.pop((before.name, population.name), None)
            loop = unused.pop((population.name, population.name), None)
            require(feed, f"{population.name} must get its input from {before.name}, which comes before it")
            layer = ChainLayer(
                population=population,
                inputs=before.size,
                feed=feed,
                loop=loop,
                runs=topology.runs,
                dt=topology.dt,
                weight_limit=topology.weight_limit,
            )
            _require_runnable(layer, is_last=population is topology.populations[-1])
            layers.append(layer)
        names = ", ".join(f"{pre} to {post}" for pre, post in unused)
        require(not unused, f"the layers must form a chain, so they cannot have the connections from {names}")
        return cls(tuple(layers))

    @property
    def output(self) -> ChainLayer:
        return self.layers[-1]

    @property
    def hidden(self) -> tuple[ChainLayer, ...]:
        return self.layers[:-1]

    @property
    def readout(self) -> ReadoutPopulation | None:
        """The output population, unless its neurons fire."""
        return self.output.readout

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of neurons in each layer, from the inputs to the outputs."""
        return self.layers[0].inputs, *(each.size for each in self.layers)

    @cached_property
    def is_plain(self) -> bool:
        return all(each.is_plain for each in self.layers)


def _require_runnable(layer: ChainLayer, is_last: bool) -> None:
    require(is_last or not layer.readout, "a readout must be the last layer")
    if layer.feed and layer.loop:
        require(not layer.readout, "a readout never fires, so it cannot be recurrent")
        require(
            (layer.loop.first_delay, layer.loop.delay_step) == (layer.dt, layer.feed.delay_step)
            and not layer.loop.transforms,
            "a layer's connection to itself must start at a delay of dt, share its delay_step, and have no transform",
        )
