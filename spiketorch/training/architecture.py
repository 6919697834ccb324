"""Untrained networks that fit a task."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import Count, Index, NonNegative, Positive, require, validate
from spiketorch.kernels.arguments import ReadoutMode
from spiketorch.memory import require_memory
from spiketorch.model.delays import as_bank
from spiketorch.model.layer_neurons import Fields
from spiketorch.model.network import Network, delays_at, draw_fields, fields_of
from spiketorch.model.neuron import LIF, is_lif, is_plain_lif
from spiketorch.model.readout import low_pass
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
    initial_gain: tuple[NonNegative, ...] = ()
    """mV, likewise: if given, initial weights are uniform in plus or minus this / sqrt(a neuron's input weights)."""
    weight_limit: Positive = Network.weight_limit  # mV
    readout_gain: Positive | None = None  # if given, the outputs are a class readout: see `Network`
    readout_time: Positive | None = None  # ms
    readout_mode: ReadoutMode = "mean"  # of the readout's outputs over a trial: their "mean", "max", or all "steps"
    readout_tau: Positive | None = None  # ms: if given, the readout is a low-pass filter of its drive, and not the LIF
    output_delays: Count | None = None  # `delays` of the last layer, if it has another number
    recurrent: tuple[Index, ...] = (0,)
    """The number of delays from a layer to itself, and `True` is 1. One value is for all hidden layers."""
    recurrent_gain: NonNegative = 1.0  # mV: the initial recurrent weights are an orthogonal matrix times this
    learn_delays: tuple[bool, ...] = (False,)  # for the layers as in `initial_sd`: one weight and delay a connection
    first_delay: tuple[NonNegative, ...] | None = None  # ms, for the layers as in `initial_sd`. None: `delay_step`
    bias: tuple[bool, ...] = (False,)  # likewise
    neurons: tuple[Neuron | None, ...] = ()  # likewise. None stands for the neuron that `draw` gets
    reference_lif: LIF | None = None
    """The LIF that the other settings were chosen for. In a network of other neurons, a class readout has this one."""
    scale_to_neuron: bool | None = None
    """Whether a layer of other neurons than LIFs has its weights scaled, by how much more drive it needs than the
    `reference_lif`. So are their limit and their learning rate. None: only if the initial weights are the default."""

    def __post_init__(self) -> None:
        given = self.recurrent if isinstance(self.recurrent, Sequence) else [self.recurrent]
        object.__setattr__(self, "recurrent", [int(each) if isinstance(each, bool) else each for each in given])
        if self.readout_gain is None and (self.readout_tau or self.readout_mode != "mean"):
            object.__setattr__(self, "readout_gain", 1.0)
        validate(self, "network")
        require(
            self.initial_sd
            or self.initial_gain
            or -self.weight_limit <= self.initial_min <= self.initial_max <= self.weight_limit,
            f"network.initial_min={self.initial_min:g} and network.initial_max={self.initial_max:g} must be "
            f"in this order, and within plus or minus network.weight_limit={self.weight_limit:g}",
        )
        for name in (
            "initial_sd",
            "initial_mean",
            "initial_gain",
            "first_delay",
            "bias",
            "neurons",
            "recurrent",
            "learn_delays",
        ):
            require(
                len(getattr(self, name) or ()) in (0, 1, 2, len(self.hidden) + 1),
                f"network.{name} must have one value, two (hidden layers, output), or one for each layer",
            )
        require(
            self.reference_lif is None or is_plain_lif(self.reference_lif), "network.reference_lif must be a plain LIF"
        )
        require(self.initial_sd or not self.initial_mean, "network.initial_mean needs network.initial_sd")
        require(
            not (self.initial_sd and self.initial_gain),
            "network.initial_sd and network.initial_gain both give the initial weights. Set one of them to []",
        )
        for name in ("initial_sd", "initial_gain"):
            require(
                not getattr(self, name)
                or (self.initial_min, self.initial_max) == (Architecture.initial_min, Architecture.initial_max),
                f"network.initial_min and network.initial_max have no effect beside network.{name}. Set that to []",
            )
        require(
            not (self.readout_gain and self._recurrent(len(self.hidden))),
            "network.recurrent needs a layer that fires, and a readout never does. Set it for network.hidden layers",
        )
        require(
            not any(self.learn_delays) or any(map(self._learns_delays, range(len(self.hidden) + 1))),
            "network.learn_delays needs network.delays of 2 or more, as the range of a delay",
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

    def _delays(self, layer: int) -> int:
        return self.output_delays if self.output_delays and layer == len(self.hidden) else self.delays

    def _recurrent(self, layer: int) -> int:
        only_hidden = len(self.recurrent) == 1 and layer == len(self.hidden) > 0
        return 0 if only_hidden else self._of_layer(self.recurrent, layer) or 0

    def _learns_delays(self, layer: int) -> bool:
        return bool(self._of_layer(self.learn_delays, layer)) and self._delays(layer) > 1

    def draw(self, task: Task, neuron: PerRun[Neuron] | None = None) -> Network:
        """Draw an untrained network for each of the task's runs, with weights and fields from the task's seed."""
        rng, sizes, layers = rng_of(task), self._sizes(task._shape()), range(len(self.hidden) + 1)
        count = sum(sizes[i + 1] * (sizes[i] * self._delays(i) + sizes[i + 1] * self._recurrent(i)) for i in layers)
        needed = (24 if self.initial_sd else 9) * len(rng) * count
        require_memory(f"the weights of runs={len(rng)}", {WEIGHT_SETTINGS: needed})
        weights, positions = zip(*(self._input_weights(rng, sizes, i, task) for i in layers), strict=True)
        network = self._network(weights, neuron or LIF(), task.dt)
        fields = [fields_of(network, layer) for layer in layers]
        scales = self._scales(fields[: -1 if self.readout_gain else None], len(rng), task.dt)
        recurrent = [self._recurrent_weights(rng, sizes[i + 1], i) for i in layers]
        for layer, scale in enumerate(() if scales is None else scales.T):
            for each in filter(torch.is_tensor, (weights[layer], recurrent[layer])):
                each *= scale[:, None, None, None]
        if scales is None and not any((*network.fields, *self.recurrent, *self.learn_delays)):
            return network
        return replace(
            network, fields=[draw_fields(fields[i], rng, i) for i in layers], weight_scales=scales,
            recurrent_weights=recurrent,
            learned_delays=[None if each is None else delays_at(network, i, each) for i, each in enumerate(positions)],
        )  # fmt: skip

    def _input_weights(self, rng: Rng, sizes: Sequence[int], layer: int, task: Task) -> tuple[Tensor, Tensor | None]:
        """Draw a layer's weights and, if it learns its delays, the position of each in the bank."""
        delays, learns = self._delays(layer), self._learns_delays(layer)
        draw, shape = (
            self._normal if self.initial_sd else self._uniform,
            (*sizes[layer : layer + 2], 1 if learns else delays),
        )
        weights = torch.from_numpy(draw(rng.fork("weights", layer), shape, layer, task))
        if not learns:
            return weights, None
        positions = torch.from_numpy(rng.fork("delays", layer).uniform(*shape[:2]) * delays).floor()
        return as_bank(weights[..., 0], positions, delays), positions

    def _recurrent_weights(self, rng: Rng, size: int, layer: int) -> Any:
        if not (delays := self._recurrent(layer)):
            return None
        matrices = (
            rng.fork("recurrent weights", layer).orthogonal(delays, size) * self.recurrent_gain / math.sqrt(delays)
        )
        return torch.from_numpy(matrices.clip(-self.weight_limit, self.weight_limit)).permute(0, 2, 3, 1).contiguous()

    def _outline(self, shape: TaskShape, neurons: Sequence[Neuron], dt: float) -> Network:
        """Return a network that has the neurons and the delays of a drawn one, and takes next to no memory."""
        kinds = sorted(neurons, key=is_plain_lif)[:1]  # the least plain of a sweep
        sizes, zeros = list(pairwise((1, *self._sizes(shape)[1:]))), torch.zeros(()).expand
        network = self._network([zeros(1, pre, post, 1) for pre, post in sizes], kinds, dt)
        own = [zeros(1, post, post, n) if (n := self._recurrent(i)) else None for i, (_, post) in enumerate(sizes)]
        return replace(network, recurrent_weights=own)

    def _network(self, weights: Sequence[Tensor], neuron: PerRun[Neuron], dt: float) -> Network:
        layers, runs = range(len(weights)), len(weights[0])
        own = [self._of_layer(self.neurons, layer) for layer in layers]
        if self.readout_tau:
            own[-1] = low_pass(self.readout_tau, dt)
        elif self.readout_gain and not all(map(is_lif, distinct("neuron", own[-1] or neuron, runs)[0])):
            own[-1] = self.reference_lif
        return Network(
            weights,
            neuron=neuron,
            layer_neurons=own,
            dt=dt,
            first_delay=[self._of_layer(self.first_delay, layer) for layer in layers] if self.first_delay else None,
            biases=[torch.zeros_like(weights[i][:, 0, :, 0]) if self._of_layer(self.bias, i) else None for i in layers],
            **{name: getattr(self, name) for name in ("delay_step", "weight_limit", "readout_gain", "readout_time")},
            readout_mode=self.readout_mode,
        )

    def _scales(self, spiking: Sequence[Fields], runs: int, dt: float) -> Tensor | None:
        """Return the `Network.weight_scales` for the neurons of the spiking layers."""
        initial = (self.initial_sd + self.initial_gain, self.initial_min, self.initial_max)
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
        if self.initial_gain:
            values -= 0.5
            values *= 2 * self._of_layer(self.initial_gain, layer) / math.sqrt(shape[0] * shape[2])
            return self._scaled_to_inputs(values, layer, task)
        values *= self.initial_max - self.initial_min
        values += self.initial_min
        return values

    def _normal(self, rng: Rng, shape: tuple[int, ...], layer: int, task: Task) -> np.ndarray:
        mean, sd = self._of_layer(self.initial_mean, layer) or 0.0, self._of_layer(self.initial_sd, layer)
        values = rng.normal(*shape) * sd + mean if sd else np.full((len(rng), *shape), mean)
        return self._scaled_to_inputs(values, layer, task)

    def _scaled_to_inputs(self, values: np.ndarray, layer: int, task: Task) -> np.ndarray:
        if layer == 0:
            values *= task._input_scales()[..., None, None]
        return values.clip(-self.weight_limit, self.weight_limit, out=values)
