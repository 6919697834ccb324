"""Finds which trials depend on each other, by their groups and their times. Splits and null labellings respect that."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spiketorch.checks import note, require
from spiketorch.decoding.significance import SIGNIFICANCE
from spiketorch.rng import Rng

_DRAWS = 400  # null labellings, with which the real one is compared
# A null is rejected if a smaller share of its labellings has as much structure in time as the real labels.
_PLAIN = 0.01
_OF_RUNS = 0.3
_IN_BLOCKS = 0.1
_BLOCKS = 20  # into which a chain of overlapping windows is cut, at most
_FEWEST_KEPT = 0.3  # of the trials, after leaving out those at the borders
_TOUCH = 1e-3  # ms by which two windows may overlap through rounding


@dataclass(frozen=True)
class Design:
    """How trials are split and relabelled. Each array has a number for each trial."""

    groups: np.ndarray  # each is held out whole
    units: np.ndarray  # each has one label, and trades it with the other units of its stratum
    strata: np.ndarray
    least_p: float = 0.0  # the share of null labellings that only rename the real one. 1 if no null fits

    @classmethod
    def of(cls, labels: np.ndarray, groups: np.ndarray | None) -> "Design":
        """Labels are permuted within their group. If each group has only one, whole groups trade labels instead."""
        trials = np.arange(len(labels))
        if groups is None:
            return cls(trials, trials, 0 * trials)
        is_pure = len(np.unique([groups, labels], axis=1).T) == len(np.unique(groups))
        return cls(groups, groups, 0 * trials) if is_pure else cls(groups, trials, groups)

    @property
    def has_groups(self) -> bool:
        return len(np.unique(self.groups)) < len(self.groups)

    def select(self, rows: np.ndarray) -> "Design":
        return replace(self, groups=self.groups[rows], units=self.units[rows], strata=self.strata[rows])

    def permuted(self, labels: np.ndarray, rng: Rng) -> np.ndarray:
        """Return a null labelling for each run of `rng`, `[runs, trials]`."""
        _, first, index = np.unique(self.units, return_index=True, return_inverse=True)
        strata = self.strata[first]
        draws = rng.uniform(len(first))
        result = np.empty(draws.shape, labels.dtype)
        result[:, strata.argsort(kind="stable")] = labels[first][np.lexsort((draws, strata + 0 * draws))]
        return result[:, index]


def joined(parts: list[Design], tested: int) -> Design:
    """Join the designs of several files. No label leaves its file, and the evidence is that of part `tested`."""
    files = np.arange(len(parts)).repeat([len(each.groups) for each in parts])
    groups, units, strata = (np.concatenate([vars(x)[name] for x in parts]) for name in ("groups", "units", "strata"))
    return Design(_numbered(files, groups), _numbered(files, units), _numbered(strata, files), parts[tested].least_p)


def find_design(
    labels: np.ndarray, groups: np.ndarray | None, windows: np.ndarray | None, source: str
) -> tuple[Design, np.ndarray]:
    """Return the design of the trials to keep, and their rows. `windows` `[trials, 2]` are their times, if known."""
    plain = Design.of(labels, groups)
    rows = np.arange(len(labels))
    if windows is None:
        return (_with_least_p(plain, labels) if plain.has_groups else plain), rows
    rows = _without_repeats(labels, windows, source)
    order = windows[rows, 0].argsort(kind="stable")
    design = _in_time(labels[rows], None if groups is None else groups[rows], order, source)
    design, kept = _without_overlap(design, labels[rows], windows[rows], order, source)
    return _with_least_p(design.select(kept), labels[rows][kept]), rows[kept]


def _numbered(*ids: np.ndarray) -> np.ndarray:
    """Number the combinations of some ids from 0, in their order."""
    return np.unique(ids, axis=1, return_inverse=True)[1].ravel()


def _merged(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the smallest groups that split no group of either kind."""
    from scipy.sparse import coo_array, csgraph  # slow to load

    first = _numbered(first)
    second = _numbered(second)
    size = first.max() + second.max() + 2
    links = coo_array((np.ones(len(first)), (first, first.max() + 1 + second)), (size, size))
    return csgraph.connected_components(links, directed=False)[1][first]


def _can_split(groups: np.ndarray, labels: np.ndarray) -> bool:
    """Whether each class is in two groups or more."""
    return bool((np.bincount(np.unique([labels, groups], axis=1)[0], minlength=labels.max() + 1) > 1).all())


def _with_least_p(design: Design, labels: np.ndarray) -> Design:
    if len(np.unique(design.units)) > 500 and len(np.unique(design.strata)) == 1:
        return design
    classes = labels.max() + 1
    pairs = np.sort(design.permuted(labels, Rng.of(0, _DRAWS)) * classes + labels)
    renamed = np.count_nonzero(np.diff(pairs), 1) == len(np.unique(labels)) - 1
    return replace(design, least_p=max(design.least_p, float(renamed.mean())))


def _without_repeats(labels: np.ndarray, windows: np.ndarray, source: str) -> np.ndarray:
    """Return the rows of the trials that repeat no earlier one."""
    onsets = windows[:, 0].round(3)
    rows = np.sort(np.unique([onsets, labels], axis=1, return_index=True)[1])
    if len(rows) < len(labels):
        first = np.delete(onsets, rows)[0] / 1000
        note(
            f"{source}: {len(labels) - len(rows)} events are repeated, with the same onset and label, and count only "
            f"once (first: the window from {first:g} s)"
        )
    if (clashes := len(rows) - len(np.unique(onsets))) > 0:
        note(f"{source}: {clashes} events are repeated with another label. Check the table of trials")
    return rows


def _tail(design: Design, labels: np.ndarray, order: np.ndarray) -> float:
    """Return how likely a null labelling is to have runs as long as the real one's, or to follow a drift as well.

    For the second, the running sum of each class's indicator is squared. That is its variance under a random walk.
    """
    each = np.vstack([labels, design.permuted(labels, Rng.of(0, _DRAWS))])[:, order]
    repeats = (each[:, 1:] == each[:, :-1]).sum(1)
    drift = np.zeros(len(each))
    for own in (each == label for label in np.unique(labels)):
        share = own.mean(1, keepdims=True)
        drift += np.square((own - share).cumsum(1)).sum(1) / (share * (1 - share))[:, 0].clip(1e-9)
    return min(float((x[1:] >= x[0] * (1 - 1e-9)).mean()) for x in (repeats, drift))


def _in_time(labels: np.ndarray, groups: np.ndarray | None, order: np.ndarray, source: str) -> Design:
    """Return the first design whose null labellings have as much structure in time as the real labels."""
    plain = Design.of(labels, groups)
    if _tail(plain, labels, order) > _PLAIN:
        return plain
    runs = np.append(0, np.diff(labels[order]) != 0).cumsum()[order.argsort()]
    start = f"{source}: the labels are not in random order, but come in {runs.max() + 1} runs"
    for design, level in _candidates(plain, runs):
        fits = _can_split(design.groups, labels) and _tail(design, labels, order) > level
        if fits and _with_least_p(design, labels).least_p <= SIGNIFICANCE:
            note(f"{start}. So whole runs are held out, and the null keeps their structure in time")
            return design
    note(f"{start}. This design cannot tell a code from drift")
    whole = _merged(plain.groups, runs)
    return replace(plain, groups=whole if _can_split(whole, labels) else plain.groups, least_p=1.0)


def _candidates(plain: Design, runs: np.ndarray) -> Iterator[tuple[Design, float]]:
    """Yield designs that hold out whole runs, and whose nulls keep more and more of the order, each with its level.

    First the runs trade labels with ever nearer runs. Then the trials do, within short blocks.
    """
    units = _numbered(_merged(plain.units, runs), plain.strata)
    count = runs.max() + 1
    groups = _merged(plain.groups, units)
    first_run = runs[np.unique(units, return_index=True)[1]][units]
    for size in (count, 16, 8, 4, 2):
        yield Design(groups, units, _numbered(plain.strata, first_run // size)), _OF_RUNS
    starts = np.searchsorted(np.sort(runs), runs)  # the number of trials before each trial's run
    for size in (10, 5, 20) if len(np.unique(plain.units)) == len(runs) else ():
        blocks = _numbered(plain.strata, starts // size)
        yield Design(_merged(groups, blocks), plain.units, blocks), _IN_BLOCKS


def _without_overlap(
    design: Design, labels: np.ndarray, windows: np.ndarray, order: np.ndarray, source: str
) -> tuple[Design, np.ndarray]:
    """Keep overlapping windows in one group. Where that leaves too few groups, leave trials out at their borders."""
    begins, ends = windows[order].T
    kept = np.ones(len(labels), bool)
    chains = np.append(0, begins[1:] >= np.maximum.accumulate(ends)[:-1] - _TOUCH).cumsum()[order.argsort()]
    merged = _merged(design.groups, chains)
    if merged.max() + 1 == len(np.unique(design.groups)):
        return design, kept
    if np.bincount(merged).max() <= len(labels) / 8 and _can_split(merged, labels):
        note(f"{source}: some windows overlap, so those trials stay on one side of each split")
        return replace(design, groups=merged), kept
    groups = design.groups
    reach = int(np.median(np.searchsorted(begins, ends - _TOUCH) - np.arange(len(labels))))  # trials in a window
    if np.median(np.bincount(groups)[groups]) < reach:
        size = max(len(labels) / _BLOCKS, min(4 * reach, len(labels) / 5))
        first_place = np.unique(groups[order], return_index=True)[1]
        blocks = (first_place // size).astype(int)[_numbered(groups)]
        groups = blocks if np.ptp(blocks) >= 3 and _can_split(blocks, labels) else groups
    busy_until = np.full(groups.max() + 1, -np.inf)
    for row, begin, end in zip(order, begins, ends, strict=True):
        own = busy_until[groups[row]]
        busy_until[groups[row]] = -np.inf
        kept[row] = begin >= busy_until.max() - _TOUCH
        busy_until[groups[row]] = max(own, end) if kept[row] else own
    require(
        kept.mean() >= _FEWEST_KEPT and set(labels[kept]) == set(labels) and _can_split(groups[kept], labels[kept]),
        f"{source}: the trials' windows overlap so much that only {kept.sum()} of {len(kept)} could be split without "
        "sharing spikes between training and test. Shorten task.duration",
    )
    note(
        f"{source}: the windows overlap, so whole blocks are held out. {(~kept).sum()} of {len(kept)} trials would "
        "share spikes with another block, and are left out. A shorter task.duration keeps more"
    )
    return replace(design, groups=groups), kept
