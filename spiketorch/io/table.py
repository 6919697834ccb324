"""Columns of equal length, from any format, as numbers or as names."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from spiketorch.checks import InputError, note, require
from spiketorch.io import names
from spiketorch.io.options import Request
from spiketorch.io.text import SPREADSHEET_ERRORS, decimal_mark, is_number, to_numbers

# As R, MATLAB, pandas, Excel and others write it. `None` or `-` could well name a class, but no number.
NO_NAME = frozenset(("", "NaN", "nan", "<NA>", "#N/A", "<missing>", "<undefined>"))
NO_NUMBER = NO_NAME | {"NA", "N/A", "n/a", "na", "NAN", "-nan", "NaT", "None", "none", "null", "NULL"}
NO_NUMBER |= {"?", ".", "-", "--", "[]", *SPREADSHEET_ERRORS}

Coded = tuple[np.ndarray, np.ndarray]  # an index for each row, into the distinct cells


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table. Its cells are loaded on first use."""

    header: str
    load: Callable[[], np.ndarray | Coded]
    unit: str | None = None  # of time, if the format states it
    unit_text: str = ""  # any unit, as the format spells it

    @cached_property
    def content(self) -> np.ndarray | Coded:
        """The cells as an array of numbers or, if they are texts, as `Coded`."""
        values = self.load()
        if isinstance(values, tuple) or values.dtype.kind in "fiub":
            return values
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        return codes, np.array([names.canonical(cell) for cell in distinct], object)

    @cached_property
    def coded(self) -> Coded:
        """The cells as `Coded` texts, even if they are numbers."""
        if isinstance(values := self.content, tuple):
            return values
        codes, distinct = pd.factorize(values.astype(values.dtype.newbyteorder("="), copy=False), use_na_sentinel=False)
        return codes.astype(np.int32), np.array([names.canonical(cell) for cell in distinct], object)

    def cell(self, row: int) -> str:
        return str(self.content[1][self.content[0][row]] if isinstance(self.content, tuple) else self.content[row])

    def select_rows(self, rows: np.ndarray) -> "Column":
        def load() -> np.ndarray | Coded:
            if not isinstance(self.content, tuple):
                return self.content[rows]
            used, codes = np.unique(self.content[0][rows], return_inverse=True)
            return codes, self.content[1][used]

        return dataclasses.replace(self, load=load)


def column_of(header: str, content: np.ndarray | Coded, unit: str | None = None) -> Column:
    return Column(header, lambda: content, unit)


@dataclass(frozen=True)
class Table:
    """Columns of equal length, with the settings by which they are read."""

    source: str
    columns: Sequence[Column]
    options: Request
    lines: np.ndarray | None = None  # [rows]: where each is in a text, from 1
    delimiter: str = ","
    paths: bool = False  # whether the headers are paths in a MATLAB or HDF5 file
    headed: bool = True  # or else the headers are 1, 2, ...
    usual_unit: str | None = None  # of the times in this format, where neither a header nor a setting gives another

    @property
    def headers(self) -> list[str]:
        return [column.header for column in self.columns]

    @property
    def listing(self) -> str:
        """The headers as one text, for a message."""
        return names.comma_list(self.headers)

    def __len__(self) -> int:
        content = self.columns[0].content
        return len(content[0] if isinstance(content, tuple) else content)

    def __str__(self) -> str:
        return f"{len(self)} trials of features"

    def where(self, row: int) -> str:
        """Name the file and the place of a row, for a message."""
        return f"{self.source}, {self.place(row)}"

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def select_rows(self, rows: np.ndarray) -> "Table":
        lines = None if self.lines is None else self.lines[rows]
        return dataclasses.replace(self, columns=[column.select_rows(rows) for column in self.columns], lines=lines)

    def all_for(self, role: str) -> list[Column]:
        """Return the columns that have a role. Several are an error, unless the settings list them."""
        setting = self.options._setting(f"{role}_column")
        given = names.given_columns(role, self.options)
        self.options.applied.add(f"{role}_column")
        for name in given:
            exists = names.find_named(name, self.headers)
            require(exists, f"{self.source} has no {name!r} for {setting}. It has {self.listing}")
        found = [self.columns[i] for i in names.find_role(role, self.headers, self.options, self.paths)]
        require(
            len(found) <= max(1, len(given)),
            f"{self.source}: the columns {' and '.join(repr(each.header) for each in found)} could each be the {role}. "
            f"Set {setting}{' to one, or to a list if it takes both' * (role in ('trial', 'neuron'))}, "
            f"or list the other in {self.options._setting('ignore_columns')}",
        )
        if role == "label" and found and not given:
            self._name_chosen_label(found[0])
        return found

    def _name_chosen_label(self, chosen: Column) -> None:
        others = [
            each.header
            for each in self.columns
            if each is not chosen and names.may_be_label(each.header) and not self.ignores(each)
        ]
        if others:
            note(
                f"{self.source}: the labels are those of {chosen.header!r}. For {names.comma_list(others)}, set "
                f"{self.options._setting('label_column')}"
            )

    def column(self, role: str) -> Column | None:
        return next(iter(self.all_for(role)), None)

    def has(self, role: str) -> bool:
        return bool(names.find_role(role, self.headers, self.options, self.paths))

    def named(self, headers: Iterable[str] | None) -> list[Column]:
        """Return the columns that a setting names."""
        return [self.columns[i] for name in headers or () for i in names.find_named(name, self.headers)]

    def ignores(self, column: Column) -> bool:
        return column in self.named([*self.options.ignore_columns, *(self.options.test_groups or ())])

    def is_numeric(self, column: Column) -> bool:
        """Whether most of a column's cells are numbers, not counting the missing ones."""
        if not isinstance(column.content, tuple):
            return True
        codes, distinct = column.content
        missing = NO_NUMBER | set(self.options.missing or ())
        cells = [cell for cell in distinct[codes[:: 1 + len(codes) // 1000]] if cell not in missing]
        return 2 * sum(map(is_number, cells)) >= len(cells)

    def numbers(self, columns: Sequence[Column], clock: Column | None = None) -> list[np.ndarray]:
        """Return each column as finite numbers, with NaN where a cell is missing.

        The columns share one decimal mark. In a `clock`, a number in the setting `missing` is a time like any other.
        """
        texts = [
            (each, index) for each in columns if isinstance(each.content, tuple) for index in range(len(each.coded[1]))
        ]

        def where(column: Column, index: int) -> str:
            return f"{self.where(int((column.coded[0] == index).argmax()))}, column {column.header}"

        mark = decimal_mark(
            [each.coded[1][i] for each, i in texts], self.delimiter, self.options, lambda i: where(*texts[i])
        )
        marks = to_numbers(self.options.missing or (), ".")
        results = []
        for column in columns:
            if isinstance(column.content, tuple):
                codes, distinct = column.content
                values = to_numbers(distinct.tolist(), mark)
                for bad in np.flatnonzero(np.isnan(values)):
                    known = distinct[bad] in NO_NUMBER or distinct[bad] in (self.options.missing or ())
                    if not known:
                        raise InputError(f"{where(column, int(bad))}: {distinct[bad][:40]!r} is not a finite number")
                values = values[codes]
            elif np.isinf(values := column.content.astype(float, copy=False)).any():
                raise InputError(
                    f"{self.where(int(np.isinf(values).argmax()))}, column {column.header} is not a finite number"
                )
            results.append(
                np.where(np.isin(values, marks), np.nan, values) if len(marks) and column is not clock else values
            )
        return results

    def names(self, columns: Sequence[Column], absent: frozenset[str] = NO_NAME) -> tuple[tuple[str, ...], np.ndarray]:
        """Return the distinct names in natural order, and each row's index among them, or -1 if its name is missing.

        The cells of several columns are joined by slashes.
        """
        absent = absent | set(self.options.missing or ())
        codes, distinct = columns[0].coded
        spelled = [None if cell in absent else names.canonical(cell) for cell in distinct]
        for column in columns[1:]:
            others, cells = column.coded
            codes, pairs = pd.factorize(codes.astype(np.int64) * len(cells) + others)
            both = ((spelled[pair // len(cells)], cells[pair % len(cells)]) for pair in pairs)
            spelled = [None if a is None or b in absent else f"{a}/{names.canonical(b)}" for a, b in both]
        ordered, places = names.number_names(name for name in spelled if name is not None)
        lookup = np.full(len(spelled), -1, np.int32)
        lookup[[name is not None for name in spelled]] = places
        return ordered, lookup[codes]

    def labels(self, column: Column) -> tuple[str, ...]:
        """Return the name in each row of a column, with "" where it is missing."""
        known, index = self.names([column])
        if self.options.missing is None and "NA" in known:
            setting = self.options._setting("missing")
            raise InputError(
                f"{self.where(int((index == known.index('NA')).argmax()))}: {column.header} is 'NA', which could be a "
                f"name or mean that it is missing. Set {setting}=[] for the first, or {setting}=[NA] to leave such "
                "trials out"
            )
        first: dict[str, str] = {}
        for name in sorted(known, key=len):
            if (other := first.setdefault(names.value_key(name), name)) != name:
                note(f"{self.source}: {other!r} and {name!r} differ only in spaces or rounding, and count as one")
        return tuple(np.array([*(first[names.value_key(name)] for name in known), ""], object)[index])
