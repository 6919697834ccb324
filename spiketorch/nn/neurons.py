"""Neurons without weights, for use after a convolution or any other module."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from spiketorch.checks import Count, require
from spiketorch.kernels.equations import as_float
from spiketorch.learning.surrogate import Surrogate
from spiketorch.model.layer import LayerOutput, LayerState
from spiketorch.model.neuron import LIF
from spiketorch.nn.as_torch_does import as_one_operation, refresh_weights
from spiketorch.nn.base import Layer
from spiketorch.per_run import PerRun
from spiketorch.tracing.neuron import Neuron

_NEURON = LIF()
_SURROGATE = Surrogate()
_IF_SILENT = "The inputs may be too weak for the threshold. A LIF has rest=-60 unless you set it"


class Neurons(Layer):
    """An array of neurons of any `shape`. It maps their drive `[batch, time, *shape]` to spikes of the same shape.

    An input acts in its own step. The neurons are numbered as by `flatten`: that is the order of `PerNeuron` values,
    and of the variables in a state. The other options are those of `SpikingLayer`.
    """

    shape: tuple[int, ...]
    _precision: Tensor
    _fixed = (*Layer._fixed, "shape")

    def __init__(
        self,
        shape: int | Sequence[int],
        neuron: PerRun[Neuron] = _NEURON,
        *,
        dt: float = 1.0,
        runs: int | None = None,
        backend: str = "auto",
        surrogate: PerRun[Surrogate] = _SURROGATE,
        batch_first: bool = True,
    ) -> None:
        super().__init__()
        self._configure(
            shape=shape, neuron=neuron, dt=dt, runs=runs, backend=backend, surrogate=surrogate, batch_first=batch_first
        )
        self.register_buffer("_precision", torch.empty(0), persistent=False)  # it follows .double() and .float()
        self._add_parameters()
        self.reset_parameters()

    def _check_settings(self) -> None:
        self._check(shape=tuple[Count, ...])
        require(self.shape, "shape must have at least one dimension")
        vars(self)["outputs"] = math.prod(self.shape)
        super()._check_settings()

    def reset_parameters(self) -> None:
        """Draw the values of any `PerNeuron` fields."""
        self._reset_fields()

    def extra_repr(self) -> str:
        return f"{self.shape}, {self._options_text()}"

    @property
    def fields(self) -> dict[str, Tensor]:
        """The current values of the neuron's `PerNeuron` fields by name, each `[*shape]` or `[runs, *shape]`."""
        values = {name: each.unflatten(1, self.shape) for name, each in self._field_values().items()}
        return {name: each if self.runs else each[0] for name, each in values.items()}

    def _checked(self, inputs: Tensor) -> Tensor:
        """Return the inputs as `[runs|1, batch, time, neurons]`, in float32 unless they or the module are float64."""
        source = self._batch_first(inputs, self.shape).flatten(3)
        dtype = torch.float64 if torch.float64 in (source.dtype, self._precision.dtype) else torch.float32
        return as_float(source, source.new_empty(0, dtype=dtype))

    def _as_given(self, steps: Tensor) -> Tensor:
        return super()._as_given(steps if len(self.shape) == 1 else steps.unflatten(3, self.shape))

    @as_one_operation
    def forward(self, inputs: Tensor) -> Tensor:
        """Return the spikes of whole trials."""
        result = self._simulate(source := self._checked(inputs))
        self._warn_if_silent(source, result.outputs, 0, _IF_SILENT)
        return self._spikes(result)

    @as_one_operation
    def run(self, inputs: Tensor, state: LayerState | None = None, record: Sequence[str] = ()) -> LayerOutput:
        """Take the steps of `inputs` from `state`, as `SpikingLayer.run` does."""
        refresh_weights(self)
        return self._continue(self._checked(inputs), state, record)
