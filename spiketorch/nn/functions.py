"""The backends' kernels as a differentiable function.

`torch.compile` cannot look into them, so it sees them as custom operators. Plain calls skip that dispatch.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from spiketorch.kernels.bptt.protocol import Backend, DenseLayer, LayerGrads
from spiketorch.kernels.equations import by_delay
from spiketorch.kernels.selection import select_engine
from spiketorch.model.readout import readout_curve


def _operator(function: Callable[..., Any], shapes: Callable[..., Any]) -> Callable[..., Any]:
    operator = torch.library.custom_op(f"spiketorch::{function.__name__.lstrip('_')}", function, mutates_args=())
    operator.register_fake(shapes)
    return lambda *arguments: (operator if torch.compiler.is_compiling() else function)(*arguments)


@functools.cache
def _backend(name: str, device: torch.device, dtype: torch.dtype) -> Backend:
    if device.type not in ("cpu", "cuda") and name in ("auto", "torch"):
        return select_engine("torch", "cpu").bptt
    return select_engine(name, str(device), str(dtype).removeprefix("torch.")).bptt


def _layer_forward(
    inputs: Tensor, weights: Tensor, membrane: Tensor, spacing: int, backend: str
) -> tuple[Tensor, Tensor]:
    layer = DenseLayer(inputs=inputs.contiguous(), weights=weights, membrane=membrane.contiguous(), spacing=spacing)
    return _backend(backend, weights.device, weights.dtype).layer_forward(layer)


def _forward_shapes(inputs: Tensor, weights: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    spikes = weights.new_empty(weights.shape[0], *inputs.shape[1:3], weights.shape[2])
    return spikes, torch.empty_like(spikes)


def _layer_backward(
    inputs: Tensor, weights: Tensor, membrane: Tensor, voltages: Tensor, slope: Tensor, grad_spikes: Tensor | None,
    grad_drive: Tensor | None, spacing: int, needs_input_grad: bool, backend: str,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """Return the gradients of the weights and of the inputs. The second is empty unless `needs_input_grad`."""
    layer = DenseLayer(inputs=inputs.contiguous(), weights=weights, membrane=membrane.contiguous(), spacing=spacing)
    grad_spikes, grad_drive = (None if each is None else each.contiguous() for each in (grad_spikes, grad_drive))
    grads = LayerGrads(
        voltages=voltages.contiguous(), slope=slope.contiguous(), grad_spikes=grad_spikes, grad_drive=grad_drive,
        needs_input_grad=needs_input_grad,
    )  # fmt: skip
    grad_weights, grad_input = _backend(backend, weights.device, weights.dtype).layer_backward(layer, grads)
    grad_input = weights.new_empty(0) if grad_input is None else grad_input.sum_to_size(inputs.shape)
    return grad_weights.contiguous(), grad_input.contiguous()


def _backward_shapes(inputs: Tensor, weights: Tensor, *others: Any) -> tuple[Tensor, Tensor]:
    *_, needs_input_grad, _ = others
    return weights.new_empty(weights.shape), weights.new_empty(inputs.shape if needs_input_grad else 0)


_forward, _backward = _operator(_layer_forward, _forward_shapes), _operator(_layer_backward, _backward_shapes)


class SpikingLayerFunction(torch.autograd.Function):
    """A spiking layer's forward and backward pass. It returns the spikes, and a placeholder for the layer's drive.

    The gradient of the spikes passes through the surrogate. The placeholder holds zeros. `SpikeTimeLoss` sends its
    gradient there, past the surrogate.
    """

    @staticmethod
    def forward(
        ctx: Any, inputs: Tensor, weights: Tensor, membrane: Tensor, slope: Tensor, spacing: int, backend: str
    ) -> tuple[Tensor, Tensor]:
        spikes, voltages = _forward(inputs, weights, membrane, spacing, backend)
        ctx.save_for_backward(inputs, weights, membrane, voltages, slope)
        ctx.spacing, ctx.backend = spacing, backend
        if not torch.compiler.is_compiling():
            ctx.set_materialize_grads(False)
        runs, trials, steps, post = spikes.shape
        return spikes, spikes.new_zeros(()).expand(runs, trials, steps + weights.shape[3] * spacing, post)

    @staticmethod
    def backward(ctx: Any, grad_spikes: Tensor | None, grad_drive: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad_spikes is None and grad_drive is None:
            return (None,) * 6
        needs_input_grad = ctx.needs_input_grad[0]
        grad_weights, grad_input = _backward(
            *ctx.saved_tensors, grad_spikes, grad_drive, ctx.spacing, needs_input_grad, ctx.backend
        )
        return grad_input if needs_input_grad else None, grad_weights, None, None, None, None


@functools.lru_cache(32)
def _known_curves(numbers: bytes, gain: float, at: int | None, steps: int, delays: int, spacing: int) -> Tensor:
    with torch.inference_mode(False):
        membrane = torch.frombuffer(bytearray(numbers), dtype=torch.float64).view(-1, 6)
        curve = readout_curve(membrane, gain, steps, steps + delays * spacing, at)
        return by_delay(curve, steps, delays, spacing).contiguous()


def _curves(membrane: Tensor, gain: float, at: int | None, steps: int, delays: int, spacing: int) -> Tensor:
    """Return what a spike adds to a logit through a weight of 1 mV, as float64 `[runs, delay, time]` on the CPU."""
    return _known_curves(membrane.numpy().tobytes(), gain, at, steps, delays, spacing).clone()


curves = _operator(
    _curves, lambda membrane, _, __, steps, delays, ___: membrane.new_empty(len(membrane), delays, steps)
)
