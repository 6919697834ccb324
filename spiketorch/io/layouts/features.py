"""Tables with a row for each trial: features, and perhaps a label."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io import names
from spiketorch.io.named_trials import NamedTrials
from spiketorch.io.selection import tested_rows
from spiketorch.io.table import NO_NUMBER, Column, Table

_MAX_KINDS = 30  # of a text that is a feature
_FAR = 20  # interquartile ranges beyond the quartiles


@dataclass(frozen=True, kw_only=True, eq=False)
class Features(NamedTrials):
    """A table of features. Its trials are named by an id column, or else by the numbers of their rows from 0."""

    values: np.ndarray  # [trials, features]; NaN where missing
    feature_names: tuple[str, ...]  # a text gives one of 0 and 1 for each of its values, named `column=value`

    def _select_trials(self, rows: np.ndarray) -> "Features":
        return self._select_names(rows, values=self.values[rows])


def read_features(table: Table, wanted: Sequence[str] | None, texts: bool) -> Features:
    """Read the `wanted` features, or else each column that is neither the label nor an id.

    A column of text gives features only if `texts` is true.
    """
    label = table.column("label") or _unheaded_label(table, wanted)
    group = table.column("group")
    require(
        label or wanted is not None,
        f"{table.source} has neither the header of spike events (trial, label, neuron, time_ms) nor a label among its "
        f"columns {table.listing}. Name that column in {table.options._setting('label_column')}",
    )
    parts = _all_features(table, [label, group], texts) if wanted is None else _wanted_features(table, wanted)
    numeric = iter(table.numbers([column for column, kind in parts.values() if kind is None]))
    values = np.stack(
        [next(numeric) if kind is None else _indicator(table, column, kind) for column, kind in parts.values()], 1
    )
    if (gaps := np.isnan(values)).any():
        columns = {
            column.header: gaps[:, index] for index, (column, _) in enumerate(parts.values()) if gaps[:, index].any()
        }
        note(
            f"{table.source}: {np.sum(list(columns.values()))} missing cells give no input, in "
            f"{names.comma_list(list(columns))} (first: {table.place(int(gaps.any(1).argmax()))})"
        )
    return Features(
        values=_limit_outliers(values, list(parts), table) if wanted is None and table.options.guards else values,
        feature_names=tuple(parts),
        trial_names=_trial_names(table, [label, group, *(column for column, _ in parts.values())]),
        labels=table.labels(label) if label else None,
        groups=table.labels(group) if group else None,
        _source=table.source,
        _trial_lines=table.lines,
        _tested=tested_rows(table),
    )


def _unheaded_label(table: Table, wanted: Sequence[str] | None) -> Column | None:
    last = table.columns[-1]
    if table.headed or table.is_numeric(last) or any(name.partition("=")[0] == last.header for name in wanted or ()):
        return None
    note(
        f"{table.source} has no header, so its last column is taken for the label. If not, set "
        f"{table.options._setting('label_column')}"
    )
    return last


def _key(header: str) -> str:
    """Normalise a header like `names.header_key`, but keep `CD4+` and `CD4-`, or `1.5` and `15`, apart."""
    return re.sub(r"(?<!\d)\.|\.(?!\d)|-(?=[^\W\d])|[\s_()\[\]]", "", names.canonical(header).casefold())


def _all_features(table: Table, used: Sequence[Column | None], texts: bool) -> dict[str, tuple[Column, str | None]]:
    """Return each feature's column by name. For a column of text, also return the value that the feature stands for."""
    features = {}
    skipped = []
    text_columns = []
    for column in table.columns:
        if column in used or table.ignores(column) or not (column.header or any(column.coded[1])):
            continue
        kinds = () if table.is_numeric(column) else table.names([column], NO_NUMBER - {"none", "None"})[0]
        empty = all(cell in NO_NUMBER for cell in column.coded[1])
        if (
            empty
            or names.has_role("row name", column.header)
            or (kinds and not (texts and 1 < len(kinds) <= min(_MAX_KINDS, len(table) / 2)))
        ):
            skipped.append(repr(column.header))
            continue
        text_columns += [repr(column.header)] * bool(kinds)
        for kind in kinds or [None]:
            require(
                (_key(column.header), kind) not in features, f"{table.source} has the column {column.header!r} twice"
            )
            features[_key(column.header), kind] = column
    require(features, f"{table.source} has no column of numbers to learn from")
    if skipped:
        note(f"{table.source}: columns of ids or text, or without values, are no features: {', '.join(skipped)}")
    if text_columns:
        note(
            f"{table.source}: each value of these texts is a feature: {', '.join(text_columns)}. "
            f"{table.options._setting('ignore_columns')} leaves one out"
        )
    ordered = sorted(features.items(), key=lambda item: (item[0][0], item[0][1] or ""))
    return {column.header + ("" if kind is None else f"={kind}"): (column, kind) for (_, kind), column in ordered}


def _wanted_features(table: Table, wanted: Sequence[str]) -> dict[str, tuple[Column, str | None]]:
    keys = [_key(header) for header in table.headers]
    features = {}
    for name in wanted:
        header, _, kind = (name, "", None) if _key(name) in keys else name.partition("=")
        require(keys.count(_key(header)) == 1, f"{table.source} must have one column {header!r}, which the model needs")
        features[name] = table.columns[keys.index(_key(header))], kind
    for column in {column: None for column, kind in features.values() if kind}:
        if new := set(table.names([column], NO_NUMBER)[0]) - {kind for own, kind in features.values() if own is column}:
            note(f"{table.source}: the model was trained with no {column.header} of {names.comma_list(sorted(new), 5)}")
    return features


def _indicator(table: Table, column: Column, kind: str) -> np.ndarray:
    known, index = table.names([column], NO_NUMBER - {"none", "None"})
    return np.array([*(name == kind for name in known), np.nan])[index]


def _limit_outliers(values: np.ndarray, headers: Sequence[str], table: Table) -> np.ndarray:
    """Clip outliers, which would squeeze all other values into one corner of the spike code.

    An outlier such as -999 is taken for a missing value.
    """
    low, high = np.nanquantile(values, [0.25, 0.75], axis=0)
    middle = np.nanmedian(values, 0)
    spread = np.minimum(high - low, np.where((half := 3 * np.minimum(middle - low, high - middle)) > 0, half, np.inf))
    marks = np.isin(np.abs(values), (99, 999, 999.9, 9999, 99999, 999999))
    far = (np.abs(values - middle) > _FAR * np.where(marks, spread, 1.025 * (high - low))) & (high > low)
    if not far.any():
        return values
    bulk = np.where(far, np.nan, values)
    row, column = np.argwhere(far)[0]
    note(
        f"{table.source}: {far.sum()} cells lie far outside the rest of their column (first: {table.place(row)}, "
        f"{headers[column]} = {values[row, column]:g}). {(far & marks).sum()} such as -999 count as missing, and the "
        f"others as the column's nearest value. {table.options._setting('missing')} names marks, and "
        f"{table.options._setting('guards')}=false keeps all as they are"
    )
    return np.where(far & marks, np.nan, values.clip(np.nanmin(bulk, 0), np.nanmax(bulk, 0)))


def _trial_names(table: Table, used: Sequence[Column | None]) -> tuple[str, ...]:
    for column in (table.columns[index] for index in names.find_role("row name", table.headers, table.options)):
        first_rows: dict[str, int] = {}
        for row in range(len(table) * (column not in used)):
            name = names.canonical(column.cell(row))
            if first_rows.setdefault(name, row) != row and names.has_role("trial", column.header):
                raise InputError(
                    f"{table.where(row)}: {column.header} {name} has a second row. If each row is a spike, set "
                    f"{table.options._setting('time_column')} to one of {table.listing}. If each "
                    f"is a trial of features, list {column.header} in {table.options._setting('ignore_columns')}"
                )
        if len(first_rows) == len(table):
            return tuple(first_rows)
    return tuple(map(str, range(len(table))))
