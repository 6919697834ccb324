"""Text files, which may be gzipped. Their layout decides whether `delimited` or `bare_numbers` reads them."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

from spiketorch.checks import InputError, note
from spiketorch.io import names, rasters
from spiketorch.io.formats import bare_numbers, delimited
from spiketorch.io.opening import MAX_BYTES, MAX_TEXT, open_unpacked, read_errors, require_count, require_size
from spiketorch.io.options import FileFormat
from spiketorch.io.recording import Recording
from spiketorch.io.table import NO_NUMBER, Column, Table, column_of
from spiketorch.io.text import decoded_lines

_LONG = 20_000_000  # bytes, from which plain rows of spikes are read in parts
_HEAD = 200_000  # bytes that tell the layout of those


def read(path: Path, options: FileFormat, wanted: str) -> Table | Recording:
    with read_errors(path, "text"), open_unpacked(path) as file:
        data = file.read(_LONG + 1)
        if len(data) > _LONG and (table := _long_table(path, data[:_HEAD].rpartition(b"\n")[0], options)) is not None:
            return table
        data += file.read(MAX_TEXT - _LONG)
    require_size(f"{path}, which is no plain UTF-8 table with a row for each spike,", len(data), MAX_TEXT)
    return from_lines(path, decoded_lines(path, data, options), options, wanted)


def from_lines(path: Path, lines: list[str], options: FileFormat, wanted: str) -> Table | Recording:
    if (
        wanted != "trials"
        and options.layout in (None, "events", "nest")
        and (header := delimited.event_header(lines, options))
    ):
        return delimited.parse(path, lines, *header, options)
    if wanted != "trials" and options.layout in ("nest", "lines", "neo", "column"):
        return bare_numbers.read(path, lines, options)
    if wanted == "anything" and (table := delimited.scikit_learn_table(path, lines, options)):
        return table
    index, delimiter = delimited.any_header(lines, options)
    headers = [] if index is None else delimited.split(lines[index].lstrip("# "), delimiter)
    headed = len(headers) > 1 and not lines[index or 0].lstrip().startswith("#")
    timed = headed and (delimiter != " " or names.find_role("time", headers, options))
    binned = len(rasters.bins_in(headers)[0]) >= (2 if options.layout == "raster" else rasters.MIN_BINS)
    if (
        wanted != "spikes"
        or timed
        or binned
        or options.time_column
        or (options.layout == "raster" and options.label_column)
    ):
        return delimited.parse(path, lines, index, delimiter, options)
    if options.layout == "events":
        raise InputError(f"{path} has no header with a neuron and a time column, such as neuron,time_ms")
    return bare_numbers.read(path, lines, options)


def _long_table(path: Path, head: bytes, options: FileFormat) -> Table | None:
    """Read a large table in chunks. Returns None unless it starts as UTF-8 with a plain row for each spike."""
    try:
        lines = head.decode("utf-8-sig").replace("\r\n", "\n").split("\n")
    except UnicodeError:
        return None
    if (
        options.encoding
        or options.layout not in (None, "events")
        or not (header := delimited.event_header(lines, options))
    ):
        return None
    sample = delimited.parse(path, lines, *header, options)
    (time,), size = sample.all_for("time"), _bytes_and_lines(path)
    comma = options.decimal == "comma" or any("," in cell for cell in time.coded[1])
    # Columns of fractions are measurements, such as amplitudes, and would take much memory for nothing.
    fractions = [
        each
        for each in sample.columns
        if each is not time
        and sample.is_numeric(each)
        and len(each.coded[1]) > len(sample) / 2
        and np.nansum(sample.numbers([each])[0] % 1)
    ]
    kept = {index: each for index, each in enumerate(sample.columns) if each not in fractions}
    assert sample.lines is not None
    try:
        parts = pd.read_csv(
            open_unpacked(path), sep=r"\s+" if header[1] == " " else header[1], header=None,
            skiprows=int(sample.lines[0]) - 1,
            usecols=list(kept), dtype={i: float if each is time else object for i, each in kept.items()},
            na_values={sample.columns.index(time): list(NO_NUMBER)}, keep_default_na=False, skipinitialspace=True,
            decimal="," if comma else ".", chunksize=2**20,
        )  # fmt: skip
        table = _join_chunks(parts, sample, kept, size[1])
    except ValueError as error:
        if size[0] > MAX_TEXT:
            raise InputError(f"{path} is over {MAX_TEXT // 10**6} MB, so each row must be plain: {error}") from error
        return None
    if fractions:
        note(f"{path}: these columns are left out: {', '.join(repr(each.header) for each in fractions)}")
    return table


def _bytes_and_lines(path: Path) -> tuple[int, int]:
    """Count the bytes and the lines of the unpacked file, and refuse it if they exceed the limits."""
    require_size(path, path.stat().st_size)
    size = lines = 0
    with open_unpacked(path) as file:
        while block := file.read(2**24):
            size, lines = size + len(block), lines + block.count(b"\n")
            require_size(path, size, MAX_BYTES)
            require_count(path, lines)
    return size, lines + 1


def _join_chunks(parts: pd.io.parsers.TextFileReader, sample: Table, kept: dict[int, Column], most_rows: int) -> Table:
    arrays = {i: np.empty(most_rows, float if each is sample.column("time") else np.int32) for i, each in kept.items()}
    cells: dict[int, dict[str, int]] = {index: {} for index in kept}
    rows = 0
    with parts:
        for part in parts:
            own = slice(rows, rows := rows + len(part))
            for index, values in arrays.items():
                if values.dtype == float:
                    values[own] = part[index]
                else:
                    codes, distinct = pd.factorize(part[index].to_numpy())
                    texts = [*map(str.strip, distinct), *[""] * int(codes.min() < 0)]  # a short row has the code -1
                    values[own] = np.array([cells[index].setdefault(text, len(cells[index])) for text in texts])[codes]
    contents = {
        i: (values[:rows], np.array(list(cells[i]), object)) if cells[i] else values[:rows]
        for i, values in arrays.items()
    }
    return dataclasses.replace(
        sample, columns=[column_of(each.header, contents[i], each.unit) for i, each in kept.items()], lines=None
    )
