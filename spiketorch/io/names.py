"""What column headers mean, and how the names of trials, neurons and labels are ordered."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from spiketorch.checks import require
from spiketorch.io.options import FileFormat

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
        f"(unit|cell|channel|cluster|senders?){_ID}|gid|i",
        f"(spike)?(units?|clusters?|clu){_ID}",
    ),
    "time": (f"{_TIME}(in)?({'|'.join(_UNITS.values())})", _TIME, f"{_TIME}(in)?samples?|spikestimes?{_ANY_UNIT}"),
    "onset": (f"{_EVENT}(onsets?|starts?|on)(times?)?{_ANY_UNIT}", f"{_EVENT}(t|times?|timestamps?){_ANY_UNIT}"),
    "end": (f"{_EVENT}(offsets?|stops?|ends?|off)(times?)?{_ANY_UNIT}",),
    "row name": (f"trials?{_ID}", f"(sample|row|record){_ID}|id|index|idx|no|name|unnamed0|"),
}


def header_key(header: str) -> str:
    """A header without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", header).casefold())


def _parts(path: str) -> list[str]:
    """Of a path such as `/spikes/times` or `sNeuron(k).SpikeTimes`."""
    return [header_key(part) for part in re.split(r"[./]", re.sub(r"[({][\w:]*[)}](?=\.|$)", "", path)) if part]


def find_named(name: str, headers: Sequence[str]) -> list[int]:
    """The columns that a setting names: exactly, or but for case and punctuation, or by the end of their path."""
    parts = _parts(name)
    tests = (
        name.__eq__,
        lambda header: header_key(header) == header_key(name),
        lambda header: _parts(header)[-len(parts) :] == parts,
    )
    return next(filter(None, ([i for i, header in enumerate(headers) if test(header)] for test in tests)), [])


def given_columns(role: str, options: FileFormat) -> tuple[str, ...]:
    value = getattr(options, f"{role}_column", None) or ()
    return (value,) if isinstance(value, str) else value


def find_role(role: str, headers: Sequence[str], options: FileFormat, paths: bool = False) -> list[int]:
    """The columns that the settings give a role, or else those that fit it best. Of `paths`, the last part counts."""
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
    return any(re.fullmatch(pattern, header_key(header)) for pattern in _ROLES[role])


def comma_list(entries: Sequence[str], most: int = 30) -> str:
    return ", ".join(entries[:most]) + f" and {len(entries) - most} more" * (len(entries) > most)


def unit_named(text: str) -> str | None:
    return next((unit for unit, forms in _UNITS.items() if re.fullmatch(forms, header_key(text))), None)


def stated_unit(header: str) -> str | None:
    """`time_s` and `onsetMs` state a unit, and `times` and `items` do not."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", header)))
    if len(words) > 1 and (unit := unit_named(words[-1])):
        return unit
    glued = not re.fullmatch(_TIME, header_key(header))
    units = (unit for unit, forms in _UNITS.items() if re.fullmatch(f"{_TIME}(in)?({forms})", header_key(header)))
    return next(units, None) if glued else None


def milliseconds_per_unit(
    header: str, options: FileFormat, source: str, hint: str = "", stated: str | None = None
) -> float:
    """Of spike times. `time_unit` may be meant for a table of trials, and then need not agree."""
    stated, setting = stated or stated_unit(header), options._setting("time_unit")
    if options.sample_rate and not stated:
        return 1000 / options.sample_rate
    unit = stated or options.time_unit
    require(
        unit,
        f"{source} does not state its time unit. Set {setting} to s, ms or us{hint}, "
        f"or {options._setting('sample_rate')} for times in samples",
    )
    if not getattr(options, "trials", None):
        require(
            options.time_unit in (None, unit), f"{source} has {header!r} in {unit}, but {setting}={options.time_unit}"
        )
        require(
            not options.sample_rate, f"{source} has {header!r} in {unit}, but {options._setting('sample_rate')} is set"
        )
    return MILLISECONDS[str(unit)]


def canonical(name: object) -> str:
    """One spelling for a name: `3.0` is `3`, and an accent is one character."""
    text = name.decode(errors="replace") if isinstance(name, bytes) else str(name)
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", unicodedata.normalize("NFC", text.strip()))


def _natural(name: str) -> tuple[float, list[str], str]:
    number = float(name) if re.fullmatch(r"-?\d+(\.\d+)?", name) else np.inf
    parts = [part.zfill(30) if part.isdecimal() else part for part in re.split(r"(\d+)", name.casefold())]
    return number, parts, name


def number_names(names: Iterable[object]) -> tuple[tuple[str, ...], np.ndarray]:
    """The distinct names in natural order (`n2` before `n10`), and each entry's place among them."""
    entries = list(names)
    spellings = {name: canonical(name) for name in set(entries)}
    ordered = tuple(sorted(set(spellings.values()), key=_natural))
    places = {name: place for place, name in enumerate(ordered)}
    return ordered, np.fromiter((places[spellings[name]] for name in entries), np.int64, len(entries))
