"""Which trials each run holds out, and the permuted labels of the runs that make a null distribution."""

import numpy as np

from spiketorch.rng import Rng


def stratified(labels: np.ndarray, fraction: float, rng: Rng) -> np.ndarray:
    """`[runs, trials]`: which are held out. Each class has at least one trial on each side."""
    draws, held_out = rng.uniform(len(labels)), np.zeros((len(rng), len(labels)), bool)
    for label in range(labels.max() + 1):
        members = np.flatnonzero(labels == label)
        count = min(max(1, round(fraction * len(members))), len(members) - 1)
        np.put_along_axis(held_out, members[draws[:, members].argsort(1, kind="stable")[:, :count]], True, 1)
    return held_out


def by_group(labels: np.ndarray, groups: np.ndarray, fraction: float, rng: Rng) -> np.ndarray:
    """The same for whole groups. In a random order, one is held out if a class of it is still short of its share."""
    sizes = np.zeros((groups.max() + 1, labels.max() + 1), int)
    np.add.at(sizes, (groups, labels), 1)
    chosen = np.zeros((len(rng), len(sizes)), bool)
    held = np.zeros((len(rng), sizes.shape[1]))
    total = sizes.sum(0)
    for group in rng.uniform(len(sizes)).argsort(1).T:
        own = sizes[group]
        short = (own > 0) & ((held == 0) | (held + own / 2 <= fraction * total))
        wanted = (short & (held == 0)).any(1) | (2 * (own * short).sum(1) > own.sum(1))
        chosen[np.arange(len(rng)), group] = taken = wanted & (held + own < total).all(1)
        held += own * taken[:, None]
    return chosen[:, groups]


def permuted(labels: np.ndarray, groups: np.ndarray | None, parts: np.ndarray, rng: Rng) -> np.ndarray:
    """Labels move only within the same of the `parts`, and within their group.

    If each group has one label, that would move none, and whole groups trade labels instead.
    """
    if groups is not None:
        _, first, index = np.unique(groups * 2 + parts, return_index=True, return_inverse=True)
        if (labels == labels[first][index]).all():
            return permuted(labels[first], None, parts[first], rng)[index]
        parts = index
    result = np.empty_like(labels)
    result[np.argsort(parts, kind="stable")] = labels[np.lexsort((rng.uniform(len(labels))[0], parts))]
    return result
