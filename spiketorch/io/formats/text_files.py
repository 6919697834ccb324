"""Text files. Those with a header are tables, and the others are lines of numbers."""

from pathlib import Path
from typing import IO

from spiketorch.io import names
from spiketorch.io.formats import bare_numbers, delimited
from spiketorch.io.formats.headers import with_one_line_header
from spiketorch.io.formats.long_text import long_table
from spiketorch.io.layouts import rasters
from spiketorch.io.layouts.number_lines import NumberLines
from spiketorch.io.opening import MAX_TEXT, require_size
from spiketorch.io.options import Request
from spiketorch.io.table import Table
from spiketorch.io.text import decoded_lines

_LONG = 20_000_000  # bytes, from which rows of spikes are read in blocks
OF_BARE_NUMBERS = "nest", "lines", "neo", "column", "transposed"  # layouts


def read(path: Path, file: IO[bytes], options: Request) -> Table | NumberLines:
    size = file.seek(0, 2)
    if size > _LONG and options.wanted != "trials" and (table := long_table(path, file, options)) is not None:
        return table
    require_size(f"{path}, which is no UTF-8 table with a row for each spike,", size, MAX_TEXT)
    file.seek(0)
    return from_lines(path, decoded_lines(path, file.read(), options), options)


def from_lines(path: Path, lines: list[str], options: Request) -> Table | NumberLines:
    lines = with_one_line_header(lines)
    if options.wanted != "trials":
        if options.allows("events", "nest") and (header := delimited.event_header(lines, options)):
            return delimited.parse(path, lines, *header, options)
        if options.layout in OF_BARE_NUMBERS:
            return bare_numbers.read(path, lines, options)
    if options.wanted == "anything" and (table := delimited.scikit_learn_table(path, lines, options)):
        return table
    index, delimiter = delimited.any_header(lines, options)
    headers = [] if index is None else delimited.split(lines[index].lstrip("# "), delimiter)
    headed = len(headers) > 1 and not lines[index or 0].lstrip().startswith("#")
    timed = headed and (delimiter != " " or names.find_role("time", headers, options))
    binned = len(rasters.bins_in(headers)[0]) >= (2 if options.layout == "raster" else rasters.MIN_BINS)
    named = options.time_column or (options.layout == "raster" and options.label_column)
    if options.wanted != "spikes" or timed or binned or named:
        return delimited.parse(path, lines, index, delimiter, options)
    return bare_numbers.read(path, lines, options)
