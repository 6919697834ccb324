"""MATLAB files of versions 5 to 7, through scipy, and of 7.3, which are HDF5.

Both first become the same tree. In it, a struct is a dict, and cells or a struct array are an array of objects.
The field of a struct array then becomes a variable with a cell for each element.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from spiketorch.checks import note
from spiketorch.io.opening import read_errors, require_size
from spiketorch.io.options import Request
from spiketorch.io.variables import Variable, Variables, variable

_COMPRESSED = 15  # the type of a data element
_DEEPEST = 12  # levels of cells and structs
_OBJECT = "an object"  # stands in the tree for a string, a table or another object, which only MATLAB can open


class _Leaf(NamedTuple):
    """An array of numbers or texts."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


def read(path: Path, file: IO[bytes], options: Request) -> Variables:
    with read_errors(path, "a MATLAB file"):
        if file.read(520).endswith(b"\x89HDF\r\n\x1a\n"):
            import h5py

            tree = _from_7_3(path, options.files.enter_context(h5py.File(file, "r")), 0)
        else:
            import scipy.io

            _require_unpacked_size(path, file)
            file.seek(0)
            tree = {name: _from_5(each) for name, each in scipy.io.loadmat(file).items() if not name.startswith("__")}
        return Variables(str(path), list(_walk(path, "", tree)), options, is_matlab=True)


def _cells(items: Iterator[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object).reshape(shape)


def _require_unpacked_size(path: Path, file: IO[bytes]) -> None:
    """Refuse a file that would be too large in memory. scipy loads all variables, and each states its size."""
    total = 0
    length = file.seek(0, 2)
    _ = file.seek(0)
    order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
    while order and len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        if (end := file.tell() + size) > length:
            raise EOFError("a variable ends after the file")
        if kind == _COMPRESSED:
            _, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(min(size, 4096)), 8))
        require_size(path, total := total + size)
        file.seek(end)


def _dense(sparse: Any) -> np.ndarray:
    require_size("a sparse matrix", sparse.shape[0] * sparse.shape[1])
    small = not (sparse.data % 1).any() and 0 <= sparse.data.min(initial=0) <= sparse.data.max(initial=0) < 256
    return (sparse.astype(np.uint8) if small else sparse).toarray()


def _from_5(value: Any) -> Any:
    if hasattr(value, "toarray"):
        return _Leaf(value.shape, partial(_dense, value))
    if type(value) is not np.ndarray:
        return _OBJECT
    if value.dtype.names:
        structs = _cells(
            ({name: _from_5(each[name]) for name in value.dtype.names} for each in value.flat), value.shape
        )
        return structs.flat[0] if structs.size == 1 else structs
    return _cells(map(_from_5, value.flat), value.shape) if value.dtype == object else _Leaf(value.shape, value.view)


def _from_7_3(path: Path, node: Any, depth: int) -> Any:
    """HDF5 holds MATLAB's dimensions in reverse order."""
    import h5py
    import scipy.sparse

    from spiketorch.io.formats.hdf5_datasets import load

    about = dict.fromkeys(node.attrs)
    if "MATLAB_object_decode" in about:
        return _OBJECT
    if "MATLAB_empty" in about or depth > _DEEPEST:
        return _Leaf((0, 0), partial(np.empty, (0, 0)))
    if "MATLAB_sparse" in about:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        parts = (load(path, node[key]) if key in node else np.empty(0, int) for key in ("data", "ir", "jc"))
        return _Leaf(shape, lambda: _dense(scipy.sparse.csc_array(tuple(parts), shape)))
    if isinstance(node, h5py.Group):
        keys = [key for key in node if key[0] != "#" and isinstance(node.get(key, getlink=True), h5py.HardLink)]
        fields = {key: _from_7_3(path, node[key], depth + 1) for key in keys}
        if (
            depth
            and keys
            and all(isinstance(fields[x], np.ndarray) and "MATLAB_class" not in node[x].attrs for x in keys)
        ):
            shape = fields[keys[0]].shape  # a struct array, whose fields are cells without a class
            return _cells(({key: each[i] for key, each in fields.items()} for i in np.ndindex(shape)), shape)
        return fields
    if h5py.check_ref_dtype(node.dtype):
        file = node.file
        references = load(path, node).T
        return _cells((_from_7_3(path, file[each], depth + 1) for each in references.flat), references.shape)
    if node.attrs.get("MATLAB_class") == b"char":
        texts = (row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in load(path, node).T)
        return _Leaf(node.shape[-1:], partial(np.copy, np.array(list(texts))))
    return _Leaf(node.shape[::-1], lambda: load(path, node).T)


def _leaves(tree: Any) -> Iterator[Any]:
    """Yield all that is no cell, going down through the cells but not into the structs."""
    if isinstance(tree, np.ndarray):
        for each in tree.flat:
            yield from _leaves(each)
    else:
        yield tree


def _mapped(tree: Any, function: Callable[[Any], Any]) -> Any:
    return (
        _cells((_mapped(x, function) for x in tree.flat), tree.shape)
        if isinstance(tree, np.ndarray)
        else function(tree)
    )


def _field(name: str, tree: Any) -> Any:
    return tree[name] if isinstance(tree, dict) and name in tree else _Leaf((0, 0), partial(np.empty, (0, 0)))


def _load(path: Path, tree: Any) -> np.ndarray:
    require_size(path, sum(np.prod(each.shape) for each in _leaves(tree)))
    with read_errors(path, "a MATLAB file"):
        return _mapped(tree, lambda each: each.load())


def _walk(path: Path, name: str, tree: Any) -> Iterator[Variable]:
    """Yield the variables in a tree."""
    leaves = list(_leaves(tree))
    if isinstance(tree, dict) and isinstance(tree.get("label"), np.ndarray) and _is_fieldtrip(tree):
        # Its `label` names the units. `time` is in seconds from each trial's trigger, and supersedes `timestamp`.
        own = {
            "unit_name" if key == "label" else key: x
            for key, x in tree.items()
            if key != "timestamp" or "time" not in tree
        }
        yield from (replace(x, unit="s") if x.name == "time" else x for x in _walk(path, name, own))
    elif structs := [each for each in leaves if isinstance(each, dict)]:
        for field in dict.fromkeys(key for each in structs for key in each):
            yield from _walk(path, f"{name}.{field}".lstrip("."), _mapped(tree, partial(_field, field)))
    elif any(each is _OBJECT for each in leaves):
        note(f"{path}: {name} holds a MATLAB string, table or other object, and is left out. cellstr converts a string")
    else:
        yield variable(name, tree.shape, partial(_load, path, tree), isinstance(tree, np.ndarray))


def _is_fieldtrip(fields: dict[str, Any]) -> bool:
    def has_cells(key: str) -> bool:
        return isinstance(fields.get(key), np.ndarray) and fields[key].size == fields["label"].size

    return has_cells("timestamp") or (has_cells("time") and has_cells("trial") and "fsample" not in fields)
