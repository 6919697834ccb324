"""The entry point for every file. A format reads it, a layout says what it means, and the result is cut and checked.

The formats are imported as they are needed, since their libraries are slow to load.
"""

import contextlib
import importlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spiketorch.checks import InputError, build, require
from spiketorch.io.formats.unsupported import refuse_unsupported
from spiketorch.io.opening import open_unpacked, read_errors, resolve_paths
from spiketorch.io.options import FileFormat, Paths, ReadOptions, Request
from spiketorch.io.spikes import Spikes

if TYPE_CHECKING:
    from spiketorch.io.layouts.features import Features
    from spiketorch.io.table import Table

_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_spikes(path: Paths, **options: Any) -> Spikes:
    """Read NWB, a Phy folder, MATLAB, HDF5, NumPy, `.xlsx` or text, and cut trials if there is a table of them.

    A folder, a pattern or a list of files with one unit in each is one recording. The options settle what the file
    leaves open. They are the fields of `Decoding` from `time_unit` to `duration`.
    """
    read_options = build(ReadOptions, "", options)
    return _cropped(read_spike_file(path, read_options), read_options)


def read_for_preview(path: Paths, options: ReadOptions) -> "Spikes | Features":
    """Read spikes in any layout, with or without labels. If the file holds none, read labelled features."""
    try:
        return _cropped(read_spike_file(path, options), options)
    except InputError:
        with contextlib.suppress(InputError):
            return read_trials(path, options, text_features=True)
        if options.layout != "features":
            raise
    return read_trials(path, options, text_features=True)


def _cropped(spikes: Spikes, options: ReadOptions) -> Spikes:
    if options.start is None and options.duration is None:
        return spikes
    start = min(0.0, spikes.times.min(initial=0)) if options.start is None else options.start
    inside = (spikes.times >= start) & (spikes.times < start + (options.duration or np.inf))
    return spikes if inside.all() else spikes._select_spikes(inside)


def read_spike_file(path: Paths, options: FileFormat) -> Spikes:
    """Read a file that must hold spikes."""
    require(options.layout != "features", f"{options._setting('layout')}=features is no layout for spikes")
    found = _read(path, Request.of(options, "spikes"), need_ends=False)
    assert isinstance(found, Spikes)
    return found


def read_continuous(data: "Paths | Spikes", options: FileFormat) -> Spikes:
    """Read a recording without cutting it. Any trials that it came in keep their times."""
    request = replace(Request.of(options, "spikes"), trials="none", start=None, duration=None)
    found = data if isinstance(data, Spikes) else _read(data, request, need_ends=False)
    assert isinstance(found, Spikes)
    require(len(found.times), f"{found._source} holds no spikes")
    return found


def read_trials(
    path: Paths, options: FileFormat, features: Sequence[str] | None = None, text_features: bool = False
) -> "Spikes | Features":
    """Read spikes or a table of features. Of a table, read the columns in `features`, or else all."""
    is_spikes = getattr(options, "trials", None) or options.layout not in (None, "events", "features", "raster")
    request = Request.of(options, "spikes" if is_spikes and options.layout != "features" else "anything")
    return _read(path, request, need_ends=True, features=features, text_features=text_features)


@contextlib.contextmanager
def opened(path: Paths, options: Request) -> Iterator[Any]:
    """Within the block, one file's content as its format reads it. Any error that it causes becomes an `InputError`."""
    first, *others = resolve_paths(path)
    require(not others, f"{path} must be one file")
    with options.files, read_errors(path, "its format"):
        yield _content(first, options)


def _read(path: Paths, options: Request, need_ends: bool, **for_features: Any) -> "Spikes | Features":
    from spiketorch.io import cutting, joining, plausibility, selection
    from spiketorch.io.layouts.features import read_features
    from spiketorch.io.table import Table

    paths = resolve_paths(path, options.trial_file)
    headers = list[str]()
    source = str(paths[0]) if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more files"
    with options.files, read_errors(source, "a recording"):
        events = _trial_table(options, headers) if options.trial_file else None
        parts = [_interpreted(each, replace(options, one_unit=len(paths) > 1), events, headers) for each in paths]
        if isinstance(table := parts[0], Table):
            require(len(parts) == 1, f"{paths[0]} holds features, and only files of spikes can be joined")
            if options.keep_trials:
                table = table.select_rows(np.flatnonzero(selection.kept_rows(table, "trials", source, options)))
            result: Any = read_features(table, for_features["features"], for_features["text_features"])
        else:
            found = joining.joined(parts, source, options) if len(parts) > 1 else parts[0]
            if options.guards:
                plausibility.require_plausible(found, options)
            result = cutting.make_trials(selection.with_kept_units(found, options), events, options, need_ends)
    if options.guards:
        plausibility.require_applied(source, options, list(dict.fromkeys(headers)))
    return result


def _interpreted(path: Path, options: Request, events: "Table | None", headers: list[str]) -> Any:
    """Return a file as a `Recording`, or as a `Table` of features. The names in it are added to `headers`."""
    from spiketorch.io.layouts import arrays, number_lines, tables
    from spiketorch.io.table import Table
    from spiketorch.io.variables import Variables

    content = _content(path, options)
    if options.trials not in (None, "none") and events is None and getattr(content, "trials", None) is None:
        raise InputError(f"{options._setting('trials')}={options.trials}: no such file")
    headers += _headers(content)
    if isinstance(content, Variables):
        content = arrays.from_variables(replace(content, events=events))
        require(not isinstance(content, Table) or options.wanted != "spikes", f"{path} holds features, and no spikes")
        return content
    if isinstance(content, number_lines.NumberLines):
        return number_lines.from_lines(content, options)
    return tables.from_table(content) if isinstance(content, Table) else content


def _headers(content: Any) -> list[str]:
    parts = content, getattr(content, "trials", None), getattr(content, "units", None)
    return [name for each in parts for name in getattr(each, "headers", ())]


def _trial_table(options: Request, headers: list[str]) -> "Table":
    from spiketorch.io.recording import Recording
    from spiketorch.io.variables import Variables

    path, *_ = resolve_paths(options.trial_file)
    content = _content(path, replace(options, wanted="trials"))
    advice = ""
    headers += _headers(content)
    if isinstance(content, Variables):
        table = content.trial_table()
        advice = f": set {options._setting('onset_column')} to one of {', '.join(content.listing[:30])}"
    else:
        table = content.trials if isinstance(content, Recording) else content
    if table is None:
        raise InputError(f"{path} holds no table of trials{advice}")
    return table


def _content(path: Path, options: Request) -> Any:
    """Return what a file's format makes of it: a `Recording`, a `Table`, `Variables` or `NumberLines`."""
    if path.is_dir():
        return importlib.import_module("spiketorch.io.formats.phy").read(path, options)
    file = open_unpacked(path, options.files)
    module = importlib.import_module(f"spiketorch.io.formats.{_format(path, file.read(2056))}")
    file.seek(0)
    return module.read(path, file, options)


def _format(path: Path, head: bytes) -> str:
    """Return the module for a file's format. Its first bytes decide, and its name counts only if they are unknown."""
    refuse_unsupported(path, head)
    suffix = path.suffix.lower()
    if head.startswith(b"MATLAB ") and head[126:128] in (b"IM", b"MI"):
        return "matlab"
    if _HDF5 in (head[:8], head[512:520], head[1024:1032], head[2048:]):
        return "hdf5"
    if head.startswith(b"PK\x03\x04"):
        return "numpy_files" if b".npy" in head[:300] or suffix == ".npz" else "workbook"
    by_name = dict.fromkeys((".npy", ".npz"), "numpy_files") | dict.fromkeys((".h5", ".hdf5", ".nwb"), "hdf5")
    by_name[".mat"] = "matlab"
    return "numpy_files" if head.startswith(b"\x93NUMPY") else by_name.get(suffix, "text_files")
