"""Chooses each run's test trials and validation trials."""

from typing import Annotated

import numpy as np

from spiketorch.checks import Bound, require
from spiketorch.rng import Rng

ValidationFraction = Annotated[float, Bound(lambda x: 0 <= x < 1, "0 or more, and below 1")]


def stratified(labels: np.ndarray, fraction: float, rng: Rng) -> np.ndarray:
    """Return a mask `[runs, trials]` of held-out trials. Each class has at least one trial on each side."""
    draws = rng.uniform(len(labels))
    held_out = np.zeros((len(rng), len(labels)), bool)
    for label in range(labels.max() + 1):
        members = np.flatnonzero(labels == label)
        count = min(max(1, round(fraction * len(members))), len(members) - 1)
        np.put_along_axis(held_out, members[draws[:, members].argsort(1, kind="stable")[:, :count]], True, 1)
    return held_out


def by_group(labels: np.ndarray, groups: np.ndarray, fraction: float, rng: Rng) -> np.ndarray:
    """Return a mask `[runs, trials]` that holds out whole groups.

    The groups come in random order. A group is held out if one of its classes is still short of its share.
    """
    sizes = np.zeros((groups.max() + 1, labels.max() + 1), int)
    np.add.at(sizes, (groups, labels), 1)
    chosen = np.zeros((len(rng), len(sizes)), bool)
    held = np.zeros((len(rng), sizes.shape[1]))
    total = sizes.sum(0)
    for group in rng.uniform(len(sizes)).argsort(1).T:
        own = sizes[group]
        short = (own > 0) & ((held == 0) | (held + own / 2 <= fraction * total))
        wanted = (short & (held == 0)).any(1) | (2 * (own * short).sum(1) > own.sum(1))
        taken = wanted & (held + own < total).all(1)
        chosen[np.arange(len(rng)), group] = taken
        held += own * taken[:, None]
    return chosen[:, groups]


def among(pool: np.ndarray, labels: np.ndarray, groups: np.ndarray | None, fraction: float, rng: Rng) -> np.ndarray:
    """Choose among the trials in the mask `pool`, by whole groups if there are any. Returns `[runs, those trials]`."""
    _, classes = np.unique(labels[pool], return_inverse=True)  # some classes of a model may be absent
    if groups is None:
        return stratified(classes, fraction, rng)
    _, numbers = np.unique(groups[pool], return_inverse=True)
    return by_group(classes, numbers, fraction, rng)


def validation(
    labels: np.ndarray, groups: np.ndarray | None, held_out: np.ndarray, fraction: float, rng: Rng
) -> np.ndarray:
    """Return a mask `[runs, trials]` of validation trials, out of those that are not `held_out`.

    `labels` has a row for each run. Whole groups are taken, if there are any.
    """
    chosen = np.zeros_like(held_out)
    for run, (own, rest) in enumerate(zip(labels, ~held_out, strict=True)):
        chosen[run, rest] = among(rest, own, groups, fraction, Rng(rng.keys[run : run + 1]))[0]
    require(
        chosen.any(1).all(),
        f"task.validation_fraction={fraction:g} finds too few training trials, or groups of them, to set any aside",
    )
    return chosen
