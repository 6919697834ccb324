"""A line of the report, and how time and memory are measured."""

import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Row(NamedTuple):
    what: str
    measured: str
    value: float | None = None  # the figure that the target is about
    unit: str = "x"
    at_most: float | None = None
    at_least: float | None = None

    @property
    def missed(self) -> bool:
        if self.value is None:
            return False
        # Written so that NaN misses.
        return not (self.at_least or 0) <= self.value <= (math.inf if self.at_most is None else self.at_most)

    def cells(self) -> dict[str, str]:
        bounds = (("<=", self.at_most), (">=", self.at_least))
        target = "".join(f"{sign} {bound:g}{self.unit}" for sign, bound in bounds if bound is not None)
        digits = 4 if self.unit == "%" else 3
        figure = "" if self.value is None else f"{float(f'{self.value:.{digits}g}'):g}{self.unit}"
        return {
            "What": self.what,
            "Measured": self.measured,
            "Figure": figure,
            "Target": target + " MISSED" * self.missed,
        }


def medians(repeats: int, *timers: Callable[[], float]) -> list[float]:
    """The timers take turns, so that a drift of the machine's speed hits all alike."""
    rounds = [[timer() for timer in timers] for _ in range(repeats)]
    return [statistics.median(each) for each in zip(*rounds, strict=True)]


# Linux starts a child's peak at its parent's size, so a small process in between does the measuring.
_METER = (
    "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True, stdout=s.DEVNULL); "
    "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
)


class Usage(NamedTuple):
    seconds: float
    megabytes: float  # the peak of resident memory
    summary: dict[str, Any] | None = None  # of a command


def python(*arguments: str, **environment: str) -> Usage:
    began = time.perf_counter()
    peak = subprocess.check_output(
        [sys.executable, "-Sc", _METER, sys.executable, *arguments], env=os.environ | environment
    )
    return Usage(time.perf_counter() - began, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6)
