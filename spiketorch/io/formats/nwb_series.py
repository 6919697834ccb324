"""A `TimeSeries` of an NWB file, of any of its kinds, in the units that it states."""

import math
from pathlib import Path
from typing import IO, NamedTuple

import h5py
import numpy as np

from spiketorch.checks import require
from spiketorch.io import names
from spiketorch.io.formats.hdf5_datasets import load
from spiketorch.io.options import Request
from spiketorch.io.table import Column, Table, column_of
from spiketorch.io.text import to_numbers

_CONTINUITY = {  # of the kinds that the schema does not describe as continuous
    "AbstractFeatureSeries": "step",
    "IndexSeries": "step",
    "IntervalSeries": "step",
    "SpikeEventSeries": "instantaneous",
}
_MOST_COLUMNS = 10_000


class Series(NamedTuple):
    table: Table  # the timestamps come first, and then NAME, or NAME.1 and so on, or NAME.1.1 for more dimensions
    continuity: str  # "continuous", "step" or "instantaneous"


def read(path: Path, opened: IO[bytes], name: str, options: Request) -> Series | None:
    """Returns None if the file is no HDF5."""
    if b"\x89HDF" not in opened.read(2056):
        return None
    file = options.files.enter_context(h5py.File(opened, "r"))
    key = _find(path, file, name, options)
    group = file[key]
    source = f"{path}: {key}"
    for part in {"data", "timestamps"} & set(group):
        require(not isinstance(group.get(part, getlink=True), h5py.ExternalLink), f"{source} lies in another file")
    require("external_file" not in group, f"{source} lies in another file")
    data = group["data"]
    require(data.ndim and data.dtype.kind in "fiub", f"{source} must hold numbers, with the time as first dimension")
    width = math.prod(data.shape[1:])
    require(width <= _MOST_COLUMNS, f"{source} has {width:,} values at each time, and the limit is {_MOST_COLUMNS:,}")
    values = _in_units(path, group, options)
    if "timestamps" in group:
        times = load(path, group["timestamps"])
    else:
        times = group["starting_time"][()] + np.arange(len(values)) / float(group["starting_time"].attrs["rate"])
    require(len(times) == len(values), f"{source} has {len(times)} timestamps for {len(values)} rows")
    title = key.rpartition("/")[2]
    unit = names.canonical(data.attrs.get("unit", ""))
    columns = [column_of("timestamps", times, "s")]
    for index in np.ndindex(values.shape[1:]):
        header = ".".join([title, *(str(each + 1) for each in index)]) if width > 1 else title
        columns.append(Column(header, values[:, *index].copy, unit_text=unit))
    usual = _CONTINUITY.get(names.canonical(group.attrs.get("neurodata_type", "")), "continuous")
    return Series(Table(source, columns, options), names.canonical(data.attrs.get("continuity", usual)))


def _find(path: Path, file: h5py.File, name: str, options: Request) -> str:
    """Return the path of the series that ends in `name`, or that lies in a group of this name."""
    found = []

    def visit(key: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Group) and "data" in node and ("timestamps" in node or "starting_time" in node):
            found.append(key)

    file.visititems(visit)
    chosen = [key for key in found if f"/{key}".casefold().endswith(f"/{name.strip('/')}".casefold())]
    chosen = chosen or [key for key in found if f"/{name.casefold()}/" in f"/{key.casefold()}"]
    require(
        len(chosen) == 1,
        f"{options._setting('signal')}={name} must be a file, or one of the series in {path}: "
        f"{names.comma_list(chosen or found) or '(it has none)'}",
    )
    return chosen[0]


def _in_units(path: Path, group: h5py.Group, options: Request) -> np.ndarray:
    """A mark for a missing value is one of the stored numbers, so it is found before they are converted."""
    data = group["data"]
    values = load(path, data).astype(float)
    values[np.isin(values, to_numbers(options.missing or (), "."))] = np.nan
    factor: np.ndarray | float = float(data.attrs.get("conversion", 1))
    if "channel_conversion" in group:
        of_channels = load(path, group["channel_conversion"])
        factor = factor * (of_channels.reshape(-1, *[1] * (values.ndim - 2)) if values.ndim > 1 else of_channels)
    return values * factor + float(data.attrs.get("offset", 0))
