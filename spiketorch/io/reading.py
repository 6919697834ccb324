"""The entry point for every file: it finds the format, has the file read, and makes trials of it.

The formats are imported as they are needed, since their libraries are slow to load.
"""

import dataclasses
import importlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from spiketorch.checks import InputError, build
from spiketorch.io.formats.unsupported import refuse_unsupported
from spiketorch.io.opening import open_unpacked, read_errors, resolve_path
from spiketorch.io.options import FileFormat, ReadOptions
from spiketorch.io.spikes import Spikes

if TYPE_CHECKING:
    from spiketorch.io.features import Features
    from spiketorch.io.recording import Recording
    from spiketorch.io.table import Table
    from spiketorch.io.variables import Variables

Content: TypeAlias = "Recording | Table | Variables"
Wanted: TypeAlias = Literal["spikes", "trials", "anything"]
_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_spikes(path: str | Path, **options: Any) -> Spikes:
    """Read NWB, a Phy folder, MATLAB, HDF5, NumPy, `.xlsx` or text, and cut trials if there is a table of them.

    The options settle what the file leaves open. They are the fields of `Decoding` from `time_unit` to `duration`.
    """
    read_options = build(ReadOptions, "", options)
    return _cropped(read_spike_file(path, read_options), read_options)


def read_for_preview(path: str, options: ReadOptions) -> "Spikes | Features":
    """Read spikes in any layout, with or without labels. If the file holds none, read labelled features."""
    from spiketorch.io.features import read_features

    try:
        found = _read(path, options, "spikes", False)
    except InputError:
        found = _read(path, options, "anything", False)
        if not isinstance(found, Spikes) and not (found.has("label") or options.label_column):
            raise
    return _cropped(found, options) if isinstance(found, Spikes) else read_features(found, None, True)


def _cropped(spikes: Spikes, options: ReadOptions) -> Spikes:
    if options.start is None and options.duration is None:
        return spikes
    start = min(0.0, spikes.times.min(initial=0)) if options.start is None else options.start
    inside = (spikes.times >= start) & (spikes.times < start + (options.duration or np.inf))
    return spikes if inside.all() else spikes._select_spikes(inside)


def read_spike_file(path: str | os.PathLike[str], options: FileFormat) -> Spikes:
    """Read a file that must hold spikes."""
    if options.layout == "features":
        raise InputError(f"{options._setting('layout')}=features is no layout for spikes")
    found = _read(path, options, "spikes", False)
    if not isinstance(found, Spikes):
        raise InputError(
            f"{path} has no column of spike times. Set {options._setting('time_column')} to one of "
            f"{', '.join(found.headers[:30])}"
        )
    return found


def read_trials(
    path: str | os.PathLike[str],
    options: FileFormat,
    features: Sequence[str] | None = None,
    text_features: bool = False,
) -> "Spikes | Features":
    """Read spikes or a table of features. Of a table, read the columns in `features`, or else all."""
    from spiketorch.io.features import read_features

    continuous = getattr(options, "trials", None) or options.layout in ("lines", "neo", "column", "nest")
    found = _read(path, options, "spikes" if continuous else "anything", True)
    return found if isinstance(found, Spikes) else read_features(found, features, text_features)


def read_variables(path: str | os.PathLike[str]) -> tuple["Variables", bool]:
    """Return the named arrays of a NumPy, MATLAB or HDF5 file, and whether it is MATLAB's."""
    from spiketorch.io.variables import Variables

    kind = _format(place := resolve_path(path))
    content = _content(place, FileFormat(), "anything") if kind in ("numpy_files", "matlab", "hdf5") else None
    if not isinstance(content, Variables):
        raise InputError(f"{path} must be a .npz, .mat or HDF5 file of named arrays")
    return content, kind == "matlab"


def _read(path: str | os.PathLike[str], given: FileFormat, wanted: Wanted, need_ends: bool) -> "Spikes | Table":
    from spiketorch.io import cutting, spike_arrays, variables
    from spiketorch.io.table import Table

    common = {each.name: getattr(given, each.name) for each in dataclasses.fields(FileFormat)}
    options = given if isinstance(given, ReadOptions) else ReadOptions(**common)
    content, events = _content(resolve_path(path), given, wanted), None
    if options.trials not in (None, "none"):
        own = getattr(content, "trials", None) is not None and not Path(str(options.trials)).expanduser().exists()
        events = None if own else _trial_table(str(options.trials), options)
    if isinstance(content, variables.Variables):
        content = spike_arrays.from_variables(dataclasses.replace(content, events=events))
    elif isinstance(content, Table):
        content = _from_table(content, wanted) or content
    return content if isinstance(content, Table) else cutting.make_trials(content, events, options, need_ends)


def _from_table(table: "Table", wanted: Wanted) -> "Recording | None":
    from spiketorch.io import rasters, spike_rows

    if spike_rows.holds_spikes(table):
        return rasters.from_long(table) or spike_rows.from_rows(table)
    return rasters.from_wide(table) or (spike_rows.from_columns(table) if wanted == "spikes" else None)


def _trial_table(path: str, options: ReadOptions) -> "Table":
    from spiketorch.io.recording import Recording
    from spiketorch.io.variables import Variables

    content, advice = _content(resolve_path(path), options, "trials"), ""
    if isinstance(content, Variables):
        table = content.trial_table()
        advice = f": set {options._setting('onset_column')} to one of {', '.join(content.listing[:30])}"
    else:
        table = content.trials if isinstance(content, Recording) else content
    if table is None:
        raise InputError(f"{path} holds no table of trials{advice}")
    return table


def _content(path: Path, options: FileFormat, wanted: Wanted) -> Content:
    return importlib.import_module(f"spiketorch.io.formats.{_format(path)}").read(path, options, wanted)


def _format(path: Path) -> str:
    """Return the module for a file's format. Its first bytes decide, and its name counts only if they are unknown."""
    if path.is_dir():
        return "phy"
    with read_errors(path, "gzip"), open_unpacked(path) as file:
        head = file.read(2056)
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
