"""The weights, delays and biases of a layer."""

import math
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import Count, InputError, NonNegative, Positive, checked, require, whole_steps
from spiketorch.kernels.arguments import Delays
from spiketorch.kernels.equations import as_float
from spiketorch.model.delays import as_bank
from spiketorch.model.neuron import readout_neuron
from spiketorch.model.weight_scale import weight_scale
from spiketorch.nn.base import Layer, LayerTensors, on_host
from spiketorch.per_run import tabulate
from spiketorch.tracing.neuron import Neuron


class Synapses(Layer):
    """A layer with weights. This is the base class of `SpikingLayer` and `Readout`."""

    inputs: int
    delays: int
    delay_step: float
    learn_delays: bool = False
    _first_delay: float | None = None
    _has_bias: bool
    _assignable = (*Layer._assignable, "inputs", "delay_step")
    _stored = (*Layer._stored, "delay_step", "first_delay")

    def __init__(self, *, bias: bool, first_delay: float | None, **settings: Any) -> None:
        super().__init__()
        first_delay = checked("first_delay", first_delay, NonNegative | None)
        self._configure(_has_bias=checked("bias", bias, bool), _first_delay=first_delay, **settings)
        leading = [self.runs] if self.runs else []
        shape = *leading, self.inputs, self.outputs
        self.weight = torch.nn.Parameter(torch.empty(*shape, 1 if self.learn_delays else self.delays))
        if self.learn_delays:
            self.delay_fraction = torch.nn.Parameter(torch.empty(shape))
        self.bias = torch.nn.Parameter(torch.empty(*leading, self.outputs)) if bias else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release has no bias."""
        super().__setstate__(state if "_has_bias" in state else state | {"_has_bias": False, "bias": None})

    def _derive(self) -> None:
        self._check(inputs=Count, delays=Count, delay_step=Positive, learn_delays=bool)
        super()._derive()
        self._spacing = whole_steps("delay_step", self.delay_step, self.dt)
        self._first = whole_steps("first_delay", self.first_delay, self.dt)
        require(self.delays > 1 or not self.learn_delays, "learn_delays needs delays of 2 or more, as a delay's range")

    @property
    def first_delay(self) -> float:
        """The shortest delay in ms. Unless it was given, it is `delay_step`."""
        return float(self.delay_step if self._first_delay is None else self._first_delay)

    @first_delay.setter
    def first_delay(self, value: float | None) -> None:
        self._configure(_first_delay=checked("first_delay", value, NonNegative | None))

    def _sizes(self) -> dict[str, Any]:
        delays = self.delays if self.learn_delays else self.weight.shape[-1]
        return super()._sizes() | {
            "outputs": self.weight.shape[-2],
            "delays": delays,
            "learn_delays": self.learn_delays,
        }

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"delays": self._sizes()["delays"]}

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw the weights and any learned delays from torch's generator, and set the bias to 0."""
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
        names = ["delay_step", *["first_delay"] * (self._first != self._spacing), *["learn_delays"] * self.learn_delays]
        sizes = self._sizes() if self.weight.ndim > 2 else vars(self)
        start = f"{self.inputs}, {sizes['outputs']}, delays={sizes['delays']}{', bias=True' * (self.bias is not None)}"
        return f"{start}, {self._options_text(*names, *self._own_options())}"

    def _positions(self) -> Tensor:
        """Return the learned delays as positions in the bank. They are first clamped, as an update may overshoot."""
        self.delay_fraction.data.clamp_(0, 1)
        return self.delay_fraction * (self.delays - 1)

    @property
    def learned_delays(self) -> Tensor | None:
        """With `learn_delays`, the delays `[..., inputs, outputs]` in ms, as `eval()` rounds them."""
        return self.first_delay + self._positions().detach().round() * self.delay_step if self.learn_delays else None

    def _weights(self, rounded: bool = False) -> Tensor:
        """Return the weights `[runs, pre, post, delay]`. Learned delays are `rounded` also in evaluation mode."""
        if not self.learn_delays:
            return self._by_run(self.weight)
        positions = self._positions() if self.training and not rounded else self._positions().round()
        return self._by_run(as_bank(self.weight[..., 0], positions, self.delays))

    def _bias(self) -> Tensor | None:
        name, bias = type(self).__name__, self.bias
        if (bias is not None) != self._has_bias:
            raise InputError(f"a {name} cannot gain or lose its bias. Create it with bias=True or bias=False")
        if bias is not None and bias.shape != (shape := self.weight.shape[:-3] + self.weight.shape[-2:-1]):
            raise InputError(f"{name}.bias must have the shape {list(shape)}, not {list(bias.shape)}")
        return bias if self.runs or bias is None else bias[None]

    def _recurrent_weights(self) -> Tensor | None:
        return None

    def _tensors(self, like: Tensor) -> LayerTensors:
        weights, recurrent = self._weights(), self._recurrent_weights()
        delays = Delays(weights.shape[3], self._first, self._spacing, 0 if recurrent is None else recurrent.shape[3])
        rows = self._neurons.with_field_rows(self._bias(), self._field_rows(), weights)
        if (
            not rows.shape[1] and rows.shape[2] != weights.shape[2]
        ):  # the weight may have been replaced by one with other outputs
            rows = rows.new_empty(len(rows), 0, weights.shape[2])
        return LayerTensors(weights, rows, recurrent, delays)

    def _checked(self, inputs: Tensor) -> Tensor:
        """Check the inputs and the weight. Returns the inputs in its dtype, as `[runs|1, batch, time, inputs]`."""
        source = self._batch_first(inputs, [self.inputs])
        self._check_weight(source.device)
        return as_float(source, self.weight)

    def _check_weight(self, device: torch.device) -> None:
        name, weight = type(self).__name__, self.weight
        leading = (self.runs, self.inputs) if self.runs else (self.inputs,)
        if self.learn_delays and weight.shape != (*self.delay_fraction.shape, 1):
            raise InputError(f"with learn_delays, {name}.weight must have the shape {[*self.delay_fraction.shape, 1]}")
        if weight.shape[:-2] != leading or weight.numel() == 0:
            raise InputError(
                f"{name}.weight must have the shape {[*leading, self.outputs, self.delays]}, which ends in [inputs, "
                f"outputs, delays], not {list(weight.shape)}. For the weight of a Linear, use weight.T[..., None]"
            )
        if weight.dtype not in (torch.float32, torch.float64) or device != weight.device:
            raise InputError(
                f"{name} needs float32 or float64 weights on the device of its inputs, {device}, "
                f"but they are {weight.dtype} on {weight.device}"
            )
