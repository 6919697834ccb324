"""Tables with a row for each trial: numeric features, and perhaps a label."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io import names
from spiketorch.io.delimited import Table, feature_header, parse
from spiketorch.io.text import FileFormat, is_number


@dataclass(frozen=True)
class Features:
    values: np.ndarray  # [trials, features]
    feature_names: tuple[str, ...]
    trial_names: tuple[str, ...]  # from an id column, or else the numbers of the rows from 0
    labels: tuple[str, ...] | None
    _table: Table

    def _where_trial(self, trial: int) -> str:
        return self._table.where(trial)


def read_features(path: Path, lines: list[str], form: FileFormat, wanted: Sequence[str] | None) -> Features:
    """The `wanted` features, or else each numeric column that is neither the label nor an id."""
    table = _scikit_learn_table(path, lines, form) or parse(path, lines, *feature_header(lines, form), form)
    label = table.column("label")
    require(
        label is not None or wanted is not None,
        f"{path} has neither the header of spike events (trial, label, neuron, time_ms) nor a label among its "
        f"columns {', '.join(table.headers[:20])}. Name that column in {form._setting('label_column')}",
    )
    columns = _numeric_columns(table, label) if wanted is None else _wanted_columns(table, wanted)
    if label is not None:
        table.require_filled(label)
    return Features(
        values=table.numbers(columns, np.arange(len(table.cells))),
        feature_names=tuple(table.headers[column] for column in columns),
        trial_names=_trial_names(table, [*columns, label]),
        labels=None if label is None else tuple(map(names.tidy, table.cells[:, label])),
        _table=table,
    )


def _key(header: str) -> str:
    """Like `names.plain`, but `CD4+` and `CD4-`, or `1.5` and `15`, stay apart."""
    return re.sub(r"(?<!\d)\.|\.(?!\d)|-(?=[^\W\d])|[\s_()\[\]]", "", names.tidy(header).casefold())


def _numeric_columns(table: Table, label: int | None) -> list[int]:
    ignored = {names.plain(name) for name in table.form.ignore_columns}
    unknown = ignored - set(map(names.plain, table.headers))
    require(not unknown, f"{table.path} has no column {', '.join(unknown)} for {table.form._setting('ignore_columns')}")
    columns, skipped = {}, []
    for column, header in enumerate(table.headers):
        cells = [cell for cell in table.cells[:1000, column] if cell]
        if column == label or names.plain(header) in ignored or not any(table.cells[:, column]):
            continue
        if names.has_role("row name", header) or 2 * sum(map(is_number, cells)) < len(cells):
            skipped.append(repr(header))
        else:
            require(_key(header) not in columns, f"{table.path} has the column {header!r} twice")
            columns[_key(header)] = column
    require(columns, f"{table.path} has no column of numbers to learn from")
    if skipped:
        note(f"{table.path}: columns of ids or text are no features: {', '.join(skipped)}")
    return [columns[key] for key in sorted(columns)]


def _wanted_columns(table: Table, wanted: Sequence[str]) -> list[int]:
    keys = [_key(header) for header in table.headers]
    for name in wanted:
        require(keys.count(_key(name)) == 1, f"{table.path} must have one column {name!r}, which the model needs")
    return [keys.index(_key(name)) for name in wanted]


def _trial_names(table: Table, used: list[int | None]) -> tuple[str, ...]:
    for column in names.matching("row name", table.headers, table.form):
        first_rows: dict[str, int] = {}
        for row, name in enumerate(map(names.tidy, table.cells[:, column]) if column not in used else ()):
            if first_rows.setdefault(name, row) != row and names.has_role("trial", table.headers[column]):
                raise InputError(
                    f"{table.where(row)}: {table.headers[column]} {name} has a second row. Spike events need the "
                    f"columns neuron and time_ms. For features, list it in {table.form._setting('ignore_columns')}"
                )
        if len(first_rows) == len(table.cells):
            return tuple(first_rows)
    return tuple(map(str, range(len(table.cells))))


def _scikit_learn_table(path: Path, lines: list[str], form: FileFormat) -> Table | None:
    """scikit-learn's files start with the numbers of rows and of features, and the names of the classes."""
    # The first line with a number in its first cell, below any titles.
    first = next((index for index, line in enumerate(lines) if re.match(r'[\s"]*[-+.\d]+["\s]*[,;\t].*\w', line)), 0)
    start = re.fullmatch(r'\s*"?(\d+)"? *([,;\t]) *"?(\d+)"? *\2(.+)', lines[first])
    classes = [name.strip(' "') for name in start[4].split(start[2]) if name.strip(' "')] if start else []
    if not start or len(classes) < 2 or any(map(is_number, classes)) or first + 1 == len(lines):
        return None
    table = parse(path, [""] * (first + 1) + lines[first + 1 :], None, start[2], form)
    indices = [names.tidy(cell) for cell in table.cells[:, -1]]
    by_index = {str(index): name for index, name in enumerate(classes)}
    if table.cells.shape[1] != int(start[3]) + 1 or not by_index.keys() >= set(indices):
        return None
    table.cells[:, -1] = [by_index[index] for index in indices]
    return dataclasses.replace(table, headers=[*table.headers[:-1], form.label_column or "label"])
