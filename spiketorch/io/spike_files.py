"""The way in for every file: tells its layout, and hands it to the reader for that."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spiketorch.checks import InputError, require
from spiketorch.io.spikes import Spikes
from spiketorch.io.text import FileFormat, checked_file, read_lines

if TYPE_CHECKING:
    from spiketorch.io.features import Features


def read_spikes(path: str | Path, **options: Any) -> Spikes:
    """Read a table of events, a NEST recorder file, a train a line, or an `.npz` file.

    The options settle what the file leaves open: `time_unit`, `layout`, `label_column`,
    `ignore_columns`, `decimal` and `encoding`.
    """
    return spikes_in(path, FileFormat(**options))


def spikes_in(path: str | Path, form: FileFormat) -> Spikes:
    from spiketorch.io.bare_numbers import from_lines  # the readers load pandas, which most commands never need

    file = checked_file(path)
    require(form.layout != "features", f"{form._setting('layout')}=features is no layout for spikes")
    found = _events(file, form)
    return found if isinstance(found, Spikes) else from_lines(file, found, form)


def trials_in(path: str | Path, form: FileFormat, features: Sequence[str] | None = None) -> "Spikes | Features":
    """Spike events or a table of features."""
    from spiketorch.io.features import read_features

    if form.layout not in (None, "events", "features"):
        return spikes_in(path, form)
    file = checked_file(path)
    found = _events(file, form)
    return found if isinstance(found, Spikes) else read_features(file, found, form, features)


def _events(file: Path, form: FileFormat) -> Spikes | list[str]:
    """The spikes of a file that names its columns, or else its lines."""
    from spiketorch.io import delimited, spike_rows

    if file.suffix.lower() == ".npz":
        return spike_rows.from_npz(file, form)
    lines = read_lines(file, form)
    header = delimited.event_header(lines, form) if form.layout in (None, "events", "nest") else None
    if header:
        return spike_rows.from_table(delimited.parse(file, lines, *header, form))
    if form.layout == "events":
        raise InputError(f"{file} has no header with a neuron and a time column, such as neuron,time_ms")
    return lines
