"""Checks that the rows of a signal are one series on one clock, and merges samples that arrived together."""

from dataclasses import replace

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io import names
from spiketorch.io.signals import Signal
from spiketorch.io.table import Column, Table

_MOST_SERIES = 100  # that one table may hold, such as body parts or animals
_TURNS = 0.4  # of the rows in the order of their times, after which another series follows
_PACKET = 0.02  # of the time between two packets, within which the samples of one lie
_SLOWEST_PACKETS = 1000  # ms


def require_one_series(signal: Signal, others: Table) -> None:
    """`others` has the table's columns except for the times, with a row for each sample."""
    setting = others.options._setting
    trial = np.zeros(len(signal.times), int) if signal.trial is None else signal.trial
    order = np.lexsort((signal.times, trial))
    is_repeated = (np.diff(signal.times[order]) == 0) & (np.diff(trial[order]) == 0)
    for column in others.columns:
        if column.header not in signal.names and _tells_series_apart(column, order, others):
            values = others.names([column])[0]
            raise InputError(
                f"{signal.source} holds a series for each {column.header}: {names.comma_list(values, 10)}. Choose one, "
                f"as in {setting('signal_rows')}={{{column.header}:[{values[0]}]}}"
            )
    escape = f"If the rows are one series, set {setting('guards')}=false"
    restart = _first_restart(signal.times, trial)
    require(
        restart is None,
        f"{others.where(restart or 0)}: the times start anew. Put all rows on the clock of the spikes, or name each "
        f"row's trial in a column of both files. {escape}",
    )
    if is_repeated.any():
        require(
            not _alternates(signal.values[order], is_repeated),
            f"{signal.source} has several rows for each time, which take turns between different series. Choose one by "
            f"{setting('signal_rows')}={{COLUMN:[VALUE]}}. {escape}",
        )
        note(f"{signal.source}: {is_repeated.sum()} rows repeat the time of another, and their values are averaged")


def _tells_series_apart(column: Column, order: np.ndarray, table: Table) -> bool:
    """Whether a column has a few names, which keep taking turns as time goes on."""
    if table.is_numeric(column) and not names.has_role("series", column.header):
        return False
    codes, distinct = column.coded
    if not 1 < len(distinct) <= min(_MOST_SERIES, len(codes) / 10):
        return False
    return bool(np.mean(np.diff(codes[order]) != 0) > _TURNS)


def _first_restart(times: np.ndarray, trial: np.ndarray) -> int | None:
    """Return the first row from which the times go over a stretch again. Rows in no order at all have no such row."""
    steps = np.diff(times) * (np.diff(trial) == 0)
    if np.median(steps) < 0:
        return _first_restart(-times, trial)
    is_forward = steps > 0
    is_back = steps < -5 * np.median(steps[is_forward]) if is_forward.any() else is_forward
    if not is_back.any() or is_back.mean() > 0.1:
        return None
    starts = np.flatnonzero(np.r_[True, is_back | (np.diff(trial) != 0)])
    lows = np.minimum.reduceat(times, starts)
    highs = np.maximum.reduceat(times, starts)
    sizes = np.diff(starts, append=len(times))
    for part in np.flatnonzero(is_back[starts[1:] - 1])[:1000] + 1:
        earlier = np.flatnonzero(trial[starts[:part]] == trial[starts[part]])
        own = times[starts[part] : starts[part] + sizes[part]]
        if any(np.count_nonzero((lows[each] <= own) & (own < highs[each])) > 5 for each in earlier):
            return int(starts[part])
    return None


def _alternates(values: np.ndarray, is_repeated: np.ndarray) -> bool:
    """Whether the rows of one time differ much more from each other than from their counterparts at the next time."""
    series = round(len(values) / (len(values) - is_repeated.sum()))
    if series < 2:
        return False
    within, across = (np.nanmean(np.abs(values[lag:] - values[:-lag]), 0) for lag in (1, series))
    return bool((within > 2 * across).any())


def with_merged_packets(signal: Signal) -> Signal:
    """Give one time to the samples of a device that sends them in packets, and stamps them as they arrive."""
    known, index = np.unique(signal.times, return_inverse=True)
    intervals = np.diff(known)
    period = np.median(intervals[intervals >= intervals.mean()])
    is_within = intervals < _PACKET * period
    if signal.trial is not None or is_within.mean() < 0.4 or period > _SLOWEST_PACKETS:
        return signal
    if intervals[is_within].sum() > _PACKET * intervals.sum():
        return signal
    firsts = np.r_[True, ~is_within]
    note(f"{signal.source}: the samples come in packets, about every {period:.3g} ms. Those of a packet are averaged")
    return replace(signal, times=known[firsts][firsts.cumsum() - 1][index])
