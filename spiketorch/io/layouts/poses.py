"""The tables of pose trackers, such as DeepLabCut and SLEAP. Each body part has coordinates and a likelihood."""

import re
from typing import NamedTuple

import numpy as np

from spiketorch.checks import note, require
from spiketorch.io import names
from spiketorch.io.signals import SignalFormat
from spiketorch.io.table import Column, Table

_HEADER = re.compile(r"(?:(?P<part>.+)[._ ])?(?:(?P<axis>[xyz])|likelihood|score|confidence)", re.IGNORECASE)
_DOUBTFUL = 0.6  # a likelihood below this is worth a note. It is DeepLabCut's own default for its plots


class BodyPart(NamedTuple):
    coordinates: list[Column]
    likelihood: Column


def tracked_parts(table: Table, settings: SignalFormat, has_times: bool) -> dict[str, BodyPart]:
    """Return the body parts by name. A table with times has none, unless a setting for poses says so."""
    is_asked = bool(settings.body_part) or settings.min_likelihood is not None
    coordinates: dict[str, list[Column]] = {}
    likelihoods = {}
    for column in table.columns if is_asked or not has_times else ():
        if (found := _HEADER.fullmatch(column.header)) and found["axis"]:
            coordinates.setdefault(found["part"] or "", []).append(column)
        elif found:
            likelihoods[found["part"] or ""] = column
    parts = {name: BodyPart(own, likelihoods[name]) for name, own in coordinates.items() if name in likelihoods}
    require(
        parts or not is_asked,
        f"{settings._setting('body_part' if settings.body_part else 'min_likelihood')} needs columns such as nose.x "
        f"and nose.likelihood, but {table.source} has {table.listing}",
    )
    return parts


def chosen_coordinates(table: Table, parts: dict[str, BodyPart], settings: SignalFormat) -> list[Column]:
    known = list(parts)
    advice = f"Set {settings._setting('body_part')} to one or several of {names.comma_list(known)}"
    require(settings.body_part or len(parts) == 1, f"{table.source} tracks {len(parts)} body parts. {advice}")
    columns = []
    for name in settings.body_part or known:
        found = names.find_named(name, known)
        require(len(found) == 1, f"{table.source} has {len(found) or 'no'} body parts named {name!r}. {advice}")
        columns += parts[known[found[0]]].coordinates
    return columns


def without_unlikely(
    table: Table, parts: dict[str, BodyPart], values: dict[Column, np.ndarray], settings: SignalFormat
) -> list[np.ndarray]:
    """Return the values of each column, with NaN where the likelihood of its body part is too low."""
    values = dict(values)
    setting = settings._setting("min_likelihood")
    for name, part in parts.items():
        used = [each for each in part.coordinates if each in values]
        if not used:
            continue
        least = _DOUBTFUL if settings.min_likelihood is None else settings.min_likelihood
        is_unlikely = table.numbers([part.likelihood])[0] < least
        start = (
            f"{table.source}: in {is_unlikely.sum()} of {len(table)} frames, {name} has a likelihood below {least:g}"
        )
        if settings.min_likelihood is not None:
            require(not is_unlikely.all(), f"{start}. Lower {setting}")
            values |= {each: np.where(is_unlikely, np.nan, values[each]) for each in used}
        if is_unlikely.any():
            is_kept = settings.min_likelihood is None
            note(f"{start}. " + (f"Set {setting} to leave such frames out" if is_kept else "They count as missing"))
    return list(values.values())
