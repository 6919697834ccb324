"""The weights, delays and biases of a layer."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import Count, InputError, NonNegative, Positive, checked, note, require, whole_steps
from spiketorch.kernels.equations import as_float
from spiketorch.model.chain import ChainLayer
from spiketorch.model.constraint import Constraint, drawn
from spiketorch.model.limits import QuantizedWeights
from spiketorch.model.neuron import readout_neuron
from spiketorch.model.parameters import LearnedDelays, Weights
from spiketorch.model.topology import Connection
from spiketorch.model.weight_scale import weight_scale
from spiketorch.nn.as_torch_does import refresh_weights
from spiketorch.nn.base import Layer, described, on_host
from spiketorch.nn.constrained import draw_mask, for_description, limits_of, mask_of, used_weights
from spiketorch.per_run import tabulate
from spiketorch.tracing.neuron import Neuron


class Synapses(Layer):
    """A layer with weights. This is the base class of `SpikingLayer` and `Readout`."""

    inputs: int
    delays: int
    delay_step: float
    learn_delays: bool = False
    constraint: Constraint | None = None
    _first_delay: float | None = None
    _has_bias: bool
    weight: Tensor
    delay_fraction: Tensor
    bias: Tensor | None
    _fixed = (*Layer._fixed, "delays", "learn_delays")
    _assignable = (*Layer._assignable, "inputs", "delay_step", "constraint")
    _stored = (*Layer._stored, "delay_step", "first_delay")

    def __init__(self, *, bias: bool, first_delay: float | None, **settings: Any) -> None:
        super().__init__()
        first_delay = checked("first_delay", first_delay, NonNegative | None)
        self._configure(_has_bias=checked("bias", bias, bool), _first_delay=first_delay, **settings)
        self._add_parameters()
        if not bias:
            self.bias = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release has no bias."""
        super().__setstate__(state if "_has_bias" in state else state | {"_has_bias": False, "bias": None})

    def __setattr__(self, name: str, value: Any) -> None:
        """A new constraint takes the weights as they are, and limits them from now on."""
        if name not in ("constraint", "recurrent_constraint"):
            return super().__setattr__(name, value)
        weight = getattr(self, name.replace("constraint", "weight"), None)
        require(weight is not None, f"{name} needs a recurrent layer")
        assert weight is not None
        shape = self._by_run(weight).shape
        if value is not None:  # a mistake must leave the layer as it was
            drawn(value, name, shape, lambda: torch.zeros(shape[:3], device="cpu"))
        if (old := getattr(self, name)) and not old.learn and weight.is_leaf:
            weight.requires_grad_(True)
        super().__setattr__(name, value)
        (parameter,) = (each for each in self._lowered.layer.weights if name == f"{each.prefix}constraint")
        with on_host():
            draw_mask(self, parameter)

    def _check_settings(self) -> None:
        self._check(inputs=Count, delays=Count, delay_step=Positive, learn_delays=bool)
        super()._check_settings()
        whole_steps("delay_step", self.delay_step, self.dt)
        whole_steps("first_delay", self.first_delay, self.dt)
        require(self.delays > 1 or not self.learn_delays, "learn_delays needs delays of 2 or more, as a delay's range")

    def _describe(self, sizes: Mapping[str, Any]) -> ChainLayer:
        population = dataclasses.replace(self._population(sizes["outputs"]), has_bias=self._has_bias)
        shape = self.runs or 1, self.inputs, sizes["outputs"], 1 if self.learn_delays else sizes["delays"]
        feed = Connection(
            pre="input",
            post=population.name,
            delays=sizes["delays"],
            first_delay=self.first_delay,
            delay_step=self.delay_step,
            transforms=(LearnedDelays.attribute,) if self.learn_delays else (),
            constraint=for_description("constraint", self.constraint, sizes.get("mask"), shape),
        )
        return ChainLayer(population=population, inputs=self.inputs, feed=feed, runs=self.runs or 1, dt=self.dt)

    @property
    def first_delay(self) -> float:
        """The shortest delay in ms. Unless it was given, it is `delay_step`."""
        return float(self.delay_step if self._first_delay is None else self._first_delay)

    @first_delay.setter
    def first_delay(self, value: float | None) -> None:
        self._configure(_first_delay=checked("first_delay", value, NonNegative | None))

    def _sizes(self) -> dict[str, Any]:
        delays = self.delays if self.learn_delays else self.weight.shape[-1]
        return super()._sizes() | {"outputs": self.weight.shape[-2], "delays": delays, "mask": mask_of(self, "")}

    def _constrained(self, parameter: Weights) -> Tensor:
        return used_weights(self, parameter)

    def _with_constraints(self) -> list[Weights]:
        return [each for each in self._lowered.layer.weights if each.connection.constraint is not None]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for parameter in self._with_constraints():
            self._constrained(parameter)  # this clamps what the last update has left
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        for parameter in self._with_constraints():
            weights = self._by_run(getattr(self, parameter.module_name)).detach()
            if not limits_of(self, parameter, weights.device).clamped(weights).equal(weights):
                note(f"some of the loaded {parameter.key} break the layer's mask or signs, and become 0")

    def quantized_weights(self) -> dict[str, QuantizedWeights]:
        """Return the `integers` and the `scale` of `weight` and of `recurrent_weight`, if they have `bits`.

        They are those of evaluation mode, on the CPU. With `learn_delays`, the integers are spread over the delays.
        """
        layer, stored = described(self)
        found = {key.removesuffix("s"): each for key, each in layer.quantized(stored).items()}
        return found if self.runs else {key: QuantizedWeights(*(x[0] for x in each)) for key, each in found.items()}

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"delays": self._sizes()["delays"]}

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw all parameters, and any mask of a `density`, from torch's generator. The bias becomes 0."""
        self._draw_parameters()
        for parameter in self._with_constraints():
            with on_host():
                draw_mask(self, parameter)
            weights = self._by_run(getattr(self, parameter.module_name))
            weights.copy_(limits_of(self, parameter, weights.device).suited(weights))

    def _draw_parameters(self) -> None:
        weights = self._by_run(self.weight).normal_()
        size = self._units() / math.sqrt(self.inputs * weights.shape[3])
        weights.copy_(self._initial_weights(weights) * size.to(weights))
        if self.learn_delays:
            self.delay_fraction.random_(self.delays).div_(self.delays - 1)
        if self.bias is not None:
            self.bias.zero_()

    def _initial_weights(self, normal: Tensor) -> Tensor:
        """Turn standard normal numbers into weights, in thresholds times the root of a neuron's synapses."""
        raise NotImplementedError

    def _units(self) -> Tensor:
        with on_host():
            return tabulate("neuron", self.neuron, self.runs or 1, self._unit)[:, None, None, None]

    def _unit(self, neuron: Neuron) -> float:
        """Return the threshold of a LIF above rest, or the weight that means as much to another neuron."""
        lif = readout_neuron(neuron, self.dt)
        return (lif.threshold - lif.rest) * weight_scale(neuron, lif, self.dt, self.outputs)

    def _own_options(self) -> list[str]:
        """Return the names of the subclass's settings that `repr` shows."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        delays = self._lowered.layer.delays
        names = ["delay_step"]
        if delays.first != delays.spacing:
            names.append("first_delay")
        if self.learn_delays:
            names.append("learn_delays")
        names += [f"{each.prefix}constraint" for each in self._with_constraints()]
        sizes = self._sizes() if self.weight.ndim > 2 else vars(self)
        start = f"{self.inputs}, {sizes['outputs']}, delays={sizes['delays']}{', bias=True' * (self.bias is not None)}"
        return f"{start}, {self._options_text(*names, *self._own_options())}"

    @property
    def learned_delays(self) -> Tensor | None:
        """With `learn_delays`, the delays `[..., inputs, outputs]` in ms, as `eval()` rounds them."""
        if not self.learn_delays:
            return None
        refresh_weights(self)
        positions = self._values(rounded=True)[LearnedDelays.attribute].detach()
        return self.first_delay + (positions if self.runs else positions[0]) * self.delay_step

    def _checked(self, inputs: Tensor) -> Tensor:
        """Check the inputs and the parameters. Returns the inputs in their dtype, `[runs|1, batch, time, inputs]`."""
        source = self._batch_first(inputs, [self.inputs])
        self._check_parameters(source.device)
        return as_float(source, self.weight)

    def _check_parameters(self, device: torch.device | None = None) -> None:
        """The weight may have other numbers of outputs and delays than it began with, if the others fit it."""
        name = type(self).__name__
        weight = self.weight
        runs = (self.runs,) if self.runs else ()
        if self.learn_delays and weight.shape != (*self.delay_fraction.shape, 1):
            raise InputError(f"with learn_delays, {name}.weight must have the shape {[*self.delay_fraction.shape, 1]}")
        if weight.shape[:-2] != (*runs, self.inputs) or weight.numel() == 0:
            self._refuse_shape("weight", [*runs, self.inputs, self.outputs, self.delays], "inputs, outputs, delays")
        if weight.dtype not in (torch.float32, torch.float64) or device not in (None, weight.device):
            raise InputError(
                f"{name} needs float32 or float64 weights on the device of its inputs, {device or weight.device}, "
                f"but they are {weight.dtype} on {weight.device}"
            )
        if (self.bias is not None) != self._has_bias:
            raise InputError(f"a {name} cannot gain or lose its bias. Create it with bias=True or bias=False")
        _, *others = self._lowered.layer.parameters
        for parameter in others:
            tensor = getattr(self, parameter.module_name)
            delays = tensor.shape[-1] if tensor.ndim == weight.ndim and tensor.numel() else parameter.shape[-1]
            sizes = {"pre": self.inputs, "post": weight.shape[-2] // parameter.block, "delay": delays}
            expected = [*runs, *(sizes[each] for each in parameter.dimensions)]
            if list(tensor.shape) != expected:
                self._refuse_shape(parameter.module_name, expected, ", ".join(parameter.dimensions))

    def _refuse_shape(self, name: str, expected: list[int], dimensions: str) -> None:
        advice = ". For the weight of a Linear, use weight.T[..., None]" if "delay" in dimensions else ""
        raise InputError(
            f"{type(self).__name__}.{name} must have the shape {expected}, which ends in [{dimensions}], "
            f"not {list(getattr(self, name).shape)}{advice}"
        )
