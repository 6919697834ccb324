"""Excel workbooks. A sheet is read as the text that it would be saved as."""

import csv
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import openpyxl

from spiketorch.checks import note, require
from spiketorch.io import names
from spiketorch.io.formats.delimited import event_header
from spiketorch.io.formats.text_files import from_lines
from spiketorch.io.opening import MAX_TEXT, read_errors, require_size
from spiketorch.io.options import FileFormat
from spiketorch.io.recording import Recording
from spiketorch.io.table import Table


def read(path: Path, options: FileFormat, wanted: str) -> Table | Recording:
    with read_errors(path, "an .xlsx workbook"), path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(file) as archive:
            require(
                "xl/workbook.xml" in archive.namelist(),
                f"{path} is an archive, but no .xlsx workbook. Unpack it, or save it as .xlsx or CSV",
            )
            require_size(path, sum(entry.file_size for entry in archive.infolist()), 3 * MAX_TEXT)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: lines for sheet in book.worksheets if any(map(str.strip, lines := _lines(sheet)))}
    require(sheets, f"{path} is empty")

    def fits(lines: list[str]) -> bool:
        headers = [line.split("\t") for line in lines[:20]]
        spikes = bool(event_header(lines, options))
        onsets = any(names.find_role("onset", each, options) for each in headers)
        return onsets and not spikes if wanted == "trials" else spikes

    title = next((title for title, lines in sheets.items() if fits(lines)), next(iter(sheets)))
    if len(sheets) > 1:
        note(f"{path}: the sheet {title!r} is read, of {', '.join(map(repr, sheets))}")
    return from_lines(path, sheets[title], options, wanted)


def _lines(sheet: Any) -> list[str]:
    sheet.reset_dimensions()  # some programs state them wrongly
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(sheet.iter_rows(values_only=True))
    return text.getvalue().removesuffix("\n").split("\n")
