"""Finds a recording among named arrays. It may be a raster, a vector of times, or cells that hold times."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from spiketorch.checks import note, require
from spiketorch.io import names
from spiketorch.io.layouts import cells, rasters, spike_rows
from spiketorch.io.layouts.axes import fitting_axes, trial_count, with_trials
from spiketorch.io.layouts.choice import Reading, the_one
from spiketorch.io.options import Request
from spiketorch.io.recording import Recording
from spiketorch.io.table import Table, column_of
from spiketorch.io.variables import Variable, Variables, group_numbered


def from_variables(file: Variables) -> Recording | Table:
    """Read the spikes, or a matrix of features, from the arrays of a MATLAB, HDF5 or NumPy file."""
    file, setting = group_numbered(file), file.options._setting("time_column")
    found = _candidates(file)
    readings = [Reading({"time_column": x.path} if len(found) > 1 else {}, partial(_read, file, x)) for x in found]
    held = names.comma_list(file.listing) or "no arrays"
    return the_one(readings, file.source, file.options, f"{file.source}: set {setting} to the spikes. It holds {held}")


def _candidates(file: Variables) -> list[Variable]:
    """Return the variables that may hold the spikes. Those whose names say so most clearly rule out the others."""
    options = file.options
    everything = list(dict.fromkeys([*file.all, *file.vectors]))
    if options.layout == "nest" and len(file.all) == 1:
        return list(file.all)
    if options.time_column and options.layout != "transposed":
        options.use("time_column")
        found = file.find("time", everything)
    else:
        usable = [
            x for x in file.top_level if not any(names.find_named(name, [x.path]) for name in options.ignore_columns)
        ]
        timed = [each for each in usable if names.has_role("time", each.name)]
        times = r".*spikes?(times?|timestamps)(in)?(m?s|secs?|samples?)?"
        trains = r"spikes?|(spike)?(trains?|counts)|rasters?(data)?"
        tiers = (
            [each for each in usable if re.fullmatch(times, names.header_key(each.path))],
            [each for each in usable if re.fullmatch(trains, names.header_key(each.name))],
            [each for each in timed if each.cells or file.companions(each, "neuron")],
            [each for each in usable if each.cells or (len(each.shape) > 1 and max(each.shape) >= rasters.MIN_BINS)],
            timed,
            [each for each in usable if each.shape != (1,) or len(usable) == 1],
        )
        found = next(filter(None, tiers), [])
    members = {member for each in found for member in each.members}
    found = [each for each in found if each not in members]
    return [each for each in found if not (1 < len(found) < 10 and _is_metadata(each))]


def _is_metadata(variable: Variable) -> bool:
    """Whether a variable holds labels or texts, and so no spikes."""
    texts = variable.cells and any(np.asarray(cell).dtype.kind in "SU" for cell in variable.values.flat[:3])
    return names.has_role("label", variable.name) or texts


def _read(file: Variables, spikes: Variable, options: Request) -> Recording | Table:
    file = replace(file, options=options)
    setting = options._setting
    values = cells.unnested(file, spikes) if spikes.cells else spikes.values
    file = cells.with_listed_fields(file, spikes, values)
    require(values.dtype.kind in "fiubO", f"{file.source}: {spikes} holds no numbers")
    otherwise = (
        f"{file.source}: {spikes} does not fit {setting('layout')}={options.layout}"
        if options.layout
        else f"{file.source}: {spikes} is no raster of small counts ({setting('layout')}=raster), no ascending times "
        f"that NaN pads ({setting('missing')} names another mark), and no table of ids and times"
    )
    found = the_one(list(_readings(file, spikes, values)), f"{file.source}: {spikes}", options, otherwise)
    return replace(found, choices=file.listing) if isinstance(found, Recording) else found


def _readings(file: Variables, spikes: Variable, values: np.ndarray) -> Iterator[Reading]:
    options = file.options
    layout = file.options.layout
    counts = cells.as_raster(values, stated=layout == "raster") if values.dtype == object else values
    if counts is not None and (layout == "raster" or (not layout and rasters.is_raster(counts))):
        yield from _raster_readings(file, spikes, counts, values)
    elif values.dtype == object:
        yield from cells.readings(file, spikes, values) if options.allows("lines", "neo") else ()
    elif values.ndim == 1 and not _is_padded_train(file, spikes):
        yield from [Reading({}, partial(_from_vector, file, spikes))] * options.allows("events", "column", "nest")
    else:
        ascends = any(not (np.diff(values.astype(float), axis=axis) < 0).any() for axis in (0, -1))
        labelled = values.ndim == 2 and not ascends and trial_count(file, spikes) == {"trial": len(values)}
        if values.ndim == 2 and (layout == "features" or (labelled and not layout)):
            yield Reading({"layout": "features"}, partial(_features, file, spikes))
        if options.allows("lines", "neo") and (trains := cells.unpadded(np.atleast_2d(values), options)) is not None:
            yield from cells.readings(file, spikes, trains)
        if values.ndim == 2 and not labelled:
            yield from spike_rows.matrix_readings(values, file.source, options, f"{spikes.path}.", spikes.unit)
    options.applied.add("layout")


def _is_padded_train(file: Variables, vector: Variable) -> bool:
    is_alone = not any(each.shape == vector.shape for each in file.vectors if each is not vector)
    return is_alone and vector.values.dtype.kind == "f" and np.isnan(vector.values[-1:]).any()


def _features(file: Variables, matrix: Variable, options: Request) -> Table:
    rows, width = matrix.shape
    note(f"{file.source}: {matrix.path} is read as {rows} trials x {width} features")
    columns = [column_of(str(i), each) for i, each in enumerate(matrix.values.T, 1)]
    beside = file.events or file.table(rows)
    if beside and len(beside) == rows:
        label = beside.column("label") or (beside.columns[0] if len(beside.columns) == 1 and file.events else None)
        columns += [replace(label, header=options.label_column or "label")] if label else []
        columns += dict.fromkeys(
            [*beside.all_for("group"), *(x for x in beside.named(options.selecting_columns) if x is not label)]
        )
    return Table(file.source, columns, options)


def _raster_readings(file: Variables, spikes: Variable, counts: np.ndarray, given: np.ndarray) -> Iterator[Reading]:
    """`given` is the array or the cells that `counts` was made of."""
    clocks = [x for x in file.vectors if x is not spikes and x.shape[0] in counts.shape and not x.cells]
    clocks = [each for each in clocks if names.has_role("time", each.name) and rasters.is_even(each.values)][:1]
    known = ({"time": clocks[0].shape[0]} if clocks else {}) | trial_count(file, spikes)
    ragged = cells.ragged_axis(given) if given.dtype == object else None
    for axes, remark in fitting_axes(file, spikes, counts.shape, known, raster=counts, time_axis=ragged):
        yield Reading({"axes": axes}, partial(_from_raster, file, spikes, counts, clocks=clocks, remark=remark))


def _from_raster(
    file: Variables, spikes: Variable, counts: np.ndarray, options: Request, *, clocks: list[Variable], remark: str
) -> Recording:
    axes = list(options.axes)
    bins = counts.shape[options.axes.index("time")]
    if clocks and clocks[0].shape[0] == bins:
        times = clocks[0].values * names.milliseconds_per_unit(
            clocks[0].path, options, file.source, stated=clocks[0].unit
        )
    else:
        times = np.arange(bins) * rasters.bin_width(options, file.source)
    if remark:
        note(remark)
    if not (clocks or file.options.layout or file.options.axes) and counts.ndim == 2 and np.nanmax(counts) > 1:
        advice = f"If not, set {options._setting('layout')}=features"
        note(f"{file.source}: {spikes} is read as counts in bins of time. {advice}")
    places = dict(zip(axes, rasters.spike_indices(counts, file.source), strict=True))
    found = cells.from_places(places, dict(zip(axes, counts.shape, strict=True)), times[places["time"]], file)
    return with_trials(file, found, [spikes, *clocks])


def _from_vector(file: Variables, spikes: Variable, options: Request) -> Recording:
    """Read a vector of times, together with the vectors of its length, as a table with a row for each spike."""
    rows = replace(file, options=replace(options, time_column=spikes.path)).table(spikes.shape[0])
    assert rows
    found = spike_rows.from_rows(rows)
    per_spike = [each for each in file.vectors if each.shape == spikes.shape]
    return found if found.trials and found.trials.has("label") else with_trials(file, found, per_spike)
