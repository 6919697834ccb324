"""Neurons as users write them, and plain autograd on their `step`, which is the oracle for the kernels."""

import copy
import dataclasses
from dataclasses import dataclass

import torch

import spiketorch as st
from spiketorch.tracing.surrogates import SurrogateSettings, using_surrogate


@dataclass(frozen=True, kw_only=True)
class Tiring(st.Neuron):
    tau: float = 20.0
    tau_w: float = 200.0
    jump: float = 0.2

    def initial_state(self):
        return {"v": 0.0, "w": 0.0}

    def step(self, drive, dt, v, w):
        v = v * torch.exp(-dt / self.tau) + drive - w
        fired = st.spike(v - 1)
        return fired, {"v": v * (1 - fired.detach()), "w": w * torch.exp(-dt / self.tau_w) + self.jump * fired}


@dataclass(frozen=True, kw_only=True)
class Rotating(st.Neuron):
    """The kernels have no cosine, so torch computes it from the field. The state starts from a field too."""

    angle: float = 0.3
    start: float = 0.2

    def initial_state(self):
        return {"x": self.start, "y": 0.0}

    def step(self, drive, dt, x, y):
        cos, sin = 0.9 * torch.cos(self.angle * dt), 0.9 * torch.sin(self.angle * dt)
        x, y = cos * x - sin * y + drive, sin * x + cos * y
        return st.spike(x - 1), {"x": x, "y": y}


@dataclass(frozen=True, kw_only=True)
class Graded(st.Neuron):
    """Its spikes have a size."""

    decay: float = 0.8

    def initial_state(self):
        return {"v": 0.0}

    def step(self, drive, dt, v):
        v = self.decay * v + drive
        return (output := st.spike(v - 1) * v), {"v": v - output}


@dataclass(frozen=True, kw_only=True)
class Wavy(Graded):
    """It cannot be traced."""

    def step(self, drive, dt, v):
        v = self.decay * v + drive + 0.1 * torch.sin(v)
        return (fired := st.spike(v - 1)), {"v": v - fired}


def by_autograd(layer, inputs):
    """The outputs and the traces of a `SpikingLayer` without runs, from a loop over its neuron's `step`."""
    neuron, steps = copy.copy(layer.neuron), inputs.shape[1]
    numbers = {name: torch.tensor(x, dtype=torch.float64) for name, x in vars(neuron).items() if type(x) is float}
    vars(neuron).update(numbers | layer.fields)
    drive = 0 if layer.bias is None else layer.bias
    for k, weights in enumerate(layer.weight.unbind(2)):
        delay = round((layer.first_delay + k * layer.delay_step) / layer.dt)
        drive = drive + torch.nn.functional.pad(inputs @ weights, (0, 0, delay, 0))[:, :steps]
    zero, rows = torch.zeros_like(drive[:, 0]), []
    state = {name: zero + value for name, value in neuron.initial_state().items()}
    with using_surrogate(SurrogateSettings(**dataclasses.asdict(layer.surrogate))):
        for now in drive.unbind(1):
            output, state = neuron.step(now, layer.dt, **state)
            state = {name: zero + value for name, value in state.items()}
            rows.append((zero + output, *(state[name] for name in neuron.initial_state())))
    outputs, *traces = (torch.stack(each, 1) for each in zip(*rows, strict=True))
    return outputs, dict(zip(neuron.initial_state(), traces, strict=True))
