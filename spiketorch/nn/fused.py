"""All layers of a `Stack` as one differentiable function, on kernels that are bound once for each shape of input."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.bptt.protocol import Backward, DenseTrials, LayerShape, LayerStack, NeuronStep, Regularization
from spiketorch.kernels.selection import Engine
from spiketorch.model.functions import refuse_second_derivatives
from spiketorch.model.layer_neurons import LayerNeurons
from spiketorch.nn.base import LayerTensors


def flattened(layers: Sequence[LayerTensors]) -> list[Tensor]:
    """List the tensors of all layers that are not empty, in the order that `Binding` takes them."""
    return [each for layer in layers for each in layer[:3] if each is not None and each.numel()]


class Binding:
    """The fused kernels and their buffers. With a `curve`, the last layer is not simulated."""

    def __init__(
        self, engine: Engine, inputs: Tensor, layers: Sequence[LayerTensors], *, neurons: Sequence[LayerNeurons],
        curve: Tensor | None, dropout: float,
    ) -> None:  # fmt: skip
        (_, trials, steps, pre), runs = inputs.shape, len(layers[0].per_neuron)
        sizes = [pre, *(each.per_neuron.shape[2] for each in layers)]
        shapes = [LayerShape(sizes[i], sizes[i + 1], x.delays, x.per_neuron.shape[1]) for i, x in enumerate(layers)]
        layout = engine.bptt.layout(shapes, curve is not None)
        self._parameters, grad = inputs.new_zeros(2, runs, layout.size)
        self._outputs = inputs.new_zeros(runs, trials, steps if curve is None else 1, sizes[-1])
        self._keys = torch.zeros(runs, dtype=torch.int64)
        settings = torch.tensor([[dropout, 0, 0]] * runs, dtype=torch.float64)
        stack = LayerStack(
            parameters=self._parameters, layout=layout, steps=steps, curve=None if curve is None else curve.to(inputs),
            neurons=tuple(NeuronStep(each.program, each.scalars.to(inputs)) for each in neurons),
            readout_mode="steps" if curve is None else None,
        )  # fmt: skip
        regularization = Regularization(settings=settings, keys=self._keys) if dropout else None
        backward = Backward(window=None, first_trained=0, grad=grad, regularization=regularization)
        self._kernels = engine.bptt.fuse(stack, DenseTrials(inputs=inputs, outputs=self._outputs, backward=backward))
        self._places, self._grads = (
            [
                each
                for views in zip(layout.weights(rows), layout.per_neuron(rows), layout.recurrent(rows), strict=True)
                for each in views
                if each.numel()
            ]
            for rows in (self._parameters, grad)
        )
        self._numbers = self._parameters.numpy()
        self._lock = threading.Lock()
        self._loaded: object = None  # the call whose forward pass the buffers hold

    def _load(self, call: object, keys: Tensor | None, inputs: Tensor, *tensors: Tensor) -> bool:
        """Copy the arguments of a call to the buffers. Returns whether all of them are finite."""
        self._loaded = call
        for place, tensor in zip(self._places, tensors, strict=True):
            place.copy_(tensor)
        if keys is not None:
            self._keys.copy_(keys)
        return self._kernels.take_inputs(inputs) and bool(np.isfinite(self._numbers).all())

    def forward(self, call: object, arguments: Sequence[Any]) -> Tensor | None:
        """Return the outputs `[runs, trials, time|1, classes]`, or None if an argument is not finite."""
        with self._lock:
            if not self._load(call, *arguments):
                return None
            self._kernels.forward()
            return self._outputs.clone()

    def backward(self, call: object, arguments: Sequence[Any], grad_outputs: Tensor) -> list[Tensor]:
        with self._lock:
            if not (follows_forward := self._loaded is call):
                self._load(call, *arguments)
            self._outputs.copy_(grad_outputs)
            self._kernels.backward(follows_forward)
            self._loaded = None
            return [each.clone(memory_format=torch.contiguous_format) for each in self._grads]


class StackFunction(torch.autograd.Function):
    """It takes a `Binding`, any keys for dropout, the inputs and the `flattened` layers. The inputs get no gradient."""

    @staticmethod
    def forward(ctx: Any, binding: Binding, *arguments: Tensor | None) -> Tensor | None:
        ctx.binding, ctx.call = binding, object()
        ctx.save_for_backward(*arguments)
        return binding.forward(ctx.call, arguments)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        return None, None, None, *ctx.binding.backward(ctx.call, ctx.saved_tensors, *grads)
