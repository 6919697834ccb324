"""`.npy` and `.npz` files of plain arrays. Arrays of objects are pickles, and are never loaded."""

import math
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from spiketorch.checks import require
from spiketorch.io.opening import read_errors, require_size
from spiketorch.io.options import FileFormat
from spiketorch.io.variables import Variable, Variables, variable

_KIND = "a NumPy file of plain arrays"


def read(path: Path, options: FileFormat, wanted: str) -> Variables:
    with read_errors(path, _KIND):
        if not zipfile.is_zipfile(path):
            with path.open("rb") as file:
                found = _described(path, path.stem.replace(".", "_"), file, lambda: np.array(mapped(path)))
                return Variables(str(path), found, options)
        found = []
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                with archive.open(name) as member:
                    found += _described(path, name.removesuffix(".npy"), member, partial(_member, path, name))
        return Variables(str(path), found, options)


def mapped(path: Path) -> np.ndarray:
    """Map a `.npy` file into memory, without reading it."""
    with read_errors(path, _KIND):
        return np.load(path, mmap_mode="r", allow_pickle=False)


def _member(path: Path, name: str) -> np.ndarray:
    with read_errors(path, _KIND), np.load(path, allow_pickle=False) as file:
        return file[name]


def _described(path: Path, name: str, file: IO[bytes], load: Callable[[], np.ndarray]) -> list[Variable]:
    """Describe an array as variables, from its header alone. Each field of a record array is a variable."""
    version = np.lib.format.read_magic(file)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    )(file)
    require(
        not dtype.hasobject,
        f"{path} is not {_KIND}: {name} holds objects, and such a pickle is never loaded since it could run code. "
        "Save the times and the neurons as two flat arrays",
    )
    require_size(f"{path}: {name}", math.prod(shape) * dtype.itemsize)
    if dtype.names:
        return [
            variable(field, shape + dtype[field].shape, partial(lambda field: load()[field], field))
            for field in dtype.names
        ]
    return [variable(name, shape, load)]
