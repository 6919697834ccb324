"""One layer forward and back, for learning by gradient. `layerwise` makes whole passes of these."""

import functools

import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.bptt import layerwise
from spiketorch.kernels.bptt.protocol import DenseLayer, LayerGrads
from spiketorch.kernels.equations import by_delay, delayed_drive, lif_step
from spiketorch.kernels.local.torch import score


def layer_forward(layer: DenseLayer) -> tuple[Tensor, Tensor]:
    drive = delayed_drive(layer.inputs, layer.weights, layer.spacing).permute(3, 0, 2, 1).contiguous()
    coefficients = layer.membrane.T[..., None, None].unbind()
    voltage, history = torch.zeros_like(drive[0]), []
    current: Tensor | None = voltage
    for arrivals in drive:
        _, peak, voltage, current = lif_step(voltage, current, arrivals, coefficients)
        history.append(peak)
    voltages = torch.stack(history, 2)
    return (voltages > coefficients[1][..., None]).to(voltages.dtype), voltages


def _through_neurons(grad_spikes: Tensor, voltages: Tensor, membrane: Tensor, slope: Tensor) -> Tensor:
    """Backpropagation through time with the fast-sigmoid surrogate, and no gradient through the reset."""
    decay, threshold, _, pulse_gain, current_gain, current_decay = membrane.T[..., None, None].unbind()
    level = threshold[..., None]
    direct = grad_spikes / level / (1 + slope[:, None, None, None] * (voltages / level - 1).abs()).square()
    kept = (voltages <= level) * decay[..., None]
    grad_voltage = grad_current = torch.zeros_like(direct[:, :, 0])
    grad_drive = []
    for now, share in zip(direct.unbind(2)[::-1], kept.unbind(2)[::-1], strict=True):
        grad_current = grad_voltage * current_gain + grad_current * current_decay
        grad_voltage = now + grad_voltage * share
        grad_drive.append(grad_voltage * pulse_gain + grad_current)
    return torch.stack(grad_drive[::-1], 2)


def layer_backward(layer: DenseLayer, grads: LayerGrads, needs_input_grad: bool) -> tuple[Tensor, Tensor | None]:
    (runs, trials, steps, _), (_, pre, _, delays) = grads.voltages.shape, layer.weights.shape
    weights, spacing, grad_drive = layer.weights, layer.spacing, grads.grad_drive
    if grads.grad_spikes is not None:
        own = _through_neurons(grads.grad_spikes, grads.voltages, layer.membrane, grads.slope)
        own = pad(own, (0, 0, 0, delays * spacing))
        grad_drive = own if grad_drive is None else own + grad_drive
    assert grad_drive is not None
    # earned[run, (trial, t), (post, k)] is the credit that a spike at step t meets through delay k.
    earned = by_delay(grad_drive.mT, steps, delays, spacing).permute(0, 1, 4, 2, 3).reshape(runs, trials * steps, -1)
    grad_weights = (layer.inputs.flatten(1, 2).mT @ earned).view(weights.shape)
    return grad_weights, (earned @ weights.flatten(2).mT).view(runs, trials, steps, pre) if needs_input_grad else None


forward_backward = functools.partial(layerwise.forward_backward, layer_forward, layer_backward, score)
layout, optimizer_step = layerwise.layout, layerwise.optimizer_step
