"""The built-in rules for circuits. Each is written as a user would write it. Times are in ms."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import torch
from torch import Tensor

from spiketorch.checks import Bound, NonNegative, Positive, Probability, validate
from spiketorch.kernels.arguments import EDGE
from spiketorch.tracing.handlers import Plasticity

__all__ = ["STDP", "InhibitorySTDP", "OnlineReSuMe", "OnlineScaling", "Plasticity", "RewardSTDP", "TripletSTDP"]

Changes = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class _Validated(Plasticity):
    def __post_init__(self) -> None:
        validate(self, "rule")


@dataclass(frozen=True, kw_only=True)
class STDP(_Validated):
    """Pair-based STDP (Song, Miller & Abbott 2000).

    A pair adds `up * exp(-lag / tau_up)` if the arrival comes first. Otherwise it subtracts
    `down * exp(lag / tau_down)`. With `soft_bound`, the first term is multiplied by `1 - w / soft_bound`, and the
    second by `w / soft_bound`. With `nearest`, a spike pairs only with the latest spike of the other side.
    """

    up: float = 1e-4
    down: float = 1.05e-4
    tau_up: Positive = 20.0
    tau_down: Positive = 20.0
    soft_bound: Positive | None = None
    nearest: bool = False

    def traces(self) -> dict[str, float]:
        return {"x": self.tau_up, "y": self.tau_down}

    def on_pre(self, w: Tensor, x: Tensor, y: Tensor) -> Changes:
        change = self.down * y if self.soft_bound is None else self.down * y * (w / self.soft_bound)
        return {"w": w - change, "x": 1 if self.nearest else x + 1}

    def on_post(self, w: Tensor, x: Tensor, y: Tensor) -> Changes:
        change = self.up * x if self.soft_bound is None else self.up * x * (1 - w / self.soft_bound)
        return {"w": w + change, "y": 1 if self.nearest else y + 1}


@dataclass(frozen=True, kw_only=True)
class InhibitorySTDP(_Validated):
    """The symmetric rule of Vogels et al. 2011 for inhibitory weights. It aims at a rate of `alpha / (2 * tau)`."""

    rate: NonNegative = 1e-3
    alpha: NonNegative = 0.12
    tau: Positive = 20.0

    def traces(self) -> dict[str, float]:
        return {"x": self.tau, "y": self.tau}

    def on_pre(self, w: Tensor, x: Tensor, y: Tensor) -> Changes:
        return {"w": w + self.rate * (y - self.alpha), "x": x + 1}

    def on_post(self, w: Tensor, x: Tensor, y: Tensor) -> Changes:
        return {"w": w + self.rate * x, "y": y + 1}


@dataclass(frozen=True, kw_only=True)
class TripletSTDP(_Validated):
    """The triplet rule of Pfister & Gerstner 2006. The defaults are their fit to the visual cortex, with all pairs."""

    a2_plus: float = 5e-10
    a3_plus: float = 6.2e-3
    a2_minus: float = 7e-3
    a3_minus: float = 2.3e-4
    tau_plus: Positive = 16.8
    tau_x: Positive = 101.0
    tau_minus: Positive = 33.7
    tau_y: Positive = 125.0

    def traces(self) -> dict[str, float]:
        return {"r1": self.tau_plus, "r2": self.tau_x, "o1": self.tau_minus, "o2": self.tau_y}

    def on_pre(self, w: Tensor, r1: Tensor, r2: Tensor, o1: Tensor) -> Changes:
        return {"w": w - o1 * (self.a2_minus + self.a3_minus * r2), "r1": r1 + 1, "r2": r2 + 1}

    def on_post(self, w: Tensor, r1: Tensor, o1: Tensor, o2: Tensor) -> Changes:
        return {"w": w + r1 * (self.a2_plus + self.a3_plus * o2), "o1": o1 + 1, "o2": o2 + 1}


@dataclass(frozen=True, kw_only=True)
class RewardSTDP(_Validated):
    """STDP that dopamine turns into a change of the weight (Izhikevich 2007). The teacher gives the rewards.

    Pairs of nearest spikes change the eligibility `c`, and a reward adds to the dopamine `d`. At the end of each
    `period`, `w += (baseline + d) * c`, and `c` is multiplied by `keep`.
    """

    up: float = 0.1
    down: float = 0.15
    tau: Positive = -1 / math.log(0.95)
    reward: float = 0.5  # dopamine, for a teacher's output of 1
    tau_dopamine: Positive = -1 / math.log(0.995)
    baseline: float = 0.002
    keep: Probability = 0.99
    period: Positive = 10.0

    def traces(self) -> dict[str, float]:
        return {"x": self.tau, "y": self.tau, "c": math.inf, "d": self.tau_dopamine}

    def on_pre(self, c: Tensor, y: Tensor) -> Changes:
        return {"c": c - y, "x": self.up}

    def on_post(self, c: Tensor, x: Tensor) -> Changes:
        return {"c": c + x, "y": self.down}

    def on_teacher(self, d: Tensor, signal: Tensor) -> Changes:
        return {"d": d + self.reward * signal}

    def on_tick(self, w: Tensor, c: Tensor, d: Tensor) -> Changes:
        return {"w": w + (self.baseline + d) * c, "c": self.keep * c}


@dataclass(frozen=True, kw_only=True)
class OnlineReSuMe(_Validated):
    """`ReSuMe` with its changes made at each spike. The teacher fires the target trains.

    `x` is the trace of the arrivals, and `error` that of the desired spikes minus the actual ones. `arrivals` and
    `missing` count the same without a decay, for the `offset`.
    """

    learning_rate: NonNegative = 5e-4  # mV
    acausal_ratio: NonNegative = 1.0
    offset: float = 0.0  # mV
    tau: Positive = 4.0

    def traces(self) -> dict[str, float]:
        return {"x": self.tau, "error": self.tau, "arrivals": math.inf, "missing": math.inf}

    def on_pre(self, w: Tensor, x: Tensor, error: Tensor, arrivals: Tensor, missing: Tensor) -> Changes:
        change = self.offset * missing - self.acausal_ratio * self.learning_rate * error
        return {"w": w + change, "x": x + 1, "arrivals": arrivals + 1}

    def on_post(self, w: Tensor, x: Tensor, error: Tensor, arrivals: Tensor, missing: Tensor) -> Changes:
        return self.on_teacher(w, x, error, arrivals, missing, signal=-1)

    def on_teacher(
        self, w: Tensor, x: Tensor, error: Tensor, arrivals: Tensor, missing: Tensor, signal: Any
    ) -> Changes:
        change = self.offset * arrivals + self.learning_rate * x
        return {"w": w + signal * change, "error": error + signal, "missing": missing + signal}


@dataclass(frozen=True, kw_only=True)
class OnlineScaling(_Validated):
    """`Scaling` at the end of each `period`, by the target's spikes in that period.

    The default is an epoch of the paper's ten trials. Between those trials, call `reset(keep=["count"])`.
    """

    rate_min: NonNegative = 0.1  # spikes per ms
    rate_max: NonNegative = 0.3  # spikes per ms
    factor: Annotated[float, Bound(lambda x: 0 <= x < 1, "0 or more, and below 1")] = 0.05
    period: Positive = 1200.0

    def traces(self) -> dict[str, float]:
        return {"count": math.inf}

    def on_post(self, count: Tensor) -> Changes:
        return {"count": count + 1}

    def on_tick(self, w: Tensor, count: Tensor) -> Changes:
        is_low = count < self.rate_min * self.period - EDGE
        is_high = count > self.rate_max * self.period + EDGE
        gain = torch.where(is_low, 1 + self.factor, torch.where(is_high, 1 - self.factor, 1.0))
        return {"w": torch.where(w > 0, w * gain, w / gain), "count": 0}
