"""One layer forward and back, for learning by gradient. `layerwise` makes whole passes of these."""

import functools

import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels import layerwise
from spiketorch.kernels.equations import by_delay, lif_step
from spiketorch.kernels.protocol import DenseLayer, LayerGrads
from spiketorch.kernels.torch.layers import delayed_drive
from spiketorch.kernels.torch.outputs import score


def fire(layer: DenseLayer) -> tuple[Tensor, Tensor]:
    drive = delayed_drive(layer.inputs, layer.weights, layer.spacing).permute(3, 0, 2, 1).contiguous()
    coefficients = layer.membrane.T[..., None, None].unbind()
    voltage, history = torch.zeros_like(drive[0]), []
    current: Tensor | None = voltage
    for arrivals in drive:
        _, peak, voltage, current = lif_step(voltage, current, arrivals, coefficients)
        history.append(peak)
    voltages = torch.stack(history, 2)
    return (voltages > coefficients[1][..., None]).to(voltages.dtype), voltages


def _through_neurons(worth: Tensor, voltages: Tensor, membrane: Tensor, slope: Tensor) -> Tensor:
    """Backpropagation through time with the fast-sigmoid surrogate, and no gradient through the reset."""
    decay, threshold, _, pulse_gain, current_gain, current_decay = membrane.T[..., None, None].unbind()
    level = threshold[..., None]
    direct = worth / level / (1 + slope[:, None, None, None] * (voltages / level - 1).abs()).square()
    kept = (voltages <= level) * decay[..., None]
    of_voltage = of_current = torch.zeros_like(direct[:, :, 0])
    credit = []
    for now, share in zip(direct.unbind(2)[::-1], kept.unbind(2)[::-1], strict=True):
        of_current = of_voltage * current_gain + of_current * current_decay
        of_voltage = now + of_voltage * share
        credit.append(of_voltage * pulse_gain + of_current)
    return torch.stack(credit[::-1], 2)


def blame(layer: DenseLayer, grads: LayerGrads, send: bool) -> tuple[Tensor, Tensor | None]:
    (runs, trials, steps, _), (_, pre, _, delays) = grads.voltages.shape, layer.weights.shape
    weights, spacing, credit = layer.weights, layer.spacing, grads.credit
    if grads.worth is not None:
        own = _through_neurons(grads.worth, grads.voltages, layer.membrane, grads.slope)
        own = pad(own, (0, 0, 0, delays * spacing))
        credit = own if credit is None else own + credit
    assert credit is not None
    # earned[run, (trial, t), (post, k)] is the credit that a spike at step t meets through delay k.
    earned = by_delay(credit.mT, steps, delays, spacing).permute(0, 1, 4, 2, 3).reshape(runs, trials * steps, -1)
    gradient = (layer.inputs.flatten(1, 2).mT @ earned).view(weights.shape)
    return gradient, (earned @ weights.flatten(2).mT).view(runs, trials, steps, pre) if send else None


descend = functools.partial(layerwise.descend, fire, blame, score)
