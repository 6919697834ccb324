"""Named arrays, as MATLAB, HDF5 and NumPy files hold them."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from spiketorch.checks import require
from spiketorch.io import names
from spiketorch.io.options import Request
from spiketorch.io.table import Column, Table

_NUMBER = re.compile(r"(\d+)([a-zA-Z](?![a-zA-Z]))?")
_FEW_COLUMNS = 8  # of a matrix whose columns can be named, as NAME.1 and so on


@dataclass(frozen=True, eq=False)
class Variable:
    """One named array of a file. Its values are loaded on first use."""

    path: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]  # an array of objects holds arrays or texts
    cells: bool = False
    unit: str | None = None  # of time, if the file states it
    members: tuple["Variable", ...] = ()  # if it gathers numbered arrays as its cells

    @cached_property
    def values(self) -> np.ndarray:
        return self.load().reshape(self.shape)

    def __str__(self) -> str:
        return f"{self.path} ({' x '.join(map(str, self.shape))}{' cells' * self.cells})"

    @property
    def name(self) -> str:
        """The last part of the path."""
        return re.split(r"[./]", self.path)[-1]

    def along_longest_axis(self) -> list["Variable"]:
        """Return a vector as it is, and the columns or the rows of a matrix as `NAME.1`, `NAME.2` and so on."""
        if len(self.shape) == 1:
            return [self]
        rows, columns = self.shape
        matrix = self if rows >= columns else Variable(self.path, (columns, rows), lambda: self.values.T)
        return [] if self.cells else _columns(matrix, self.unit)

    def as_column(self) -> np.ndarray:
        if not self.cells:
            return self.values
        plain = [np.ravel(cell) for cell in self.values]
        return np.array([cell[0] if len(cell) == 1 else "" if not len(cell) else str(cell) for cell in plain], object)


def variable(
    path: str, shape: Sequence[int], load: Callable[[], np.ndarray], cells: bool = False, unit: str | None = None
) -> Variable:
    """Make a `Variable` without the dimensions of size 1, which MATLAB adds to each vector."""
    return Variable(path, tuple(size for size in shape if size != 1) or (1,), load, cells, unit)


@dataclass(frozen=True)
class Variables:
    """All arrays of a file, with the settings by which they are read."""

    source: str
    all: Sequence[Variable]
    options: Request
    events: Table | None = None  # the table of trials, if another file holds it
    is_matlab: bool = False

    @cached_property
    def vectors(self) -> list[Variable]:
        """The arrays with one dimension, and the columns of narrow matrices."""
        narrow = (x for x in self.all if len(x.shape) == 2 and x.shape[1] <= _FEW_COLUMNS and not x.cells)
        parts = (column for each in narrow for column in _columns(each, each.unit))
        return [*(each for each in self.all if len(each.shape) == 1), *parts]

    @property
    def headers(self) -> list[str]:
        return [each.path for each in dict.fromkeys([*self.all, *self.vectors])]

    @property
    def listing(self) -> tuple[str, ...]:
        """A description of each array for a message. The largest come first, as a file may hold hundreds of scalars."""
        return tuple(map(str, sorted(self.top_level, key=lambda each: -math.prod(each.shape) - 100 * each.cells)))

    @property
    def top_level(self) -> list[Variable]:
        """The variables that are not a member of a numbered group."""
        members = {member for each in self.all for member in each.members}
        return [each for each in self.all if each not in members]

    def companions(self, spikes: Variable, role: str) -> list[Variable]:
        """Return the variables that have this role, and the same shape as the spikes."""
        alike = [x for x in dict.fromkeys((*self.all, *self.vectors)) if x.shape == spikes.shape and x is not spikes]
        return [alike[i] for i in names.find_role(role, [each.path for each in alike], self.options, paths=True)]

    def find(self, role: str, among: Sequence[Variable] | None = None) -> list[Variable]:
        """Return the variables that have a role, such as "label"."""
        among = self.vectors if among is None else among
        found = [among[i] for i in names.find_role(role, [each.path for each in among], self.options, paths=True)]
        setting = self.options._setting(f"{role}_column")
        given = names.given_columns(role, self.options)
        require(
            found or not given,
            f"{self.source} has no {', '.join(given)} for {setting}. It holds {names.comma_list(self.listing)}",
        )
        return found

    def table(self, rows: int, without: Sequence[Variable] = ()) -> Table | None:
        """Return the vectors of length `rows` as a table, or None if there are none."""
        own = [each for each in self.vectors if each.shape == (rows,) and each not in without]
        columns = [Column(each.path, each.as_column, each.unit) for each in own]
        return Table(self.source, columns, self.options, paths=True) if columns else None

    def trial_table(self, without: Sequence[Variable] = ()) -> Table | None:
        """Return a table of the vectors that are as long as the onsets or, without onsets, as the labels."""
        roles = sorted(("onset", "label"), key=lambda role: not names.given_columns(role, self.options))
        found = next(
            filter(None, ([each for each in self.find(role) if each not in without] for role in roles)), self.vectors
        )
        return self.table(found[0].shape[0], without) if len({each.shape for each in found}) == 1 else None


def group_numbered(file: Variables) -> Variables:
    """Add a variable of cells, `unit_*.t`, for vectors whose paths differ only in numbers, such as `unit_3.t`."""
    groups: dict[str, dict[tuple[tuple[int, str], ...], Variable]] = {}
    for each in file.all:
        if len(each.shape) == 1 and not each.cells:
            numbers = tuple((int(digits), letter) for digits, letter in _NUMBER.findall(each.path))
            groups.setdefault(_NUMBER.sub("*", each.path), {})[numbers] = each
    gathered = []
    for path, members in groups.items():
        shape = tuple(size for axis in zip(*members, strict=True) if (size := len(set(axis))) > 1)
        if len(members) > 1 and len(members) == math.prod(shape):
            own = tuple(members[numbers] for numbers in sorted(members))
            gathered.append(Variable(path, shape, partial(_values_of, own), cells=True, unit=own[0].unit, members=own))
    return dataclasses.replace(file, all=[*file.all, *gathered])


def _columns(matrix: Variable, unit: str | None) -> list[Variable]:
    rows, columns = matrix.shape
    return [
        Variable(f"{matrix.path}.{i + 1}", (rows,), partial(_column_of, matrix, i), unit=unit) for i in range(columns)
    ]


def _column_of(matrix: Variable, index: int) -> np.ndarray:
    return matrix.values[:, index]


def _values_of(members: Sequence[Variable]) -> np.ndarray:
    return np.fromiter((each.values for each in members), object, len(members))
