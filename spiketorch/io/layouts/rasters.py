"""Spike counts in bins of time: an array of them, or a table with a column or a row for each bin."""

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io import names
from spiketorch.io.layouts.row_ids import index_rows, with_spikes
from spiketorch.io.opening import require_count
from spiketorch.io.options import Request
from spiketorch.io.recording import Recording, numbers
from spiketorch.io.table import Table

MIN_BINS = 16  # for a table to be taken for a raster unasked
_MIN_TIMES, _MAX_ROWS = 8, 20_000_000  # of one with a row for each bin
_HEADER = re.compile(r"(?P<before>[^\d]*?)(?P<time>-?\d+(?:\.\d+)?)(?P<until>_-?\d+(?:\.\d+)?)?(?P<after>[^\d]*)")


def are_counts(values: np.ndarray) -> bool:
    """Whether all values are whole numbers from 0 on."""
    return values.dtype.kind in "bu" or bool(((values >= 0) & (values % 1 == 0)).all())


def repeats_counts(values: np.ndarray) -> bool:
    """Whether an array repeats a few small whole numbers, as no train of times does."""
    values = np.nan_to_num(values)
    return (
        are_counts(values) and values.max() <= 50 and (values.max() <= 1 or 2 * len(np.unique(values)) <= values.size)
    )


def is_raster(values: np.ndarray) -> bool:
    """Whether an array holds spike counts. The larger it is, the higher they may be."""
    if values.dtype == bool or values.size < MIN_BINS:
        return values.dtype == bool
    sample = np.nan_to_num(values.reshape(len(values), -1)[: 1 + 2**20 * len(values) // values.size])
    return are_counts(sample) and sample.max() <= (1 if values.ndim == 1 else max(1, min(50, sample.size // 50)))


def is_even(times: np.ndarray) -> bool:
    """Whether the times ascend in equal steps."""
    steps = np.diff(times.astype(float))
    return len(steps) > 0 and steps[0] > 0 and bool(np.allclose(steps, steps[0], rtol=1e-2))


def bin_width(options: Request, source: str) -> float:
    """Return the width of a bin in ms, from the settings, for a raster whose bins have no times."""
    require(
        options.sample_rate or options.time_unit == "ms",
        f"{source} is a raster that does not state the width of its bins. Set {options._setting('sample_rate')} to "
        f"their number per second, or {options._setting('time_unit')}=ms for bins of 1 ms. If its columns are no bins "
        f"of time, set {options._setting('layout')}=features",
    )
    width = 1000 / (options.use("sample_rate") or 1000)
    if width == 1 and options.time_unit == "ms":
        options.use("time_unit")
    return width


def spike_indices(counts: np.ndarray, source: str) -> tuple[np.ndarray, ...]:
    """Return the indices of each spike in an array of counts. NaN pads trials of unequal length."""
    places = counts.nonzero()
    found = counts[places]
    if found.dtype.kind == "f" and (gaps := np.isnan(found)).any():
        note(f"{source}: {gaps.sum()} bins of the raster are missing, and count as empty")
        found = np.where(gaps, 0, found)
    require(
        are_counts(found), f"{source}: a raster must hold spike counts, and this one has negative numbers or fractions"
    )
    require_count(source, int(found.sum(dtype=float)))
    return tuple(index.repeat(found.astype(int)) for index in places)


def from_places(places: dict[str, np.ndarray], sizes: dict[str, int], times: np.ndarray, source: str) -> Recording:
    """Make a recording from the time of each spike, and its index along any axes "trial" and "neuron"."""
    return Recording(
        source=source,
        times=times.astype(float, copy=False),
        numbered=True,
        trial=places.get("trial"),
        neuron=places["neuron"] if "neuron" in places else np.zeros(len(times), np.int32),
        neuron_names=numbers(sizes.get("neuron", 1)),
        trial_names=numbers(sizes.get("trial", 1)),
    )


def bins_in(headers: Sequence[str]) -> tuple[dict[int, float], re.Match[str] | None]:
    """Find the largest set of headers that differ only by a number, such as `time.-500_-499` or `t12`.

    Returns that number for each column's index, and the match of one of these headers.
    """
    matches = {index: match for index, header in enumerate(headers) if (match := _HEADER.fullmatch(header))}
    for kind, _ in Counter((match["before"], match["after"]) for match in matches.values()).most_common(1):
        alike = {index: match for index, match in matches.items() if (match["before"], match["after"]) == kind}
        return {index: float(match["time"]) for index, match in alike.items()}, next(iter(alike.values()))
    return {}, None


def from_wide(table: Table) -> Recording | None:
    """Read a table with a column for each bin of time. Returns None if the table is no such raster."""
    options = table.options
    bins, sample = bins_in(table.headers)
    asked = table.options.layout == "raster"
    roles = {i for role in ("label", "trial", "neuron", "group") for i in names.find_role(role, table.headers, options)}
    usable = (i for i in sorted(bins, key=bins.__getitem__) if i not in roles and table.is_numeric(table.columns[i]))
    bins = {i: bins[i] for i in usable if not (options.ignore_columns and table.ignores(table.columns[i]))}
    if not asked and (options.layout or not options.guards or len(bins) < MIN_BINS):
        return None
    require(bins and sample, f"{table.source} has no numbered columns for the bins of a raster: {table.listing}")
    assert sample
    columns = [table.columns[index] for index in bins]
    times = np.array(list(bins.values()))
    counts = np.stack(table.numbers(columns), 1)
    word = names.header_key(sample["before"] + sample["after"])
    timed = table.headed and bool(re.fullmatch(r"(t|time|bin)?(ms|s|sec)?", word))
    if not asked and not (timed and is_even(times) and are_counts(np.nan_to_num(counts))):
        if np.isin(np.nan_to_num(counts), (0, 1)).all() and np.nanmean(counts) < 0.3:
            choice = f"Set {options._setting('layout')} to raster if they are bins of time, or else to features"
            require(
                word not in ("", "v", "x", "var", "col", "column"),
                f"{table.source} has {len(bins)} columns of 0 and 1. {choice}",
            )
            note(f"{table.source} has {len(bins)} columns of 0 and 1, which are read as features. {choice}")
        return None
    times = _times(times, sample, timed, options, table.source)
    row, step = spike_indices(counts, table.source)
    trains = index_rows(table, np.ones(len(table), bool), columns, each_row=True)
    assert trains.trial is not None
    if len(np.unique(trains.trial.astype(np.int64) * len(trains.neuron_names) + trains.neuron)) < len(table):
        raise InputError(
            f"{table.source}: two rows of the raster have the same trial and neuron. List the columns that tell them "
            f"apart in {options._setting('trial_column')} or {options._setting('neuron_column')}"
        )
    return with_spikes(trains, table, row, times[step])


def _times(numbered: np.ndarray, sample: re.Match[str], timed: bool, options: Request, source: str) -> np.ndarray:
    """Return the time of each bin in ms, from the numbers in the headers."""
    unit = (
        names.unit_named(sample["after"]) or names.unit_named(sample["before"]) or names.stated_unit(sample["before"])
    )
    if not timed or ("bin" in sample["before"].lower() and not unit):
        return np.arange(len(numbered)) * bin_width(options, source)
    if sample["until"] and not (unit or options.time_unit or options.sample_rate):
        note(f"{source}: bins such as {sample[0]!r} are read in ms, as NeuroDecodeR writes them")
        unit = "ms"
    return numbered * names.milliseconds_per_unit(sample[0] if unit else "", options, source, stated=unit)


def from_long(table: Table) -> Recording | None:
    """Read a table with a row for each bin of each train, and counts in other columns.

    Returns None for other tables.
    """
    if not table.options.guards or len(table) > _MAX_ROWS or (time := table.column("time")) is None:
        return None
    ids = [each for role in ("trial", "neuron", "label", "group") if table.has(role) for each in table.all_for(role)]
    others = [each for each in table.columns if each not in (time, *ids) and each.header and not table.ignores(each)]
    bins = len(time.coded[1])
    trains = len(table.names(ids, frozenset())[0]) if ids else 1
    if (
        not others
        or bins < _MIN_TIMES
        or trains * bins != len(table)
        or (trains == 1 and not is_even(table.numbers([time])[0]))
    ):
        return None
    values = {each: table.numbers([each])[0] for each in others if table.is_numeric(each)}
    counted = [
        each for each, own in values.items() if are_counts(np.nan_to_num(own)) and np.median(own) < 5 and 0 in own
    ]
    if trains == 1 and not counted:
        return None
    require(
        len(counted) == 1 or (counted and not table.has("neuron")),
        f"{table.source} has a row for each bin of time, and needs one column of spike counts. List the others of "
        f"{names.comma_list([each.header for each in others])} in {table.options._setting('ignore_columns')}",
    )
    headers = tuple(each.header for each in counted)
    note(f"{table.source}: a row is a bin, with its spike counts in {names.comma_list(headers)}")
    found = index_rows(table, np.ones(len(table), bool), [time, *counted])
    row, column = spike_indices(np.stack([values[each] for each in counted], 1), table.source)
    scale = names.milliseconds_per_unit(time.header, table.options, table.source, stated=time.unit)
    found = with_spikes(found, table, row, table.numbers([time])[0][row] * scale)
    if table.has("neuron"):
        return found
    return dataclasses.replace(found, neuron=column, neuron_names=headers, numbered=False)
