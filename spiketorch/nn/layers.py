"""The layer of spiking neurons with several delays for each connection."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import Index, require
from spiketorch.learning.surrogate import Surrogate
from spiketorch.model.chain import ChainLayer
from spiketorch.model.constraint import Constraint
from spiketorch.model.layer import LayerOutput, LayerState
from spiketorch.model.neuron import LIF, is_lif
from spiketorch.model.topology import Connection
from spiketorch.nn.as_torch_does import as_one_operation, refresh_weights
from spiketorch.nn.constrained import for_description, mask_of
from spiketorch.nn.readout import Readout
from spiketorch.nn.synapses import Synapses
from spiketorch.per_run import PerRun
from spiketorch.tracing.neuron import Neuron

__all__ = ["Readout", "SpikingLayer"]  # pickles of earlier releases look for both here

_NEURON = LIF()
_SURROGATE = Surrogate()
# Of the orthogonal initial recurrent weights, in thresholds. The second is for a LIF with one delay, as in a port.
_RECURRENT_GAIN = 0.1
_PORT_GAIN = 0.5
_IF_SILENT = (
    "The weights may be too weak for the threshold, or the inputs may come too late for the delays. A LIF has rest=-60 "
    "unless you set it"
)


class SpikingLayer(Synapses):
    """A layer of spiking neurons. It maps inputs `[batch, time, inputs]` to float spikes `[batch, time, outputs]`.

    Inputs are booleans, counts or real currents. `weight[pre, post, k]` has a delay of `first_delay + k * delay_step`
    ms, where `first_delay` is `delay_step` unless it is given. With `bias=True`, a learned `bias[post]` joins the drive
    in each step. A `PerNeuron` field such as `tau` is learned as the parameter `tau_fraction`, its place in its range.

    `recurrent` is the number of delays from the layer to itself, and `True` is 1. `recurrent_weight[pre, post, k]` has
    a delay of `dt + k * delay_step`. With `learn_delays=True`, each input connection has one `weight[pre, post, 0]` and
    one delay within the range of the `delays`, which is learned as `delay_fraction` and rounded by `eval()`.

    `constraint` and `recurrent_constraint` each take a `Constraint` on those weights. Its mask is the buffer `mask` or
    `recurrent_mask`. With `bits`, the parameter keeps its full precision, and each call uses it rounded.

    With `runs=N` there are N independent layers. The parameters and the output then have the runs as a first dimension,
    and the inputs may have it too. `neuron` and `surrogate` may be lists with an entry for each run. With
    `batch_first=False`, time comes before the batch in the inputs, the outputs and the traces.
    """

    recurrent: int = 0
    recurrent_weight: Tensor | None
    recurrent_constraint: Constraint | None = None
    _fixed = (*Synapses._fixed, "recurrent")
    _assignable = (*Synapses._assignable, "recurrent_constraint")

    def __init__(
        self,
        inputs: int,
        outputs: int,
        *,
        delays: int = 10,
        delay_step: float = 1.0,
        neuron: PerRun[Neuron] = _NEURON,
        dt: float = 1.0,
        runs: int | None = None,
        backend: str = "auto",
        surrogate: PerRun[Surrogate] = _SURROGATE,
        bias: bool = False,
        first_delay: float | None = None,
        recurrent: int = 0,
        learn_delays: bool = False,
        batch_first: bool = True,
        constraint: Constraint | None = None,
        recurrent_constraint: Constraint | None = None,
    ) -> None:
        super().__init__(
            inputs=inputs,
            outputs=outputs,
            delays=delays,
            delay_step=delay_step,
            neuron=neuron,
            dt=dt,
            runs=runs,
            backend=backend,
            surrogate=surrogate,
            bias=bias,
            first_delay=first_delay,
            recurrent=recurrent,
            learn_delays=learn_delays,
            batch_first=batch_first,
            constraint=constraint,
            recurrent_constraint=recurrent_constraint,
        )
        if not self.recurrent:
            self.recurrent_weight = None
        self.reset_parameters()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state if "recurrent" in state else state | {"recurrent_weight": None})

    def __setattr__(self, name: str, value: Any) -> None:
        """A layer gains or loses its connection to itself with its `recurrent_weight`."""
        super().__setattr__(name, value)
        if name == "recurrent_weight" and (value is None) != (self.recurrent == 0):
            self._configure(recurrent=0 if value is None else max(1, value.shape[-1]))

    def _check_settings(self) -> None:
        super()._check_settings()
        if isinstance(self.recurrent, bool):
            vars(self)["recurrent"] = int(self.recurrent)
        self._check(recurrent=Index)
        require(self.recurrent or self.recurrent_constraint is None, "recurrent_constraint needs recurrent=True")

    def _describe(self, sizes: Mapping[str, Any]) -> ChainLayer:
        layer = super()._describe(sizes)
        if not sizes["recurrent"]:
            return layer
        name = layer.population.name
        shape = layer.runs, layer.size, layer.size, sizes["recurrent"]
        constraint = for_description(
            "recurrent_constraint", self.recurrent_constraint, sizes.get("recurrent_mask"), shape
        )
        loop = Connection(
            pre=name,
            post=name,
            delays=sizes["recurrent"],
            first_delay=self.dt,
            delay_step=self.delay_step,
            constraint=constraint,
        )
        return dataclasses.replace(layer, loop=loop)

    def _sizes(self) -> dict[str, Any]:
        delays = 0 if self.recurrent_weight is None else self.recurrent_weight.shape[-1]
        return super()._sizes() | {"recurrent": delays, "recurrent_mask": mask_of(self, "recurrent_")}

    def _own_options(self) -> list[str]:
        return ["recurrent"] * (self.recurrent > 0)

    def _initial_weights(self, normal: Tensor) -> Tensor:
        """A sparse spike needs large weights, but a dense rate sums them up to a voltage far from the threshold.

        A rate acts through a connection's mean over its delays, so that mean is made smaller than the rest. With one
        delay there is no rest. Then the weights are as small as those of a `Linear`, which learns from both.
        """
        mean = normal.mean(3, keepdim=True)
        return 2.5 * (normal - mean) + (1.5 if self.delays > 1 else 3**-0.5) * mean

    def _draw_parameters(self) -> None:
        super()._draw_parameters()
        if self.recurrent_weight is not None:
            is_port = self.delays == 1 and all(map(is_lif, self._lowered.layer.fields.neurons))
            size = (_PORT_GAIN if is_port else _RECURRENT_GAIN) / math.sqrt(self.recurrent)
            weights = self._by_run(self.recurrent_weight)
            normal = torch.randn(len(weights), self.recurrent, self.outputs, self.outputs, device="cpu").double()
            weights.copy_(torch.linalg.qr(normal)[0].permute(0, 2, 3, 1) * self._units() * size)
        self._reset_fields()

    @property
    def fields(self) -> dict[str, Tensor]:
        """The current values of the neuron's `PerNeuron` fields by name, each `[outputs]` or `[runs, outputs]`."""
        return {name: each if self.runs else each[0] for name, each in self._field_values().items()}

    @as_one_operation
    def forward(self, inputs: Tensor) -> Tensor:
        """Return the spikes of whole trials."""
        result = self._simulate(source := self._checked(inputs))
        self._warn_if_silent(source, result.outputs, self._lowered.layer.delays.first, _IF_SILENT)
        return self._spikes(result)

    @as_one_operation
    def run(self, inputs: Tensor, state: LayerState | None = None, record: Sequence[str] = ()) -> LayerOutput:
        """Take the steps of `inputs` from `state`, or from the start of a trial.

        The result has the `outputs`, the new `state`, and the `traces` of the state variables that `record` names.
        """
        refresh_weights(self)
        return self._continue(self._checked(inputs), state, record)
