"""What was read, for a person to check."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from spiketorch.io.names import listing, number_names
from spiketorch.io.spikes import Spikes

if TYPE_CHECKING:
    from spiketorch.io.features import Features


def described(data: "Spikes | Features") -> list[str]:
    trials = f"{len(data.trial_names):,} trials"
    if isinstance(data, Spikes):
        empty = np.ones(len(data.trial_names), bool)
        empty[data.trial] = False
        times = f" from {data.times.min():g} to {data.times.max():g} ms" if len(data.times) else ""
        trials += f" ({empty.sum():,} empty)" if empty.any() else ""
        parts = [trials, f"{len(data.neuron_names):,} neurons", f"{len(data.times):,} spikes{times}"]
    else:
        parts = [trials, f"{len(data.feature_names):,} features"]
    lines = [f"Read {data._source}: {', '.join(parts)}" + (f", {len(set(data.groups))} groups" if data.groups else "")]
    if data.labels:
        sizes = Counter(data.labels)
        classes = [f"{name or '(none)'}: {sizes[name]}" for name in number_names(sizes)[0]]
        lines.append(f"Trials of {len(sizes)} classes: {listing(classes, 50)}")
    return lines
