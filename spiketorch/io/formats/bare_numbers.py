"""Text files of bare numbers: one train a line, one train in a column, NEST 2's pairs of id and time, and rasters."""

import re
from pathlib import Path

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io import names, rasters
from spiketorch.io.options import FileFormat
from spiketorch.io.recording import Recording, numbers
from spiketorch.io.text import decimal_mark, is_comment, is_number, to_numbers

Rows = dict[int, list[str]]  # the cells of each line, by its number from 1


def read(path: Path, lines: list[str], options: FileFormat) -> Recording:
    rows = {
        n: line.replace(";", " ").replace('"', "").split() for n, line in enumerate(lines, 1) if not is_comment(line)
    }
    header = _take_titles(path, rows, options)
    rows = _split_at_commas(path, rows, options)
    filled = {number: cells for number, cells in rows.items() if cells}
    require(filled, f"{path} holds no spikes")
    cells = [cell for row in filled.values() for cell in row]
    at = np.array(list(filled)).repeat([len(row) for row in filled.values()])
    values = to_numbers(cells, decimal_mark(cells, " ", options, lambda index: f"{path}, line {at[index]}"))
    if np.isnan(values).any():
        bad = np.isnan(values).argmax()
        raise InputError(f"{path}, line {at[bad]}: {cells[bad][:40]!r} is not a finite number")

    if options.layout == "raster" or (options.guards and not options.layout and _is_raster(filled, values)):
        return _raster(path, filled, values, options)
    layout = options.layout or ("column" if header else _layout(path, lines, filled, options))
    if width := {"nest": 2, "column": 1}.get(layout):
        for number, row in filled.items():
            require(
                len(row) == width, f"{path}, line {number} has {len(row)} values, not the {width} of layout={layout}"
            )
    hint = {"nest": " (NEST writes ms)", "neo": " (Neo writes s)"}.get(layout, "")
    scale = names.milliseconds_per_unit(header, options, str(path), hint)
    if layout == "nest":
        known, neuron = names.number_names(values[::2].tolist())
        return Recording(source=str(path), times=values[1::2] * scale, neuron=neuron, neuron_names=known, lines=at[::2])
    trains = list(rows if layout == "neo" else filled)
    if (
        layout == "lines"
        and not options.layout
        and any(min(filled) < n < max(filled) for n in rows.keys() - filled.keys())
    ):
        note(f"{path}: blank lines are skipped. If they are empty trains, set {options._setting('layout')}=neo")
    return Recording(
        source=str(path),
        times=values * scale,
        neuron=np.zeros_like(at) if layout == "column" else np.searchsorted(trains, at),
        neuron_names=numbers(1 if layout == "column" else len(trains)),
        lines=at,
        numbered=True,
    )


def _is_raster(filled: Rows, values: np.ndarray) -> bool:
    """Whether the rows have similar lengths and repeat a few whole numbers, which a train of times never does."""
    widths = {len(cells) for cells in filled.values()}
    body = values[max(widths) :] if len(filled) > 1 else values
    return (
        min(widths) > max(2, max(widths) / 2)
        and rasters.are_counts(body)
        and 0 in body
        and 2 * len(np.unique(body)) <= max(widths)
    )


def _raster(path: Path, filled: Rows, values: np.ndarray, options: FileFormat) -> Recording:
    require(len({len(cells) for cells in filled.values()}) == 1, f"{path}: each row of a raster must have as many bins")
    counts, axes = values.reshape(len(filled), -1), options.axes or ("trial", "time")
    require(
        len(axes) == 2 and "time" in axes,
        f"{options._setting('axes')} must be time and one of trial and neuron, for {path}",
    )
    if len(counts) > 1 and counts.shape[1] > 2 and rasters.is_even(counts[0]) and axes[1] == "time":
        counts, times = counts[1:], counts[0] * names.milliseconds_per_unit("", options, str(path))
    else:
        times = np.arange(counts.shape[axes.index("time")]) * rasters.bin_width(options, str(path))
    if not options.axes:
        note(
            f"{path} is read as a raster of {len(counts)} trials x {len(times)} bins. If not, set "
            f"{options._setting('axes')} or {options._setting('layout')}"
        )
    return rasters.from_array(counts, axes, times, str(path))


def _take_titles(path: Path, rows: Rows, options: FileFormat) -> str:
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
                f"If it is a title, start it with # or set {options._setting('layout')}",
            )
            del rows[number]
    return header


def _split_at_commas(path: Path, rows: Rows, options: FileFormat) -> Rows:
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


def _layout(path: Path, lines: list[str], filled: Rows, options: FileFormat) -> str:
    """Work out the layout of the lines, or raise an error if two layouts fit."""
    if path.suffix.lower() == ".gdf":
        return "nest"
    setting, widths = options._setting("layout"), {len(cells) for cells in filled.values()}
    require(
        widths != {2} or not all(cells[0].isdecimal() for cells in filled.values()),
        f"{path} could hold a neuron and a time on each line ({setting}=nest), or a train ({setting}=lines)",
    )
    if all(lines[number - 1].endswith("\t") for number in filled):
        return "neo"
    require(
        widths != {1} or len(filled) == 1,
        f"{path} could be one train ({setting}=column), or a train of one spike on each line ({setting}=lines)",
    )
    return "lines"
