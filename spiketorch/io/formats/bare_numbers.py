"""Text files of numbers without a header, whose lines may differ in length."""

import re
from pathlib import Path

import numpy as np

from spiketorch.checks import InputError, require
from spiketorch.io import names
from spiketorch.io.layouts.number_lines import NumberLines
from spiketorch.io.options import Request
from spiketorch.io.text import decimal_mark, is_comment, is_number, to_numbers

Rows = dict[int, list[str]]  # the cells of each line, by its number from 1


def read(path: Path, lines: list[str], options: Request) -> NumberLines:
    rows = {
        n: line.replace(";", " ").replace('"', "").split() for n, line in enumerate(lines, 1) if not is_comment(line)
    }
    header = _take_titles(path, rows, options)
    rows = _split_at_commas(path, rows, options)
    cells = [cell for row in rows.values() for cell in row]
    require(cells, f"{path} holds no spikes")
    at = np.array(list(rows)).repeat([len(row) for row in rows.values()])
    values = to_numbers(cells, decimal_mark(cells, " ", options, lambda index: f"{path}, line {at[index]}"))
    kept = ~np.isin(cells, options.missing) if options.missing else np.ones(len(cells), bool)
    if (bad := np.isnan(values) & kept).any():
        cell = cells[bad.argmax()][:40]
        setting = options._setting("missing")
        advice = f". If it is padding, set {setting}=[{cell}]" * (cell.lower() in ("nan", "na"))
        raise InputError(f"{path}, line {at[bad.argmax()]}: {cell!r} is not a finite number{advice}")
    stated = "column" if header else "nest" if path.suffix.lower() == ".gdf" else None
    ends_in_tabs = all(lines[number - 1].endswith("\t") for number, row in rows.items() if row)
    return NumberLines(str(path), values[kept], at[kept], list(rows), header, stated, ends_in_tabs)


def _take_titles(path: Path, rows: Rows, options: Request) -> str:
    """Remove the words above the numbers. Returns the header of a single time column, if that is one."""
    header = ""
    for number, cells in list(rows.items()):
        if cells and (
            is_number(cells[0].split(",")[0])
            or is_number(cells[0])
            or re.match(r"[-+]?(nan|inf)\b|#", cells[0], re.IGNORECASE)
        ):
            break
        if cells:
            header = " ".join(cells) if names.has_role("time", " ".join(cells)) else ""
            require(
                header or options.layout,
                f"{path}, line {number} is neither spike times nor a header with a neuron and a time column. "
                f"If it is a title, start it with # or set the layout, such as {options._setting('layout')}=column",
            )
            del rows[number]
    return header


def _split_at_commas(path: Path, rows: Rows, options: Request) -> Rows:
    with_comma = [(number, cell) for number, cells in rows.items() for cell in cells if "," in cell]
    if not with_comma or options.decimal == "comma":
        return rows
    if options.decimal == "point" or any(re.search(r",.*,|,$|\..*,|,.*\.", cell) for _, cell in with_comma):
        return {number: " ".join(cells).replace(",", " ").split() for number, cells in rows.items()}
    require(
        any(len(cells) > 1 for cells in rows.values()),
        f"{path}, line {with_comma[0][0]}: {with_comma[0][1]} could be one number or two. "
        f"Set {options._setting('decimal')} to comma or point",
    )
    return rows
