"""Which dimension of an array holds the trials, the neurons and the time."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spiketorch.checks import require
from spiketorch.io.recording import Recording
from spiketorch.io.variables import Variable, Variables


def _is_continuous(file: Variables, spikes: Variable) -> bool:
    """Whether the spikes are one continuous recording, which is yet to be cut at onsets."""
    unfit = file.events is not None and file.events.has("onset") and len(file.events) not in spikes.shape
    return unfit or bool(file.options.onset_column)


def is_named_for_trials(spikes: Variable) -> bool:
    """Whether the cells or the elements of a struct are called trials, as in `trial(k).spikes` or `trial_3`."""
    return spikes.cells and bool(re.search(r"trial_?\*|(^|\.)trials?(\.|$)", spikes.path.lower()))


def trial_count(file: Variables, spikes: Variable) -> dict[str, int]:
    """Return `{"trial": n}` if the labels tell how many trials the array has, or else an empty dict."""
    if _is_continuous(file, spikes):
        return {}
    if file.events is not None:
        return {"trial": len(file.events)}
    labels = [x for x in file.find("label", [*file.vectors, *file.all]) if x is not spikes and x.shape[0] > 1]
    labels = [each for each in labels if len(each.shape) == 1]
    return {"trial": labels[0].shape[0]} if labels else {}


def fitting_axes(
    file: Variables, spikes: Variable, shape: tuple[int, ...], known: dict[str, int], *,
    raster: np.ndarray | None = None, time_axis: int | None = None,
) -> list[tuple[tuple[str, ...], str]]:  # fmt: skip
    """Return each order of the dimensions that fits the `known` sizes, with a note for the user or "".

    Two conventions decide what the file leaves open. Trials come before neurons, and the bins of a `raster` of zeros
    and ones are its longest dimension.
    """
    options = file.options
    setting = file.options._setting("axes")
    kinds = ["trial", "label", "neuron", *["time"] * (raster is not None)]
    if options.axes:
        given = set(options.axes)
        require(
            len(given) == len(shape) and given <= set(kinds) and ("time" in given) == ("time" in kinds),
            f"{file.source}: set {setting} to the {len(shape)} of [{','.join(kinds)}] that {spikes.path} "
            f"({' x '.join(map(str, shape))}) has, in order",
        )
        return [(options.axes, "")]
    unlikely = ["neuron"] * options.one_unit + ["label"] * (len(shape) < len(kinds) - options.one_unit)
    unlikely += ["trial"] * (raster is not None and len(shape) < 3 and _is_continuous(file, spikes))
    kinds = [kind for kind in kinds if kind not in unlikely]
    require(len(shape) <= len(kinds), f"{file.source}: {spikes} has too many dimensions")
    known = {kind: size for kind, size in known.items() if size in shape and kind in kinds}
    orders = [
        each
        for each in itertools.permutations(kinds, len(shape))
        if ("time" in each) == ("time" in kinds)
        and (time_axis is None or each[time_axis] == "time")
        and all(kind in each and shape[each.index(kind)] == size for kind, size in known.items())
    ]
    free = [kind for kind in kinds if kind not in known and kind != "time"]
    usual = [x for x in orders if (own := [kind for kind in x if kind in free]) == free[: len(own)]]
    if raster is not None and np.nanmax(raster) <= 1:
        longest = max((shape[each.index("time")] for each in usual), default=0)
        usual = [each for each in usual if shape[each.index("time")] == longest]
    if len(usual) != 1 or len(orders) == 1:
        return [(each, "") for each in dict.fromkeys(usual + orders)]
    sizes = (f"{size} {kind.replace('time', 'bin')}s" for size, kind in zip(shape, usual[0], strict=True))
    return [(usual[0], f"{file.source}: {spikes.path} is read as {' x '.join(sizes)}. If not, set {setting}")]


def with_trials(file: Variables, found: Recording, used: Sequence[Variable]) -> Recording:
    """Add the vectors that describe the trials and the units, except those that are `used`."""
    options = file.options
    if options.keep_units and not (found.units and found.units.named(options.keep_units)):
        found = replace(found, units=file.table(len(found.neuron_names), used[:1]))
    if options.trials or (found.trials and found.trials.has("label")):
        return found
    if found.trial is not None:
        return replace(found, trials=file.table(len(found.trial_names), used) or found.trials)
    has_onsets = any(each not in used for each in file.find("onset")) if options.duration else False
    wanted = options.onset_column or options.label_column or has_onsets
    return replace(found, trials=file.trial_table(used)) if wanted else found
