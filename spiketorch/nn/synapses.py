"""What the layers share: their weights, delays and biases, and the checks of their inputs."""

import math
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import Count, InputError, NonNegative, Positive, checked, require, whole_steps
from spiketorch.kernels.arguments import Delays
from spiketorch.kernels.equations import as_float
from spiketorch.kernels.selection import BackendName
from spiketorch.model.delays import as_bank
from spiketorch.model.layer import LayerOutput, LayerState
from spiketorch.model.layer_neurons import Fields
from spiketorch.model.neuron import readout_neuron
from spiketorch.model.weight_scale import weight_scale
from spiketorch.per_run import PerRun, tabulate
from spiketorch.tracing.neuron import Neuron


class Synapses(torch.nn.Module):
    """The weights and delays of a layer. This is the base class of `SpikingLayer` and `Readout`."""

    _initial_scale: float  # of the initial weights, in thresholds, times the root of a neuron's synapses
    learn_delays = False  # also for pickles of earlier releases

    def __init__(
        self, inputs: int, outputs: int, *, delays: int, delay_step: float, neuron: PerRun[Neuron], dt: float,
        runs: int | None, backend: str, bias: bool, first_delay: float | None, learn_delays: bool,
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
        self.learn_delays = checked("learn_delays", learn_delays, bool)
        require(delays > 1 or not learn_delays, "learn_delays needs delays of 2 or more, as the range of a delay")
        self.weight = torch.nn.Parameter(torch.empty(*leading, inputs, outputs, 1 if learn_delays else delays))
        if learn_delays:
            self.delay_fraction = torch.nn.Parameter(torch.empty(*leading, inputs, outputs))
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
        size = self._units() * self._initial_scale / math.sqrt(self.inputs * self.weight.shape[-1])
        self._by_run(self.weight).normal_().mul_(size.to(self.weight))
        if self.learn_delays:
            self.delay_fraction.random_(self.delays).div_(self.delays - 1)
        if self.bias is not None:
            self.bias.zero_()

    def _units(self) -> Tensor:
        return tabulate("neuron", self.neuron, self.runs or 1, self._unit)[:, None, None, None]

    def _unit(self, neuron: Neuron) -> float:
        """Return the threshold of a LIF above rest, or the weight that means as much to another neuron."""
        lif = readout_neuron(neuron, self.dt)
        return (lif.threshold - lif.rest) * weight_scale(neuron, lif, self.dt, self.outputs)

    def extra_repr(self) -> str:
        names = ["delays", "delay_step", "dt", "runs", *["first_delay"] * (self._first != self._spacing)]
        names += [name for name in ("learn_delays", "recurrent") if getattr(self, name, False)]
        return ", ".join(
            [
                f"{self.inputs}, {self.outputs}",
                *(f"{name}={getattr(self, name)}" for name in names),
                *["bias=True"] * (self.bias is not None),
            ]
        )

    def _by_run(self, tensor: Tensor) -> Tensor:
        return tensor if self.runs else tensor[None]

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
        if self.bias is not None and self.bias.shape != (shape := self.weight.shape[:-3] + self.weight.shape[-2:-1]):
            raise InputError(
                f"{type(self).__name__}.bias must have the shape {list(shape)}, not {list(self.bias.shape)}"
            )
        return self.bias if self.runs or self.bias is None else self.bias[None]

    def _delays(self) -> Delays:
        return Delays(self.delays if self.learn_delays else self.weight.shape[-1], self._first, self._spacing)

    def _with_runs(self, state: LayerState | None) -> LayerState | None:
        require(
            state is None or isinstance(state, LayerState), "state must be the .state of an earlier result, or None"
        )
        if state is None or self.runs:
            return state
        return LayerState({name: each[None] for name, each in state.variables.items()}, state.buffer[None])

    def _as_returned(self, result: LayerOutput, rest: Tensor) -> LayerOutput:
        """Give the state its resting potential. Without `runs`, the state and the traces lose that dimension."""
        run = slice(None) if self.runs else 0
        variables, traces = (
            {name: x[run] for name, x in each.items()} for each in (result.state.variables, result.traces)
        )
        state = LayerState(variables, result.state.buffer[run], rest.to(result.outputs)[run])
        return LayerOutput(result.outputs, state, traces, result._drive)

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
        if self.learn_delays and weight.shape != (*self.delay_fraction.shape, 1):
            raise InputError(f"with learn_delays, {name}.weight must have the shape {[*self.delay_fraction.shape, 1]}")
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
