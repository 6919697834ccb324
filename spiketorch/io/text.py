"""Decodes a file's bytes to lines of text, and converts text to numbers."""

import codecs
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io.options import Request

_BINARY = "is binary, and of no format that can be read: NWB, MATLAB, HDF5, NumPy, Phy, .xlsx or text"

SPREADSHEET_ERRORS = ("#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#NV")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def decoded_lines(path: Path, data: bytes, options: Request) -> list[str]:
    try:
        text = _decode(path, data, options)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{path} cannot be decoded ({error}). Set {options._setting('encoding')}") from error
    require("\0" not in text, f"{path} {_BINARY}")
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    require(text.strip(), f"{path} is empty")
    return text.rstrip("\x1a").removesuffix("\n").split("\n")


def _decode(path: Path, data: bytes, options: Request) -> str:
    options.use("decimal")
    if encoding := options.use("encoding") or next((name for mark, name in _MARKS if data.startswith(mark)), None):
        return data.decode(encoding)
    head = data[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4:
            return data.decode(encoding)
    try:
        return data.decode()
    except UnicodeError:
        require(not re.search(rb"[\0-\x08]", data), f"{path} {_BINARY}")
        text = data.decode("cp1252")
        note(
            f"{path} is not UTF-8 and is read as Windows-1252. If names look wrong, set {options._setting('encoding')}"
        )
        return text


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return bool(re.fullmatch(r"[-+\u2212]?[.,]?\d[\d.,]*([eE][-+]?\d+)?", cell))


def decimal_mark(cells: Sequence[str], delimiter: str, options: Request, where: Callable[[int], str]) -> str:
    """Return the decimal mark of `cells`. A cell such as `1,234` does not decide it, since it may also mean 1234."""
    if options.decimal:
        return "." if options.decimal == "point" else ","
    usual = {",": ".", ";": ","}.get(delimiter, ".")
    unusual = "," if usual == "." else "."
    marked = {mark: [i for i, cell in enumerate(cells) if mark in cell and is_number(cell)] for mark in ".,"}
    if not marked[unusual]:
        return usual
    sure = [mark for mark in ".," if any(_cannot_group_thousands(mark, cells[i]) for i in marked[mark])]
    example = marked[unusual][0]
    require(
        len(sure) == 1 and (len(marked[usual]) == 0 or sure == [usual] or usual in cells[example]),
        f"{where(example)}: the decimal mark of {cells[example]} is ambiguous. "
        f"Set {options._setting('decimal')} to point or comma",
    )
    return sure[0]


def _cannot_group_thousands(mark: str, cell: str) -> bool:
    """Whether `mark` must be the decimal mark of this cell.

    It must if it is not followed by exactly three digits, or if a lone zero, four digits or another mark precede it.
    """
    return bool(re.search(rf"(\{mark}(?!\d{{3}}(\D|$))|(^\D?0?|\d{{4}})\{mark}|[.,].*\{mark})\d+([eE].*)?$", cell))


def to_numbers(cells: Sequence[str], mark: str) -> np.ndarray:
    """Convert cells to numbers, with NaN for each that is no finite number. The other mark may group thousands."""
    group = "," if mark == "." else "."
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{mark}\d*)?")

    def convert(cell: str) -> float:
        cell = cell.replace("\u2212", "-")
        if "_" in cell or (group in cell and not grouped.fullmatch(cell)):
            return math.nan
        try:
            return float(cell.replace(group, "").replace(mark, "."))
        except ValueError:
            return math.nan

    numbers = np.fromiter(map(convert, cells), float, len(cells))
    return np.where(np.isfinite(numbers), numbers, np.nan)


def is_comment(line: str) -> bool:
    """Whether a line is a comment. A spreadsheet's error value, such as `#N/A`, starts like one but is none."""
    return line.lstrip().startswith("#") and not line.lstrip().startswith(SPREADSHEET_ERRORS)
