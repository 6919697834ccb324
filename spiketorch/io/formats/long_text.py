"""Reads a large table of spikes in blocks of lines, by the same rules as a small one.

pandas reads a block alone if all of its rows are plain. Any other block goes through `delimited.parse`.
"""

import contextlib
import dataclasses
import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from spiketorch.io.formats import delimited
from spiketorch.io.formats.headers import with_one_line_header
from spiketorch.io.opening import require_count, require_size
from spiketorch.io.options import Request
from spiketorch.io.table import Coded, Table, column_of
from spiketorch.io.text import decimal_mark, decoded_lines

_HEAD, _BLOCK = 200_000, 2**23  # bytes. The first lines tell the layout


def long_table(path: Path, file: IO[bytes], options: Request) -> Table | None:
    """Returns None unless the file is UTF-8, and has a header with a time column."""
    require_size(path, file.seek(0, 2))
    file.seek(0)
    with contextlib.suppress(UnicodeError):
        head = next(blocks := _blocks(file), b"")
        rest = file.tell()
        if options.encoding or not options.allows("events") or "\0" in head.decode() or len(head) > 9 * _HEAD:
            return None
        lines = with_one_line_header(decoded_lines(path, head, options))
        if header := delimited.event_header(lines, options):
            rows = len(lines) + 1 + sum(each.count(b"\n") for each in blocks)
            require_count(path, rows)
            file.seek(rest)
            return _Joiner(delimited.parse(path, lines, *header, options), lines, header[0], rows).join(_blocks(file))
    return None


def _blocks(file: IO[bytes]) -> Iterator[bytes]:
    """Yield whole lines. A quoted cell that holds several is not cut."""
    while block := file.read(_BLOCK if file.tell() else _HEAD) + file.readline(_BLOCK):
        for _ in range(1000 * (block.count(b'"') % 2)):
            block += (line := file.readline(_BLOCK))
            if line.count(b'"') % 2:
                break
        yield block


class _Joiner:
    """Collects the rows. Times and other fractions are kept as numbers, and the other cells as codes."""

    def __init__(self, head: Table, lines: list[str], header: int, rows: int) -> None:
        assert head.lines is not None
        self._head = head
        self._lines = len(lines)
        self._rows = 0
        self._context = [lines[header], lines[head.lines[0] - 1]]  # with these, each block is parsed like the first
        (time,) = head.all_for("time")
        measured = (x for x in head.columns if head.is_numeric(x) and len(x.coded[1]) > len(head) / 2)
        reals = [time, *(each for each in measured if any(set(cell) & {".", ","} for cell in each.coded[1]))]
        self._is_real = [each in reals for each in head.columns]
        cells = [x for each in reals for x in each.coded[1]]
        self._mark = decimal_mark(cells, head.delimiter, head.options, lambda _: head.source)
        self._precision = "round_trip" if max(map(len, cells)) > 15 else None  # pandas is exact up to so many digits
        self._arrays = [np.empty(rows, float if each else np.int32) for each in self._is_real]
        self._cells: list[dict[str, int]] = [{} for _ in head.columns]

    def join(self, blocks: Iterator[bytes]) -> Table:
        self._add(self._contents(self._head))
        for block in blocks:
            self._add(self._plain(block) or self._contents(self._parsed(block)))
            self._lines += block.count(b"\n")
        columns = [
            column_of(
                own.header,
                (values[: self._rows], np.array(list(cells), object)) if cells else values[: self._rows],
                own.unit,
            )
            for own, values, cells in zip(self._head.columns, self._arrays, self._cells, strict=True)
        ]
        return dataclasses.replace(self._head, columns=columns, lines=None)

    def _plain(self, block: bytes) -> list[np.ndarray | Coded] | None:
        with contextlib.suppress(ValueError):
            frame = pd.read_csv(
                io.BytesIO(block),
                sep=r"\s+" if self._head.delimiter == " " else self._head.delimiter,
                header=None,
                dtype={i: float if each else object for i, each in enumerate(self._is_real)},
                na_filter=False,
                skipinitialspace=True,
                decimal=self._mark,
                float_precision=self._precision,
            )
            if b"#" not in block and frame.shape[1] == len(self._is_real):
                found = [
                    frame[i].to_numpy() if x else pd.factorize(frame[i].to_numpy()) for i, x in enumerate(self._is_real)
                ]
                if all(x[0].min() >= 0 if isinstance(x, tuple) else np.isfinite(x).all() for x in found):
                    return found
        return None

    def _parsed(self, block: bytes) -> Table:
        head = self._head
        lines = [*self._context, *block.decode().replace("\r", "").split("\n")]
        table = delimited.parse(Path(head.source), lines, 0, head.delimiter, head.options, self._lines - 2)
        return table.select_rows(np.arange(1, len(table)))

    def _contents(self, table: Table) -> list[np.ndarray | Coded]:
        options = dataclasses.replace(table.options, decimal="comma" if self._mark == "," else "point")
        table, pairs = dataclasses.replace(table, options=options), zip(table.columns, self._is_real, strict=True)
        return [table.numbers([column])[0] if is_real else column.coded for column, is_real in pairs]

    def _add(self, contents: list[np.ndarray | Coded]) -> None:
        for content, values, cells in zip(contents, self._arrays, self._cells, strict=True):
            if isinstance(content, tuple):
                codes = [cells.setdefault(delimited.unquoted(each), len(cells)) for each in content[1]]
                content = np.array(codes, np.int32)[content[0]]
            values[self._rows : self._rows + len(content)] = content
        self._rows += len(content)
