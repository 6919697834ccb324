"""Finds the trial and the neuron of each row of a table, and refuses ids that may mean several."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io import names
from spiketorch.io.recording import Recording
from spiketorch.io.table import NO_NAME, Column, Table, column_of

_SAMPLE = 2_000_000  # rows in which a column that tells ids apart is sought
_PLACES = re.compile(
    r"(tetrode|tt|shank|probe|electrode|array|channel|area|region|site|session|day|date|block|run|recording|rec|file"
    r"|animal|subject|mouse|rat|monkey|experiment)s?(id|no|nr|num|number|index|idx|name)?"
)


def index_rows(table: Table, fired: np.ndarray, used: Sequence[Column], each_row: bool = False) -> Recording:
    """Find the trial and the neuron of each row, and return them as a recording without times.

    If `each_row`, and the table has no trial column, the n-th row of each neuron belongs to trial n.
    """
    neurons = table.all_for("neuron")
    trials = table.all_for("trial")
    neuron_names, neuron = _ids(table, neurons, fired)
    if each_row and not trials:  # the n-th row of each neuron
        order = np.argsort(neuron, kind="stable")
        rank = np.empty(len(order), int)
        rank[order] = np.arange(len(order)) - np.searchsorted(neuron[order], neuron[order])
        trials = [column_of("row", rank)]
    trial_names, trial = _ids(table, trials, np.True_)
    first = np.empty(len(trial_names), int)
    first[trial[::-1]] = np.arange(len(trial) - 1, -1, -1)
    own_labels = trials or not table.options.trials  # or else the table of trials has them
    own = [column for role in ("label", "group") if own_labels and table.has(role) and (column := table.column(role))]
    own += table.named(table.options.selecting_columns) if trials else ()
    of_units = table.named(table.options.keep_units)
    onset = table.named(names.given_columns("onset", table.options))
    chosen = [*used, *neurons, *trials, *own, *of_units, *onset]
    unused = [each for each in table.columns if each not in chosen and not table.ignores(each)]
    for column in unused if table.options.guards else ():
        _refuse_shared_ids(table, column, (trials, trial), (neurons, neuron))
    for column in own:
        _require_constant(table, column, trials, trial_names, trial=trial, first=first)
    if unused := [each for each in unused if each.header]:
        note(f"{table.source}: these columns are left out: {names.comma_list([repr(each.header) for each in unused])}")
    described = dataclasses.replace(table, columns=[x for x in table.columns if x not in (*used, *neurons)])
    return Recording(
        source=table.source,
        times=np.empty(0),
        neuron=neuron,
        neuron_names=neuron_names,
        trial=trial if trials or own else None,
        trial_names=trial_names,
        trials=described.select_rows(first) if (trials or own) and described.columns else None,
        units=_unit_table(dataclasses.replace(table, columns=of_units), neuron) if of_units else None,
        numbered=not neurons,
        choices=tuple(described.headers),
    )


def _unit_table(table: Table, neuron: np.ndarray) -> Table:
    """Return the first row of each neuron, whose other rows must be the same."""
    rows = np.flatnonzero(neuron >= 0)
    first = rows[np.unique(neuron[rows], return_index=True)[1]]
    for column in table.columns:
        index = table.names([column])[1]
        differs = index[rows] != index[first][neuron[rows]]
        require(not differs.any(), f"{table.where(int(rows[differs.argmax()]))}: {column.header} changes within a unit")
    return table.select_rows(first)


def with_spikes(trains: Recording, table: Table, rows: np.ndarray | slice, times: np.ndarray) -> Recording:
    """Add the spikes to the result of `index_rows`. Spike i comes from row `rows[i]`, and has the time `times[i]`."""
    require(np.isfinite(times).all(), f"{table.source} has a time too large to represent")
    trial, lines = (None if each is None else each[rows] for each in (trains.trial, table.lines))
    return dataclasses.replace(trains, times=times, neuron=trains.neuron[rows], trial=trial, lines=lines)


def _ids(table: Table, columns: Sequence[Column], needed: np.ndarray | np.bool_) -> tuple[tuple[str, ...], np.ndarray]:
    if not columns:
        return ("0",), np.zeros(len(table), np.int32)
    # NA may name a class, and so be part of a trial's name.
    absent = NO_NAME | {"NA", "N/A", "NULL", "None"} if table.options.missing is None and len(columns) == 1 else NO_NAME
    known, index = table.names(columns, absent)
    if (lacking := (index < 0) & needed).any():
        row = int(lacking.argmax())
        column = next((each for each in columns if each.cell(row) in absent), columns[0])
        raise InputError(f"{table.where(row)}: {column.header} is missing ({column.cell(row)!r})")
    return known, index


def _distinct(*indices: np.ndarray) -> int:
    keys = np.zeros(min(_SAMPLE, len(indices[0])), np.int64)
    for index in indices:
        part = index[:: 1 + len(index) // (_SAMPLE + 1)][: len(keys)]
        keys = keys[: len(part)] * (int(part.max()) + 2) + part + 1
    return len(np.unique(keys))


def _refuse_shared_ids(
    table: Table,
    column: Column,
    trials: tuple[Sequence[Column], np.ndarray],
    neurons: tuple[Sequence[Column], np.ndarray],
) -> None:
    """Refuse an unused column that takes several values within one train. The ids may restart for each of them."""
    if (
        not isinstance(column.content, tuple)
        and column.content.dtype.kind == "f"
        and (column.content[:1000] % 1 > 0).any()
    ):
        return
    codes, distinct = column.coded
    if any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*(e.*)?", cell) for cell in distinct[:100]):
        return  # a measurement
    trains = _distinct(trials[1], neurons[1])
    split = _distinct(trials[1], neurons[1], codes)
    is_place = _PLACES.fullmatch(names.header_key(column.header).removeprefix("siteinfo"))
    # A counter or a measurement differs for nearly each spike.
    is_id = len(distinct) <= 200 or (
        not neurons[0] and (5 * split <= len(codes) or re.search("ids?$", column.header.lower()))
    )
    if split == trains or not (is_place or (split < 0.8 * min(_SAMPLE, len(codes)) and is_id)):
        return
    setting = table.options._setting
    header = column.header
    trial, neuron = (",".join([header, *(each.header for each in own)]) for own, _ in (trials, neurons))
    raise InputError(
        f"{table.source}: the column {header!r} takes several values for one neuron in one trial, so ids may restart "
        f"in it. If it tells neurons apart, set {setting('neuron_column')}=[{neuron}]; if trials, "
        f"{setting('trial_column')}=[{trial}]; if neither, {setting('ignore_columns')}=[{header}]"
    )


def _require_constant(
    table: Table,
    column: Column,
    trials: Sequence[Column],
    trial_names: Sequence[str],
    trial: np.ndarray,
    first: np.ndarray,
) -> None:
    index = table.names([column])[1]
    setting = table.options._setting("trial_column")
    if (conflicts := index != index[first][trial]).any():
        row = int(conflicts.argmax())
        other = first[trial[row]]
        headers = ",".join(each.header for each in (column, *trials))
        require(
            trials,
            f"{table.source} has several values of {column.header}, but no trial column. Set {setting}, or give a "
            "table of trials",
        )
        raise InputError(
            f"{table.where(row)}: trial {trial_names[trial[row]]} has the {column.header} {column.cell(row)!r}, but "
            f"{column.cell(other)!r} at {table.place(other)}. Each trial needs one. "
            f"If trial numbers restart for each, set {setting}=[{headers}]"
        )
