"""Learning by gradient in plain torch, for any device. This is the readable definition of one layer's two passes."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.bptt import layerwise
from spiketorch.kernels.bptt.protocol import DenseLayer, LayerGrads
from spiketorch.kernels.equations import by_delay, delayed_drive, lif_scan
from spiketorch.kernels.spike_trains import score_trains


def layer_forward(layer: DenseLayer) -> tuple[Tensor, Tensor]:
    drive = delayed_drive(layer.inputs, layer.weights, layer.spacing).permute(3, 0, 2, 1)  # [time, runs, trials, post]
    membrane = layer.membrane.T[..., None, None].unbind()
    voltages = lif_scan(drive.contiguous(), membrane).movedim(0, 2).contiguous()
    return (voltages > membrane[1][..., None]).to(voltages.dtype), voltages


def _lif_backward(grad_spikes: Tensor, voltages: Tensor, membrane: Tensor, slope: Tensor) -> Tensor:
    """Backpropagate through time: from the gradient of the spikes `[runs, trials, time, post]` to that of the drive.

    The surrogate is the fast sigmoid's, and no gradient passes through the reset.
    """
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


def layer_backward(layer: DenseLayer, grads: LayerGrads) -> tuple[Tensor, Tensor | None]:
    (runs, trials, steps, _), delays, grad_drive = grads.voltages.shape, layer.weights.shape[3], grads.grad_drive
    if grads.grad_spikes is not None:
        own = _lif_backward(grads.grad_spikes, grads.voltages, layer.membrane, grads.slope)
        own = pad(own, (0, 0, 0, delays * layer.spacing))
        grad_drive = own if grad_drive is None else own + grad_drive
    assert grad_drive is not None
    # delayed[run, (trial, t), (post, k)] is the gradient of the drive where a spike of step t arrives through delay k.
    delayed = by_delay(grad_drive.mT, steps, delays, layer.spacing).permute(0, 1, 4, 2, 3)
    delayed = delayed.reshape(runs, trials * steps, -1)
    grad_weights = (layer.inputs.flatten(1, 2).mT @ delayed).view(layer.weights.shape)
    if not grads.needs_input_grad:
        return grad_weights, None
    return grad_weights, (delayed @ layer.weights.flatten(2).mT).view(runs, trials, steps, -1)


forward_backward = layerwise.Layerwise(layer_forward, layer_backward, score_trains).forward_backward
layout, optimizer_step = layerwise.layout, layerwise.optimizer_step
