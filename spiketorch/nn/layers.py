"""Layers of neurons with several delays for each connection."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import Count, InputError, NonNegative, Positive, checked, require, whole_steps
from spiketorch.kernels.arguments import Delays
from spiketorch.kernels.equations import as_float, by_delay, readout_forward
from spiketorch.kernels.selection import BackendName
from spiketorch.learning.surrogate import Surrogate, settings_of
from spiketorch.model.layer import LayerOutput, LayerState, run_layer
from spiketorch.model.layer_neurons import Fields, LayerNeurons
from spiketorch.model.neuron import LIF, discretize, is_plain_lif, readout_neuron
from spiketorch.model.weight_scale import weight_scale
from spiketorch.nn.functions import curve
from spiketorch.per_run import PerRun, distinct, tabulate
from spiketorch.tracing.neuron import Neuron

_NEURON, _SURROGATE = LIF(), Surrogate()


class Synapses(torch.nn.Module):
    """The weights and delays of a layer. This is the base class of `SpikingLayer` and `Readout`."""

    _initial_scale: float  # of the initial weights, in thresholds, times the root of a neuron's synapses

    def __init__(
        self, inputs: int, outputs: int, *, delays: int, delay_step: float, neuron: PerRun[Neuron], dt: float,
        runs: int | None, backend: str, bias: bool, first_delay: float | None,
    ) -> None:  # fmt: skip
        super().__init__()
        self.inputs, self.outputs = checked("inputs", inputs, Count), checked("outputs", outputs, Count)
        self.delays, self.delay_step = checked("delays", delays, Count), checked("delay_step", delay_step, Positive)
        self.neuron, self.dt, self.runs = neuron, checked("dt", dt, Positive), checked("runs", runs, Count | None)
        self.backend = checked("backend", backend, BackendName)
        self._spacing = whole_steps("delay_step", self.delay_step, self.dt)
        self.first_delay = checked("first_delay", self.delay_step if first_delay is None else first_delay, NonNegative)
        self._first = whole_steps("first_delay", self.first_delay, self.dt)
        self._fields, leading = Fields(neuron, runs or 1, outputs, self.dt), [runs] if runs else []
        self.weight = torch.nn.Parameter(torch.empty(*leading, inputs, outputs, delays))
        self.bias = torch.nn.Parameter(torch.empty(*leading, outputs)) if checked("bias", bias, bool) else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release has a plain LIF, no bias and no first delay."""
        super().__setstate__(state)
        if "_fields" not in state:
            self.bias, self.first_delay, self._first = None, self.delay_step, self._spacing
            self._fields = Fields(self.neuron, self.runs or 1, self.outputs, self.dt)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw normal weights from torch's generator. They suit inputs that fire once in a few time constants."""
        units = tabulate("neuron", self.neuron, self.runs or 1, self._unit)[:, None, None, None]
        self._weights().normal_().mul_(
            (units * self._initial_scale / math.sqrt(self.inputs * self.delays)).to(self.weight)
        )
        if self.bias is not None:
            self.bias.zero_()

    def _unit(self, neuron: Neuron) -> float:
        """Return the threshold of a LIF above rest, or the weight that means as much to another neuron."""
        lif = readout_neuron(neuron, self.dt)
        return (lif.threshold - lif.rest) * weight_scale(neuron, lif, self.dt, self.outputs)

    def extra_repr(self) -> str:
        names = ["delays", "delay_step", "dt", "runs", *["first_delay"] * (self._first != self._spacing)]
        return ", ".join(
            [
                f"{self.inputs}, {self.outputs}",
                *(f"{name}={getattr(self, name)}" for name in names),
                *["bias=True"] * (self.bias is not None),
            ]
        )

    def _weights(self) -> Tensor:
        return self.weight if self.runs else self.weight[None]

    def _bias(self) -> Tensor | None:
        if self.bias is not None and self.bias.shape != (shape := self.weight.shape[:-3] + self.weight.shape[-2:-1]):
            raise InputError(
                f"{type(self).__name__}.bias must have the shape {list(shape)}, not {list(self.bias.shape)}"
            )
        return self.bias if self.runs or self.bias is None else self.bias[None]

    def _delays(self) -> Delays:
        return Delays(self.weight.shape[-1], self._first, self._spacing)

    def _checked(self, inputs: Tensor) -> Tensor:
        """Check the inputs and the weight.

        Returns the inputs in the weight's dtype, `[runs|1, batch, time, neurons]`.
        """
        name, weight = type(self).__name__, self.weight
        if not isinstance(inputs, Tensor):
            raise InputError(f"{name} takes a tensor, not a {type(inputs).__name__}")
        by_run = self.runs and inputs.ndim == 4 and inputs.shape[0] in (1, self.runs)
        if not (by_run or inputs.ndim == 3) or inputs.shape[-1] != self.inputs or inputs.numel() == 0:
            shape = f"batch, time, {self.inputs}]"
            expected = f"[{shape} or [{self.runs}, {shape}" if self.runs else f"[{shape}"
            raise InputError(f"{name} expects inputs of the shape {expected}, not {list(inputs.shape)}")
        leading = (self.runs, self.inputs) if self.runs else (self.inputs,)
        if weight.shape[:-2] != leading or weight.numel() == 0:
            raise InputError(
                f"{name}.weight must have the shape {[*leading, self.outputs, self.delays]}, which ends in [inputs, "
                f"outputs, delays], not {list(weight.shape)}. For the weight of a Linear, use weight.T[..., None]"
            )
        if weight.dtype not in (torch.float32, torch.float64) or inputs.device != weight.device:
            raise InputError(
                f"{name} needs float32 or float64 weights on the device of its inputs, {inputs.device}, "
                f"but they are {weight.dtype} on {weight.device}"
            )
        return as_float(inputs if by_run else inputs[None], weight)


class SpikingLayer(Synapses):
    """A layer of spiking neurons. It maps inputs `[batch, time, inputs]` to float spikes `[batch, time, outputs]`.

    Inputs are booleans, counts or real currents. `weight[pre, post, k]` has a delay of `first_delay + k * delay_step`
    ms, where `first_delay` is `delay_step` unless it is given. With `bias=True`, a learned `bias[post]` joins the drive
    in each step. A `PerNeuron` field such as `tau` is learned as the parameter `tau_fraction`, its place in its range.

    With `runs=N` there are N independent layers. The parameters and the output then have the runs as a first dimension,
    and the inputs may have it too. `neuron` and `surrogate` may be lists with an entry for each run.
    """

    _initial_scale = 2.5

    def __init__(
        self, inputs: int, outputs: int, *, delays: int = 10, delay_step: float = 1.0, neuron: PerRun[Neuron] = _NEURON,
        dt: float = 1.0, runs: int | None = None, backend: str = "auto", surrogate: PerRun[Surrogate] = _SURROGATE,
        bias: bool = False, first_delay: float | None = None,
    ) -> None:  # fmt: skip
        timing: dict[str, Any] = {"delays": delays, "delay_step": delay_step, "first_delay": first_delay, "dt": dt}
        super().__init__(inputs, outputs, neuron=neuron, runs=runs, backend=backend, bias=bias, **timing)
        distinct("surrogate", surrogate, runs or 1)
        self.surrogate = surrogate
        self._trace()
        for name, learns in self._fields.learns.items():
            fraction = torch.empty(*self.weight.shape[:-3], outputs)
            if learns:
                self.register_parameter(f"{name}_fraction", torch.nn.Parameter(fraction))
            else:
                self.register_buffer(f"{name}_fraction", fraction)
        self.reset_parameters()

    def _trace(self) -> None:
        surrogates, has_bias = settings_of(self.surrogate), self.bias is not None
        self._neurons = LayerNeurons(
            self._fields, self.dt, has_bias=has_bias, backend=self.backend, surrogates=surrogates
        )
        # These are no buffers, which .float() would round for good.
        self._bounds = {name: self._fields.bounds(name) for name in self._fields.learns}
        self._roundings: dict[str, Tensor] = {}  # what a given value loses as a fraction

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_neurons" not in state:
            self._trace()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw the weights, and the values of any `PerNeuron` fields."""
        super().reset_parameters()
        for name in self._bounds:
            uniform = torch.rand(self.runs or 1, self.outputs, dtype=torch.float32, device="cpu")
            self._set_field(name, self._fields.initial(name, uniform))

    @torch.no_grad()
    def _set_field(self, name: str, values: Tensor) -> None:
        (low, high), fraction = self._bounds[name], getattr(self, f"{name}_fraction")
        exact = ((values.double().cpu() - low) / (high - low)).nan_to_num(0).clamp(0, 1)
        fraction.copy_(exact.view(fraction.shape))
        given = self._fields.initial(name, torch.nan)
        self._roundings[name] = (given - low - (high - low) * exact.to(fraction.dtype)).where(given == values, 0)

    def _field_values(self) -> dict[str, Tensor]:
        """Return each field as `[runs, outputs]`. An update may have left the range, so first clamp the parameter."""
        values = {}
        for name, bounds in self._bounds.items():
            fraction = getattr(self, f"{name}_fraction")
            fraction.data.clamp_(0, 1)
            low, high, rounding = (each.to(fraction) for each in (*bounds, self._roundings[name]))
            value = low + (high - low) * fraction
            values[name] = value + ((value + rounding).clamp(low, high) - value).detach()
        return values

    @property
    def fields(self) -> dict[str, Tensor]:
        """The current values of the neuron's `PerNeuron` fields by name, each `[outputs]` or `[runs, outputs]`."""
        return {name: each if self.runs else each[0] for name, each in self._field_values().items()}

    def forward(self, inputs: Tensor) -> Tensor:
        """Return the spikes of whole trials."""
        return self._run(inputs, None, (), needs_state=False).outputs

    def run(self, inputs: Tensor, state: LayerState | None = None, record: Sequence[str] = ()) -> LayerOutput:
        """Take the steps of `inputs` from `state`, or from the start of a trial.

        The result has the `outputs`, the new `state`, and the `traces` of the state variables that `record` names.
        """
        require(
            state is None or isinstance(state, LayerState), "state must be the .state of an earlier result, or None"
        )
        if state is not None and not self.runs:
            state = LayerState({name: each[None] for name, each in state.variables.items()}, state.buffer[None])
        result = self._run(inputs, state, [record] if isinstance(record, str) else record, needs_state=True)
        rest = self._fields.rest(self._field_values()).to(result.outputs)
        if self.runs:
            return LayerOutput(
                result.outputs,
                LayerState(result.state.variables, result.state.buffer, rest),
                result.traces,
                result._drive,
            )
        variables, traces = (
            {name: each[0] for name, each in both.items()} for both in (result.state.variables, result.traces)
        )
        return LayerOutput(
            result.outputs, LayerState(variables, result.state.buffer[0], rest[0]), traces, result._drive
        )

    def _run(self, inputs: Tensor, state: LayerState | None, record: Sequence[str], needs_state: bool) -> LayerOutput:
        source, weights, bias = self._checked(inputs), self._weights(), self._bias()
        if (bias is not None) != self._neurons.program.has_bias:
            raise InputError("a SpikingLayer cannot gain or lose its bias. Create it with bias=True or bias=False")
        result = run_layer(
            self._neurons, source, weights=weights, delays=self._delays(), backend=self.backend, state=state,
            per_neuron=self._neurons.per_neuron(bias, self._field_values(), weights), record=record,
            needs_state=needs_state,
        )  # fmt: skip
        spikes = result.outputs if self.runs else result.outputs.squeeze(0)
        spikes._spiketorch_drive, spikes._spiketorch_dt = result._drive, self.dt  # type: ignore[attr-defined]
        return LayerOutput(spikes, result.state, result.traces, result._drive)


class Readout(Synapses):
    """A layer of neurons that never fire. It maps inputs `[batch, time, inputs]` to logits `[batch, classes]`.

    A logit is `gain` times the voltage above rest, in units of the threshold: its mean over the trial, or its value at
    `time` ms. The other options are those of `SpikingLayer`. Its neuron is a plain `LIF`, and it is two matrix products
    on any `backend`.
    """

    _initial_scale = 0.3

    def __init__(
        self, inputs: int, classes: int, *, delays: int = 10, delay_step: float = 1.0, neuron: PerRun[LIF] = _NEURON,
        dt: float = 1.0, runs: int | None = None, backend: str = "auto", gain: float = 10.0, time: float | None = None,
        bias: bool = False, first_delay: float | None = None,
    ) -> None:  # fmt: skip
        timing: dict[str, Any] = {"delays": delays, "delay_step": delay_step, "first_delay": first_delay, "dt": dt}
        super().__init__(inputs, classes, neuron=neuron, runs=runs, backend=backend, bias=bias, **timing)
        require(
            all(map(is_plain_lif, self._fields.neurons)),
            "the neuron of a Readout never fires, and must be a LIF without refractory, reset_mode or PerNeuron fields",
        )
        # No buffer, which .float() would round for good.
        self._membrane = tabulate("neuron", neuron, runs or 1, lambda each: discretize(each, dt))
        self.reset_parameters()
        self.gain, self.time = checked("gain", gain, Positive), checked("time", time, Positive | None)
        self._at = None if time is None else whole_steps("time", time, dt)

    def forward(self, inputs: Tensor) -> Tensor:
        source, weights = self._checked(inputs), self._weights()
        steps, delays = source.shape[2], self._delays()
        own = curve(self._membrane, self.gain, self._at, steps, steps + delays.longest).to(weights, non_blocking=True)
        logits, _ = readout_forward(source, weights, by_delay(own, steps, delays).contiguous())
        if (bias := self._bias()) is not None:
            logits = logits + bias[:, None] * own[:, None, :steps].sum(2, keepdim=True)
        return logits if self.runs else logits.squeeze(0)
