"""NWB 2: the table of units, and a table of intervals. The standard has all times in seconds."""

import dataclasses
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from spiketorch.checks import note, require
from spiketorch.io import names
from spiketorch.io.formats.hdf5_datasets import checked_dataset, variables
from spiketorch.io.opening import require_count
from spiketorch.io.options import FileFormat
from spiketorch.io.recording import Recording
from spiketorch.io.table import Column, Table
from spiketorch.io.variables import Variable


def read(path: Path, file: h5py.File, options: FileFormat, wanted: str) -> Recording:
    intervals, empty = _intervals(path, file, options, wanted), np.empty(0, np.int32)
    if wanted == "trials":
        return Recording(source=str(path), times=empty, neuron=empty, neuron_names=(), trials=intervals)
    require(
        isinstance(file.get("units/spike_times"), h5py.Dataset),
        f"{path} has no NWB 2 table of units with spike times. Sort its spikes first",
    )
    units, group = _table(path, file["units"], options), file["units"]
    require_count(path, group["spike_times"].size)
    times = checked_dataset(path, group["spike_times"])[()].astype(float, copy=False)
    ends = group["spike_times_index"][()].astype(np.int64)
    sizes = np.diff(ends, prepend=0)
    require(
        len(ends) and sizes.min() >= 0 and ends[-1] == len(times),
        f"{path}: units/spike_times_index does not fit the spike times",
    )
    require(np.isfinite(times.sum()), f"{path}: a spike time is not a finite number")
    times *= 1000 / (options.sample_rate or 1)
    known, index = units.names(
        units.all_for("neuron") if options.neuron_column else [units.columns[units.headers.index("id")]]
    )
    if len(known) < len(ends):
        note(f"{path}: several units share an id, so they are named by their places from 0")
        known, index = tuple(map(str, range(len(ends)))), np.arange(len(ends), dtype=np.int32)
    if "obs_intervals" in group or "intervals/invalid_times" in file:
        note(
            f"{path} marks when units were observed or times are invalid. That is not used: such stretches count as "
            "silence"
        )
    return Recording(
        source=str(path),
        times=times,
        neuron=index.repeat(sizes),
        neuron_names=known,
        trials=intervals,
        choices=tuple(file.get("intervals", ())),
    )


def _intervals(path: Path, file: h5py.File, options: FileFormat, wanted: str) -> Table | None:
    """Return the table of intervals that the settings name, or else the table `trials`, or else the only table."""
    tables, chosen = list(file.get("intervals", ())), getattr(options, "trials", None)
    if chosen == "none" or (chosen and wanted != "trials" and Path(chosen).expanduser().exists()):
        return None
    columns = (*names.given_columns("onset", options), *names.given_columns("label", options))
    parents = (part for name in columns for part in name.replace("/", ".").split(".")[-2:-1] if part in tables)
    name = chosen.rpartition("/")[2] if chosen and wanted != "trials" else next(parents, None)
    setting = options._setting("trials")
    require(
        name is None or name in tables,
        f"{setting}={chosen} is no file, and none of the tables of intervals in {path}: {', '.join(tables)}",
    )
    usable = [each for each in tables if each != "invalid_times"]
    name = name or ("trials" if "trials" in tables else usable[0] if len(usable) == 1 else None)
    require(
        name or not usable or not names.given_columns("label", options),
        f"{path} has no trials. Set {setting} to one of {', '.join(usable)}",
    )
    if name is None:
        return None
    table = _table(path, file["intervals"][name], options)
    return dataclasses.replace(
        table, columns=[dataclasses.replace(each, header=f"intervals.{name}.{each.header}") for each in table.columns]
    )


def _table(path: Path, group: h5py.Group, options: FileFormat) -> Table:
    found = {each.path: each for each in variables(path, group)}
    rows, columns = found["id"].shape, []
    for name, each in found.items():
        if (index := found.get(f"{name}_index")) and index.shape == rows:
            if each.shape[0] <= 10 * rows[0] and len(each.shape) == 1 and name != "spike_times":  # such as tags
                columns.append(Column(name, partial(_joined, each, index), "s"))
        elif each.shape == rows and not name.endswith("_index"):
            columns.append(Column(name, each.as_column, "s"))
    return Table(str(path), columns, options, paths=True)


def _joined(values: Variable, index: Variable) -> np.ndarray:
    parts = np.split(values.values, index.values[:-1].astype(int))
    return np.array(["+".join(map(names.canonical, part)) for part in parts], object)
