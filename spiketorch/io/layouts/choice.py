"""Takes the one reading that fits a file, or asks. There is no fallback."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from spiketorch.checks import InputError
from spiketorch.io.options import Request
from spiketorch.io.recording import Recording
from spiketorch.io.table import Table

_LISTED = 8  # readings, at most


class Reading(NamedTuple):
    """One way to read a file that fits its data."""

    settings: dict[str, Any]  # with these, it is the only one
    read: Callable[[Request], Recording | Table]  # gets the user's settings, with those added


def the_one(readings: Sequence[Reading], source: str, options: Request, otherwise: str) -> Recording | Table:
    """`otherwise` is the message if none fits."""
    if len(readings) == 1:
        options.applied.update(readings[0].settings)
        return readings[0].read(replace(options, **readings[0].settings))
    if not readings:
        raise InputError(otherwise)
    listed = "; ".join(_described(each, options) for each in readings[:_LISTED])
    more = f"; and {len(readings) - _LISTED} more of that kind" * (len(readings) > _LISTED)
    raise InputError(f"{source} can be read in several ways. Set one of these: {listed}{more}")


def _described(reading: Reading, options: Request) -> str:
    settings = " ".join(
        f"{options._setting(name)}={value if isinstance(value, str) else '[' + ','.join(value) + ']'}"
        for name, value in reading.settings.items()
    )
    for unit in (
        {},
        dict[str, Any](time_unit="ms", sample_rate=None),
    ):  # the counts do not depend on a unit that is missing
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            return f"{settings} ({reading.read(replace(options, **reading.settings | unit))})"
    return settings
