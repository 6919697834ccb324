"""Reads a continuous signal. Any format gives a table, whose layout is found and checked."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from spiketorch.checks import InputError, note, require
from spiketorch.io import names
from spiketorch.io.formats import nwb_series
from spiketorch.io.layouts.signal_rows import from_table
from spiketorch.io.opening import open_unpacked, read_errors, resolve_paths
from spiketorch.io.options import Paths, Request
from spiketorch.io.reading import opened
from spiketorch.io.signals import Signal, SignalFormat
from spiketorch.io.table import Column, Table
from spiketorch.io.variables import Variables


def read_signal(given: str, recording: Paths, columns: Sequence[str], settings: SignalFormat) -> Signal:
    """`given` is a file, or else the name of a series in the NWB file `recording`. No `columns` means all."""
    options = Request(
        wanted="trials",
        prefix=settings._setting(""),
        time_column=settings.signal_time_column,
        missing=settings.missing,
        decimal=settings.decimal,
        encoding=settings.encoding,
        guards=settings.guards,
    )
    if Path(given).expanduser().is_file():
        with opened(given, options) as content:
            table = _of_arrays(content, bool(columns)) if isinstance(content, Variables) else content
            advice = f"For a series in NWB, set {options._setting('signal')} to its name"
            require(isinstance(table, Table), f"{given} is no table. {advice}")
            return from_table(table, columns, settings)
    path = resolve_paths(recording)[0] if recording else None
    with options.files, read_errors(path, "NWB"):
        series = path and path.is_file() and nwb_series.read(path, open_unpacked(path, options.files), given, options)
        if not series:
            raise InputError(f"{options._setting('signal')}={given}: no such file")
        source = series.table.source
        require(series.continuity != "instantaneous", f"{source} holds events, and has no value between their times")
        found = from_table(series.table, columns or series.table.headers[1:], settings)
        return replace(found, holds=series.continuity == "step")


def _of_arrays(file: Variables, has_chosen: bool) -> Table:
    """Take the arrays that are as long as the times. A matrix gives a column for each of its rows or columns."""
    lines = {each: each.along_longest_axis() for each in file.all if len(each.shape) <= 2}
    vectors = [line for own in lines.values() for line in own]
    headers = [each.path for each in vectors]
    times = names.find_role("time", headers, file.options, paths=True) or names.find_role(
        "frame", headers, file.options, paths=True
    )
    setting = file.options._setting("signal_time_column")
    require(len(times) == 1, f"{file.source}: set {setting} to one of {names.comma_list(file.listing)}")
    shape = vectors[times[0]].shape
    unused = [str(each) for each in file.all if not (own := lines.get(each)) or own[0].shape != shape]
    if unused and not has_chosen:
        listed = names.comma_list(unused)
        note(f"{file.source}: these arrays do not have a value for each time, and are not used: {listed}")
    columns = [Column(each.path, each.as_column, each.unit) for each in vectors if each.shape == shape]
    return Table(file.source, columns, file.options, paths=True)
