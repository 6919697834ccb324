"""Turns the layers of a chain into what the kernels of `kernels/bptt/` take, for all backends.

Training, simulation and the modules all come through here. So this is the one place that knows where the kernels
expect each parameter, and which of their tensors are derived from the learned ones.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from spiketorch.kernels.arguments import Delays
from spiketorch.kernels.bptt.protocol import LayerShape, LayerStack, LayerTensors, LayerViews, NeuronStep
from spiketorch.kernels.selection import Engine
from spiketorch.model.chain import ChainLayer
from spiketorch.model.layer_neurons import Fields, LayerNeurons
from spiketorch.model.parameters import FIELDS, WEIGHTS, Values
from spiketorch.model.readout import readout_curve
from spiketorch.per_run import PerRun
from spiketorch.tracing.neuron import Neuron
from spiketorch.tracing.surrogates import DEFAULT_SURROGATE, SurrogateSettings


class LoweredLayer:
    """A layer with the traced step of its neurons. If a `neuron` is given, it is traced in place of the layer's own."""

    def __init__(
        self,
        layer: ChainLayer,
        backend: str,
        surrogates: Sequence[SurrogateSettings] = (DEFAULT_SURROGATE,),
        neuron: PerRun[Neuron] | None = None,
    ) -> None:
        self.layer = layer
        self._backend = backend
        self._surrogates = surrogates
        self._neuron = neuron
        self._derived_count = 0 if layer.readout else self.neurons.derived_rows
        self._delays = layer.delays
        self._rows = [each.key for each in layer.parameters if each.place == "per_neuron"]
        self._blocks = {each.key: each.block for each in layer.parameters if each.block > 1}
        self._recurrent = next((each.key for each in layer.parameters if each.place == "recurrent"), None)
        # With transforms, the kernels' weights are derived. What is learned then lies in the layer's `sources`.
        self._sources = [each for each in layer.parameters if layer.transforms and each.place in (WEIGHTS, "transform")]

    @cached_property
    def neurons(self) -> LayerNeurons:
        """The traced step. That of a readout is traced on first use, since a curve needs none."""
        layer = self.layer
        neuron = self._neuron or (layer.readout and layer.readout.integrator(layer.dt))
        fields = Fields(neuron, layer.runs, layer.size, layer.dt) if neuron else layer.fields
        has_bias = layer.population.has_bias
        return LayerNeurons(fields, layer.dt, has_bias=has_bias, backend=self._backend, surrogates=self._surrogates)

    @property
    def shape(self) -> LayerShape:
        return LayerShape(
            pre=self.layer.inputs,
            post=self.layer.size,
            delays=self._delays,
            rows=len(self._rows) + self._derived_count,
            source_rows=sum(math.prod(each.shape[2:]) for each in self._sources),
        )

    def tensors(self, used: Values, like: Tensor) -> LayerTensors:
        """Arrange values, whose weights are the used ones, as the kernels take them. They get the dtype of `like`."""
        weights = used.get(WEIGHTS)
        if self._rows:
            rows = (
                self.layer.fields.for_each_neuron(used[key]) if key in self._blocks else used[key] for key in self._rows
            )
            per_neuron = torch.stack([each.to(like) for each in rows], 1)
        else:
            per_neuron = like.new_empty(self.layer.runs, 0, self.layer.size if weights is None else weights.shape[2])
        if self._derived_count:
            per_neuron = torch.cat([per_neuron, self._derived_rows(per_neuron).to(like)], 1)
        return LayerTensors(
            weights=_like(weights, like),
            per_neuron=per_neuron,
            recurrent=_like(used[self._recurrent] if self._recurrent else None, like),
        )

    def delays(self, tensors: LayerTensors) -> Delays:
        """Return the delays of some tensors. A user may have given a module weights with another number of them."""
        return Delays.of(tensors.weights, tensors.recurrent, self._delays.first, self._delays.spacing)

    def by_key(self, views: LayerViews) -> dict[str, Tensor]:
        """Return a view of the learned values of each parameter, from the layer's views of a flat row."""
        found = {WEIGHTS: views.weights} | dict(zip(self._rows, views.per_neuron.unbind(1), strict=False))
        for key, block in self._blocks.items():  # the first neuron of a block holds its value, and the others a copy
            found[key] = found[key][:, ::block]
        if self._recurrent:
            found[self._recurrent] = views.recurrent
        first = 0
        for each in self._sources:
            count = math.prod(each.shape[2:])
            found[each.key] = views.sources[:, first : first + count].movedim(1, -1).view(-1, *each.shape)
            first += count
        return {each.key: found[each.key] for each in self.layer.parameters}

    def _by_block(self, views: LayerViews) -> list[Tensor]:
        """Return a view `[runs, groups, block]` of each row whose neurons share their values."""
        rows = views.per_neuron
        return [rows[:, self._rows.index(key)].unflatten(1, (-1, block)) for key, block in self._blocks.items()]

    def _derived_rows(self, per_neuron: Tensor) -> Tensor:
        rows = zip(self._rows, per_neuron.unbind(1), strict=False)
        return self.neurons.derived({key.removeprefix(FIELDS): row for key, row in rows if key.startswith(FIELDS)})

    @property
    def _rows_change(self) -> bool:
        """Whether torch derives rows from fields that learn."""
        return self._derived_count > 0 and self.neurons.rows_follow_fields and any(self.neurons.fields.learns.values())

    @property
    def derives(self) -> bool:
        """Whether any of the kernels' tensors must be computed anew when the learned values change."""
        return self._rows_change or bool(self._sources or self._blocks)

    def update_derived(self, views: LayerViews) -> None:
        """Compute the derived tensors from the learned ones, in place."""
        for blocks in self._by_block(views):
            blocks[..., 1:] = blocks[..., :1].clone()
        if self._rows_change:
            views.per_neuron[:, len(self._rows) :] = self._derived_rows(views.per_neuron)
        self.update_weights(views)

    def update_weights(self, views: LayerViews) -> None:
        """Compute the used weights from the learned values, in place."""
        if self._sources:
            views.weights.copy_(self.layer.used_weights(self.by_key(views)))

    def backward_through_derived(self, views: LayerViews, grads: LayerViews) -> None:
        """Move the gradient of the derived tensors on to the learned ones, in place."""
        if self._rows_change:
            self._backward_through_rows(views.per_neuron, grads.per_neuron)
        for blocks in self._by_block(grads):
            blocks[..., 0] = blocks.cumsum(2)[..., -1]  # unlike `sum`, it keeps its order with any number of runs
            blocks[..., 1:] = 0
        if self._sources:
            self._backward_through_transforms(self.by_key(views), self.by_key(grads), grads.weights)
            grads.weights.zero_()

    @torch.enable_grad()
    def _backward_through_rows(self, per_neuron: Tensor, grad: Tensor) -> None:
        count = len(self._rows)
        learned = per_neuron[:, :count].clone().requires_grad_()
        derived = self._derived_rows(learned)
        if derived.requires_grad:
            grad[:, :count] += torch.autograd.grad(derived, learned, grad[:, count:].to(derived))[0]
        grad[:, count:] = 0

    def _backward_through_transforms(self, learned: Values, grads: Values, grad: Tensor) -> None:
        transforms = self.layer.transforms
        stages = [learned[WEIGHTS]]  # the weights that each transform takes
        for transform in transforms[:-1]:
            stages.append(transform.apply(stages[-1], learned[transform.key]))
        for transform in reversed(transforms):
            grad, grad_own = transform.backward(stages.pop(), learned[transform.key], grad)
            grads[transform.key].copy_(grad_own)
        grads[WEIGHTS].copy_(grad)


def _like(tensor: Tensor | None, like: Tensor) -> Tensor | None:
    """Convert a tensor to the dtype and the device of another. Finding that it has them takes `to` much longer."""
    if tensor is None or (tensor.dtype, tensor.device) == (like.dtype, like.device):
        return tensor
    return tensor.to(like)


def layer_stack(
    layers: Sequence[LoweredLayer], shapes: Sequence[LayerShape], engine: Engine, steps: int, has_lengths: bool
) -> LayerStack:
    """Lay out all layers for the fused kernels, for trials of so many steps. The parameters are zeros.

    A readout is a tabulated curve where that is possible. Otherwise it is simulated step by step.
    """
    like = torch.zeros((), dtype=engine.dtype, device=engine.device)
    last = layers[-1].layer
    readout = last.readout
    curve = None
    if readout and readout.has_curve(has_lengths):
        arrivals = steps + shapes[-1].delays.longest
        curve = readout_curve(last.membranes(), readout.gain, steps, arrivals, readout.at).to(like).contiguous()
    simulated = layers if curve is None else layers[:-1]
    layout = engine.bptt.layout(shapes, curve is not None)
    return LayerStack(
        parameters=like.new_zeros(last.runs, layout.size),
        layout=layout,
        steps=steps,
        neurons=tuple(NeuronStep(each.neurons.program, each.neurons.scalars(like)) for each in simulated),
        curve=curve,
        readout_mode=readout.mode if readout and curve is None else None,
    )
