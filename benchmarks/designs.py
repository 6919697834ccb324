"""Generated recordings in which something other than a code could tell the classes apart. Times are in seconds."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_UNITS, _RATE, _STEP = 8, 12.0, 0.05
_GAIN = 2.5  # of two units' rates in one class, if there is a code


class Design(NamedTuple):
    onsets: np.ndarray
    labels: np.ndarray
    duration: float = 0.5
    drift: float = 0.0  # the standard deviation of each unit's log rate, which follows a random walk
    groups: np.ndarray | None = None
    group_scatter: float = 0.0  # likewise, drawn anew for each group


def _each_second(labels: np.ndarray, **others: Any) -> Design:
    return Design(1.0 + np.arange(len(labels)), labels, **others)


def _mixed(rng: np.random.Generator, trials: int, share: float = 0.5) -> np.ndarray:
    return rng.permutation(np.arange(trials) < share * trials).astype(int)


def _sessions(rng: np.random.Generator, count: int, trials: int) -> Design:
    groups = np.arange(count).repeat(trials)
    return _each_second(_mixed(rng, count)[groups], groups=groups, group_scatter=0.25)


DESIGNS: dict[str, Callable[[np.random.Generator], Design]] = {
    "random order": lambda rng: _each_second(_mixed(rng, 80), drift=0.4),
    "a rare class": lambda rng: _each_second(_mixed(rng, 120, 0.1)),
    "each event twice": lambda rng: Design(np.tile(1.0 + np.arange(60), 2), np.tile(_mixed(rng, 60), 2)),
    "overlapping windows": lambda rng: Design(1 + 0.125 * np.arange(192), np.arange(192) // 8 % 2),
    "12 blocks, and drift": lambda _: _each_second(np.arange(96) // 8 % 2, drift=0.4),
    "shifting shares, and drift": lambda rng: _each_second(
        np.r_[_mixed(rng, 50, 0.2), _mixed(rng, 50, 0.8)], drift=0.4
    ),
    "12 sessions": lambda rng: _sessions(rng, 12, 8),
    "6 sessions": lambda rng: _sessions(rng, 6, 15),
    "two halves, and drift": lambda _: _each_second(np.arange(80) // 40, drift=0.4, groups=np.arange(80) // 8),
}
UNDECIDABLE = "6 sessions", "two halves, and drift"  # no test can show a code in these


def random_walk(rng: np.random.Generator, steps: int, columns: int) -> np.ndarray:
    """Return random walks with a mean of 0 and a standard deviation of 1."""
    walk = rng.normal(size=(steps, columns)).cumsum(0)
    return (walk - walk.mean(0)) / walk.std(0)


def write_spikes(path: Path, rng: np.random.Generator, log_rates: np.ndarray) -> None:
    """Write Poisson spikes. `log_rates` is `[steps, units]`, relative to the usual rate."""
    counts = rng.poisson(_RATE * _STEP * np.exp(log_rates))
    step, unit = (each.repeat(counts[counts > 0]) for each in counts.nonzero())
    pd.DataFrame({"unit": unit, "time_s": (step + rng.random(len(step))) * _STEP}).to_csv(path, index=False)


def write(folder: Path, name: str, seed: int, has_code: bool) -> dict[str, Any]:
    """Write one data set of a design, and return the settings of `Decoding` for it."""
    rng = np.random.default_rng(seed)
    design = DESIGNS[name](rng)
    times = np.arange(0, design.onsets.max() + 2, _STEP) + _STEP / 2
    order = design.onsets.argsort(kind="stable")
    trial = order[(np.searchsorted(design.onsets[order], times) - 1).clip(0)]
    log_rates, events = design.drift * random_walk(rng, len(times), _UNITS), {"onset_s": design.onsets}
    if design.groups is not None:
        log_rates += rng.normal(0, design.group_scatter, (design.groups.max() + 1, _UNITS))[design.groups[trial]]
        events["block"] = design.groups
    log_rates[:, :2] += has_code * np.log(_GAIN) * design.labels[trial, None]
    write_spikes(path := folder / "spikes.csv", rng, log_rates)
    pd.DataFrame(events | {"label": design.labels}).to_csv(trials := folder / "events.csv", index=False)
    group_column = None if design.groups is None else "block"
    return {"path": str(path), "trials": str(trials), "duration": 1000 * design.duration, "group_column": group_column}


def write_signal(folder: Path, seed: int, has_code: bool, seconds: float = 200) -> dict[str, Any]:
    """Write drifting units and a smooth signal with a drift of its own. Returns the settings of `Regression`."""
    rng, steps = np.random.default_rng(seed), round(seconds / _STEP)
    signal = np.convolve(rng.normal(size=steps + 39), np.hanning(40), "valid")
    signal = signal / signal.std() + 0.5 * random_walk(rng, steps, 1)[:, 0]
    log_rates = 0.2 * random_walk(rng, steps, _UNITS) + has_code * np.tanh(signal)[:, None] * np.linspace(-1, 1, _UNITS)
    write_spikes(path := folder / "spikes.csv", rng, log_rates)
    table = pd.DataFrame({"time_s": (np.arange(steps) + 0.5) * _STEP, "speed": signal})
    table.to_csv(values := folder / "signal.csv", index=False)
    return {"path": str(path), "signal": str(values)}
