"""What column headers mean, and how the names of trials, neurons and labels are ordered."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from spiketorch.checks import require
from spiketorch.io.options import Request

MILLISECONDS = {"s": 1000.0, "ms": 1.0, "us": 0.001}

_UNITS = {"s": "s|secs?|seconds?", "ms": "ms|msecs?|millis|milliseconds?", "us": "[uμ]s|[uμ]secs?|microseconds?"}
_TIME = "(spike)?(t|times?|timestamps?)"
_ID = "(id|ids|no|nr|num|number|index|idx|name)?"
# The first pattern of a role wins over its second, so that an extra column does no harm.
_ANY_UNIT = f"((in)?({'|'.join(_UNITS.values())}|samples?))?"
_EVENT = "(stim|stimulus|trial|event)?"
_ROLES = {
    "trial": (f"trials?{_ID}", f"(sample|sweep){_ID}"),
    "label": ("labels?", "(class|target|category|species|condition|stimulus|stim)(id|name|label)?|y"),
    "neuron": (
        f"neurons?{_ID}",
        f"(unit|cell|channel|cluster|senders?|node){_ID}|gids?|i",
        f"(spike)?(units?|clusters?|clu){_ID}",
    ),
    "time": (f"{_TIME}(in)?({'|'.join(_UNITS.values())})", _TIME, f"{_TIME}(in)?samples?|spikestimes?{_ANY_UNIT}"),
    "onset": (f"{_EVENT}(onsets?|starts?|on)(times?)?{_ANY_UNIT}", f"{_EVENT}(t|times?|timestamps?){_ANY_UNIT}"),
    "end": (
        "stoptime",
        f"{_EVENT}(offsets?|stops?|ends?|off)(times?)?{_ANY_UNIT}",
    ),
    "block": (f"(block|session|day|run|recording|subject|participant|animal|mouse|speaker){_ID}",),
    "step": (f"(time)?steps?{_ID}",),
    "frame": (f"(video)?frames?{_ID}",),
    "series": (f"(bodypart|keypoint|marker|node|individual|animal|subject|track|object|led|sensor|channel){_ID}",),
    "row name": (f"trials?{_ID}", f"(sample|row|record){_ID}|id|index|idx|no|name|unnamed0|"),
}


def header_key(header: str) -> str:
    """Return a header without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", header).casefold())


def _parts(path: str) -> list[str]:
    """Split a path such as `/spikes/times` or `sNeuron(k).SpikeTimes` into the keys of its parts."""
    return [header_key(part) for part in re.split(r"[./]", re.sub(r"[({][\w:]*[)}](?=\.|$)", "", path)) if part]


def find_named(name: str, headers: Sequence[str]) -> list[int]:
    """Return the indices of the columns that a setting names.

    An exact match comes first, then one that ignores case and punctuation, and then one with the end of a path.
    """
    parts = _parts(name)
    tests = (
        name.__eq__,
        lambda header: header_key(header) == header_key(name),
        lambda header: _parts(header)[-len(parts) :] == parts,
    )
    return next(filter(None, ([i for i, header in enumerate(headers) if test(header)] for test in tests)), [])


def given_columns(role: str, options: Request) -> tuple[str, ...]:
    """Return the columns that the settings name for a role, such as `time_column` for the role "time"."""
    value = getattr(options, f"{role}_column", None) or ()
    return (value,) if isinstance(value, str) else value


def find_role(role: str, headers: Sequence[str], options: Request, paths: bool = False) -> list[int]:
    """Return the indices of the columns that have a role: those that the settings name, or else the best matches.

    If the headers are `paths`, only their last parts count.
    """
    if names := given_columns(role, options):
        return [index for name in names for index in find_named(name, headers)]
    others = [name for other in ("time", "neuron", "onset") for name in given_columns(other, options)]
    taken = {index for name in (*options.ignore_columns, *others) for index in find_named(name, headers)}
    keys = [_parts(header)[-1] if paths else header_key(header) for header in headers]
    for pattern in _ROLES.get(role, ()):
        if found := [i for i, key in enumerate(keys) if re.fullmatch(pattern, key) and i not in taken]:
            return found
    return []


def has_role(role: str, header: str) -> bool:
    """Whether a header is a usual name for a column with this role."""
    return any(re.fullmatch(pattern, header_key(header)) for pattern in _ROLES[role])


def may_be_label(header: str) -> bool:
    """Whether any word of a header is a usual name for labels, as in `stimulus_position`."""
    words = re.findall(r"[^\W_]{2,}", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))
    is_time = any(has_role(role, header) for role in ("onset", "end"))
    return not is_time and any(has_role("label", word) for word in words)


def comma_list(entries: Sequence[str], most: int = 30) -> str:
    """Join entries with commas for a message, and count those beyond the first `most`."""
    return ", ".join(entries[:most]) + f" and {len(entries) - most} more" * (len(entries) > most)


def unit_named(text: str) -> str | None:
    """Return the time unit that a text such as "sec" or "µs" spells, or None."""
    return next((unit for unit, forms in _UNITS.items() if re.fullmatch(forms, header_key(text))), None)


def stated_unit(header: str) -> str | None:
    """Return the time unit in a header, or None. `time_s` and `onsetMs` have one, and `times` and `items` do not."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", header)))
    if len(words) > 1 and (unit := unit_named(words[-1])):
        return unit
    glued = not re.fullmatch(_TIME, header_key(header))
    units = (unit for unit, forms in _UNITS.items() if re.fullmatch(f"{_TIME}(in)?({forms})", header_key(header)))
    return next(units, None) if glued else None


def angle_unit(text: str) -> Literal["degrees", "radians"] | None:
    """Return the unit of an angle that a header or a unit's name states, as in `heading_rad` or `angle (°)`."""
    words = re.findall(r"[^\W_]+|°", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))
    last = words[-1].casefold() if words else ""
    if re.fullmatch("°|º|degs?|degrees?", last):
        return "degrees"
    return "radians" if re.fullmatch("rads?|radians?", last) else None


def milliseconds_per_unit(
    header: str, options: Request, source: str, hint: str = "", stated: str | None = None
) -> float:
    """Return the factor that converts a column of spike times to ms.

    The setting `time_unit` must agree with the header, unless it may be meant for a separate table of trials.
    """
    stated = stated or stated_unit(header)
    setting = options._setting("time_unit")
    if options.sample_rate and not stated:
        return 1000 / options.use("sample_rate")
    unit = stated or options.time_unit
    require(
        unit,
        f"{source} does not state its time unit. Set {setting} to s, ms or us{hint}, "
        f"or {options._setting('sample_rate')} for times in samples",
    )
    if options.time_unit == unit:
        options.use("time_unit")
    if not options.trials:
        require(
            options.time_unit in (None, unit), f"{source} has {header!r} in {unit}, but {setting}={options.time_unit}"
        )
    return MILLISECONDS[str(unit)]


def canonical(name: object) -> str:
    """Return the one spelling that a name is compared by: `3.0` becomes `3`, and an accented letter one character."""
    text = name.decode(errors="replace") if isinstance(name, bytes) else str(name)
    if re.fullmatch(r"\s*[-+]?\d\.\d+[eE][-+]\d\d\s*", text):  # as numpy.savetxt writes all numbers
        text = repr(float(text))
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", unicodedata.normalize("NFC", text.strip()))


def value_key(text: str) -> str:
    """Return what is the same in all spellings of a value: a number to 12 digits, or a text with single spaces."""
    text = " ".join(unicodedata.normalize("NFC", text).split())
    return f"{float(text):.12g}" if re.fullmatch(r"-?\d+\.\d{12,}(e-\d+)?", text) else text


def _natural(name: str) -> tuple[float, list[str], str]:
    number = float(name) if re.fullmatch(r"-?\d+(\.\d+)?", name) else np.inf
    parts = [part.zfill(30) if part.isdecimal() else part for part in re.split(r"(\d+)", name.casefold())]
    return number, parts, name


def number_names(names: Iterable[object]) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the distinct names in natural order (`n2` before `n10`), and each entry's index among them."""
    entries = list(names)
    spellings = {name: canonical(name) for name in set(entries)}
    ordered = tuple(sorted(set(spellings.values()), key=_natural))
    places = {name: place for place, name in enumerate(ordered)}
    return ordered, np.fromiter((places[spellings[name]] for name in entries), np.int64, len(entries))
