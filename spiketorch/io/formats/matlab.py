"""MATLAB files of versions 5 to 7, through scipy, and of 7.3, which are HDF5.

The field of a struct array is a variable with a cell for each element.
"""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spiketorch.io.opening import read_errors, require_size
from spiketorch.io.options import FileFormat
from spiketorch.io.variables import Variable, Variables, variable

_COMPRESSED = 15  # the type of a data element
_DEEPEST = 12  # levels of cells and structs


def read(path: Path, options: FileFormat, wanted: str) -> Variables:
    with read_errors(path, "a MATLAB file"), path.open("rb") as file:
        found = _version_7_3(path) if file.read(520).endswith(b"\x89HDF\r\n\x1a\n") else _version_5(path)
        return Variables(str(path), list(found), options)


def _cells(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _version_5(path: Path) -> Iterator[Variable]:
    import scipy.io

    _require_unpacked_size(path)
    for name, value in scipy.io.loadmat(path).items():
        if not name.startswith("__"):
            yield from _walk(name, value)


def _require_unpacked_size(path: Path) -> None:
    """Refuse a file that would be too large in memory. scipy loads all variables, and each states its size."""
    total = 0
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if end > path.stat().st_size:
                raise EOFError("a variable ends after the file")
            total += (
                struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(min(size, 4096)), 8))[1]
                if kind == _COMPRESSED
                else size
            )
            require_size(path, total)
            file.seek(end)


def _dense(name: str, sparse: Any) -> np.ndarray:
    require_size(name, sparse.shape[0] * sparse.shape[1])
    small = not (sparse.data % 1).any() and 0 <= sparse.data.min(initial=0) <= sparse.data.max(initial=0) < 256
    return (sparse.astype(np.uint8) if small else sparse).toarray()


def _walk(name: str, value: Any) -> Iterator[Variable]:
    """Yield the variables in one value that scipy loaded, going down into its structs and cells."""
    if hasattr(value, "toarray"):
        yield variable(name, value.shape, partial(_dense, name, value))
    elif type(value) is not np.ndarray:
        return  # an object such as a table, which only MATLAB can open
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _walk(f"{name}.{field}", value[field].flat[0] if value.size == 1 else value[field])
    elif (
        value.dtype == object
        and value.size
        and all(getattr(getattr(cell, "dtype", None), "names", None) for cell in value.flat)
    ):
        for field in value.flat[0].dtype.names:  # cells of structs
            if all(field in cell.dtype.names and cell.size for cell in value.flat):
                parts = [cell[field].flat[0] if cell.size == 1 else cell[field] for cell in value.flat]
                yield from _walk(f"{name}.{field}", _cells(parts, value.shape))
    else:
        if cells := value.dtype == object:
            value = _cells([_dense(name, c) if hasattr(c, "toarray") else c for c in value.flat], value.shape)
        yield variable(name, value.shape, lambda: value, cells)


def _version_7_3(path: Path) -> Iterator[Variable]:
    import h5py

    def visit(name: str, node: Any, depth: int) -> Iterator[Variable]:
        if "MATLAB_sparse" in node.attrs:
            yield variable(
                name, (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1), partial(_load, path, node.name)
            )
        elif isinstance(node, h5py.Group):
            for key in node if depth < _DEEPEST else ():
                if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                    yield from visit(f"{name}.{key}".lstrip("."), node[key], depth + 1)
        elif not node.attrs.get("MATLAB_empty") and "MATLAB_object_decode" not in node.attrs:
            shape = node.shape[::-1][: 1 if node.attrs.get("MATLAB_class") == b"char" else None]
            yield variable(name, shape, partial(_load, path, node.name), h5py.check_ref_dtype(node.dtype) is not None)

    with h5py.File(path, "r", locking=False) as file:
        yield from visit("", file, 0)


def _load(path: Path, name: str) -> np.ndarray:
    """Load one variable of a version 7.3 file. HDF5 holds MATLAB's dimensions in reverse order."""
    import h5py
    import scipy.sparse

    from spiketorch.io.formats.hdf5_datasets import checked_dataset

    total = 0

    def value(node: Any, depth: int) -> np.ndarray:
        nonlocal total
        if "MATLAB_sparse" in node.attrs:
            parts = [
                checked_dataset(path, node[key])[()] if key in node else np.empty(0, int)
                for key in ("data", "ir", "jc")
            ]
            return _dense(
                name, scipy.sparse.csc_array(tuple(parts), (int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1))
            )
        if isinstance(node, h5py.Group) or node.attrs.get("MATLAB_empty") or depth > _DEEPEST:
            return np.empty(0)
        require_size(f"{path}: {name}", total := total + node.size * node.dtype.itemsize)
        values = np.asarray(checked_dataset(path, node)[()]).T
        if h5py.check_ref_dtype(node.dtype):
            return _cells([value(node.file[reference], depth + 1) for reference in values.flat], values.shape)
        if node.attrs.get("MATLAB_class") == b"char":
            return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in values])
        return values

    with read_errors(path, "a MATLAB file"), h5py.File(path, "r", locking=False) as file:
        return value(file[name], 0)
