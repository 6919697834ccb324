"""Describes the data that was read, so that the user can check it."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from spiketorch.io.names import comma_list, number_names
from spiketorch.io.spikes import Spikes

if TYPE_CHECKING:
    from spiketorch.io.layouts.features import Features


def _count(number: int, what: str) -> str:
    return f"{number} {what}{'s' * (number != 1)}"


def describe(data: "Spikes | Features") -> list[str]:
    """Return lines of text that give the numbers of trials, neurons and spikes, and the size of each class."""
    trials = _count(len(data.trial_names), "trial")
    if isinstance(data, Spikes):
        empty = np.ones(len(data.trial_names), bool)
        empty[data.trial] = False
        times = f" from {data.times.min():g} to {data.times.max():g} ms" if len(data.times) else ""
        trials += f" ({empty.sum():,} empty)" if empty.any() else ""
        parts = [trials, _count(len(data.neuron_names), "neuron"), _count(len(data.times), "spike") + times]
    else:
        parts = [trials, _count(len(data.feature_names), "feature")]
    lines = [f"Read {data._source}: {', '.join(parts)}" + (f", {len(set(data.groups))} groups" if data.groups else "")]
    if data.labels:
        sizes = Counter(data.labels)
        classes = [f"{name or '(none)'}: {sizes[name]}" for name in number_names(sizes)[0]]
        lines.append(f"Trials of {len(sizes)} classes: {comma_list(classes, 50)}")
    return lines
