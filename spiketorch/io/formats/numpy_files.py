"""`.npy` and `.npz` files of plain arrays. Arrays of objects are pickles, and are never loaded."""

import contextlib
import math
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from spiketorch.checks import require
from spiketorch.io.opening import read_errors, require_size
from spiketorch.io.options import Request
from spiketorch.io.variables import Variable, Variables, variable

KIND = "a NumPy file of plain arrays"


def read(path: Path, file: IO[bytes], options: Request) -> Variables:
    with read_errors(path, KIND):
        if not zipfile.is_zipfile(file):
            name = path.name.removesuffix(".gz").rpartition(".")[0].replace(".", "_") or path.name
            return Variables(str(path), _described(path, name, lambda: contextlib.nullcontext(file)), options)
        archive = options.files.enter_context(zipfile.ZipFile(file))
        each = (_described(path, name.removesuffix(".npy"), partial(archive.open, name)) for name in archive.namelist())
        return Variables(str(path), [own for found in each for own in found], options)


def _described(
    path: Path, name: str, opened: Callable[[], contextlib.AbstractContextManager[IO[bytes]]]
) -> list[Variable]:
    """Describe an array as variables, from its header alone. Each field of a record array is a variable."""
    with opened() as file:
        file.seek(0)
        is_old = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0)(file)
    require_size(f"{path}: {name}", math.prod(shape) * dtype.itemsize)

    def load(field: str | None = None) -> np.ndarray:
        require(
            not dtype.hasobject,
            f"{path} is not {KIND}: {name} holds objects, and such a pickle is never loaded since it could run code. "
            "Save texts with astype(str), and trains of different lengths as flat arrays of times and of neurons",
        )
        with read_errors(path, KIND), opened() as file:
            file.seek(0)
            values = np.lib.format.read_array(file, allow_pickle=False)
        return values[field] if field else values

    fields = [variable(each, shape + dtype[each].shape, partial(load, each)) for each in dtype.names or ()]
    return fields or [variable(name, shape, load)]
