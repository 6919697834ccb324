"""What a task adds to the results of a training."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """Entries for a run's summary, arrays, tables, figures and printed report. `a | b` joins two analyses."""

    scores: dict[str, np.ndarray] = field(default_factory=dict)  # [..., runs]: summarised by mean and standard error
    summary: dict[str, Any] = field(default_factory=dict)  # further entries of summary.json
    arrays: dict[str, Any] = field(default_factory=dict)  # of results.npz
    tables: dict[str, Sequence[Sequence[Any]]] = field(default_factory=dict)  # CSV files; the header is row 0
    figures: tuple[str, ...] = ()  # by their names in `report/run_figures.py`
    lines: tuple[str, ...] = ()  # printed at the end

    def __or__(self, other: "Analysis") -> "Analysis":
        pairs = ((each.name, getattr(self, each.name), getattr(other, each.name)) for each in fields(self))
        return Analysis(**{name: a | b if isinstance(a, dict) else a + b for name, a, b in pairs})
