"""Layers of neurons with several delays for each connection."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import Index, InputError, checked
from spiketorch.learning.surrogate import Surrogate, settings_of
from spiketorch.model.layer import LayerOutput, LayerState, run_layer
from spiketorch.model.layer_neurons import LayerNeurons
from spiketorch.model.neuron import LIF
from spiketorch.nn.readout import Readout
from spiketorch.nn.synapses import Synapses
from spiketorch.per_run import PerRun, distinct
from spiketorch.tracing.neuron import Neuron

__all__ = ["Readout", "SpikingLayer"]  # pickles of earlier releases look for both here

_NEURON, _SURROGATE = LIF(), Surrogate()
RECURRENT_GAIN = 0.1  # of the orthogonal initial recurrent weights, in thresholds


class SpikingLayer(Synapses):
    """A layer of spiking neurons. It maps inputs `[batch, time, inputs]` to float spikes `[batch, time, outputs]`.

    Inputs are booleans, counts or real currents. `weight[pre, post, k]` has a delay of `first_delay + k * delay_step`
    ms, where `first_delay` is `delay_step` unless it is given. With `bias=True`, a learned `bias[post]` joins the drive
    in each step. A `PerNeuron` field such as `tau` is learned as the parameter `tau_fraction`, its place in its range.

    `recurrent` is the number of delays from the layer to itself, and `True` is 1. `recurrent_weight[pre, post, k]` has
    a delay of `dt + k * delay_step`. With `learn_delays=True`, each input connection has one `weight[pre, post, 0]` and
    one delay within the range of the `delays`, which is learned as `delay_fraction` and rounded by `eval()`.

    With `runs=N` there are N independent layers. The parameters and the output then have the runs as a first dimension,
    and the inputs may have it too. `neuron` and `surrogate` may be lists with an entry for each run.
    """

    _initial_scale = 2.5
    recurrent = 0  # also for pickles of earlier releases

    def __init__(
        self, inputs: int, outputs: int, *, delays: int = 10, delay_step: float = 1.0, neuron: PerRun[Neuron] = _NEURON,
        dt: float = 1.0, runs: int | None = None, backend: str = "auto", surrogate: PerRun[Surrogate] = _SURROGATE,
        bias: bool = False, first_delay: float | None = None, recurrent: int = 0, learn_delays: bool = False,
    ) -> None:  # fmt: skip
        super().__init__(
            inputs, outputs, delays=delays, delay_step=delay_step, neuron=neuron, dt=dt, runs=runs, backend=backend,
            bias=bias, first_delay=first_delay, learn_delays=learn_delays,
        )  # fmt: skip
        self.recurrent = checked("recurrent", int(recurrent) if isinstance(recurrent, bool) else recurrent, Index)
        weight = torch.nn.Parameter(torch.empty(*self.weight.shape[:-3], outputs, outputs, self.recurrent))
        self.recurrent_weight = weight if self.recurrent else None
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
            self.recurrent_weight = None
            self._trace()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw the weights, and the values of any `PerNeuron` fields."""
        super().reset_parameters()
        if self.recurrent_weight is not None:
            weights, size = self._by_run(self.recurrent_weight), RECURRENT_GAIN / math.sqrt(self.recurrent)
            normal = torch.randn(len(weights), self.recurrent, self.outputs, self.outputs, device="cpu").double()
            weights.copy_(torch.linalg.qr(normal)[0].permute(0, 2, 3, 1) * self._units() * size)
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

    def _recurrent_weights(self) -> Tensor | None:
        if (weight := self.recurrent_weight) is None:
            return None
        if weight.shape[:-1] != (shape := (*self.weight.shape[:-3], self.outputs, self.outputs)) or not weight.numel():
            raise InputError(
                f"SpikingLayer.recurrent_weight must have the shape {[*shape, self.recurrent]}, which ends in [pre, "
                f"post, delays], not {list(weight.shape)}. For the weight of a Linear, use weight.T[..., None]"
            )
        return self._by_run(weight)

    def forward(self, inputs: Tensor) -> Tensor:
        """Return the spikes of whole trials."""
        return self._run(inputs, None, (), needs_state=False).outputs

    def run(self, inputs: Tensor, state: LayerState | None = None, record: Sequence[str] = ()) -> LayerOutput:
        """Take the steps of `inputs` from `state`, or from the start of a trial.

        The result has the `outputs`, the new `state`, and the `traces` of the state variables that `record` names.
        """
        result = self._run(inputs, self._with_runs(state), [record] if isinstance(record, str) else record, True)
        return self._as_returned(result, self._fields.rest(self._field_values()))

    def _run(self, inputs: Tensor, state: LayerState | None, record: Sequence[str], needs_state: bool) -> LayerOutput:
        source, weights, bias = self._checked(inputs), self._weights(), self._bias()
        if (bias is not None) != self._neurons.program.has_bias:
            raise InputError("a SpikingLayer cannot gain or lose its bias. Create it with bias=True or bias=False")
        recurrent = self._recurrent_weights()
        delays = self._delays()._replace(recurrent=0 if recurrent is None else recurrent.shape[3])
        result = run_layer(
            self._neurons, source, weights=weights, delays=delays, backend=self.backend, state=state,
            per_neuron=self._neurons.per_neuron(bias, self._field_values(), weights), record=record,
            needs_state=needs_state, recurrent=recurrent,
        )  # fmt: skip
        spikes = result.outputs if self.runs else result.outputs.squeeze(0)
        spikes._spiketorch_drive, spikes._spiketorch_dt = result._drive, self.dt  # type: ignore[attr-defined]
        return LayerOutput(spikes, result.state, result.traces, result._drive)
