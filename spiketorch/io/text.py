"""From a user's file to lines of text, and from text to numbers."""

import codecs
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from spiketorch.checks import InputError, note, require, validate

MOST_BYTES = 100_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


@dataclass(frozen=True, kw_only=True)
class FileFormat:
    """What a file may leave open. None means that the file must show it."""

    time_unit: Literal["s", "ms", "us"] | None = None
    layout: Literal["events", "features", "nest", "lines", "neo", "column"] | None = None
    label_column: str | None = None  # its header, or its number from 1 in a file without one
    ignore_columns: tuple[str, ...] = ()
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None

    _section: ClassVar[str] = ""

    def __post_init__(self) -> None:
        if isinstance(self.label_column, int):
            object.__setattr__(self, "label_column", str(self.label_column))
        if isinstance(self.ignore_columns, list | tuple):
            object.__setattr__(self, "ignore_columns", tuple(map(str, self.ignore_columns)))
        validate(self, self._section)

    def _setting(self, name: str) -> str:
        return f"{self._section}.{name}".lstrip(".")


def checked_file(path: str | Path) -> Path:
    file = Path(path).expanduser()
    require(file.exists(), f"{path}: no such file")
    require(file.is_file(), f"{path} is not a regular file")
    require_size(file, file.stat().st_size)
    return file


def require_size(path: Path, size: int) -> None:
    require(size <= MOST_BYTES, f"{path} holds {size / 1e6:,.0f} MB; the limit is {MOST_BYTES / 1e6:.0f} MB")


def read_lines(path: Path, form: FileFormat) -> list[str]:
    try:
        text = _decode(path, path.read_bytes(), form)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{path} cannot be decoded ({error}). Set {form._setting('encoding')}") from error
    require("\0" not in text, f"{path} is not a text file")
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    require(text.strip(), f"{path} is empty")
    return text.rstrip("\x1a").removesuffix("\n").split("\n")


def _decode(path: Path, data: bytes, form: FileFormat) -> str:
    require(
        not data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")),
        f"{path} is a workbook or an archive. Save or unpack it as CSV",
    )
    if encoding := form.encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None):
        return data.decode(encoding)
    head = data[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4:
            return data.decode(encoding)
    try:
        return data.decode()
    except UnicodeError:
        require(b"\0" not in data, f"{path} is not a text file")
        text = data.decode("cp1252")
        note(f"{path} is not UTF-8 and is read as Windows-1252. If names look wrong, set {form._setting('encoding')}")
        return text


def is_number(cell: str) -> bool:
    """Whether this is a number with either decimal mark."""
    return bool(re.fullmatch(r"[-+\u2212]?[.,]?\d[\d.,]*([eE][-+]?\d+)?", cell))


def decimal_mark(cells: Sequence[str], delimiter: str, form: FileFormat, where: Callable[[int], str]) -> str:
    """The decimal mark of `cells`. `1,234` settles nothing, since it might also be a thousand and more."""
    if form.decimal:
        return "." if form.decimal == "point" else ","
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
        f"Set {form._setting('decimal')} to point or comma",
    )
    return sure[0]


def _cannot_group_thousands(mark: str, cell: str) -> bool:
    """Other than three digits follow the mark; or a lone zero, four digits or another mark precede it."""
    return bool(re.search(rf"(\{mark}(?!\d{{3}}(\D|$))|(^\D?0?|\d{{4}})\{mark}|[.,].*\{mark})\d+([eE].*)?$", cell))


def to_numbers(cells: Sequence[str], mark: str) -> np.ndarray:
    """NaN for each cell that is no finite number. The other mark may group thousands."""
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
