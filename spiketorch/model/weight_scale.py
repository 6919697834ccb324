"""Measures how much drive a neuron needs, so that weights which suit a LIF can be scaled to any other neuron."""

import torch

from spiketorch.checks import InputError
from spiketorch.model.neuron import LIF, is_lif
from spiketorch.rng import Rng
from spiketorch.tracing.eager import simulate_typical
from spiketorch.tracing.neuron import Neuron
from spiketorch.tracing.stored import StoredNeuron

_SIZES = 2 ** (torch.arange(-40, 64, dtype=torch.float64, device="cpu") / 4)  # standard deviations of the drive
_RATE = 0.03  # spikes a step
_STEPS = 100
_REPEATS = 8


def weight_scale(neuron: Neuron, reference: LIF, dt: float, neurons: int) -> float:
    """Return how many times stronger a drive of white noise must be to make `neuron` fire as often as `reference`.

    It is 1 for any LIF, whose weights are in mV, and for a neuron that noise does not make fire.
    """
    if is_lif(neuron) or isinstance(neuron, StoredNeuron):
        return 1.0
    own = _drive_needed(neuron, dt, neurons)
    other = _drive_needed(reference, dt, 1)
    return own / other if own and other else 1.0


def _drive_needed(neuron: Neuron, dt: float, neurons: int) -> float | None:
    noise = torch.from_numpy(Rng.of(0, 1).normal(_REPEATS, _STEPS)) * _SIZES[:, None, None]

    def rates(size: int) -> torch.Tensor:
        outputs, _ = simulate_typical(neuron, noise.flatten(0, 1), dt, size)
        return outputs.double().abs().reshape(len(_SIZES), -1).mean(1)

    try:
        found = rates(1)
    except InputError:  # the neuron may hold a tensor of its layer's size
        found = rates(neurons)
    enough = _SIZES[found >= found[0] + _RATE]
    return float(enough[0]) if len(enough) else None
