"""Reads a continuous signal, such as a position: a table of times and values, or a series in an NWB file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io import names
from spiketorch.io.opening import open_unpacked, read_errors, resolve_paths
from spiketorch.io.options import Paths, Request
from spiketorch.io.reading import opened

if TYPE_CHECKING:  # pandas is slow to load
    from spiketorch.io.table import Table

_GAP = 5  # usual intervals between samples, beyond which nothing is interpolated


class Signal(NamedTuple):
    source: str
    times: np.ndarray  # [samples], ms, in any order
    values: np.ndarray  # [samples, columns]. NaN where missing
    names: tuple[str, ...]

    def at(self, times: np.ndarray, reach: float) -> np.ndarray:
        """Interpolate each column at `times`. In a gap that is also longer than `reach`, the result is NaN."""
        result = []
        for column in self.values.T:
            known, index = np.unique(self.times[~np.isnan(column)], return_inverse=True)
            means = np.bincount(index, column[~np.isnan(column)]) / np.bincount(index)  # of repeated times
            gaps = np.diff(known)[(np.searchsorted(known, times) - 1).clip(0, len(known) - 2)]
            near = gaps <= max(_GAP * np.median(np.diff(known)), reach)
            result.append(np.where(near, np.interp(times, known, means, np.nan, np.nan), np.nan))
        return np.stack(result, 1)


def read_signal(
    given: str, recording: Paths, columns: Sequence[str], time_column: str | None, options: Request
) -> Signal:
    """`given` is a file, or else the name of a series in the NWB file `recording`. No `columns` means all."""
    options = replace(options, time_column=time_column, wanted="trials")
    if Path(given).expanduser().is_file():
        with opened(given, options) as content:
            return _from_table(_table(content, given, options), columns)
    from spiketorch.io.formats import nwb

    path = resolve_paths(recording)[0] if recording else None
    with options.files, read_errors(path, "NWB"):
        table = path and path.is_file() and nwb.series(path, open_unpacked(path, options.files), given, options)
        if not table:
            raise InputError(f"{options._setting('signal')}={given}: no such file")
        return _from_table(table, columns)


def _table(content: object, source: str, options: Request) -> "Table":
    """Of named arrays, take those that are as long as the times. A matrix gives a column for each of its own."""
    from spiketorch.io.table import Table
    from spiketorch.io.variables import Variables

    if isinstance(content, Variables):
        times = content.find("time")
        setting = options._setting("signal_time_column")
        require(len(times) == 1, f"{source}: set {setting} to one of {names.comma_list(content.listing)}")
        content = content.table(times[0].shape[0])
    setting = options._setting("signal")
    require(isinstance(content, Table), f"{source} is no table. For a series in NWB, set {setting} to its name")
    assert isinstance(content, Table)
    return content


def _from_table(table: "Table", wanted: Sequence[str]) -> Signal:
    source = table.source
    setting = table.options._setting
    options = table.options
    found = names.find_role("time", table.headers, options, table.paths)
    require(len(found) == 1, f"{source}: set {setting('signal_time_column')} to one of {table.listing}")
    time = table.columns[found[0]]
    unit = time.unit or names.stated_unit(time.header) or options.time_unit
    require(
        unit, f"{source} does not state the unit of {time.header!r}. Set {setting('signal_time_unit')} to s, ms or us"
    )
    for name in wanted:
        require(
            table.named([name]), f"{source} has no {name!r} for {setting('signal_columns')}. It has {table.listing}"
        )
    others = [each for each in table.columns if each is not time]
    is_id = (names.has_role("row name", x.header) or names.header_key(x.header).startswith("frame") for x in others)
    columns = table.named(wanted) or [
        x for x, skip in zip(others, is_id, strict=True) if not skip and table.is_numeric(x)
    ]
    require(columns, f"{source} has no column of numbers beside {time.header}")
    if skipped := [repr(each.header) for each in others if each not in columns and not wanted]:
        note(f"{source}: columns of ids or text are not decoded: {names.comma_list(skipped)}")
    times, *values = table.numbers([time, *columns])
    known = ~np.isnan(times)
    for column, own in zip(columns, values, strict=True):
        present = known & ~np.isnan(own)
        require(
            min(len(np.unique(own[present])), len(np.unique(times[present]))) > 1,
            f"{source}: {column.header} never changes. Choose the columns to decode by {setting('signal_columns')}",
        )
    headers = tuple(each.header for each in columns)
    return Signal(source, times[known] * names.MILLISECONDS[str(unit)], np.stack(values, 1)[known], headers)
