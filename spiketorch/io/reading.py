"""The way in for every file: tells its format, has it read, and makes trials of it.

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
from spiketorch.io.formats.foreign import refuse_foreign
from spiketorch.io.opening import located, reading, unpacked
from spiketorch.io.options import FileFormat, Reading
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
    form = build(Reading, "", options)
    return _cropped(spikes_in(path, form), form)


def look_at(path: str, form: Reading) -> "Spikes | Features":
    """Spikes in any layout, with or without labels, or else labelled features."""
    from spiketorch.io.features import read_features

    try:
        found = _read(path, form, "spikes", False)
    except InputError:
        found = _read(path, form, "anything", False)
        if not isinstance(found, Spikes) and not (found.has("label") or form.label_column):
            raise
    return _cropped(found, form) if isinstance(found, Spikes) else read_features(found, None, True)


def _cropped(spikes: Spikes, form: Reading) -> Spikes:
    if form.start is None and form.duration is None:
        return spikes
    start = min(0.0, spikes.times.min(initial=0)) if form.start is None else form.start
    inside = (spikes.times >= start) & (spikes.times < start + (form.duration or np.inf))
    return spikes if inside.all() else spikes._only(inside)


def spikes_in(path: str | os.PathLike[str], form: FileFormat) -> Spikes:
    if form.layout == "features":
        raise InputError(f"{form._setting('layout')}=features is no layout for spikes")
    found = _read(path, form, "spikes", False)
    if not isinstance(found, Spikes):
        raise InputError(
            f"{path} has no column of spike times. Set {form._setting('time_column')} to one of "
            f"{', '.join(found.headers[:30])}"
        )
    return found


def trials_in(
    path: str | os.PathLike[str], form: FileFormat, features: Sequence[str] | None = None, text_features: bool = False
) -> "Spikes | Features":
    """Spikes, or a table of the `features` that are named, or of all."""
    from spiketorch.io.features import read_features

    stretch = getattr(form, "trials", None) or form.layout in ("lines", "neo", "column", "nest")
    found = _read(path, form, "spikes" if stretch else "anything", True)
    return found if isinstance(found, Spikes) else read_features(found, features, text_features)


def _read(path: str | os.PathLike[str], given: FileFormat, wanted: Wanted, need_ends: bool) -> "Spikes | Table":
    from spiketorch.io import cutting, spike_arrays, variables
    from spiketorch.io.table import Table

    form = (
        given
        if isinstance(given, Reading)
        else Reading(**{f.name: getattr(given, f.name) for f in dataclasses.fields(FileFormat)})
    )
    content, events = _content(located(path), given, wanted), None
    if form.trials not in (None, "none"):
        own = getattr(content, "trials", None) is not None and not Path(str(form.trials)).expanduser().exists()
        events = None if own else _trial_table(str(form.trials), form)
    if isinstance(content, variables.Variables):
        content = spike_arrays.from_variables(dataclasses.replace(content, events=events))
    elif isinstance(content, Table):
        content = _from_table(content, wanted) or content
    return content if isinstance(content, Table) else cutting.trials_of(content, events, form, need_ends)


def _from_table(table: "Table", wanted: Wanted) -> "Recording | None":
    from spiketorch.io import rasters, spike_rows

    if spike_rows.holds_spikes(table):
        return rasters.from_long(table) or spike_rows.from_rows(table)
    return rasters.from_wide(table) or (spike_rows.from_columns(table) if wanted == "spikes" else None)


def _trial_table(path: str, form: Reading) -> "Table":
    from spiketorch.io.recording import Recording
    from spiketorch.io.variables import Variables

    content = _content(located(path), form, "trials")
    table = (
        content.trials
        if isinstance(content, Recording)
        else content.trial_table()
        if isinstance(content, Variables)
        else content
    )
    if table is None:
        held = (
            f": set {form._setting('onset_column')} to one of {', '.join(content.listing[:30])}"
            if isinstance(content, Variables)
            else ""
        )
        raise InputError(f"{path} holds no table of trials{held}")
    return table


def _content(path: Path, form: FileFormat, wanted: Wanted) -> Content:
    return importlib.import_module(f"spiketorch.io.formats.{_format(path)}").read(path, form, wanted)


def _format(path: Path) -> str:
    """By the file's first bytes, since names mislead. A name counts only where those are missing."""
    if path.is_dir():
        return "phy"
    with reading(path, "gzip"), unpacked(path) as file:
        head = file.read(2056)
    refuse_foreign(path, head)
    suffix = path.suffix.lower()
    if head.startswith(b"MATLAB ") and head[126:128] in (b"IM", b"MI"):
        return "matlab"
    if _HDF5 in (head[:8], head[512:520], head[1024:1032], head[2048:]):
        return "hdf5"
    if head.startswith(b"PK\x03\x04"):
        return "numpy_files" if b".npy" in head[:300] or suffix == ".npz" else "workbook"
    by_name = {
        ".npy": "numpy_files",
        ".npz": "numpy_files",
        ".mat": "matlab",
        ".h5": "hdf5",
        ".hdf5": "hdf5",
        ".nwb": "hdf5",
    }
    return "numpy_files" if head.startswith(b"\x93NUMPY") else by_name.get(suffix, "text_files")
