"""Recurrent layers and readouts as plain autograd on a step-by-step simulation. Steps are 1 ms."""

import copy
import math
from dataclasses import dataclass

import torch

import spiketorch as st


@dataclass(frozen=True, kw_only=True)
class Graded(st.Neuron):
    """Its spikes have a size."""

    decay: float = 0.8

    def initial_state(self):
        return {"v": 0.0}

    def step(self, drive, dt, v):
        v = v * self.decay + drive
        return st.spike(v - 0.3) * torch.tanh(v), {"v": v}


NEURONS = {
    "adlif": st.AdLIF(tau=st.PerNeuron(2, 5), tau_w=st.PerNeuron(6, 30), a=st.PerNeuron(0, 2), b=st.PerNeuron(0, 4)),
    "lif": st.LIF(rest=0, threshold=1, reset=0, tau=4),
    "graded": Graded(),
}


def bank(weights, positions, delays):
    """Each weight is shared between the two delays around its position."""
    lower = positions.detach().floor().clamp(max=delays - 2)[..., None]
    share, k = positions[..., None] - lower, torch.arange(delays)
    return weights[..., None] * ((k == lower) * (1 - share) + (k == lower + 1) * share)


def drive(inputs, weights, first, spacing):
    shifted = (
        torch.nn.functional.pad(inputs @ each, (0, 0, first + k * spacing, 0))
        for k, each in enumerate(weights.unbind(2))
    )
    return sum(each[:, : inputs.shape[1]] for each in shifted)


def scan(neuron, fields, drives, recurrent, spacing):
    """The outputs `[trials, time, post]` of the neuron's own step, with the default surrogate."""
    neuron = copy.copy(neuron)
    numbers = {k: torch.tensor(x, dtype=torch.float64) for k, x in vars(neuron).items() if isinstance(x, float)}
    vars(neuron).update(numbers | fields)
    state, outputs = {name: torch.zeros_like(drives[:, 0]) for name in neuron.initial_state()}, []
    for t, now in enumerate(drives.unbind(1)):
        for k in range(0 if recurrent is None else recurrent.shape[2]):
            if (sent := t - 1 - k * spacing) >= 0:
                now = now + outputs[sent] @ recurrent[..., k]
        output, state = neuron.step(now, 1.0, **state)
        outputs.append(output)
    return torch.stack(outputs, 1)


def readout(lif, gain, drives):
    voltage, current, outputs = 0, 0, []
    for now in drives.unbind(1):
        if lif.tau_synapse:
            leak, fade = math.exp(-1 / lif.tau), math.exp(-1 / lif.tau_synapse)
            voltage = voltage * leak + current * lif.tau / (lif.tau - lif.tau_synapse) * (leak - fade) + 0 * now
            current = current * fade + now
        else:
            voltage = voltage - voltage / lif.tau + now
        outputs.append(gain * voltage / (lif.threshold - lif.rest))
    return torch.stack(outputs, 1)
