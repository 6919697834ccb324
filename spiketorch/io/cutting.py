"""Makes labelled trials of a recording: it cuts the spikes at onsets and chooses the labels, for all formats."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io import names
from spiketorch.io.opening import require_count
from spiketorch.io.options import Request
from spiketorch.io.plausibility import require_trials_within
from spiketorch.io.recording import Recording, numbers
from spiketorch.io.selection import kept_rows, tested_rows
from spiketorch.io.spikes import Spikes
from spiketorch.io.table import Column, Table

_CHUNK = 2**20  # spikes
_DIGITS = 6  # of a time in ms from its onset: the rest is the rounding of a subtraction, which differs between units


def make_trials(found: Recording, table: Table | None, options: Request, need_ends: bool) -> Spikes:
    """Return a recording as trials. `table` is the table of trials from the file `options.trials`, if that is set.

    If `need_ends`, it is an error if nothing says when a trial ends. Otherwise such a trial lasts until the next.
    """
    if table is not None and found.trial is not None:
        table = _matched(table, found)
    table = found.trials if table is None else table
    if options.keep_trials:
        kept = kept_rows(table, "trials", found.source, options)
        assert table is not None
        if found.trial is not None:
            found = dataclasses.replace(found, trials=table).select("trial", kept)
            table = found.trials
    if table is None or options.trials == "none":
        roles = [role for role in ("onset", "label", "group") if names.given_columns(role, options)]
        asked = [options._setting(f"{role}_column") for role in roles]
        require(
            not asked,
            f"{found.source} has no trials for {', '.join(asked)}. It holds {names.comma_list(found.choices)}. Name a "
            f"table of trials in {options._setting('trials')}",
        )
        return _spikes(found, None)
    if found.trial is None:
        return _spikes(*_cut(found, table, options, need_ends, kept if options.keep_trials else np.True_))
    if options.onset_column:
        onsets = _onsets(table, options)
        missing = np.isnan(onsets)
        require(not missing.any(), f"{table.where(int(missing.argmax()))}: {options.onset_column} is missing")
        found = dataclasses.replace(found, times=(found.times - onsets[found.trial]).round(_DIGITS))
        found = dataclasses.replace(found, windows=_windows_of_trials(found, onsets, options))
    bare = options.trials and not options.onset_column and len(table.columns) == 1  # a file of nothing but the labels
    return _spikes(found, table, table.columns[0] if bare else None)


def _windows_of_trials(found: Recording, onsets: np.ndarray, options: Request) -> np.ndarray | None:
    """Return the windows of trials that came already cut, if their onsets are times on one clock."""
    assert found.trial is not None
    start = options.start or 0
    ends = np.zeros(len(onsets))
    np.maximum.at(ends, found.trial, found.times)
    if not len(found.times) or np.ptp(onsets) < 4 * np.ptp(found.times):
        return None
    return onsets[:, None] + np.stack([0 * ends + start, ends.clip(start, start + (options.duration or np.inf))], 1)


def _spikes(found: Recording, table: Table | None, label: Column | None = None) -> Spikes:
    def texts(role: str, default: Column | None = None) -> tuple[str, ...] | None:
        return table.labels(column) if table is not None and (column := table.column(role) or default) else None

    return Spikes(
        times=found.times,
        trial=np.zeros(len(found.times), np.int32) if found.trial is None else found.trial,
        neuron=found.neuron,
        trial_names=found.trial_names,
        neuron_names=found.neuron_names,
        labels=texts("label", label),
        groups=texts("group"),
        _source=found.source,
        _lines=found.lines,
        _trial_lines=table.lines if table is not None and table.source == found.source else None,
        _windows=found.windows,
        _tested=None if table is None else tested_rows(table),
        _coverage=found.coverage,
        _numbered=found.numbered,
        _choices=found.choices if table is None else tuple(table.headers),
    )


def _matched(table: Table, found: Recording) -> Table:
    """Order the table's rows like the recording's own trials: by their names if it has them, or else as they are."""
    if table.has("trial") and not table.paths:
        known, index = table.names(table.all_for("trial"))
        rows = {known[name]: row for row, name in enumerate(index) if name >= 0}
        require(len(rows) == len(table), f"{table.source} must name each trial once")
        if absent := [name for name in found.trial_names if name not in rows]:
            raise InputError(
                f"{table.source} has no row for the trials {names.comma_list(absent, 5)} of {found.source}"
            )
        if len(rows) > len(found.trial_names):
            note(
                f"{table.source}: {len(rows) - len(found.trial_names)} trials have no spikes in {found.source}, and "
                "are left out"
            )
        return table.select_rows(np.array([rows[name] for name in found.trial_names]))
    require(
        len(table) == len(found.trial_names),
        f"{table.source} has {len(table)} rows, but {found.source} has {len(found.trial_names)} trials",
    )
    return table


def _milliseconds(table: Table, column: Column, options: Request) -> np.ndarray:
    (values,) = table.numbers([column])
    unit = column.unit or names.stated_unit(column.header)
    in_samples = "sample" in names.header_key(column.header)[-7:] and options.sample_rate and not unit
    if not in_samples and (unit := unit or options.time_unit or table.usual_unit):
        if unit == options.time_unit:
            options.use("time_unit")
        return values * names.MILLISECONDS[unit]
    require(
        in_samples or (options.sample_rate and not np.nansum(values % 1)),
        f"{table.source} does not state the time unit of {column.header!r}. Set {options._setting('time_unit')} to s, "
        f"ms or us, or {options._setting('sample_rate')} for whole numbers of samples",
    )
    return values * (1000 / options.use("sample_rate"))


def _onsets(table: Table, options: Request) -> np.ndarray:
    """Beside a `start_time`, an onset must lie near its own trial: as it is, or else counted from that start."""
    column = table.column("onset") or (table.columns[0] if len(table.columns) == 1 and options.trials else None)
    setting = options._setting("onset_column")
    require(column, f"{table.source}: set {setting} to the trials' onsets. It has {table.listing}")
    assert column
    onsets = _milliseconds(table, column, options)
    if len(found := table.named(["start_time"])) != 1 or found[0] is column or np.isnan(onsets).all():
        return onsets
    starts = _milliseconds(table, found[0], options)
    known = ~np.isnan(onsets)
    stops = [_milliseconds(table, each, options) - starts for each in table.named(["stop_time"])]
    spacing = np.diff(np.unique(starts[~np.isnan(starts)]))
    lengths = np.fmax.reduce([*stops, np.full(len(starts), np.median(spacing) if len(spacing) else np.inf)])
    for shift in (0, starts):
        offsets = (onsets + shift - starts)[known]
        if np.mean((offsets > -lengths[known]) & (offsets < 3 * lengths[known])) >= 0.8:
            if shift is starts:
                note(
                    f"{table.source}: {column.header} lies far before {found[0].header}, and is taken to count from it"
                )
            return onsets + shift
    require(
        not options.guards or (not stops and np.mean(onsets[known] >= starts[known]) >= 0.8),
        f"{table.source}: {column.header} does not lie within its trials, neither as it is nor counted from "
        f"{found[0].header}. Set {options._setting('time_unit')} to its unit, or "
        f"{options._setting('guards')}=false to take it as it is",
    )
    return onsets


def _ends(table: Table, onsets: np.ndarray, options: Request, need_ends: bool) -> np.ndarray:
    """Return the time from each trial's onset to its end, in ms."""
    if options.duration is not None:
        return np.full(len(onsets), (options.start or 0) + options.duration)
    columns = names.find_role("end", table.headers, options, table.paths)
    ends = _milliseconds(table, table.columns[columns[0]], options) - onsets if len(columns) == 1 else onsets * np.nan
    setting = options._setting("duration")
    if not (ends > (options.start or 0))[~np.isnan(onsets)].all():
        require(not need_ends, f"{table.source} does not say when each trial ends. Set {setting}, in ms")
        note(f"{table.source} does not say when each trial ends, so each lasts until the next. Set {setting}, in ms")
        later = np.append(np.unique(onsets[~np.isnan(onsets)]), np.inf)
        return later[np.searchsorted(later[:-1], onsets, "right")] - onsets
    if np.nanmax(ends) > 1.1 * np.nanmin(ends):
        note(
            f"{table.source}: trials last from {np.nanmin(ends):.0f} to {np.nanmax(ends):.0f} ms, and their length "
            f"alone may give their class away. Set {setting} for one window"
        )
    return ends.round(_DIGITS)


def _cut(found: Recording, table: Table, options: Request, need_ends: bool, kept: Any) -> tuple[Recording, Table]:
    """Cut a continuous recording into the trials of a mask. Returns them with their rows of the table."""
    require(len(found.times), f"{found.source} holds no spikes")
    onsets = _onsets(table, options)
    start = options.start or 0.0
    ends = _ends(table, onsets, options, need_ends)
    if (lacking := np.isnan(onsets) & kept).any():
        first = table.place(int(lacking.argmax()))
        note(f"{table.source}: {lacking.sum()} trials have no onset, and are left out (first: {first})")
    onsets = np.where(kept, onsets, np.nan)
    outside = require_trials_within(found, onsets, ends, table.source, options)
    rows = np.flatnonzero(~np.isnan(onsets))
    windows = np.stack([onsets + start, onsets + ends], 1)
    if not options.keep_invalid:
        valid, units = found.coverage.usable(windows[rows], found.times, found.neuron_names, found.source)
        found = found if units.all() else found.select("neuron", units)
        rows = rows[valid]
    if empty := outside[rows].sum():
        note(f"{table.source}: {empty} trials lie before the first spike or after the last, and are empty")
    trial_names = numbers(len(onsets))
    if columns := names.find_role("row name", table.headers, options, table.paths):
        given = tuple(names.canonical(table.columns[columns[0]].cell(row)) for row in range(len(onsets)))
        trial_names = given if len(set(given)) == len(given) else trial_names

    count = sum(len(spike) for spike, _, _ in _within(found, onsets[rows], start, ends[rows]))
    times = np.empty(count)
    trial = np.empty(count, np.int32)
    neuron = np.empty(count, np.int32)
    filled = 0
    for spike, own, time in _within(found, onsets[rows], start, ends[rows]):
        part = slice(filled, filled := filled + len(spike))
        times[part] = time
        trial[part] = own
        neuron[part] = found.neuron[spike]
    table = table.select_rows(rows)
    cut = {"times": times, "trial": trial, "neuron": neuron, "trial_names": tuple(trial_names[row] for row in rows)}
    return dataclasses.replace(found, lines=None, windows=windows[rows], **cut), table  # type: ignore[arg-type]


def _within(found: Recording, onsets: np.ndarray, start: float, ends: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield, for a chunk of spikes at a time, each spike in each window: its index, trial, and time from the onset."""
    order = np.argsort(onsets, kind="stable")
    opening = onsets[order] + start - 1e-3
    closed = np.maximum.accumulate((onsets + ends)[order]) + 1e-3
    total = 0
    for first in range(0, len(found.times), _CHUNK):
        times = found.times[first : first + _CHUNK]
        low = np.searchsorted(closed, times)
        sizes = (np.searchsorted(opening, times, "right") - low).clip(0)
        require_count(f"{found.source}, cut into these windows,", total := total + int(sizes.sum()))
        spike = np.arange(len(times)).repeat(sizes)
        trial = order[np.arange(len(spike)) + (low - sizes.cumsum() + sizes)[spike]]
        time = (times[spike] - onsets[trial]).round(_DIGITS)
        inside = (time >= start) & (time < ends[trial])
        yield first + spike[inside], trial[inside], time[inside]
