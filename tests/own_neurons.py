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
    """Its state starts from a field."""

    angle: float = 0.3
    start: float = 0.2

    def initial_state(self):
        return {"x": self.start, "y": 0.0}

    def step(self, drive, dt, x, y):
        cos, sin = 0.9 * torch.cos(self.angle * dt), 0.9 * torch.sin(self.angle * dt)
        x, y = cos * x - sin * y + drive, sin * x + cos * y
        return st.spike(x - 1), {"x": x, "y": y}


@dataclass(frozen=True, kw_only=True)
class Derived(Rotating):
    """The kernels have no inverse tangent, so torch computes it from the field."""

    def step(self, drive, dt, x, y):
        x = torch.atan(2 * self.angle) * x + drive - y
        fired = st.spike(x - 1)
        return fired, {"x": x, "y": 0.5 * y + fired}


@dataclass(frozen=True, kw_only=True)
class Escaping(st.Neuron):
    """It has noise in its voltage, and fires with a probability."""

    decay: float = 0.8

    def initial_state(self):
        return {"v": 0.0}

    def step(self, drive, dt, v):
        v = self.decay * v + drive + 0.1 * st.normal_like(v)
        fired = st.spike(torch.sigmoid(4 * (v - 1)) - st.uniform_like(v))
        return fired, {"v": v * (1 - fired.detach())}


class FastSigmoid(torch.autograd.Function):
    """A surrogate as the tutorials write it. It equals `Surrogate(slope=10)`."""

    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        fired = torch.zeros_like(x)
        fired[x > 0] = 1.0
        return fired

    @staticmethod
    def backward(context, grad):
        (x,) = context.saved_tensors
        return grad.clone() / (10 * torch.abs(x) + 1.0) ** 2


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
        v = self.decay * v + drive + 0.1 * torch.atan(v)
        return (fired := st.spike(v - 1)), {"v": v - fired}


def of_equations(equations, **fields):
    """A neuron whose step is `output, v = equations(v, drive, **fields)`."""

    def step(self, drive, dt, v):
        output, v = equations(v, drive, **{name: getattr(self, name) for name in fields})
        return output, {"v": v}

    methods = {"initial_state": lambda self: {"v": 0.0}, "step": step}
    cls = dataclasses.make_dataclass("Own", list(fields), bases=(st.Neuron,), namespace=methods, frozen=True)
    cls.__module__ = __name__
    return cls(**fields)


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
            inputs = [now if name == "drive" else zero for name in getattr(neuron, "inputs", ["drive"])]
            output, state = neuron.step(*inputs, layer.dt, **state)
            state = {name: zero + value for name, value in state.items()}
            rows.append((zero + output, *(state[name] for name in neuron.initial_state())))
    outputs, *traces = (torch.stack(each, 1) for each in zip(*rows, strict=True))
    return outputs, dict(zip(neuron.initial_state(), traces, strict=True))
