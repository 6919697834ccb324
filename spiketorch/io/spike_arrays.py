"""Finds a recording among named arrays. It may be a raster, a vector of times, or cells that hold times."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io import names, rasters
from spiketorch.io.opening import require_count
from spiketorch.io.recording import Recording, numbers, renumbered
from spiketorch.io.spike_rows import from_rows
from spiketorch.io.table import Column, Table, column_of
from spiketorch.io.variables import Variable, Variables, group_numbered


def from_variables(file: Variables) -> Recording | Table:
    """Read the spikes, or a matrix of features, from the arrays of a MATLAB, HDF5 or NumPy file."""
    spikes = _spike_variable(file := group_numbered(file))
    values = _stacked(spikes.values) if spikes.cells else spikes.values
    require(values.dtype.kind in "fiubO", f"{file.source}: {spikes} holds no numbers")
    if file.options.layout == "features" or _is_feature_matrix(file, spikes, values):
        return _features(file, spikes, values)
    if values.dtype != object and (file.options.layout == "raster" or _is_raster(values)):
        found = _from_raster(file, spikes, values)
    elif values.dtype != object and values.ndim == 1:
        found = _from_vector(file, spikes)
    else:
        found = _from_cells(file, spikes, values if values.dtype == object else _unpadded(file, spikes))
    return dataclasses.replace(found, choices=file.listing)


def _is_feature_matrix(file: Variables, matrix: Variable, values: np.ndarray) -> bool:
    """Whether the file has a label for each row of a matrix, whose rows are neither counts nor ascending times."""
    if file.options.layout or values.dtype == object or values.ndim != 2 or _is_raster(values):
        return False
    ascending = any(not (np.diff(values.astype(float), axis=axis) < 0).any() for axis in (0, 1))
    return not ascending and _trial_count(file, matrix) == {"trial": len(values)}


def _features(file: Variables, matrix: Variable, values: np.ndarray) -> Table:
    require(values.dtype != object and values.ndim == 2, f"{file.source}: {matrix} is no matrix of trials x features")
    note(f"{file.source}: {matrix.path} is read as {len(values)} trials x {values.shape[1]} features")
    columns = [column_of(str(i), each) for i, each in enumerate(values.T, 1)]
    beside = file.events or file.table(len(values))
    if beside and len(beside) == len(values):
        label = beside.column("label") or (beside.columns[0] if len(beside.columns) == 1 and file.events else None)
        columns += [dataclasses.replace(label, header=file.options.label_column or "label")] if label else []
        columns += beside.all_for("group")
    return Table(file.source, columns, file.options)


def _spike_variable(file: Variables) -> Variable:
    """Return the variable that holds the spikes. The first of several tests that any variable passes decides."""
    options, everything = file.options, list(dict.fromkeys([*file.all, *file.vectors]))
    if options.layout == "nest" and len(file.all) == 1 and len(file.vectors) == 2:
        return file.vectors[1]
    ignored = options.ignore_columns
    usable = [each for each in file.top_level if not any(names.find_named(name, [each.path]) for name in ignored)]
    last = {each: names.header_key(re.split(r"[./]", each.path)[-1]) for each in usable}
    timed = [each for each in usable if names.has_role("time", last[each])]
    tiers = (
        file.find("time", everything) if options.time_column else [],
        [
            each
            for each in usable
            if re.search(r"spikes?(times?|timestamps)(in)?(m?s|secs?|samples?)?$", names.header_key(each.path))
        ],
        [each for each in usable if re.fullmatch(r"spikes?|(spike)?(trains?|counts)|rasters?(data)?", last[each])],
        [each for each in timed if each.cells or _companions(file, each, "neuron")],
        [each for each in usable if each.cells or (len(each.shape) > 1 and max(each.shape) >= rasters.MIN_BINS)],
        timed,
        usable,
    )
    found = next(filter(None, tiers), [])
    members = {member for each in found for member in each.members}
    found = [each for each in found if each not in members]
    if 1 < len(found) < 10:
        found = [each for each in found if not _is_metadata(each)]
    require(
        len(found) == 1,
        f"{file.source}: set {options._setting('time_column')} to what holds the spike times or the raster. "
        f"The file holds {names.comma_list(file.listing) or 'no arrays'}",
    )
    return found[0]


def _is_metadata(variable: Variable) -> bool:
    """Whether a variable holds labels or texts, and so no spikes."""
    labels = names.has_role("label", variable.path.rpartition(".")[2])
    return labels or (variable.cells and any(np.asarray(cell).dtype.kind in "SU" for cell in variable.values.flat[:3]))


def _companions(file: Variables, spikes: Variable, role: str) -> list[Variable]:
    """Return the variables that have this role and the same shape as the spikes."""
    alike = [each for each in (*file.all, *file.vectors) if each.shape == spikes.shape and each is not spikes]
    alike = list(dict.fromkeys(alike))
    return [alike[i] for i in names.find_role(role, [each.path for each in alike], file.options, paths=True)]


def _stacked(cells: np.ndarray) -> np.ndarray:
    """Join cells into one array if each holds equally many cells, or a raster of the same shape."""
    inner = [np.squeeze(cell) if np.size(cell) > 1 else np.ravel(cell) for cell in cells.flat]
    alike = len({(each.shape, each.dtype == object) for each in inner}) == 1
    if alike and (
        inner[0].dtype == object
        or (
            inner[0].dtype.kind in "fiub"
            and all(_is_raster(each) or not each.any() for each in inner)
            and inner[0].size >= rasters.MIN_BINS
        )
    ):
        return np.stack(inner).reshape(*(cells.shape if cells.size > 1 else ()), *inner[0].shape)
    return cells


def _is_raster(values: np.ndarray) -> bool:
    """Whether an array holds spike counts. Counts repeat a few small numbers, which times do not."""
    sample = np.nan_to_num(values.reshape(len(values), -1)[: 1 + 2**20 * len(values) // max(1, values.size)])
    if values.dtype == bool or not values.size or not rasters.are_counts(sample):
        return values.dtype == bool
    return values.size >= rasters.MIN_BINS and sample.max() <= (
        1 if values.ndim == 1 else max(1, min(50, sample.size // 50))
    )


def _axes(
    file: Variables, spikes: Variable, shape: tuple[int, ...], kinds: Sequence[str], known: dict[str, int], sure: bool
) -> list[str]:
    """Return which of `kinds` each dimension is, given the `known` sizes.

    If `sure`, the longest dimension may be taken for time. What stays unclear needs the setting `axes`.
    """
    options = file.options
    ask = (
        f"{file.source}: set {options._setting('axes')} to the {len(shape)} of [{','.join(kinds)}] that {spikes.path} "
        f"({' x '.join(map(str, shape))}) has, in order"
    )
    require(len(shape) <= len(kinds), f"{file.source}: {spikes} has too many dimensions")
    if options.axes:
        known_kinds = set(options.axes) <= set(kinds) and ("time" in options.axes) == ("time" in kinds)
        require(len(options.axes) == len(shape) and known_kinds, ask)
        return list(options.axes)
    axes: dict[int, str] = {}
    for kind, size in known.items():
        fitting = [axis for axis in range(len(shape)) if shape[axis] == size and axis not in axes]
        require(len(fitting) <= 1, ask)
        axes |= dict.fromkeys(fitting, kind)
    free = [axis for axis in range(len(shape)) if axis not in axes]
    if "time" in kinds and "time" not in axes.values():
        longest = max(free, key=shape.__getitem__, default=None)
        require(
            longest is not None and (len(free) == 1 or (sure and sorted(shape[i] for i in free)[-2] < shape[longest])),
            ask,
        )
        axes[longest or 0] = "time"
    rest = [kind for kind in kinds if kind not in axes.values()]
    unknown = [axis for axis in free if axis not in axes]
    result = [(axes | dict(zip(unknown, rest, strict=False)))[axis] for axis in range(len(shape))]
    if len(free) > 1 or (unknown and len(rest) > 1):
        sizes = (f"{size} {kind.replace('time', 'bin')}s" for size, kind in zip(shape, result, strict=True))
        note(f"{file.source}: {spikes.path} is read as {' x '.join(sizes)}. If not, set {options._setting('axes')}")
    return result


def _is_continuous(file: Variables, spikes: Variable) -> bool:
    """Whether the spikes are one continuous recording, which is yet to be cut at onsets."""
    unfit = file.events is not None and file.events.has("onset") and len(file.events) not in spikes.shape
    return unfit or bool(getattr(file.options, "onset_column", None))


def _trial_count(file: Variables, spikes: Variable) -> dict[str, int]:
    """Return `{"trial": n}` if the labels tell how many trials the array has, or else an empty dict."""
    if _is_continuous(file, spikes):
        return {}
    if file.events is not None:
        return {"trial": len(file.events)}
    labels = [each for each in file.find("label") if each is not spikes and each.shape[0] > 1]
    return {"trial": labels[0].shape[0]} if labels else {}


def _with_trials(file: Variables, found: Recording, used: Sequence[Variable]) -> Recording:
    if getattr(file.options, "trials", None):
        return found
    if found.trial is not None:
        return dataclasses.replace(found, trials=file.table(len(found.trial_names), used))
    wanted = any(getattr(file.options, name, None) for name in ("onset_column", "label_column", "duration"))
    return dataclasses.replace(found, trials=file.trial_table(used)) if wanted else found


def _from_raster(file: Variables, spikes: Variable, counts: np.ndarray) -> Recording:
    options = file.options
    time_axes = [
        each for each in file.vectors if each is not spikes and each.shape[0] in counts.shape and not each.cells
    ]
    time_axes = [each for each in time_axes if names.has_role("time", re.split(r"[./]", each.path)[-1])]
    time_axes = [each for each in time_axes if rasters.is_even(each.values)][:1]
    known = ({"time": time_axes[0].shape[0]} if time_axes else {}) | _trial_count(file, spikes)
    continuous = _is_continuous(file, spikes) and counts.ndim < 3
    kinds = ("trial", "neuron", "time")[continuous:]
    axes = _axes(file, spikes, counts.shape, kinds, known, sure=bool(np.nanmax(counts) <= 1))
    if time_axes and time_axes[0].shape[0] == counts.shape[axes.index("time")]:
        times = time_axes[0].values * names.milliseconds_per_unit(
            time_axes[0].path, options, file.source, stated=time_axes[0].unit
        )
    else:
        times = np.arange(counts.shape[axes.index("time")]) * rasters.bin_width(options, file.source)
    if not (time_axes or options.layout or options.axes) and counts.ndim == 2 and np.nanmax(counts) > 1:
        layout = options._setting("layout")
        note(f"{file.source}: {spikes} is read as counts in bins of time. If not, set {layout}=features")
    return _with_trials(file, rasters.from_array(counts, axes, times.astype(float), file.source), [spikes, *time_axes])


def _from_vector(file: Variables, spikes: Variable) -> Recording:
    """Read a vector of times, together with the vectors of its length, as a table with a row for each spike."""
    options, paired = file.options, file.options.layout == "nest" and len(file.vectors) == 2
    options = dataclasses.replace(
        options, time_column=spikes.path, neuron_column=(file.vectors[0].path,) if paired else options.neuron_column
    )
    rows = dataclasses.replace(file, options=options).table(spikes.shape[0])
    assert rows
    found, per_spike = from_rows(rows), [each for each in file.vectors if each.shape == spikes.shape]
    return found if found.trials and found.trials.has("label") else _with_trials(file, found, per_spike)


def _unpadded(file: Variables, spikes: Variable) -> np.ndarray:
    """Convert a matrix of times that is padded with NaN to one cell for each train."""
    for values in (spikes.values, np.moveaxis(spikes.values, 0, -1)):
        gaps = np.isnan(values)
        if gaps.any() and (gaps[..., :-1] <= gaps[..., 1:]).all() and not (np.diff(values) < 0).any():
            cells = np.empty(values.shape[:-1], object)
            for index in np.ndindex(cells.shape):
                cells[index] = values[index][~gaps[index]]
            return cells
    setting = file.options._setting
    columns = ", ".join(each.path for each in file.vectors if each.path.startswith(f"{spikes.path}."))
    rows = f". If a row is a spike, set {setting('time_column')} and {setting('neuron_column')} to two of {columns}"
    raise InputError(
        f"{file.source}: {spikes} is neither a raster of small counts ({setting('layout')}=raster), nor ascending "
        f"times that NaN pads{rows * bool(columns)}"
    )


def _flat(cells: np.ndarray, what: str, dtype: type) -> np.ndarray:
    parts = [np.asarray(cell) for cell in cells.flat]
    require(
        all(part.dtype.kind in "fiu" and sum(size > 1 for size in part.shape) <= 1 for part in parts if part.size),
        f"{what} must hold a list of numbers in each cell",
    )
    require_count(what, sum(part.size for part in parts))
    return np.concatenate([np.empty(0), *(part.ravel() for part in parts if part.size)], dtype=dtype, casting="unsafe")


def _from_cells(file: Variables, spikes: Variable, cells: np.ndarray) -> Recording:
    """Read cells of times. A cell is one train or, if cells of unit numbers go with it, all spikes of a trial."""
    what, sizes = f"{file.source}: {spikes.path}", np.array([np.size(cell) for cell in cells.flat])
    times = _flat(cells, what, float)
    times *= names.milliseconds_per_unit(spikes.path, file.options, file.source, stated=spikes.unit)
    beside = _companions(file, spikes, "neuron")
    ragged = [each for each in beside if each.cells and sizes.max() > 1]
    ragged = [each for each in ragged if [np.size(cell) for cell in each.values.flat] == sizes.tolist()]
    kinds = ("trial", "neuron") if cells.ndim > 1 or file.options.axes else ("neuron",)
    known = _trial_count(file, spikes)
    onsets = file.events is not None and file.events.has("onset")  # then as many trials as cells is a coincidence
    by_trial = (
        known.get("trial") == len(cells) and not beside and not onsets
    ) or "trial*" in spikes.path.lower().replace("_", "")
    if ragged or (cells.ndim == 1 and by_trial and not file.options.axes):
        axes = ["trial"]
    else:
        axes = _axes(file, spikes, cells.shape, kinds, known if cells.ndim > 1 else {}, sure=True)
    if spikes.members and cells.ndim == 1:
        others = names.comma_list([each.path for each in file.top_level if each is not spikes], 10)
        advice = f"If not, set {file.options._setting('axes')}" + f". No spikes are taken from {others}" * bool(others)
        note(f"{what} is read as a train for each of {len(cells)} {axes[0]}s. {advice}")
    places = {
        kind: index.ravel().astype(np.int32).repeat(sizes)
        for kind, index in zip(axes, np.indices(cells.shape), strict=True)
    }
    count = dict(zip(axes, cells.shape, strict=True))
    neuron_names = numbers(count.get("neuron", 1))
    neuron = places.get("neuron", np.zeros(0 if ragged else len(times), np.int32))
    if ragged:
        neuron_names, neuron = renumbered(_flat(ragged[0].values, f"{file.source}: {ragged[0].path}", np.int32), what)
    elif axes == ["neuron"] and (beside or file.find("neuron", [])) and (units := file.table(len(cells), [spikes])):
        given, index = units.names(
            units.all_for("neuron") if file.options.neuron_column else [Column("", beside[0].as_column)]
        )
        if len(given) == len(cells):
            neuron_names, neuron = given, index[neuron]
        else:  # they restart, or are missing
            beside = []
    kept = slice(None) if np.isfinite(times.sum()) else ~np.isnan(times)
    require(np.isfinite(times[kept].sum()), f"{what} has a time that is not a finite number")
    found = Recording(
        source=file.source,
        times=times[kept],
        neuron=neuron[kept],
        neuron_names=neuron_names,
        trial=places["trial"][kept] if "trial" in places else None,
        trial_names=numbers(count.get("trial", 1)),
        numbered=not beside,
    )
    return _with_trials(file, found, [spikes, *beside])
