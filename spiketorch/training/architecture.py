"""Untrained networks that fit a task."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import Count, Index, NonNegative, Positive, require, validate
from spiketorch.kernels.arguments import ReadoutMode
from spiketorch.memory import require_memory
from spiketorch.model.chain import Chain, ChainLayer
from spiketorch.model.constraint import Constraint, for_each_layer
from spiketorch.model.network import Network, as_arguments, chain_of, with_constraints
from spiketorch.model.neuron import LIF, is_lif, is_plain_lif
from spiketorch.model.parameters import FIELDS, WEIGHTS, Values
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
    delays: Count = 10  # the number of synapses for each pair of neurons, each with its own delay
    delay_step: Positive = Network.delay_step  # ms between two delays
    initial_min: float = -0.02  # mV: initial weights are uniform between this and `initial_max`
    initial_max: float = 0.08  # mV: the upper end of that range
    initial_sd: tuple[NonNegative, ...] = ()
    """mV: if given, initial weights are normal instead. One value, one for each layer, or [hidden layers, output]."""
    initial_mean: tuple[float, ...] = ()
    """MV: the mean of normal initial weights. Like `initial_sd`, it may differ by layer."""
    initial_gain: tuple[NonNegative, ...] = ()
    """mV: if given, initial weights are uniform in plus or minus this / sqrt(a neuron's input weights)."""
    weight_limit: Positive = Network.weight_limit  # mV: training clips the weights to plus or minus this
    readout_gain: Positive | None = None  # if given, the outputs are a class readout, with this gain
    readout_time: Positive | None = None  # ms: if given, the readout reports its voltage at this time
    readout_mode: ReadoutMode = "mean"  # what the readout reports of its outputs over a trial
    readout_tau: Positive | None = None  # ms: if given, the readout is a low-pass filter of its drive, and not the LIF
    output_delays: Count | None = None  # `delays` of the last layer, if it has another number
    recurrent: tuple[Index, ...] = (0,)
    """The number of delays from a layer to itself, and `True` is 1. One value is for all hidden layers."""
    recurrent_gain: NonNegative = 1.0  # mV: the initial recurrent weights are an orthogonal matrix times this
    learn_delays: tuple[bool, ...] = (False,)
    """Whether a connection has one weight and one learned delay. Like `initial_sd`, it may differ by layer."""
    first_delay: tuple[NonNegative, ...] | None = None
    """Ms: the shortest delay, by default `delay_step`. Like `initial_sd`, it may differ by layer."""
    bias: tuple[bool, ...] = (False,)  # whether each neuron learns a bias. Like `initial_sd`, it may differ by layer
    neurons: tuple[Neuron | None, ...] = ()  # a neuron for each layer. None stands for the network's neuron
    constraint: Any = None  # a `Constraint` on the weights from the layer before, for the layers as in `initial_sd`
    recurrent_constraint: Any = None  # one for all recurrent layers, or one for each layer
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
        self._constraints()

    def _constraints(self) -> dict[str, list[Constraint | None]]:
        is_recurrent = [self._recurrent(layer) > 0 for layer in range(len(self.hidden) + 1)]
        return for_each_layer(self.constraint, self.recurrent_constraint, is_recurrent)

    def _constrained(self, network: Network, rng: Rng) -> Network:
        given = self._constraints()
        return with_constraints(network, given, rng, are_initial=True) if any(map(any, given.values())) else network

    def _sizes(self, shape: TaskShape) -> tuple[int, ...]:
        return shape.inputs, *self.hidden, shape.classes if self.readout_gain else shape.outputs

    def _of_layer(self, values: Sequence[Any] | None, layer: int) -> Any:
        """Pick from one value, from two for the hidden layers and the output, or from one for each layer."""
        if not values:
            return None
        if layer == len(self.hidden):
            return values[-1]
        return values[layer if len(values) > 2 else 0]

    def _delays(self, layer: int) -> int:
        return self.output_delays if self.output_delays and layer == len(self.hidden) else self.delays

    def _recurrent(self, layer: int) -> int:
        only_hidden = len(self.recurrent) == 1 and layer == len(self.hidden) > 0
        return 0 if only_hidden else self._of_layer(self.recurrent, layer) or 0

    def _learns_delays(self, layer: int) -> bool:
        return bool(self._of_layer(self.learn_delays, layer)) and self._delays(layer) > 1

    def draw(self, task: Task, neuron: PerRun[Neuron] | None = None) -> Network:
        """Draw an untrained network for each of the task's runs, with weights and fields from the task's seed."""
        rng = rng_of(task)
        shape = task.shape()
        needed = (24 if self.initial_sd else 9) * len(rng) * count_weights(self, shape)
        require_memory(f"the weights of runs={len(rng)}", {WEIGHT_SETTINGS: needed})
        chain = chain_of(self._empty_network(shape, neuron or LIF(), task.dt, len(rng)))
        scales = self._scales(chain)
        values = []
        for index, layer in enumerate(chain.layers):
            drawn = self._draw_layer(rng, layer, index, task)
            if scales is not None:
                for weights in layer.weights:
                    drawn[weights.key] *= scales[:, index, None, None, None]
            values.append(layer.stored_values(drawn))
        return self._constrained(self._network(values, neuron or LIF(), task.dt, scales), rng)

    def _draw_layer(self, rng: Rng, layer: ChainLayer, index: int, task: Task) -> dict[str, Tensor]:
        """Draw the learned values of each parameter in a layer's table."""
        draw = self._normal if self.initial_sd else self._uniform
        shapes = {each.key: each.shape for each in layer.parameters}
        drawn = {WEIGHTS: torch.from_numpy(draw(rng.fork("weights", index), shapes[WEIGHTS], index, task))}
        if self._learns_delays(index):
            uniform = rng.fork("delays", index).uniform(layer.inputs, layer.size)
            drawn["learned_delays"] = torch.from_numpy(uniform * layer.delays.number).floor()
        if layer.population.has_bias:
            drawn["bias"] = drawn[WEIGHTS].new_zeros(len(rng), layer.size)
        if layer.loop:
            drawn["recurrent_weights"] = self._recurrent_weights(rng.fork("recurrent weights", index), layer)
        return drawn | {FIELDS + name: each for name, each in layer.fields.draw(rng, index).items()}

    def _recurrent_weights(self, rng: Rng, layer: ChainLayer) -> Tensor:
        delays = layer.delays.recurrent
        matrices = rng.orthogonal(delays, layer.size) * self.recurrent_gain / math.sqrt(delays)
        return torch.from_numpy(matrices.clip(-self.weight_limit, self.weight_limit)).permute(0, 2, 3, 1).contiguous()

    def _empty_network(self, shape: TaskShape, neuron: PerRun[Neuron], dt: float, runs: int) -> Network:
        """Return a network with the topology of a drawn one. Its weights are zeros that take no memory."""
        zeros = torch.zeros(()).expand
        values = []
        for index, (pre, post) in enumerate(pairwise(self._sizes(shape))):
            own = {WEIGHTS: zeros(runs, pre, post, self._delays(index))}
            if self._learns_delays(index):
                first = self._of_layer(self.first_delay, index)
                shortest = torch.tensor(self.delay_step if first is None else first, dtype=torch.float64)
                own["learned_delays"] = shortest.expand(runs, pre, post)
            if self._of_layer(self.bias, index):
                own["bias"] = zeros(runs, post)
            if self._recurrent(index):
                own["recurrent_weights"] = zeros(runs, post, post, self._recurrent(index))
            values.append(own)
        return self._network(values, neuron, dt, None)

    def _network(self, values: Sequence[Values], neuron: PerRun[Neuron], dt: float, scales: Tensor | None) -> Network:
        layers = range(len(values))
        runs = len(values[0][WEIGHTS])
        own = [self._of_layer(self.neurons, layer) for layer in layers]
        if self.readout_tau:
            own[-1] = low_pass(self.readout_tau, dt)
        elif self.readout_gain and not all(map(is_lif, distinct("neuron", own[-1] or neuron, runs)[0])):
            own[-1] = self.reference_lif
        return Network(
            **as_arguments(values),
            neuron=neuron,
            layer_neurons=own,
            dt=dt,
            first_delay=[self._of_layer(self.first_delay, layer) for layer in layers] if self.first_delay else None,
            delay_step=self.delay_step,
            weight_limit=self.weight_limit,
            weight_scales=scales,
            readout_gain=self.readout_gain,
            readout_time=self.readout_time,
            readout_mode=self.readout_mode,
        )

    def _scales(self, chain: Chain) -> Tensor | None:
        """Return the `Network.weight_scales` for the neurons of the spiking layers."""
        spiking = [layer.fields for layer in chain.layers if not layer.readout]
        initial = (self.initial_sd + self.initial_gain, self.initial_min, self.initial_max)
        is_default = initial == ((), Architecture.initial_min, Architecture.initial_max)
        wanted = is_default if self.scale_to_neuron is None else self.scale_to_neuron
        if not wanted or all(is_lif(each) for fields in spiking for each in fields.neurons):
            return None
        dt = chain.output.dt
        reference = self.reference_lif or LIF(tau=max(LIF.tau, dt))
        scales = torch.ones(chain.output.runs, len(chain.layers), dtype=torch.float64)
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
        mean = self._of_layer(self.initial_mean, layer) or 0.0
        sd = self._of_layer(self.initial_sd, layer)
        values = rng.normal(*shape) * sd + mean if sd else np.full((len(rng), *shape), mean)
        return self._scaled_to_inputs(values, layer, task)

    def _scaled_to_inputs(self, values: np.ndarray, layer: int, task: Task) -> np.ndarray:
        if layer == 0:
            values *= task.input_scales()[..., None, None]
        return values.clip(-self.weight_limit, self.weight_limit, out=values)


def count_weights(architecture: Architecture, shape: TaskShape) -> int:
    """Return the number of weights in one network."""
    layers = enumerate(pairwise(architecture._sizes(shape)))
    return sum(post * (pre * architecture._delays(i) + post * architecture._recurrent(i)) for i, (pre, post) in layers)


def outline(architecture: Architecture, shape: TaskShape, neurons: Sequence[Neuron], dt: float) -> Chain:
    """Return the layers of one network without drawing it. It has the least plain of a sweep's `neurons`."""
    network = architecture._empty_network(shape, min(neurons, key=is_plain_lif), dt, runs=1)
    return chain_of(architecture._constrained(network, Rng.of(0, 1)))
