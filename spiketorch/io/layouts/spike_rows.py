"""Tables with a row for each spike, or with a column for each train."""

import dataclasses
import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io import names
from spiketorch.io.layouts.choice import Reading
from spiketorch.io.layouts.row_ids import index_rows, with_spikes
from spiketorch.io.opening import require_count
from spiketorch.io.options import Request
from spiketorch.io.recording import Recording
from spiketorch.io.table import Column, Table, column_of

_FEW_COLUMNS = 4  # of a matrix that may be a table of ids and times
_ROLES = "time", "neuron", "trial"


def holds_spikes(table: Table) -> bool:
    """Whether each row of the table is a spike. Without a neuron column, a time may also be one feature of many."""
    options = table.options
    if options.time_column or not table.has("time") or table.has("neuron") or options.layout:
        return table.has("time") or bool(options.time_column)
    time, trial = (names.find_role(role, table.headers, options) for role in ("time", "trial"))
    repeats = bool(trial) and len(table.columns[trial[0]].coded[1]) < len(table)
    return repeats or len(table.columns) == 1 or "spike" in names.header_key(table.headers[time[0]])


def from_rows(table: Table) -> Recording:
    """Read a table with a row for each spike.

    A row without a time stands for a silent neuron. If it has no neuron either, it stands for a trial without spikes.
    """
    time = table.column("time")
    assert time
    hint = " (a Brian2 monitor's t is in s)" * (time.header == "t") + " (NEST writes ms)" * (
        table.options.layout == "nest"
    )
    scale = names.milliseconds_per_unit(time.header, table.options, table.source, hint, time.unit)
    require_count(table.source, len(table))
    (times,) = table.numbers([time])
    fired = ~np.isnan(times)
    require(fired.any() or table.options.one_unit, f"{table.source} has no spike time in the column {time.header}")
    found = dataclasses.replace(index_rows(table, fired, [time]), lists_all_trials=False)
    if not fired.all():
        _refuse_lost_times(table, time, found, fired)
        note(
            f"{table.source}: {len(fired) - fired.sum()} rows have no time, and stand for silent neurons or empty "
            f"trials (first: {table.place(int(fired.argmin()))})"
        )
    rows = slice(None) if fired.all() else fired
    return with_spikes(found, table, rows, times[rows] * scale)


def _refuse_lost_times(table: Table, time: Column, trains: Recording, fired: np.ndarray) -> None:
    """Refuse a missing time in a train that has other times, unless the setting `missing` calls it padding."""
    keys = trains.neuron + (
        0 if trains.trial is None else trains.trial.astype(np.int64) * (len(trains.neuron_names) + 1)
    )
    for row in np.flatnonzero(~fired & np.isin(keys, keys[fired]) & (trains.neuron >= 0)).tolist():
        is_spelled = isinstance(time.content, tuple)  # or else how it was spelled is no longer known
        if (cell := time.cell(row)) not in (table.options.missing or ()) and (is_spelled or not table.options.missing):
            raise InputError(
                f"{table.where(row)}, column {time.header}: {cell!r} is not a finite number, and this train has other "
                f"spikes. If it is padding, set {table.options._setting('missing')}=[{cell!r}]"
            )


def from_columns(table: Table) -> Recording | None:
    """Read a table in which each column is one unit's ascending times. Returns None for other tables."""
    columns = [each for each in table.columns if each.header and not table.ignores(each)]
    has_ids = any(
        names.has_role(role, each.header) for each in columns for role in ("neuron", "trial", "label", "row name")
    )
    if has_ids or not (table.headed and columns and all(map(table.is_numeric, columns))):
        return None
    trains = table.numbers(columns)
    if any((np.diff(np.nan_to_num(train, nan=np.finfo(float).max)) < 0).any() for train in trains):
        return None
    note(f"{table.source}: each column is read as a neuron: {names.comma_list([each.header for each in columns], 10)}")
    scales = [
        names.milliseconds_per_unit(each.header, table.options, table.source, stated=each.unit) for each in columns
    ]
    neuron, row = np.nonzero(~np.isnan(trains))
    times = np.array(trains)[neuron, row] * np.array(scales)[neuron]
    known = tuple(each.header for each in columns)
    return Recording(source=table.source, times=times, neuron=neuron, neuron_names=known)


def matrix_readings(
    values: np.ndarray, source: str, options: Request, prefix: str = "", unit: str | None = None
) -> Iterator[Reading]:
    """Yield the ways in which a matrix without headers may have a row, or a column, for each spike.

    The columns are named by their numbers, after the `prefix`.
    """
    for layout, matrix in (("events", values), ("transposed", values.T)):
        rows, width = matrix.shape
        own = prefix * (layout == "events")
        is_pair = width == 2 and layout == "events"
        if not 2 <= width <= _FEW_COLUMNS or not options.allows(layout, *["nest"] * is_pair):
            continue
        columns = [column_of(f"{own}{i + 1}", each, unit) for i, each in enumerate(matrix.T)]
        read = partial(_from_matrix, Table(source, columns, options, headed=False))
        if options.layout == "nest" or options.time_column:
            yield Reading({}, read)
            continue
        for roles in _roles(matrix) if rows > width or (rows == width and layout == "events") else ():
            settings = {f"{role}_column": columns[i].header for role, i in zip(_ROLES, roles, strict=False)}
            is_nest = is_pair and roles[0] == 1 and not prefix
            yield Reading(
                {"layout": "nest"} if is_nest else settings if layout == "events" else {"layout": layout} | settings,
                read,
            )


def _roles(matrix: np.ndarray) -> Iterator[tuple[int, ...]]:
    """Yield the columns that may have the `_ROLES`. Ids are whole numbers that repeat, or stand beside fractions."""
    whole = [i for i, each in enumerate(matrix.T) if ((each >= 0) & (each % 1 == 0)).all()]
    ids = [i for i in whole if 2 * len(np.unique(matrix[:, i])) <= len(matrix)]
    ids = ids or whole * (matrix.shape[1] == 2 or len(whole) < matrix.shape[1])
    for time in [i for i in range(matrix.shape[1]) if i not in ids] or ids:
        if others := [i for i in ids if i != time]:
            yield from ((time, *each) for each in itertools.permutations(others, min(2, len(others))))


def _from_matrix(table: Table, options: Request) -> Recording:
    if options.layout == "nest":
        options = dataclasses.replace(options, neuron_column=(table.headers[0],), time_column=table.headers[1])
    return from_rows(dataclasses.replace(table, options=options))
