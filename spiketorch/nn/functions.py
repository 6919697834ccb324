"""The backends' kernels as a differentiable function.

`torch.compile` cannot look into them, so it sees them as custom operators. Plain calls skip that dispatch.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from spiketorch.kernels.equations import by_delay
from spiketorch.kernels.protocol import Backend, DenseLayer, LayerGrads
from spiketorch.kernels.selection import select_engine
from spiketorch.model.readout import readout_curve


def _operator(function: Callable[..., Any], shapes: Callable[..., Any]) -> Callable[..., Any]:
    operator = torch.library.custom_op(f"spiketorch::{function.__name__.lstrip('_')}", function, mutates_args=())
    operator.register_fake(shapes)
    return lambda *arguments: (operator if torch.compiler.is_compiling() else function)(*arguments)


@functools.cache
def _backend(name: str, device: torch.device, dtype: torch.dtype) -> Backend:
    if device.type not in ("cpu", "cuda") and name in ("auto", "torch"):
        return select_engine("torch", "cpu").backend
    return select_engine(name, str(device), str(dtype).removeprefix("torch.")).backend


def _fire(inputs: Tensor, weights: Tensor, membrane: Tensor, spacing: int, backend: str) -> tuple[Tensor, Tensor]:
    layer = DenseLayer(inputs=inputs.contiguous(), weights=weights, membrane=membrane.contiguous(), spacing=spacing)
    return _backend(backend, weights.device, weights.dtype).fire(layer)


def _fire_shapes(inputs: Tensor, weights: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    spikes = weights.new_empty(weights.shape[0], *inputs.shape[1:3], weights.shape[2])
    return spikes, torch.empty_like(spikes)


def _blame(
    inputs: Tensor, weights: Tensor, membrane: Tensor, voltages: Tensor, slope: Tensor, worth: Tensor | None,
    credit: Tensor | None, spacing: int, send: bool, backend: str,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """The gradient of the inputs is empty unless it is to be sent."""
    layer = DenseLayer(inputs=inputs.contiguous(), weights=weights, membrane=membrane.contiguous(), spacing=spacing)
    worth, credit = (None if each is None else each.contiguous() for each in (worth, credit))
    grads = LayerGrads(voltages=voltages.contiguous(), slope=slope.contiguous(), worth=worth, credit=credit)
    gradient, below = _backend(backend, weights.device, weights.dtype).blame(layer, grads, send)
    below = weights.new_empty(0) if below is None else below.sum_to_size(inputs.shape)
    return gradient.contiguous(), below.contiguous()


def _blame_shapes(inputs: Tensor, weights: Tensor, *others: Any) -> tuple[Tensor, Tensor]:
    *_, send, _ = others
    return weights.new_empty(weights.shape), weights.new_empty(inputs.shape if send else 0)


_forward, _backward = _operator(_fire, _fire_shapes), _operator(_blame, _blame_shapes)


class Fire(torch.autograd.Function):
    """`Backend.fire`. Beside the spikes it returns a port: zeros that stand for what arrives at each step.

    A gradient for the spikes passes through the surrogate. One for the port is credit, as a rule's window gives it.
    """

    @staticmethod
    def forward(
        context: Any, inputs: Tensor, weights: Tensor, membrane: Tensor, slope: Tensor, spacing: int, backend: str
    ) -> tuple[Tensor, Tensor]:
        spikes, voltages = _forward(inputs, weights, membrane, spacing, backend)
        context.save_for_backward(inputs, weights, membrane, voltages, slope)
        context.spacing, context.backend = spacing, backend
        if not torch.compiler.is_compiling():
            context.set_materialize_grads(False)
        runs, trials, steps, post = spikes.shape
        return spikes, spikes.new_zeros(()).expand(runs, trials, steps + weights.shape[3] * spacing, post)

    @staticmethod
    def backward(context: Any, worth: Tensor | None, credit: Tensor | None) -> tuple[Tensor | None, ...]:
        if worth is None and credit is None:
            return (None,) * 6
        send = context.needs_input_grad[0]
        gradient, below = _backward(*context.saved_tensors, worth, credit, context.spacing, send, context.backend)
        return below if send else None, gradient, None, None, None, None


@functools.lru_cache(32)
def _known_curves(numbers: bytes, gain: float, at: int | None, steps: int, delays: int, spacing: int) -> Tensor:
    with torch.inference_mode(False):
        membrane = torch.frombuffer(bytearray(numbers), dtype=torch.float64).view(-1, 6)
        curve = readout_curve(membrane, gain, steps, steps + delays * spacing, at)
        return by_delay(curve, steps, delays, spacing).contiguous()


def _curves(membrane: Tensor, gain: float, at: int | None, steps: int, delays: int, spacing: int) -> Tensor:
    """`[runs, delay, time]`: what a spike adds to a logit through a weight of 1 mV. Float64, on the CPU."""
    return _known_curves(membrane.numpy().tobytes(), gain, at, steps, delays, spacing).clone()


curves = _operator(
    _curves, lambda membrane, _, __, steps, delays, ___: membrane.new_empty(len(membrane), delays, steps)
)
