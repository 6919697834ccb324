"""The datasets of an HDF5 file, which are loaded on demand. Links to other files are not followed."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np

from spiketorch.checks import require
from spiketorch.io import names
from spiketorch.io.opening import read_errors, require_size
from spiketorch.io.variables import Variable, variable


def variables(path: Path, group: h5py.Group) -> list[Variable]:
    """Return a variable for each dataset below `group`, and for each field of a compound dataset."""
    found = []

    def add(name: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None and not h5py.check_ref_dtype(node.dtype):
            stated = (node.attrs[key] for key in ("unit", "units") if key in node.attrs)
            unit = names.unit_named(names.canonical(next(stated, "")))
            cells = isinstance(h5py.check_vlen_dtype(node.dtype), np.dtype)  # and not text
            for field in node.dtype.names or [None]:
                shape = node.shape + (node.dtype[field].shape if field else ())
                label = name.replace("/", ".") + (f".{field}" if field else "")
                found.append(variable(label, shape, partial(load, path, node, field), cells, unit))

    group.visititems(add)
    return found


def load(path: Path, dataset: h5py.Dataset, field: str | None = None) -> np.ndarray:
    """Read a dataset, unless it is too large or its data lies in another file."""
    with read_errors(path, "HDF5"):
        require(
            not dataset.is_virtual and not dataset.external, f"{path} has data in another file, which is not followed"
        )
        require_size(f"{path}: an array", dataset.size * dataset.dtype.itemsize)
        values = np.asarray(dataset[()])
    return values[field] if field else values
