"""What column headers mean, and how the names of trials, neurons and labels are ordered."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from spiketorch.checks import require
from spiketorch.io.text import FileFormat

MILLISECONDS = {"s": 1000.0, "ms": 1.0, "us": 0.001}

_UNITS = {"s": "s|secs?|seconds?", "ms": "ms|msecs?|millis|milliseconds?", "us": "[uμ]s|[uμ]secs?|microseconds?"}
_TIME = "(spike)?(t|times?|timestamps?)"
_ID = "(id|ids|no|nr|num|number|index|idx|name)?"
# The first pattern of a role wins over its second, so that an extra column does no harm.
_ROLES = {
    "trial": (f"trials?{_ID}", f"(sample|sweep){_ID}"),
    "label": ("labels?", "(class|target|category|species|condition|stimulus|stim)(id|name|label)?|y"),
    "neuron": (f"neurons?{_ID}", f"(unit|cell|channel|cluster|senders?){_ID}|gid|i"),
    "time": (f"{_TIME}(in)?({'|'.join(_UNITS.values())})", _TIME),
    "row name": (f"trials?{_ID}", f"(sample|row|record){_ID}|id|index|idx|no|name|unnamed0|"),
}


def plain(header: str) -> str:
    """A header without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", header).casefold())


def matching(role: str, headers: Sequence[str], form: FileFormat) -> list[int]:
    """The columns that fit a role best."""
    ignored = {plain(name) for name in form.ignore_columns}
    patterns = [re.escape(plain(form.label_column))] if role == "label" and form.label_column else _ROLES[role]
    for pattern in patterns:
        if found := [i for i, h in enumerate(map(plain, headers)) if re.fullmatch(pattern, h) and h not in ignored]:
            return found
    return []


def has_role(role: str, header: str) -> bool:
    return any(re.fullmatch(pattern, plain(header)) for pattern in _ROLES[role])


def find(role: str, headers: Sequence[str], form: FileFormat, source: str) -> int | None:
    found = matching(role, headers, form)
    require(
        len(found) <= 1,
        f"{source}: the columns {' and '.join(repr(headers[i]) for i in found)} could each be the {role}. "
        f"Rename one, or list it in {form._setting('ignore_columns')}",
    )
    return found[0] if found else None


def milliseconds_per_unit(header: str, form: FileFormat, source: str, hint: str = "") -> float:
    name, setting = plain(header), form._setting("time_unit")
    stated = None
    # `time_s` states a unit, and `times` does not.
    if not re.fullmatch(_TIME, name) or re.search(r"[\W_]s\W*$", header.strip(), re.IGNORECASE):
        stated = next((unit for unit, forms in _UNITS.items() if re.fullmatch(f"{_TIME}(in)?({forms})", name)), None)
    unit = stated or form.time_unit
    require(unit, f"{source} does not state its time unit. Set {setting} to s, ms or us{hint}")
    require(form.time_unit in (None, unit), f"{source} has the column {header!r}, but {setting}={form.time_unit}")
    return MILLISECONDS[str(unit)]


def tidy(name: object) -> str:
    """One spelling for a name: `3.0` is `3`, and an accent is one character."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", unicodedata.normalize("NFC", str(name).strip()))


def _natural(name: str) -> tuple[float, list[str], str]:
    number = float(name) if re.fullmatch(r"-?\d+(\.\d+)?", name) else np.inf
    return (
        number,
        [part.zfill(30) if part.isdecimal() else part for part in re.split(r"(\d+)", name.casefold())],
        name,
    )


def number_names(names: Iterable[object]) -> tuple[tuple[str, ...], np.ndarray]:
    """The distinct names in natural order (`n2` before `n10`), and each entry's place among them."""
    entries = list(names)
    spellings = {name: tidy(name) for name in set(entries)}
    ordered = tuple(sorted(set(spellings.values()), key=_natural))
    places = {name: place for place, name in enumerate(ordered)}
    return ordered, np.fromiter((places[spellings[name]] for name in entries), np.int64, len(entries))
