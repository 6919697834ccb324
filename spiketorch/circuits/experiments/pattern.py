"""STDP finds a repeating pattern in noisy spike trains (Masquelier, Guyonneau & Thorpe 2008).

Time falls into slots of 50 ms. In a quarter of them, but never in two in a row, half of the inputs repeat a frozen
pattern with some jitter. All inputs keep the same mean rate throughout.
"""

import functools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import NonNegative, Probability, require, validate
from spiketorch.circuits.circuit import Circuit
from spiketorch.circuits.experiments.experiment import Experiment, Measures, Session, last_part
from spiketorch.circuits.parts import AnyPopulation, Connection, Input, Poisson, Population
from spiketorch.circuits.recording import Activity, Record
from spiketorch.circuits.sources import Feed
from spiketorch.kernels.noise import seeds_of
from spiketorch.kernels.online.poisson import PoissonSpikes, Rates
from spiketorch.kernels.online.protocol import END, SpikeLists
from spiketorch.statistics import Arrays
from spiketorch.tracing.handlers import Plasticity
from spiketorch.tracing.neuron import Neuron, spike

_DT = 0.1  # ms
_SLOT = 500  # steps
_HALF = 1000  # inputs
_RATE = 64.0  # Hz
_NOISE = 10.0  # Hz, within the pattern
_QUANTILES = 2**14  # of the normal distribution, from which the jitter is drawn


@dataclass(frozen=True, kw_only=True)
class Detector(Neuron):
    """The paper's spike response model. `x` is the synaptic trace, and `a` that of the afterpotential."""

    tau: float = 10.0  # ms
    tau_synapse: float = 2.5  # ms
    threshold: float = 500.0
    refractory: float = 1.0  # ms

    def __post_init__(self) -> None:
        validate(self, "neuron")

    def initial_state(self) -> dict[str, float]:
        return {"u": 0.0, "x": 0.0, "a": 0.0, "wait": 0.0}

    def step(self, drive: Tensor, dt: float, u: Tensor, x: Tensor, a: Tensor, wait: Tensor) -> tuple[Tensor, Any]:
        x = x + drive
        u = u + dt / self.tau * (6.35 * x - u) - 3 * self.threshold * dt / self.tau_synapse * a
        fired = spike(u - self.threshold) * (wait < 0.5)
        decay = torch.exp(torch.as_tensor(-dt / self.tau_synapse))
        after_spike = {"u": 2 * self.threshold, "x": 0, "a": 1, "wait": self.refractory / dt}
        otherwise = {"u": u, "x": x * decay, "a": a * decay, "wait": torch.relu(wait - 1)}
        return fired, {name: torch.where(fired > 0, after_spike[name], each) for name, each in otherwise.items()}


@dataclass(frozen=True, kw_only=True)
class NearestPairs(Plasticity):
    """Each spike pairs only with the latest spike of the other side, and that one pairs only once."""

    up: float = 1 / 32
    down: float = 0.85 / 32
    tau_up: float = 16.8  # ms
    tau_down: float = 33.7  # ms

    def __post_init__(self) -> None:
        validate(self, "rule")

    def traces(self) -> dict[str, float]:
        return {"potentiation": self.tau_up, "depression": self.tau_down}

    def on_pre(self, w: Tensor, depression: Tensor) -> dict[str, Any]:
        return {"w": w - depression, "depression": 0, "potentiation": self.up}

    def on_post(self, w: Tensor, potentiation: Tensor) -> dict[str, Any]:
        return {"w": w + potentiation, "potentiation": 0, "depression": self.down}


@functools.cache
def _normal_quantiles() -> np.ndarray:
    return np.array([statistics.NormalDist().inv_cdf((index + 0.5) / _QUANTILES) for index in range(_QUANTILES)])


class _Session(Session):
    def __post_init__(self) -> None:
        runs = self.drawn.runs
        self._slots = round(self.interval / _DT / _SLOT)
        require(
            math.isclose(self._slots * _SLOT * _DT, self.interval) and self._slots <= 200,
            f"interval={self.interval:g} must be a multiple of the pattern's 50 ms, and at most 10000",
        )
        self.state = {"pending": np.zeros((runs, 2), np.int64), "was_shown": np.zeros((runs, 1), bool)}
        keys = seeds_of(self.rng.fork("noise")).numpy()
        self._noise = PoissonSpikes(_HALF, keys, self.state["pending"], np.zeros((runs, 1), np.int64))
        frozen = PoissonSpikes(
            _HALF,
            seeds_of(self.rng.fork("frozen")).numpy(),
            np.zeros((runs, 2), np.int64),
            np.zeros((runs, 1), np.int64),
        )
        frozen.draw(Rates.of(np.full((1, 1, 1), (_RATE - _NOISE) * _DT / 1000), _HALF), _SLOT)
        self._patterns = [frozen.spikes_of(run) for run in range(runs)]
        self._shifts = functools.cache(
            lambda jitter: np.rint(_normal_quantiles() * jitter / _DT).astype(np.int32) * _HALF
        )

    def _shown(self) -> np.ndarray:
        """Return whether each slot of the next interval has the pattern, `[runs, slots]`."""
        shown = self.rng.fork("shown").uniform(self._slots, start=self.drawn.clock // _SLOT) < 1 / 3
        for slot in shown.T:
            slot &= ~self.state["was_shown"][:, 0]
            self.state["was_shown"][:, 0] = slot
        return shown

    def _inputs(self, shown: np.ndarray) -> SpikeLists:
        """Return the spikes of the inputs that have the pattern. Two of one neuron in one step count as one."""
        by_slot = Rates.of(np.where(shown, _NOISE, _RATE)[..., None] * _DT / 1000, _HALF)
        self._noise.draw(by_slot._replace(hazards=by_slot.hazards.repeat(_SLOT, 1)), self._slots * _SLOT)
        jitter = self.rng.fork("jitter")
        lists = []
        for run, pattern in enumerate(self._patterns):
            slots = np.flatnonzero(shown[run])[:, None]
            positions = (self.drawn.clock // _SLOT + slots) * len(pattern) + np.arange(len(pattern))
            quantiles = (jitter.uniform_at(np.array(run), positions) * _QUANTILES).astype(np.intp)
            shifted = pattern + self._shifts(self.experiments[run].jitter)[quantiles]
            is_inside = (shifted >= 0) & (shifted < _SLOT * _HALF)
            shifted += slots * (_SLOT * _HALF)
            codes = np.concatenate([self._noise.spikes_of(run), shifted[is_inside], [END, END]], dtype=np.int32)
            codes.sort()
            is_new = codes[:-1] != codes[1:]
            is_new[-1] = True
            lists.append(codes[:-1][is_new])
        return SpikeLists(np.concatenate(lists), np.cumsum([0, *map(len, lists[:-1])]))

    def run(self, record: Sequence[Any] = ()) -> tuple[Activity, Measures]:
        shown = self._last_shown = self._shown()
        lists = self._inputs(shown)
        record = [*(each for each in record if each.name != "cell"), Record("cell")]
        activity = self.simulation.run(self.interval, {"pattern": Feed.of(lists, _HALF, self._slots * _SLOT)}, record)
        runs, steps, _ = activity.spikes["cell"].numpy().T
        slots, latencies = np.divmod(steps, _SLOT)
        first_spikes = np.full(shown.shape, np.inf)
        np.minimum.at(first_spikes, (runs, slots), latencies * _DT)
        is_hit = shown & np.isfinite(first_spikes)
        return activity, {
            "pattern/shown": shown.sum(1),
            "pattern/hits": is_hit.sum(1),
            "pattern/false_alarms": np.bincount(runs[~shown[runs, slots]], minlength=len(shown)),
            "pattern/summed_latency": first_spikes.sum(1, where=is_hit),
        }

    def figure_arrays(self) -> dict[str, np.ndarray]:
        starts = np.flatnonzero(self._last_shown[0]) * _SLOT * _DT
        return {"raster_marks": np.stack([starts, starts + _SLOT * _DT], 1)}


@dataclass(frozen=True, kw_only=True)
class PatternFinding(Experiment):
    """A run succeeds if, in its last third, it fires early in over 98% of the patterns, and never outside them."""

    jitter: NonNegative = 1.0  # ms
    weight: Probability = 0.475  # of each synapse at the start

    runs = 100
    duration = 450_000.0
    figure = "latency"
    session = _Session

    def circuit(self) -> Circuit:
        populations: dict[str, AnyPopulation] = {
            "pattern": Input(_HALF),
            "background": Poisson(_HALF, _RATE),
            "cell": Population(1, Detector()),
        }
        connections = {
            f"from_{name}": Connection(name, "cell", weight=self.weight, delay=0, bounds=(0, 1), rule=NearestPairs())
            for name in ("pattern", "background")
        }
        return Circuit(populations, connections, _DT)

    def scores(self, curves: Arrays) -> Measures:
        names = "shown", "hits", "false_alarms", "summed_latency"
        shown, hits, false_alarms, latency = (last_part(curves[f"pattern/{name}"], 1 / 3).sum(0) for name in names)
        return {
            "hit_rate": hits / shown.clip(1),
            "false_alarms": false_alarms,
            "latency": latency / np.where(hits > 0, hits, np.nan),
            "succeeded": (hits > 0.98 * shown) & (false_alarms == 0) & (latency < 10 * hits),
        }
