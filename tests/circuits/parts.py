"""Neurons, rules and circuits as users write them."""

import math
from dataclasses import dataclass

import torch

import spiketorch as st
from spiketorch.circuits import Circuit, Connection, Input, Plasticity, Poisson, Population, Uniform


@dataclass(frozen=True, kw_only=True)
class Leaky(st.Neuron):
    inputs = ("drive", "other")

    decay: float = 0.9
    is_graded: bool = False

    def initial_state(self):
        return {"v": 0.0}

    def step(self, drive, other, dt, v):
        v = self.decay * v + drive - 0.5 * other
        fired = st.spike(v - 1)
        return fired * 2 * v / (1 + v.abs()) if self.is_graded else fired, {"v": v * (1 - fired)}


@dataclass(frozen=True, kw_only=True)
class Noisy(Leaky):
    def step(self, drive, other, dt, v):
        return super().step(drive + 0.1 * st.normal_like(v), other, dt, v)


@dataclass(frozen=True, kw_only=True)
class Pairs(Plasticity):
    tau: float = 20.0
    up: float = 0.01
    down: float = 0.012

    def traces(self):
        return {"x": self.tau, "y": self.tau}

    def on_pre(self, w, x, y):
        return {"w": w - self.down * y, "x": x + 1}

    def on_post(self, w, x, y):
        return {"w": w + self.up * x, "y": y + 1}


@dataclass(frozen=True, kw_only=True)
class Unreliable(Pairs):
    """It has noise, and a trace in each of the four homes."""

    period: float = 7.0

    def traces(self):
        return {"x": self.tau, "y": self.tau, "c": 5.0, "ticks": math.inf}

    def on_pre(self, w, x, y, c):
        return {"c": c + y, "x": x + 1, "send": w * (st.uniform_like(w) < 0.8)}

    def on_tick(self, w, c, ticks):
        return {"w": w - self.down * c / (1 + 0.1 * ticks), "ticks": ticks + 1}


@dataclass(frozen=True, kw_only=True)
class Bent(Pairs):
    """It cannot be traced."""

    def on_post(self, w, x, y):
        return {"w": w + self.up * torch.atan(x), "y": y + 1}


def recurrent(rate=80.0, rule=None, neuron=None):
    """It has each kind of state: noise, sources, delays, traces and sparse synapses."""
    rule = rule or Unreliable()
    cells = Population(21, neuron or Noisy(), bias=0.02, initial={"v": Uniform(0, 1)})
    return Circuit(
        {"noise": Poisson(30, rate), "cells": cells},
        {
            "feed": Connection(
                "noise",
                "cells",
                weight=Uniform(0, 0.2),
                delay=Uniform(1, 5),
                probability=0.5,
                bounds=(0, 0.3),
                rule=rule,
            ),
            "loop": Connection("cells", "cells", weight=0.1, delay=[1, 3], in_degree=4, into="other"),
        },
    )


def forced(rule, weight=0.0, dt=1.0, **options):
    """One synapse, both of whose sides fire what they are given."""
    connection = Connection("pre", "post", weight=weight, rule=rule, **options)
    return Circuit({"pre": Input(1), "post": Input(1)}, {"synapse": connection}, dt)


def at(steps, length):
    spikes = torch.zeros(1, length, 1, dtype=torch.bool)
    spikes[0, steps] = True
    return spikes
