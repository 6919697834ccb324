"""Excel workbooks. A sheet is read as the text that it would be saved as."""

import csv
import io
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import openpyxl

from spiketorch.checks import note, require
from spiketorch.io import names
from spiketorch.io.formats.delimited import event_header
from spiketorch.io.formats.text_files import from_lines
from spiketorch.io.layouts.number_lines import NumberLines
from spiketorch.io.opening import MAX_TEXT, read_errors, require_size
from spiketorch.io.options import Request
from spiketorch.io.table import Table


def read(path: Path, file: IO[bytes], options: Request) -> Table | NumberLines:
    options.use("decimal")
    with read_errors(path, "an .xlsx workbook"), warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(file) as archive:
            require(
                "xl/workbook.xml" in archive.namelist(),
                f"{path} is an archive, but no .xlsx workbook. Unpack it, or save it as .xlsx or CSV",
            )
            require_size(path, sum(entry.file_size for entry in archive.infolist()), 3 * MAX_TEXT)
            merges = any(b"mergeCell" in archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        book = openpyxl.load_workbook(file, read_only=not merges, data_only=True)  # the faster mode shows no merges
        sheets = {sheet.title: lines for sheet in book.worksheets if any(map(str.strip, lines := _lines(sheet)))}
    require(sheets, f"{path} is empty")
    titles = sorted(sheets, key=lambda title: book[title].sheet_state != "visible")
    titles = [each for each in titles if book[each].sheet_state == book[titles[0]].sheet_state]

    def fits(lines: list[str]) -> bool:
        headers = [line.split("\t") for line in lines[:20]]
        spikes = bool(event_header(lines, options))
        onsets = any(names.find_role("onset", each, options) for each in headers)
        return onsets and not spikes if options.wanted == "trials" else spikes

    title = next((title for title in titles if fits(sheets[title])), titles[0])
    if len(sheets) > 1:
        note(f"{path}: the sheet {title!r} is read, of {', '.join(map(repr, sheets))}")
    return from_lines(path, sheets[title], options)


def _lines(sheet: Any) -> list[str]:
    if hasattr(sheet, "reset_dimensions"):
        sheet.reset_dimensions()  # some programs state them wrongly
    rows = list(map(list, sheet.iter_rows(values_only=True)))
    for merged in getattr(sheet, "merged_cells", ()):  # a value stands for all of its rows, as in pandas' index
        for row in rows[merged.min_row : merged.max_row]:
            row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue().removesuffix("\n").split("\n")
