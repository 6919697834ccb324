"""The common result of all formats: spikes, the names of their units, and perhaps a table of trials."""

from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from spiketorch.checks import require
from spiketorch.io.coverage import Coverage
from spiketorch.io.table import Table


@dataclass(frozen=True, kw_only=True)
class Recording:
    """The spikes of a file, before they are cut into trials and labelled."""

    source: str
    times: np.ndarray  # [spikes], ms
    neuron: np.ndarray  # [spikes]: an index into `neuron_names`
    neuron_names: tuple[str, ...]
    trial: np.ndarray | None = None  # [spikes]: an index into `trial_names`, or None for a continuous recording
    trial_names: tuple[str, ...] = ("0",)
    trials: Table | None = None  # a row for each of those trials, or for each event of a continuous recording
    units: Table | None = None  # a row for each unit
    coverage: Coverage = field(default_factory=Coverage)
    windows: np.ndarray | None = None  # [trials, 2]: ms on the recording's clock, once it is cut
    lines: np.ndarray | None = None  # of each spike, in a text
    curated: bool = False  # whether the format has a convention for marking units as noise
    lists_all_trials: bool = True  # if not, a trial without spikes may be missing
    numbered: bool = False  # whether the units have no names but their places
    choices: tuple[str, ...] = ()  # what else the file holds, for a message that asks for a choice

    def __str__(self) -> str:
        trials = f" in {len(self.trial_names)} trials" * (self.trial is not None)
        return f"{len(self.times)} spikes of {len(self.neuron_names)} neurons{trials}"

    def select(self, kind: str, kept: np.ndarray) -> "Recording":
        """Keep the neurons or the trials of a mask. `kind` is "neuron" or "trial"."""
        own = kept[getattr(self, kind)]
        table = "units" if kind == "neuron" else "trials"
        changes = {
            name: x[own] for name in ("times", "neuron", "trial", "lines") if (x := getattr(self, name)) is not None
        }
        changes[kind] = (np.cumsum(kept, dtype=np.int32) - 1)[changes[kind]]
        changes[f"{kind}_names"] = tuple(compress(getattr(self, f"{kind}_names"), kept))
        changes[table] = getattr(self, table) and getattr(self, table).select_rows(np.flatnonzero(kept))
        return replace(self, **changes)


def numbers(count: int) -> tuple[str, ...]:
    """Return the names "0", "1" and so on, for things that have no names of their own."""
    return tuple(map(str, range(count)))


def renumbered(units: np.ndarray, what: str) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the unit numbers that occur, as names, and `units`, which is changed in place to index those names."""
    require(
        units.min(initial=0) >= 0 and units.max(initial=0) < 2**24, f"{what} needs unit numbers from 0 to {2**24 - 1}"
    )
    present = np.zeros(units.max(initial=0) + 1, bool)
    parts = np.array_split(units, 1 + len(units) // 2**22)  # indexing would widen them all at once
    for part in parts:
        present[part] = True
    places = present.cumsum() - 1
    for part in parts:
        part[:] = places[part]
    return tuple(map(str, np.flatnonzero(present))), units
