"""Makes one line of a header that takes several. Empty lines replace the others, so each row keeps its number."""

import csv
import io
import itertools
import re

from spiketorch.io.formats.delimited import split
from spiketorch.io.text import is_number

_TOP = 50  # lines, among which a header begins
_TALLEST = 8  # lines of one header


def with_one_line_header(lines: list[str]) -> list[str]:
    top = _deeplabcut(_without_line_breaks(lines[:_TOP]))
    return lines if top == lines[:_TOP] else top + lines[_TOP:]


def _without_line_breaks(lines: list[str]) -> list[str]:
    """A spreadsheet puts quotes around a cell with a line break, such as a name above its unit."""
    lines = list(lines)
    for index, line in enumerate(lines):
        if any(is_number(cell.strip(' "')) for cell in re.split(r"[,;\t|]", line)[1:]):
            break
        if line.count('"') % 2 and re.search(r'(^|[,;\t|]) *"[^"]*$', line):
            quotes = itertools.accumulate(each.count('"') for each in lines[index : index + _TALLEST])
            height = next((count for count, total in enumerate(quotes, 1) if total % 2 == 0), 1)
            lines[index : index + height] = [*[""] * (height - 1), " ".join(lines[index : index + height])]
    return lines


def _deeplabcut(lines: list[str]) -> list[str]:
    """Its rows scorer, (individuals,) bodyparts and coords become headers such as `nose.x`, after one for the frame."""
    for index, line in enumerate(lines):
        found = re.match(r'\s*"?coords"? *([,;\t|])', line, re.IGNORECASE)
        if not found:
            continue
        rows = {at: split(lines[at], found[1]) for at in range(index + 1) if lines[at].strip()}
        levels = {at: row for at, row in rows.items() if row[0].lower() in ("individuals", "bodyparts", "coords")}
        if len(levels) < 2:
            break
        filled = [_with_merged_cells(row[1:]) for row in levels.values()]
        header = io.StringIO()
        csv.writer(header, delimiter=found[1]).writerow(["frame", *map(".".join, zip(*filled, strict=False))])
        return [*[""] * index, header.getvalue().rstrip("\r\n"), *lines[index + 1 :]]
    return lines


def _with_merged_cells(cells: list[str]) -> list[str]:
    """A spreadsheet leaves a merged cell empty, except for its first column."""
    filled: list[str] = []
    for cell in cells:
        filled.append(cell or "".join(filled[-1:]))
    return filled
