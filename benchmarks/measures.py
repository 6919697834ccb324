"""A line of the report, and how timings are taken."""

import math
import statistics
from collections.abc import Callable
from typing import NamedTuple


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
        figure = "" if self.value is None else f"{float(f'{self.value:.3g}'):g}{self.unit}"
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
