"""Lines of bare numbers: a train on each line, one train in a column, rows of ids and times, or a raster."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spiketorch.checks import note, require
from spiketorch.io import names
from spiketorch.io.layouts import rasters, spike_rows
from spiketorch.io.layouts.choice import Reading, the_one
from spiketorch.io.options import Request
from spiketorch.io.recording import Recording, numbers
from spiketorch.io.table import Table


class NumberLines(NamedTuple):
    source: str
    values: np.ndarray
    lines: np.ndarray  # of each value, from 1
    all_lines: list[int]  # with the blank ones, but without comments
    header: str  # of a single column of times, or ""
    stated_layout: Any  # by that header, or by the file's suffix
    ends_in_tabs: bool  # as each of Neo's lines does

    @property
    def rows(self) -> list[np.ndarray]:
        return np.split(self.values, np.flatnonzero(np.diff(self.lines)) + 1)


def from_lines(text: NumberLines, options: Request) -> Recording | Table:
    options = replace(options, layout=options.use("layout") or text.stated_layout)
    widths = sorted({len(each) for each in text.rows})
    otherwise = (
        f"{text.source} has lines of {widths[0]} to {widths[-1]} numbers, which do not fit "
        f"{options._setting('layout')}={options.layout}"
    )
    return the_one(list(_readings(text, options)), text.source, options, otherwise)


def _readings(text: NumberLines, options: Request) -> Iterator[Reading]:
    rows = text.rows
    layout = options.layout
    widths = {len(each) for each in rows}
    body = np.concatenate(rows[1:] if _has_bin_times(rows) else rows)
    if layout == "raster" or (not layout and options.guards and _is_raster(body, widths)):
        yield from _raster_readings(text, options)
        if not (layout or options.axes) and len(widths) == 1 and body.max() > 1:  # ids and whole times are counts too
            yield from spike_rows.matrix_readings(np.array(rows), text.source, options)
        return
    as_table = []
    if len(widths) == 1 and not (options.neuron_column and not options.time_column and options.allows("lines")):
        as_table = list(spike_rows.matrix_readings(np.array(rows), text.source, options))
    yield from as_table
    if options.allows("column") and widths == {1} and (layout or (len(rows) > 1 and not text.ends_in_tabs)):
        yield Reading({"layout": "column"}, partial(_trains, text))
    # A train ascends. A file of trains that do not is taken as such only if nothing else fits it.
    ascends = all((np.diff(each) >= 0).all() for each in rows)
    if options.allows("lines", "neo") and (layout or ascends or not as_table):
        kind = {"layout": layout or ("neo" if text.ends_in_tabs else "lines")}
        yield Reading(kind, partial(_trains, text, notes_blanks=not layout))
        firsts = np.array([each[0] for each in rows])
        if (
            not (layout or options.neuron_column or as_table)
            and len(rows) > 2
            and (np.diff(firsts) == 1).all()
            and (text.values % 1).any()
        ):
            yield Reading(kind | {"neuron_column": "1"}, partial(_trains, text))


def _has_bin_times(rows: list[np.ndarray]) -> bool:
    """Whether the first row could hold the times of a raster's bins."""
    return len(rows) > 1 and len(rows[0]) > 2 and rasters.is_even(rows[0])


def _is_raster(body: np.ndarray, widths: set[int]) -> bool:
    """Whether the rows repeat a few whole numbers, which neither a train nor a table of times does."""
    if not (rasters.are_counts(body) and 0 in body):
        return False
    if body.max() <= 1 and len(body) >= rasters.MIN_BINS:
        return True
    return min(widths) > max(2, max(widths) / 2) and 2 * len(np.unique(body)) <= max(widths)


def _raster_readings(text: NumberLines, options: Request) -> Iterator[Reading]:
    """A row is a trial by convention, if it is long enough. Otherwise the time may run down the columns."""
    rows = text.rows
    setting = options._setting("axes")
    require(
        not options.axes or (len(options.axes) == 2 and "time" in options.axes and "label" not in options.axes),
        f"{setting} must be time and one of trial and neuron, for {text.source}",
    )
    width = max(map(len, rows))
    orders = [options.axes or ("trial", "time")]
    if not options.axes and width < min(rasters.MIN_BINS, len(rows)):
        orders = [("time", "neuron"), ("time", "trial"), *orders] if width > 1 else [("time", "trial")]
    for axes in orders:
        yield Reading({"layout": "raster", "axes": axes}, partial(_raster, text, notes_axes=not options.axes))


def _raster(text: NumberLines, options: Request, notes_axes: bool) -> Recording:
    rows = text.rows
    axes = options.axes
    counts = np.zeros((len(rows), max(map(len, rows))))
    for own, row in zip(counts, rows, strict=True):
        own[: len(row)] = row
    if _has_bin_times(rows) and axes[1] == "time":
        counts, times = counts[1:], counts[0] * names.milliseconds_per_unit("", options, text.source)
    else:
        times = np.arange(counts.shape[axes.index("time")]) * rasters.bin_width(options, text.source)
    places = dict(zip(axes, rasters.spike_indices(counts, text.source), strict=True))
    found = rasters.from_places(places, dict(zip(axes, counts.shape, strict=True)), times[places["time"]], text.source)
    if notes_axes:
        note(
            f"{text.source} is read as a raster of {len(found.trial_names)} trials x {len(times)} bins. If not, set "
            f"{options._setting('axes')} or {options._setting('layout')}"
        )
    return found


def _trains(text: NumberLines, options: Request, notes_blanks: bool = False) -> Recording:
    """Read one train from a column, or one from each line. With `neuron_column=1`, a line begins with its id."""
    layout = options.layout
    values = text.values
    lines = text.lines
    scale = names.milliseconds_per_unit(text.header, options, text.source, " (Neo writes s)" * (layout == "neo"))
    trains = text.all_lines if layout == "neo" else np.unique(lines).tolist()
    if layout == "lines" and notes_blanks and any(lines[0] < n < lines[-1] for n in set(text.all_lines) - set(trains)):
        note(f"{text.source}: blank lines are skipped. If they are empty trains, set {options._setting('layout')}=neo")
    known = numbers(len(trains))
    index = np.searchsorted(trains, lines)
    if layout == "column":
        known = numbers(1)
        index = 0 * index
    elif has_ids := options.neuron_column == ("1",) and options.use("neuron_column"):
        first = np.diff(lines, prepend=0) > 0
        known, ids = names.number_names(values[first].tolist())
        values = values[~first]
        lines = lines[~first]
        index = ids[first.cumsum() - 1][~first]
    found = Recording(source=text.source, times=values * scale, neuron=index, neuron_names=known, lines=lines)
    if layout != "column" and options.axes == ("trial",) and options.use("axes"):
        return replace(found, trial=index, trial_names=known, neuron=0 * index, neuron_names=("0",), numbered=True)
    return replace(found, numbered=layout == "column" or not has_ids)
