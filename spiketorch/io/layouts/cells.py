"""Cells of a MATLAB or HDF5 file. Each holds a train, all spikes of a trial, or a raster."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spiketorch.checks import note, require
from spiketorch.io import names
from spiketorch.io.layouts import rasters
from spiketorch.io.layouts.axes import fitting_axes, is_named_for_trials, trial_count, with_trials
from spiketorch.io.layouts.choice import Reading
from spiketorch.io.opening import require_count
from spiketorch.io.options import Request
from spiketorch.io.recording import Recording, numbers, renumbered
from spiketorch.io.table import Column, Table, column_of
from spiketorch.io.text import to_numbers
from spiketorch.io.variables import Variable, Variables


def _squeezed(cell: np.ndarray) -> np.ndarray:
    return np.squeeze(cell) if np.size(cell) > 1 else np.ravel(cell)


def unnested(file: Variables, spikes: Variable) -> np.ndarray:
    """Return cells that hold no cells. Nests of equal sizes become dimensions, and others are listed as neurons."""
    cells = spikes.values
    while any(each.dtype == object for each in cells.flat):
        inner = list(map(_squeezed, cells.flat))
        if len({(each.shape, each.dtype == object) for each in inner}) == 1:
            cells = np.stack(inner).reshape(*(cells.shape if cells.size > 1 else ()), *inner[0].shape)
            continue
        require(
            not is_named_for_trials(spikes) and trial_count(file, spikes).get("trial") not in spikes.shape,
            f"{file.source}: the trials of {spikes} differ in their number of cells. Give each unit a cell in each",
        )
        listed = _innermost(cells)
        cells = np.fromiter((each for each in listed if each.size), object)
        empty = f". {count} empty cells are left out" if (count := len(listed) - len(cells)) else ""
        note(f"{file.source}: the nested cells of {spikes.path} are read in order as neurons, on one clock{empty}")
    return cells


def _innermost(cells: np.ndarray) -> list[np.ndarray]:
    return [inner for each in cells.flat for inner in (_innermost(each) if each.dtype == object else [each])]


def with_listed_fields(file: Variables, spikes: Variable, listed: np.ndarray) -> Variables:
    """If `unnested` has `listed` the cells of some structs as neurons, list their other fields in the same way."""
    if not (spikes.cells and listed.ndim == 1 and any(each.dtype == object for each in spikes.values.flat)):
        return file
    is_kept = [bool(each.size) for each in _innermost(spikes.values)]

    def as_listed(field: Variable) -> Variable:
        is_sibling = field.cells and field is not spikes and field.path.rpartition(".")[0] == struct
        if not is_sibling or sum(is_kept) != len(listed) or len(values := _innermost(field.values)) != len(is_kept):
            return field
        kept = np.fromiter(itertools.compress(values, is_kept), object)
        return Variable(field.path, kept.shape, kept.copy, cells=True)

    struct = spikes.path.rpartition(".")[0]
    return replace(file, all=[as_listed(each) for each in file.all])


def _shapes(cells: np.ndarray) -> set[tuple[int, ...]]:
    return {_squeezed(cell).shape for cell in cells.flat if np.size(cell)}


def ragged_axis(cells: np.ndarray) -> int | None:
    """Return the dimension of `as_raster` in which the cells differ, which is the time, or None if they do not."""
    sizes = zip(*_shapes(cells), strict=True)
    return next((cells.ndim * (cells.size > 1) + i for i, each in enumerate(sizes) if len(set(each)) > 1), None)


def as_raster(cells: np.ndarray, stated: bool) -> np.ndarray | None:
    """Return the cells as one array if they hold rasters, which may differ in length. Shorter ones end in zeros."""
    shapes = _shapes(cells)
    filled = [_squeezed(cell) for cell in cells.flat if np.size(cell)]
    if len(set(map(len, shapes))) != 1 or sum(len(set(each)) > 1 for each in zip(*shapes, strict=True)) > 1:
        return None
    if not all(each.dtype.kind in "fiub" and (stated or rasters.repeats_counts(each)) for each in filled):
        return None
    largest = np.max(list(shapes), 0)
    counts = np.zeros((cells.size, *largest), np.result_type(*{each.dtype for each in filled}))
    for row, cell in zip(counts, map(_squeezed, cells.flat), strict=True):
        row[tuple(map(slice, cell.shape))] = cell if cell.size else 0
    return counts.reshape(*(cells.shape if cells.size > 1 else ()), *largest)


def unpadded(values: np.ndarray, options: Request) -> np.ndarray | None:
    """Convert an array of ascending times, whose trains are padded with a missing value, to a cell for each train."""
    values = np.where(np.isin(values, to_numbers(options.missing or (), ".")), np.nan, values)
    for trains in (values, np.moveaxis(values, 0, -1)):
        gaps = np.isnan(trains)
        if (
            (gaps.any() or options.layout)
            and (gaps[..., :-1] <= gaps[..., 1:]).all()
            and not (np.diff(trains) < 0).any()
        ):
            rows = trains.reshape(-1, trains.shape[-1])
            return np.fromiter((each[~np.isnan(each)] for each in rows), object, len(rows)).reshape(trains.shape[:-1])
    return None


def _flat(cells: np.ndarray, what: str, dtype: type) -> np.ndarray:
    parts = [np.asarray(cell) for cell in cells.flat]
    require(
        all(part.dtype.kind in "fiu" and sum(size > 1 for size in part.shape) <= 1 for part in parts if part.size),
        f"{what} must hold a list of numbers in each cell",
    )
    require_count(what, sum(part.size for part in parts))
    return np.concatenate([np.empty(0), *(part.ravel() for part in parts if part.size)], dtype=dtype, casting="unsafe")


def _for_each_spike(file: Variables, spikes: Variable, role: str) -> Variable | None:
    """Return the cells that give the neuron or the trial of each spike, if there are such."""
    sizes = [np.size(cell) for cell in spikes.values.flat] if spikes.cells else [0]
    alike = (each for each in file.companions(spikes, role) if each.cells and max(sizes) > 1)
    return next((each for each in alike if [np.size(cell) for cell in each.values.flat] == sizes), None)


def readings(file: Variables, spikes: Variable, cells: np.ndarray) -> Iterator[Reading]:
    """Yield the ways to read cells of times. A list of cells holds neurons, unless the file says trials."""
    known = trial_count(file, spikes)
    named = file.companions(spikes, "neuron")
    onsets = file.events is not None and file.events.has("onset")  # then as many trials as cells is a coincidence
    labelled = known.get("trial") == len(cells) and not named and not onsets
    if cells.ndim > 1 or file.options.axes:
        orders = fitting_axes(file, spikes, cells.shape, known)
    elif _for_each_spike(file, spikes, "trial"):
        orders = [(("neuron",), "")]
    elif labelled or is_named_for_trials(spikes) or _for_each_spike(file, spikes, "neuron"):
        orders = [(("trial",), "")]
    else:
        orders = [(("trial" if file.options.one_unit and len(cells) > 1 else "neuron",), "")]
    for axes, remark in orders:
        if spikes.members and cells.ndim == 1:
            others = names.comma_list([each.path for each in file.top_level if each is not spikes], 10)
            remark = (
                f"{file.source}: {spikes.path} is read as a train for each of {len(cells)} {axes[0]}s. If not, set "
            )
            remark += file.options._setting("axes") + f". No spikes are taken from {others}" * bool(others)
        yield Reading({"axes": axes}, partial(_from_cells, file, spikes, cells, remark))


def _from_cells(file: Variables, spikes: Variable, cells: np.ndarray, remark: str, options: Request) -> Recording:
    what = f"{file.source}: {spikes.path}"
    sizes = np.array([np.size(cell) for cell in cells.flat])
    times = _flat(cells, what, float)
    times *= names.milliseconds_per_unit(spikes.path, options, file.source, stated=spikes.unit)
    indices = (index.ravel().astype(np.int32).repeat(sizes) for index in np.indices(cells.shape))
    places, count = (dict[str, Any](zip(options.axes, each, strict=True)) for each in (indices, cells.shape))
    used = [spikes]
    named = {}
    for role in {"neuron", "trial"} - set(options.axes):
        if ids := _for_each_spike(file, spikes, role):
            own, places[role] = renumbered(_flat(ids.values, f"{file.source}: {ids.path}", np.int32), what)
            count[role] = len(own)
            named[f"{role}_names"] = own
            used.append(ids)
            options.use(f"{role}_column")
    if len(times) and "trial_names" in named and (last := _last_trial(file, named["trial_names"])):
        places["trial"] = np.array(named["trial_names"], np.int32)[places["trial"]] - 1
        count["trial"] = last
        named["trial_names"] = numbers(last + 1)[1:]
    kept = slice(None) if np.isfinite(times.sum()) else ~np.isnan(times)
    require(np.isfinite(times[kept].sum()), f"{what} has a time that is not a finite number")
    found = from_places({kind: each[kept] for kind, each in places.items()}, count, times[kept], file)
    found = replace(found, numbered="neuron_names" not in named, **named)  # type: ignore[arg-type]
    if remark:
        note(remark)
    beside = file.companions(spikes, "neuron")
    if options.axes == ("neuron",) and beside and (units := file.table(len(cells), used)):
        given, index = units.names(
            units.all_for("neuron") if options.neuron_column else [Column("", beside[0].as_column)]
        )
        if len(given) == len(cells):  # or else they restart, or are missing
            units = units.select_rows(index.argsort())
            found = replace(found, neuron_names=given, neuron=index[found.neuron], numbered=False, units=units)
    return with_trials(file, found, [*used, *beside])


def _last_trial(file: Variables, present: tuple[str, ...]) -> int:
    """Return the number of trials that FieldTrip's `trialtime` states, or 0. Those without spikes count too."""
    rows = [each.shape[0] for each in file.all if each.name == "trialtime" and len(each.shape) == 2]
    return rows[0] if rows and 1 <= int(present[0]) <= int(present[-1]) <= rows[0] else 0


def from_places(places: dict[str, np.ndarray], count: dict[str, int], times: np.ndarray, file: Variables) -> Recording:
    """Make a recording from each spike's index along each axis. Along an axis "label", the trials of a class lie."""
    found = rasters.from_places(places, count, times, file.source)
    if "label" not in places:
        return found
    trials = count.get("trial", 1)
    classes = count["label"]
    order: Any = "F" if next(kind for kind in count if kind in ("trial", "label")) == "label" else "C"
    alike = [each for each in file.all if each.shape == ((trials, classes) if order == "C" else (classes, trials))]
    columns = [
        Column(x.path, Variable(x.path, (trials * classes,), partial(x.values.ravel, order), x.cells).as_column)
        for x in alike
    ]
    table = Table(file.source, columns, file.options, paths=True)
    if not table.has("label"):
        table = replace(table, columns=[*columns, column_of("label", np.tile(np.arange(1, classes + 1), trials))])
    trial = places.get("trial", 0) * classes + places["label"]
    return replace(found, trial=trial, trial_names=numbers(trials * classes), trials=table)
