"""A setting that is a list of numbers makes a sweep, which has a cell for each combination of such values."""

import itertools
import math
from collections.abc import Mapping

from spiketorch.checks import Settings, checked, require

_MAX_CELLS = 100_000
Combination = tuple[tuple[float, ...], dict[str, Settings]]  # the swept values, and the groups of settings with them


def sweep_of(groups: Mapping[str, Settings]) -> tuple[tuple[str, ...], list[Combination]]:
    """Return the dotted names of the swept settings, and each cell. Without a sweep, there is one cell."""
    axes = {
        (group, name): each for group, own in groups.items() for name, each in own.items() if isinstance(each, list)
    }
    for (group, name), axis in axes.items():
        checked(f"{group}.{name}", axis, tuple[float, ...])
        require(0 < len(set(axis)) == len(axis), f"{group}.{name}={axis} must list one or more different values")
    size = math.prod(map(len, axes.values()))
    require(size <= _MAX_CELLS, f"the sweep has {size:,} cells; the limit is {_MAX_CELLS:,}")
    combinations = []
    for values in itertools.product(*axes.values()):
        own = {name: dict(each) for name, each in groups.items()}
        for (group, name), value in zip(axes, values, strict=True):
            own[group][name] = value
        combinations.append((values, own))
    return tuple(".".join(axis) for axis in axes), combinations
