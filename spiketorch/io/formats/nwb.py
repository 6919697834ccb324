"""NWB 2: a table of units, and a table of intervals or of events. The standard has its times in seconds."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np

from spiketorch.checks import note, require
from spiketorch.io import names
from spiketorch.io.coverage import Coverage
from spiketorch.io.formats.hdf5_datasets import load, variables
from spiketorch.io.opening import require_count
from spiketorch.io.options import Request
from spiketorch.io.recording import Recording, numbers
from spiketorch.io.table import Column, Table
from spiketorch.io.variables import Variable

_IN_SECONDS = "start_time", "stop_time", "timestamp"  # the other columns are the lab's own


def read(path: Path, file: h5py.File, options: Request) -> Recording:
    groups = _tables(file)
    events = {name: each for name, each in groups.items() if "start_time" in each or "timestamp" in each}
    trials = _trials(path, events, options)
    empty = np.empty(0, np.int32)
    if options.wanted == "trials":
        return Recording(source=str(path), times=empty, neuron=empty, neuron_names=(), trials=trials)
    group = _units(path, [name for name, each in groups.items() if "spike_times" in each], groups, options)
    require_count(path, group["spike_times"].size)
    times = load(path, group["spike_times"]).astype(float, copy=False)
    ends = group["spike_times_index"][()]
    sizes = np.diff(ends.astype(np.int64), prepend=0)
    units = _table(path, group, "", options)
    require(
        len(ends) and sizes.min() >= 0 and ends[-1] == len(times), f"{path}: spike_times_index does not fit the times"
    )
    require(np.isfinite(times.sum()), f"{path}: a spike time is not a finite number")
    times *= 1000
    if options.time_unit == "s":
        options.use("time_unit")
    known, index = units.names(units.all_for("neuron") if options.neuron_column else units.named(["id"]))
    if len(known) < len(ends):
        note(f"{path}: several units share an id, so they are named by their places from 0")
        known = numbers(len(ends))
        index = np.arange(len(ends), dtype=np.int32)
    return Recording(
        source=str(path),
        times=times,
        neuron=index.repeat(sizes),
        neuron_names=known,
        trials=trials,
        curated=not options.keep_invalid,
        units=units.select_rows(index.argsort()),
        choices=tuple(events),
        coverage=_coverage(path, events.get("intervals.invalid_times"), group, [known[each] for each in index]),
    )


def _coverage(path: Path, invalid: h5py.Group | None, units: h5py.Group, unit_names: list[str]) -> Coverage:
    """A unit without any `obs_intervals` is taken to have been observed throughout."""
    found = Coverage()
    if invalid is not None and "stop_time" in invalid:
        found = Coverage(np.stack([load(path, invalid[name]) for name in ("start_time", "stop_time")], 1) * 1000.0)
    if "obs_intervals" not in units or "obs_intervals_index" not in units:
        return found
    intervals = load(path, units["obs_intervals"]).reshape(-1, 2) * 1000.0
    each = zip(unit_names, np.split(intervals, load(path, units["obs_intervals_index"]).astype(int)), strict=False)
    return Coverage(found.invalid, {name: own for name, own in each if len(own)})


def _tables(file: h5py.File) -> dict[str, h5py.Group]:
    """Return the tables by their paths, such as `intervals.trials`."""
    found = {}

    def visit(name: str, node: h5py.Group) -> None:
        if "id" in node:
            found[name] = node
        for key in () if "id" in node or name.count(".") > 3 else node:
            if isinstance(node.get(key, getlink=True), h5py.HardLink) and isinstance(node[key], h5py.Group):
                visit(f"{name}.{key}", node[key])

    for top in ("units", "intervals", "events", "processing"):
        if isinstance(file.get(top, getlink=True), h5py.HardLink):
            visit(top, file[top])
    return found


def _units(path: Path, found: list[str], groups: dict[str, h5py.Group], options: Request) -> h5py.Group:
    require(found, f"{path} has no NWB 2 table of units with spike times. Sort its spikes first")
    columns = [f"{name}.spike_times" for name in found]
    given = options.use("time_column")
    chosen = [found[i] for i in names.find_named(given, columns)] if given else ["units"] if "units" in found else found
    require(len(chosen) == 1, f"{path}: set {options._setting('time_column')} to one of {', '.join(columns)}")
    return groups[chosen[0]]


def _trials(path: Path, tables: dict[str, h5py.Group], options: Request) -> Table | None:
    """Return the table that the settings name, or else the table `trials`, or else the only one."""
    given = options.trials if options.wanted != "trials" else None
    setting = options._setting("trials")
    if given == "none" or (given and options.trial_file):
        return None
    paths = [each for each in tables if given or each != "intervals.invalid_times"]
    columns = (*names.given_columns("onset", options), *names.given_columns("label", options))
    parents = [part for name in columns for part in name.replace("/", ".").split(".")[-2:-1]]
    found = [paths[i] for name in ([given] if given else [*parents, "trials"]) for i in names.find_named(name, paths)]
    listing = ", ".join(paths) or "(it has none)"
    require(found or not given, f"{setting}={given} is no file, and none of the tables in {path}: {listing}")
    usual = [each for each in paths if each.startswith("intervals.")] or paths * bool(options.duration or columns)
    if not found and len(usual) == 1:
        note(f"{path} has no table of trials, so it is cut by {usual[0]}. Set {setting}=none to keep it whole")
        found = usual
    require(found or not (paths and columns), f"{path} has no trials. Set {setting} to one of {listing}")
    return _table(path, tables[found[0]], f"{found[0]}.", options) if found else None


def _table(path: Path, group: h5py.Group, prefix: str, options: Request) -> Table:
    found = {each.path: each for each in variables(path, group)}
    rows = found["id"].shape
    columns = []
    for name, each in found.items():
        if (index := found.get(f"{name}_index")) and index.shape == rows:
            if each.shape[0] <= 10 * rows[0] and len(each.shape) == 1 and name not in ("spike_times", "obs_intervals"):
                columns.append(Column(prefix + name, partial(_joined, each, index)))  # such as tags
        elif each.shape == rows and not name.endswith("_index"):
            columns.append(Column(prefix + name, each.as_column, "s" if name in _IN_SECONDS else each.unit))
    return Table(str(path), columns, options, paths=True, usual_unit="s")


def _joined(values: Variable, index: Variable) -> np.ndarray:
    parts = np.split(values.values, index.values[:-1].astype(int))
    return np.array(["+".join(map(names.canonical, part)) for part in parts], object)
