"""What `Spikes` and `Features` have in common: trials with names, and perhaps with labels and groups."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np


@dataclass(frozen=True, kw_only=True, eq=False)
class NamedTrials:
    """The names, labels and groups of some trials, and the place in a file that they came from."""

    trial_names: tuple[str, ...] = field(repr=False)
    labels: tuple[str, ...] | None = field(default=None, repr=False)  # one for each trial; "" if it has none
    groups: tuple[str, ...] | None = field(default=None, repr=False)  # likewise: blocks that are held out whole
    _source: str = "spikes"  # the file, for messages
    _trial_lines: np.ndarray | None = field(default=None, repr=False)  # the line of each trial in that file
    _choices: tuple[str, ...] = ()  # what else the file holds
    _windows: np.ndarray | None = field(default=None, repr=False)  # [trials, 2]: ms on the recording's clock, if known
    _tested: np.ndarray | None = field(default=None, repr=False)  # [trials]: whether `test_groups` names each

    def _select_names(self, rows: np.ndarray, **data: Any) -> Self:
        """Return a copy that has only the trials in `rows`, and `data` in place of the fields of the same names."""
        for name in ("trial_names", "labels", "groups"):
            data[name] = (texts := getattr(self, name)) and tuple(np.array(texts, object)[rows])
        for name in ("_trial_lines", "_windows", "_tested"):
            data[name] = None if (values := getattr(self, name)) is None else values[rows]
        return replace(self, **data)
