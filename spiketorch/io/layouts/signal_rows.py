"""A signal as a table with a row for each sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spiketorch.checks import note, require
from spiketorch.io import marks, names, selection
from spiketorch.io.layouts import one_series, poses
from spiketorch.io.signals import Signal, SignalFormat
from spiketorch.io.table import Column, Table
from spiketorch.io.trial_clock import times_restart


def from_table(table: Table, wanted: Sequence[str], settings: SignalFormat) -> Signal:
    """Read the `wanted` columns, or all that hold numbers and are no ids."""
    if settings.signal_rows:
        kept = selection.rows_with(table, settings.signal_rows, "rows", settings._setting("signal_rows"))
        table = table.select_rows(np.flatnonzero(kept))
    clock, scale = _clock(table, settings)
    trial_columns = table.named(settings.trial_column) or _columns_with_role(table, "trial", without=clock)
    parts = poses.tracked_parts(table, settings, has_times=not names.has_role("frame", clock.header))
    columns = _chosen(table, wanted) if wanted else parts and poses.chosen_coordinates(table, parts, settings)
    if not columns:
        columns = _all_measured(table, clock, trial_columns)
    times, *values = table.numbers([clock, *columns], clock)
    values = poses.without_unlikely(table, parts, dict(zip(columns, values, strict=True)), settings)
    trial_names, trial = table.names(trial_columns) if trial_columns else ((), np.zeros(len(times), int))
    if lacking := np.isnan(times).sum():
        note(f"{table.source}: {lacking} rows have no time, and are left out")
    rows = np.flatnonzero(~np.isnan(times))
    if not times_restart(times[rows], trial[rows]):
        trial_names = ()
    elif lacking := (trial[rows] < 0).sum():
        note(f"{table.source}: {lacking} rows name no trial, and are left out")
        rows = rows[trial[rows] >= 0]
    found = Signal(
        source=table.source,
        times=times[rows] * scale + settings.signal_offset,
        values=np.stack(values, 1)[rows],
        names=tuple(each.header for each in columns),
        angle_units=tuple(names.angle_unit(each.unit_text or each.header) for each in columns),
        trial=trial[rows] if trial_names else None,
        trial_names=trial_names,
    )
    _require_changes(found, settings)
    if settings.guards:
        others = [each for each in table.columns if each is not clock]
        one_series.require_one_series(found, replace(table, columns=others).select_rows(rows))
        _warn_of_marks(found, settings)
    return one_series.with_merged_packets(found)


def _columns_with_role(table: Table, role: str, without: Column | None = None) -> list[Column]:
    """Return the columns whose headers are the first choice for a role. Those of the spikes' file do not apply."""
    found = names.find_role(role, table.headers, replace(table.options, time_column=None), table.paths)
    return [table.columns[index] for index in found if table.columns[index] is not without][:1]


def _clock(table: Table, settings: SignalFormat) -> tuple[Column, float]:
    """Return the column of times or of frame numbers, and the factor that converts it to ms."""
    source = table.source
    setting = settings._setting
    found = [table.columns[index] for index in names.find_role("time", table.headers, table.options, table.paths)]
    if not found and not settings.signal_time_column:
        found = _columns_with_role(table, "frame")
    require(len(found) == 1, f"{source}: set {setting('signal_time_column')} to one of {table.listing}")
    (clock,) = found
    stated = clock.unit or names.stated_unit(clock.header)
    if settings.frame_rate:
        require(not stated, f"{setting('frame_rate')} does not apply to {source}, whose times are in {stated}")
        return clock, 1000 / settings.frame_rate
    require(
        not names.has_role("frame", clock.header),
        f"{source} has frame numbers in place of times. Set {setting('frame_rate')} to the frames per second",
    )
    if settings.sample_rate and names.header_key(clock.header).endswith(("sample", "samples")):
        return clock, 1000 / settings.sample_rate
    require(
        settings.signal_time_unit in (None, stated) or not stated,
        f"{source} has {clock.header!r} in {stated}, but {setting('signal_time_unit')}={settings.signal_time_unit}",
    )
    unit = stated or settings.signal_time_unit or settings.time_unit
    require(
        unit,
        f"{source} does not state the unit of {clock.header!r}. Set {setting('signal_time_unit')} to s, ms or us, or "
        f"{setting('frame_rate')} for numbers of frames",
    )
    return clock, names.MILLISECONDS[str(unit)]


def _chosen(table: Table, wanted: Sequence[str]) -> list[Column]:
    """Return the columns that are named. The name of a matrix stands for all of its columns."""
    columns = []
    for name in wanted:
        own = table.named([name]) or [x for x in table.columns if x.header.rpartition(".")[0] == name]
        setting = table.options._setting("signal_columns")
        require(own, f"{table.source} has no {name!r} for {setting}. It has {table.listing}")
        columns += own
    return columns


def _all_measured(table: Table, clock: Column, trial_columns: Sequence[Column]) -> list[Column]:
    def is_measured(column: Column) -> bool:
        if column in trial_columns or names.has_role("row name", column.header) or not table.is_numeric(column):
            return False
        (values,) = table.numbers([column])
        counts_frames = names.header_key(column.header).startswith("frame") and np.mean(np.diff(values) < 0) < 0.01
        return not (counts_frames or np.isnan(values).all())

    others = [each for each in table.columns if each is not clock]
    columns = [each for each in others if is_measured(each)]
    require(columns, f"{table.source} has no column of numbers beside {clock.header}")
    if skipped := [repr(each.header) for each in others if each not in columns]:
        note(f"{table.source}: columns of ids, of text or without values are not decoded: {names.comma_list(skipped)}")
    return columns


def _require_changes(signal: Signal, settings: SignalFormat) -> None:
    for name, column in zip(signal.names, signal.values.T, strict=True):
        is_known = ~np.isnan(column)
        require(
            is_known.any() and np.ptp(column[is_known]) > 0 and np.ptp(signal.times[is_known]) > 0,
            f"{signal.source}: {name} never changes. Choose the columns to decode by "
            f"{settings._setting('signal_columns')}",
        )


def _warn_of_marks(signal: Signal, settings: SignalFormat) -> None:
    order = np.lexsort((signal.times, *([] if signal.trial is None else [signal.trial])))
    for name, column in zip(signal.names, signal.values[order].T, strict=True):
        values = column[~np.isnan(column)]
        mark = marks.far_value(values)
        mark = marks.interrupting_value(values) if mark is None else mark
        if mark is not None:
            note(
                f"{signal.source}: {name} jumps to {mark:.15g} in {(values == mark).sum()} of {len(values)} samples. "
                f"If that marks a lost value, set {settings._setting('missing')}=[{mark:.15g}]"
            )
