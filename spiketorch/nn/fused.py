"""All layers of a `Stack` as one differentiable function, on kernels that are bound once for each shape of input."""

import threading
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from spiketorch.kernels.bptt.protocol import (
    Backward,
    DenseTrials,
    LayerShape,
    LayerTensors,
    Regularization,
    RegularizerSettings,
)
from spiketorch.kernels.selection import Engine
from spiketorch.model.functions import refuse_second_derivatives
from spiketorch.model.lowering import LoweredLayer, layer_stack


def flattened(layers: Sequence[LayerTensors]) -> list[Tensor]:
    """List the tensors of all layers that are not empty, in the order that `Binding` takes them."""
    return [each for layer in layers for each in layer if each is not None and each.numel()]


class Binding:
    """The fused kernels and their buffers, for inputs and `tensors` with the shapes of these."""

    def __init__(
        self,
        engine: Engine,
        inputs: Tensor,
        layers: Sequence[LoweredLayer],
        tensors: Sequence[LayerTensors],
        *,
        has_runs: bool,
        has_lengths: bool,
        dropout: float,
    ) -> None:
        _, trials, steps, pre = inputs.shape
        shapes = []
        for layer, own in zip(layers, tensors, strict=True):
            runs, rows, post = own.per_neuron.shape
            shapes.append(LayerShape(pre=pre, post=post, delays=layer.delays(own), rows=rows))
            pre = post
        stack = layer_stack(layers, shapes, engine, steps, has_lengths)
        outputs = inputs.new_zeros(runs, trials, steps if stack.curve is None else 1, post)
        self._outputs = outputs if stack.curve is None else outputs.squeeze(2 if has_runs else (0, 2))
        self._keys = torch.zeros(runs, dtype=torch.int64)
        settings = torch.tensor([RegularizerSettings(dropout=dropout)] * runs, dtype=torch.float64)
        backward = Backward(
            window=None,
            first_trained=0,
            grad=torch.zeros_like(stack.parameters),
            regularization=Regularization(settings=settings, keys=self._keys) if dropout else None,
        )
        self._noise_keys = stack.empty_noise_keys(trials)
        dense = DenseTrials(inputs=inputs, outputs=outputs, backward=backward, noise_keys=self._noise_keys)
        self._kernels = engine.bptt.fuse(stack, dense)
        self._places = flattened([each.tensors for each in stack.layout.views(stack.parameters)])
        self._grads = flattened([each.tensors for each in stack.layout.views(backward.grad)])
        self._lock = threading.Lock()
        self._loaded: object = None  # the call whose forward pass the buffers hold

    def _load(
        self, call: object, keys: Tensor | None, noise_keys: Tensor | None, inputs: Tensor, *tensors: Tensor
    ) -> bool:
        """Copy the arguments of a call to the buffers. Returns whether all of them are finite."""
        self._loaded = call
        for place, tensor in zip(self._places, tensors, strict=True):
            place.copy_(tensor)
        if keys is not None:
            self._keys.copy_(keys)
        if self._noise_keys is not None and noise_keys is not None:
            self._noise_keys[:, :, : noise_keys.shape[2]] = noise_keys
        return self._kernels.take_inputs(inputs)

    def forward(self, call: object, arguments: Sequence[Any]) -> Tensor | None:
        """Return a curve's logits as its module does, or else the outputs `[runs, trials, time, classes]`.

        The result is None if an argument is not finite.
        """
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
    """It takes a `Binding`, any keys for dropout and for noise, the inputs and the `flattened` layers.

    The inputs get no gradient.
    """

    @staticmethod
    def forward(ctx: Any, binding: Binding, *arguments: Tensor | None) -> Tensor | None:
        ctx.binding = binding
        ctx.call = object()
        ctx.save_for_backward(*arguments)
        return binding.forward(ctx.call, arguments)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        return None, None, None, None, *ctx.binding.backward(ctx.call, ctx.saved_tensors, *grads)
