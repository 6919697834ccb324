"""Delimited text as people save it: finds the delimiter and the header, and has pandas parse the rest."""

import csv
import dataclasses
import io
import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from spiketorch.checks import InputError, note, require
from spiketorch.io import names
from spiketorch.io.options import Request
from spiketorch.io.table import NO_NUMBER, Table, column_of
from spiketorch.io.text import is_comment, is_number

_SAMPLE = 200  # lines from which the layout is told
_MAX_CELLS = 50_000_000


def split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def _sample(lines: list[str]) -> dict[int, str]:
    filled = (index for index, line in enumerate(lines) if line.strip(' \t,;|"'))
    return {index: lines[index] for index, _ in zip(filled, range(_SAMPLE), strict=False)}


def event_header(lines: list[str], options: Request) -> tuple[int, str] | None:
    """Find a line that names a neuron column and a time column. Returns its index and its delimiter."""
    sample = _sample(lines)
    # A comment may describe the columns, so it is the header only if nothing else is, and if numbers follow it.
    below = next((line for line in sample.values() if not is_comment(line)), "")
    for delimiters, commented in (("\t;,|", False), ("\t;,|", True), (" ", False), (" ", True)):
        for index, line in sample.items():
            for delimiter in delimiters if is_comment(line) == commented else "":
                cells = split(line.lstrip("# "), delimiter)
                has_text = any(cell and not is_number(cell) for cell in cells)
                times = names.find_role("time", cells, options) if has_text else []
                if commented:
                    row = split(below.expandtabs(1) if delimiter == " " else below, delimiter)
                    times = [i for i in times if len(row) >= len(cells) and (is_number(row[i]) or not row[i])]
                roles = ("neuron", "trial", "row name") if commented and all(cells) else ("neuron",)
                if times and any(names.find_role(role, cells, options) for role in roles):
                    return index, delimiter
    return None


def any_header(lines: list[str], options: Request) -> tuple[int | None, str]:
    """Find the header of any other table. Returns its index, or None if there is no header, and the delimiter."""
    sample = _sample(lines)
    body = [line for line in sample.values() if not is_comment(line)] or [""]

    def regularity(delimiter: str) -> tuple[int, int]:
        width, count = Counter(len(split(line, delimiter)) for line in body).most_common(1)[0]
        return (count if width > 1 else 0), width

    delimiter = max("\t;,|", key=lambda each: regularity(each)[0])
    if not regularity(delimiter)[0] and regularity(" ")[0]:
        delimiter = " "
    rows = {index: split(line.lstrip("# " * is_comment(line)), delimiter) for index, line in sample.items()}
    width = Counter(sum(map(bool, split(line, delimiter))) for line in body).most_common(1)[0][0]
    full = {index: cells for index, cells in rows.items() if len(cells) >= width <= sum(map(bool, cells)) + 1}
    seen = Counter(
        (column, cell) for i, cells in full.items() for column, cell in enumerate(cells) if not is_comment(lines[i])
    )
    for index, cells in sorted(full.items(), key=lambda item: is_comment(lines[item[0]])):
        if any(seen[i, cells[i]] <= 1 and not is_number(cells[i]) for i in names.find_role("label", cells, options)):
            return index, delimiter
    header = None
    for index, cells in full.items():
        # A row of data may lack numbers too, but it has gaps, or cells that come again in their columns.
        if not any(
            is_number(cell) or (cell and cell in NO_NUMBER) or seen[i, cell] > 1 for i, cell in enumerate(cells) if cell
        ):
            if header is None or is_comment(lines[header]) or not any(map(names.unit_named, cells)):
                header = index
        elif not is_comment(lines[index]):
            break
    return header, delimiter


def headers_of(line: str, body: list[str], delimiter: str) -> list[str]:
    """Split a header. R gives none to its first column, which names the rows, so that one is added."""
    headers, lines = split(line.lstrip("# "), delimiter), list(_sample(body).values())
    rows = [split(each, delimiter) for each in lines]
    is_longer = all(len(each) == len(headers) + 1 and each[-1] for each in rows)
    are_names = delimiter != "," or all(each.startswith('"') for each in lines)  # and no unquoted decimal commas
    return [""] * (is_longer and are_names and len({each[0] for each in rows}) == len(rows) > 1) + headers


def unquoted(cell: str) -> str:
    """Strip a cell, and the single quotes that MATLAB and Python put around a text."""
    cell = cell.strip()
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == "'" and "'" not in cell[1:-1] else cell


def parse(
    path: Path, lines: list[str], header: int | None, delimiter: str, options: Request, skipped: int = 0
) -> Table:
    """Parse the lines below the `header`, which is an index, into a table. `skipped` lines of the file come first."""
    below = 0 if header is None else header + 1
    body = _without_comments(path, lines[below:], first := below + skipped, delimiter)
    if delimiter == " ":
        body = [line.expandtabs(1).strip() for line in body]
    headers = [] if header is None else headers_of(lines[header], body, delimiter)
    width = max([len(headers), *(line.count(delimiter) + 1 for line in body)])
    require(width * len(body) <= _MAX_CELLS, f"{path} has over {_MAX_CELLS:,} cells, the limit")
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            frame = pd.read_csv(
                io.StringIO("\n".join(["", *body, ""])),
                sep=delimiter,
                header=None,
                names=range(width),
                dtype=object,
                index_col=False,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except (ValueError, pd.errors.ParserWarning) as error:
        cause = re.sub(r"row (\d+)", lambda match: f"line {int(match[1]) + first}", str(error).strip())
        raise InputError(f"{path} cannot be parsed; is a quote left open? {cause}") from error
    codes, distinct = pd.factorize(frame.to_numpy()[1:].ravel(), use_na_sentinel=False)
    texts = [cell if isinstance(cell, str) else "" for cell in distinct]
    codes = codes.reshape(-1, width)
    heights = 1 + np.array([text.count("\n") for text in texts], int)[codes].sum(1)  # a quoted cell may hold lines
    stripped = np.array(list(map(unquoted, texts)), object)
    filled = (stripped != "")[codes]
    rows = filled.any(1)
    require(rows.any(), f"{path} has no rows of data")
    headed = bool(headers)
    headers = headers or [str(column + 1) for column in range(np.flatnonzero(filled.any(0))[-1] + 1)]
    starts = first + 1 + heights.cumsum() - heights
    codes = codes[rows, : len(headers)]
    columns = [column_of(header, (codes[:, i], stripped)) for i, header in enumerate(headers)]
    table = Table(str(path), columns, options, starts[rows], delimiter, headed=headed)
    surplus = filled[rows, len(headers) :].any(1)
    require(
        not surplus.any(),
        f"{table.where(int(surplus.argmax()))} has more cells than the header's {len(headers)}. "
        "Quote each cell that holds the delimiter",
    )
    return _without_units(table)


def _without_units(table: Table) -> Table:
    """Remove a row of units below the header, such as `,,,ms`, and give each column its unit."""
    first, second = ([column.cell(row % len(table)) for column in table.columns] for row in (0, 1))
    words = [cell for cell, below in zip(first, second, strict=True) if is_number(below) and cell not in NO_NUMBER]
    if (
        not table.headed
        or not words
        or any(map(is_number, first))
        or not (len(words) > 1 or any(map(names.unit_named, words)) or "" in first)
    ):
        return table.select_rows(np.arange(len(table)))
    note(f"{table.where(0)} is read as a row of units")
    columns = [
        dataclasses.replace(each, unit=names.unit_named(cell), unit_text=cell)
        for each, cell in zip(table.columns, first, strict=True)
    ]
    return dataclasses.replace(table, columns=columns).select_rows(np.arange(1, len(table)))


def scikit_learn_table(path: Path, lines: list[str], options: Request) -> Table | None:
    """Read a file of scikit-learn's, whose first line has the numbers of rows and features and the class names."""
    # The first line with a number in its first cell, below any titles.
    first = next((index for index, line in enumerate(lines) if re.match(r'[\s"]*[-+.\d]+["\s]*[,;\t].*\w', line)), 0)
    start = re.fullmatch(r'\s*"?(\d+)"? *([,;\t]) *"?(\d+)"? *\2(.+)', lines[first])
    classes = [name.strip(' "') for name in start[4].split(start[2]) if name.strip(' "')] if start else []
    if not start or len(classes) < 2 or any(map(is_number, classes)) or first + 1 == len(lines):
        return None
    table = parse(path, lines[first + 1 :], None, start[2], options, skipped=first + 1)
    codes, distinct = table.columns[-1].coded
    by_index = {str(index): name for index, name in enumerate(classes)}
    indices = list(map(names.canonical, distinct))
    if len(table.columns) != int(start[3]) + 1 or not by_index.keys() >= set(indices):
        return None
    labels = column_of(
        options.label_column or "label", (codes, np.array([by_index[index] for index in indices], object))
    )
    return dataclasses.replace(table, columns=[*table.columns[:-1], labels])


def _without_comments(path: Path, body: list[str], first: int, delimiter: str) -> list[str]:
    """Blank out comments. A line such as `#3,car,1,20` is data if all rows start so, and is ambiguous otherwise."""
    marked = [index for index, line in enumerate(body) if "#" in line and is_comment(line)]
    doubtful = [
        index for index in marked if re.match(r"\s*#[^\s#]", body[index]) and delimiter in body[index].replace(" ", "")
    ]
    if doubtful and any(line.strip(f" {delimiter}") and not is_comment(line) for line in body):
        raise InputError(
            f"{path}, line {first + doubtful[0] + 1} could be a comment or a row. "
            "Put a space after the #, or quotes around the cell"
        )
    comments = set(marked) - set(doubtful)
    return ["" if index in comments else line for index, line in enumerate(body)]
