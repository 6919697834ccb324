"""HDF5 files. Only the arrays that are asked for are loaded, and links to other files are not followed."""

import dataclasses
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from spiketorch.checks import require
from spiketorch.io import names
from spiketorch.io.opening import read_errors, require_size
from spiketorch.io.options import FileFormat
from spiketorch.io.recording import Recording
from spiketorch.io.variables import Variable, Variables, variable


def read(path: Path, options: FileFormat, wanted: str) -> Variables | Recording:
    with read_errors(path, "HDF5"), h5py.File(path, "r", locking=False) as file:
        if "nwb_version" in file.attrs or "nwb_version" in file:
            from spiketorch.io.formats import nwb

            return nwb.read(path, file, options, wanted)
        found = {each.path: each for each in variables(path, file)}
    if {"spikes.times", "spikes.units"} <= found.keys() and found["spikes.times"].cells:
        found = _heidelberg(found, options)
    return Variables(str(path), list(found.values()), options)


def variables(path: Path, group: h5py.Group) -> list[Variable]:
    """Each dataset below `group`, and each field of a table."""
    found = []

    def add(name: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None and not h5py.check_ref_dtype(node.dtype):
            stated = (node.attrs[key] for key in ("unit", "units") if key in node.attrs)
            unit = names.unit_named(names.canonical(next(stated, "")))
            cells = isinstance(h5py.check_vlen_dtype(node.dtype), np.dtype)  # and not text
            for field in node.dtype.names or [None]:
                shape = node.shape + (node.dtype[field].shape if field else ())
                label = name.replace("/", ".") + (f".{field}" if field else "")
                found.append(variable(label, shape, partial(_load, path, node.name, field), cells, unit))

    group.visititems(add)
    return found


def checked_dataset(path: Path, dataset: h5py.Dataset) -> h5py.Dataset:
    require(
        not dataset.is_virtual and not dataset.external,
        f"{path}: {dataset.name} lies in another file, which is not followed",
    )
    require_size(f"{path}: {dataset.name}", dataset.size * dataset.dtype.itemsize)
    return dataset


def _load(path: Path, name: str, field: str | None) -> np.ndarray:
    with read_errors(path, "HDF5"), h5py.File(path, "r", locking=False) as file:
        values = np.asarray(checked_dataset(path, file[name])[()])
    return values[field] if field else values


def _heidelberg(found: dict[str, Variable], options: FileFormat) -> dict[str, Variable]:
    """The layout of the Heidelberg digits has seconds, and perhaps the names of its classes."""
    times, labels, keys = found["spikes.times"], found.get("labels"), found.get("extra.keys")
    found["spikes.times"] = dataclasses.replace(
        times, unit=times.unit or (None if options.sample_rate else options.time_unit or "s")
    )
    if (
        labels
        and keys
        and labels.values.dtype.kind in "iu"
        and 0 <= labels.values.min() <= labels.values.max() < keys.shape[0]
    ):
        found["labels"] = dataclasses.replace(labels, load=lambda: keys.values[labels.values])
        del found["extra.keys"]
    return found
