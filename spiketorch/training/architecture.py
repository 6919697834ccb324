"""Untrained networks that fit a task."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import Count, NonNegative, Positive, require, validate
from spiketorch.memory import require_memory
from spiketorch.model.layer_neurons import Fields
from spiketorch.model.network import Network, draw_fields, fields_of
from spiketorch.model.neuron import LIF, is_lif, is_plain_lif
from spiketorch.model.weight_scale import weight_scale
from spiketorch.per_run import PerRun, distinct
from spiketorch.rng import Rng
from spiketorch.tasks.task import Task, TaskShape, rng_of
from spiketorch.tracing.neuron import Neuron
from spiketorch.training.memory_estimate import WEIGHT_SETTINGS


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """The layers between a task's inputs and its outputs."""

    hidden: tuple[Count, ...] = (20,)  # the size of each hidden layer; () for none
    delays: Count = 10  # synapses for each connection
    delay_step: Positive = Network.delay_step  # ms between two delays
    initial_min: float = -0.02  # mV: initial weights are uniform between these two
    initial_max: float = 0.08
    initial_sd: tuple[NonNegative, ...] = ()
    """mV: if given, initial weights are normal instead. One value, one for each layer, or [hidden layers, output]."""
    initial_mean: tuple[float, ...] = ()  # mV, likewise
    weight_limit: Positive = Network.weight_limit  # mV
    readout_gain: Positive | None = None  # if given, the outputs are a class readout: see `Network`
    readout_time: Positive | None = None  # ms
    first_delay: tuple[NonNegative, ...] | None = None  # ms, for the layers as in `initial_sd`. None: `delay_step`
    bias: tuple[bool, ...] = (False,)  # likewise
    neurons: tuple[Neuron | None, ...] = ()  # likewise. None stands for the neuron that `draw` gets
    reference_lif: LIF | None = None
    """The LIF that the other settings were chosen for. In a network of other neurons, a class readout has this one."""
    scale_to_neuron: bool | None = None
    """Whether a layer of other neurons than LIFs has its weights scaled, by how much more drive it needs than the
    `reference_lif`. So are their limit and their learning rate. None: only if the initial weights are the default."""

    def __post_init__(self) -> None:
        validate(self, "network")
        require(
            self.initial_sd or -self.weight_limit <= self.initial_min <= self.initial_max <= self.weight_limit,
            f"network.initial_min={self.initial_min:g} and network.initial_max={self.initial_max:g} must be "
            f"in this order, and within plus or minus network.weight_limit={self.weight_limit:g}",
        )
        for name in ("initial_sd", "initial_mean", "first_delay", "bias", "neurons"):
            require(
                len(getattr(self, name) or ()) in (0, 1, 2, len(self.hidden) + 1),
                f"network.{name} must have one value, two (hidden layers, output), or one for each layer",
            )
        require(
            self.reference_lif is None or is_plain_lif(self.reference_lif), "network.reference_lif must be a plain LIF"
        )
        require(self.initial_sd or not self.initial_mean, "network.initial_mean needs network.initial_sd")
        require(
            not self.initial_sd
            or (self.initial_min, self.initial_max) == (Architecture.initial_min, Architecture.initial_max),
            "network.initial_min and network.initial_max have no effect beside network.initial_sd. Set that to []",
        )
        require(
            not self.hidden or self.initial_max > 0,
            f"network.initial_max={self.initial_max:g} must be above 0, or the hidden neurons can never fire",
        )

    def _sizes(self, shape: TaskShape) -> tuple[int, ...]:
        return shape.inputs, *self.hidden, shape.classes if self.readout_gain else shape.outputs

    def _of_layer(self, values: Sequence[Any] | None, layer: int) -> Any:
        """Pick from one value, from two for the hidden layers and the output, or from one for each layer."""
        return (
            (values[-1] if layer == len(self.hidden) else values[layer if len(values) > 2 else 0]) if values else None
        )

    def draw(self, task: Task, neuron: PerRun[Neuron] | None = None) -> Network:
        """Draw an untrained network for each of the task's runs, with weights and fields from the task's seed."""
        rng, shapes = rng_of(task), [(*pair, self.delays) for pair in pairwise(self._sizes(task._shape()))]
        count, layers = len(rng) * sum(map(math.prod, shapes)), range(len(shapes))
        require_memory(f"the weights of runs={len(rng)}", {WEIGHT_SETTINGS: (24 if self.initial_sd else 9) * count})
        draw = self._normal if self.initial_sd else self._uniform
        weights = [torch.from_numpy(draw(rng.fork("weights", i), shape, i, task)) for i, shape in enumerate(shapes)]
        network = self._network(weights, neuron or LIF(), task.dt)
        fields = [fields_of(network, layer) for layer in layers]
        scales = self._scales(fields[: -1 if self.readout_gain else None], len(rng), task.dt)
        for layer, scale in zip(weights, () if scales is None else scales.T, strict=False):
            layer *= scale[:, None, None, None]
        if scales is None and not any(network.fields):
            return network
        return replace(network, fields=[draw_fields(fields[i], rng, i) for i in layers], weight_scales=scales)

    def _outline(self, shape: TaskShape, neurons: Sequence[Neuron], dt: float) -> Network:
        """Return a network that has the neurons and the delays of a drawn one, and takes next to no memory."""
        kinds = sorted(neurons, key=is_plain_lif)[:1]  # the least plain of a sweep
        sizes = pairwise((1, *self._sizes(shape)[1:]))
        return self._network([torch.zeros(()).expand(1, pre, post, 1) for pre, post in sizes], kinds, dt)

    def _network(self, weights: Sequence[Tensor], neuron: PerRun[Neuron], dt: float) -> Network:
        layers, runs = range(len(weights)), len(weights[0])
        own = [self._of_layer(self.neurons, layer) for layer in layers]
        if self.readout_gain and not all(map(is_lif, distinct("neuron", own[-1] or neuron, runs)[0])):
            own[-1] = self.reference_lif
        return Network(
            weights,
            neuron=neuron,
            layer_neurons=own,
            dt=dt,
            first_delay=[self._of_layer(self.first_delay, layer) for layer in layers] if self.first_delay else None,
            biases=[torch.zeros_like(weights[i][:, 0, :, 0]) if self._of_layer(self.bias, i) else None for i in layers],
            **{name: getattr(self, name) for name in ("delay_step", "weight_limit", "readout_gain", "readout_time")},
        )

    def _scales(self, spiking: Sequence[Fields], runs: int, dt: float) -> Tensor | None:
        """Return the `Network.weight_scales` for the neurons of the spiking layers."""
        initial = (self.initial_sd, self.initial_min, self.initial_max)
        default = initial == ((), Architecture.initial_min, Architecture.initial_max)
        wanted = default if self.scale_to_neuron is None else self.scale_to_neuron
        if not wanted or all(is_lif(each) for fields in spiking for each in fields.neurons):
            return None
        scales, reference = (
            torch.ones(runs, len(self.hidden) + 1, dtype=torch.float64),
            self.reference_lif or LIF(tau=max(LIF.tau, dt)),
        )
        for layer, fields in enumerate(spiking):
            found = [weight_scale(each, reference, dt, fields.size) for each in fields.neurons]
            scales[:, layer] = torch.tensor(found, dtype=torch.float64)[fields.index]
        return scales

    def _uniform(self, rng: Rng, shape: tuple[int, ...], layer: int, task: Task) -> np.ndarray:
        values = rng.uniform(*shape)
        values *= self.initial_max - self.initial_min
        values += self.initial_min
        return values

    def _normal(self, rng: Rng, shape: tuple[int, ...], layer: int, task: Task) -> np.ndarray:
        mean, sd = self._of_layer(self.initial_mean, layer) or 0.0, self._of_layer(self.initial_sd, layer)
        values = rng.normal(*shape) * sd + mean if sd else np.full((len(rng), *shape), mean)
        if layer == 0:
            values *= task._input_scales()[..., None, None]
        return values.clip(-self.weight_limit, self.weight_limit, out=values)
