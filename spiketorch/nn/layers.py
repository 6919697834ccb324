"""Layers of neurons with several delays for each connection. Each call is a whole trial from rest."""

import math
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import Count, InputError, Positive, checked, whole_steps
from spiketorch.kernels.equations import as_float, readout_forward
from spiketorch.kernels.selection import BackendName
from spiketorch.learning.surrogate import Surrogate
from spiketorch.model.neuron import LIF, discretize
from spiketorch.nn.functions import SpikingLayerFunction, curves
from spiketorch.per_run import PerRun, tabulate

_NEURON, _SURROGATE = LIF(), Surrogate()


class Synapses(torch.nn.Module):
    """The weights and delays of a layer. This is the base class of `SpikingLayer` and `Readout`."""

    _initial_scale: float  # of the initial weights, in thresholds, times the root of a neuron's synapses

    def __init__(
        self, inputs: int, outputs: int, *, delays: int, delay_step: float, neuron: PerRun[LIF], dt: float,
        runs: int | None, backend: str,
    ) -> None:  # fmt: skip
        super().__init__()
        self.inputs, self.outputs = checked("inputs", inputs, Count), checked("outputs", outputs, Count)
        self.delays, self.delay_step = checked("delays", delays, Count), checked("delay_step", delay_step, Positive)
        self.neuron, self.dt, self.runs = neuron, checked("dt", dt, Positive), checked("runs", runs, Count | None)
        self.backend = checked("backend", backend, BackendName)
        self._spacing = whole_steps("delay_step", self.delay_step, self.dt)
        # Not a buffer, which .float() would round for good.
        self._membrane = tabulate("neuron", neuron, runs or 1, lambda each: discretize(each, dt))
        self.weight = torch.nn.Parameter(torch.empty(*[runs] if runs else [], inputs, outputs, delays))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw normal weights from torch's generator. They suit inputs that fire once in a few time constants."""
        deviations = self._membrane[:, 1, None, None, None] * self._initial_scale / math.sqrt(self.inputs * self.delays)
        self._weights().normal_().mul_(deviations.to(self.weight))

    def extra_repr(self) -> str:
        names = ("delays", "delay_step", "dt", "runs")
        return ", ".join([f"{self.inputs}, {self.outputs}", *(f"{name}={getattr(self, name)}" for name in names)])

    def _weights(self) -> Tensor:
        return self.weight if self.runs else self.weight[None]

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
    """A layer of LIF neurons. It maps inputs `[batch, time, inputs]` to float spikes `[batch, time, outputs]`.

    Inputs are booleans, counts or real currents. `weight[pre, post, k]` is in mV, and has a delay of `(k + 1) *
    delay_step` ms.

    With `runs=N` there are N independent layers. The weight and the output then have the runs as a first dimension, and
    the inputs may have it too. `neuron` and `surrogate` may be lists with an entry for each run.
    """

    _initial_scale = 2.5

    def __init__(
        self, inputs: int, outputs: int, *, delays: int = 10, delay_step: float = 1.0, neuron: PerRun[LIF] = _NEURON,
        dt: float = 1.0, runs: int | None = None, backend: str = "auto", surrogate: PerRun[Surrogate] = _SURROGATE,
    ) -> None:  # fmt: skip
        timing: dict[str, Any] = {"delays": delays, "delay_step": delay_step, "dt": dt}
        super().__init__(inputs, outputs, neuron=neuron, runs=runs, backend=backend, **timing)
        self.surrogate, self._slope = surrogate, tabulate("surrogate", surrogate, runs or 1, lambda each: each.slope)

    def forward(self, inputs: Tensor) -> Tensor:
        source, weights = self._checked(inputs), self._weights()
        membrane, slope = self._membrane.to(weights, non_blocking=True), self._slope.to(weights, non_blocking=True)
        spikes, placeholder = SpikingLayerFunction.apply(source, weights, membrane, slope, self._spacing, self.backend)
        spikes = spikes if self.runs else spikes.squeeze(0)
        spikes._spiketorch_drive, spikes._spiketorch_dt = placeholder, self.dt  # for `SpikeTimeLoss`
        return spikes


class Readout(Synapses):
    """A layer of neurons that never fire. It maps inputs `[batch, time, inputs]` to logits `[batch, classes]`.

    A logit is `gain` times the voltage above rest, in units of the threshold: its mean over the trial, or its value at
    `time` ms. The other options are those of `SpikingLayer`. It is two matrix products on any `backend`.
    """

    _initial_scale = 0.3

    def __init__(
        self, inputs: int, classes: int, *, delays: int = 10, delay_step: float = 1.0, neuron: PerRun[LIF] = _NEURON,
        dt: float = 1.0, runs: int | None = None, backend: str = "auto", gain: float = 10.0, time: float | None = None,
    ) -> None:  # fmt: skip
        timing: dict[str, Any] = {"delays": delays, "delay_step": delay_step, "dt": dt}
        super().__init__(inputs, classes, neuron=neuron, runs=runs, backend=backend, **timing)
        self.gain, self.time = checked("gain", gain, Positive), checked("time", time, Positive | None)
        self._at = None if time is None else whole_steps("time", time, dt)

    def forward(self, inputs: Tensor) -> Tensor:
        source, weights = self._checked(inputs), self._weights()
        features = curves(self._membrane, self.gain, self._at, source.shape[2], weights.shape[3], self._spacing)
        logits, _ = readout_forward(source, weights, features.to(weights, non_blocking=True))
        return logits if self.runs else logits.squeeze(0)
