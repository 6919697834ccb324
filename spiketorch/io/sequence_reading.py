"""Reads sequences from a file: named arrays, or a table with a row for each step."""

import os
from dataclasses import replace
from typing import Any

from spiketorch.checks import note, require
from spiketorch.io import selection
from spiketorch.io.layouts.sequence_rows import from_table
from spiketorch.io.names import comma_list
from spiketorch.io.options import Request
from spiketorch.io.reading import opened
from spiketorch.io.sequences import SequenceArrays, SequenceFormat, as_sequences
from spiketorch.io.table import Table
from spiketorch.io.variables import Variable, Variables

_SHARED = "missing", "decimal", "encoding", "trial_column", "time_column", "ignore_columns"  # with files of spikes


def read_sequences(
    path: str | os.PathLike[str], settings: SequenceFormat, needs_y: bool = True, test_groups: Any = None
) -> SequenceArrays:
    """`test_groups` is `{name: [values]}`, for arrays or columns with an entry for each trial."""
    shared = {name: getattr(settings, name) for name in _SHARED}
    options = Request(wanted="trials", prefix=settings._setting(""), test_groups=test_groups, **shared)
    with opened(path, options) as content:
        if isinstance(content, Table):
            return from_table(content, settings, needs_y)
        require(isinstance(content, Variables), f"{path} must hold named arrays, or a table with a row for each step")
        return _from_arrays(content, settings, needs_y)


def _from_arrays(file: Variables, settings: SequenceFormat, needs_y: bool) -> SequenceArrays:
    setting = settings._setting
    x = _named(file, settings.x_name, setting("x_name"), is_needed=True)
    assert x is not None
    y = _named(file, settings.y_name, setting("y_name"), needs_y, beside=x)
    lengths_name = settings.lengths_name
    lengths = _named(file, lengths_name or "lengths", setting("lengths_name"), bool(lengths_name), beside=x)
    groups = {
        name: _named(file, name, f"a name in {setting('test_groups')}", True, x)
        for name in file.options.test_groups or ()
    }
    inputs = x.load()
    if file.is_matlab and inputs.ndim == 2 and inputs.dtype != object:  # MATLAB drops a last dimension of size 1
        inputs = inputs[..., None]
    data = as_sequences(file.source, inputs, y and y.load(), lengths and lengths.load(), settings)
    if unused := [each for each in file.all if each not in (x, y, lengths, *groups.values())]:
        could_be_lengths = not lengths and any(each.shape == (len(data.x),) for each in unused)
        advice = f". If one has the steps of each trial, name it in {setting('lengths_name')}" * could_be_lengths
        note(f"{file.source}: these arrays are not used: {comma_list(list(map(str, unused)), 10)}{advice}")
    columns = {}
    for name, each in groups.items():
        assert each is not None
        require(
            each.shape == (len(data.x),), f"{name} in {file.source} must have an entry for each of {len(data.x)} trials"
        )
        columns[name] = each.as_column()
    return replace(data, tested=selection.tested_among(columns, file.options.test_groups, file.source))


def _named(
    file: Variables, name: str, setting: str, is_needed: bool, beside: Variable | None = None
) -> Variable | None:
    """Find an array by its path or by its name. One that belongs to another x than `beside` is not taken."""
    found = [each for each in file.all if each.path == name.strip("/").replace("/", ".")]
    if not found or (beside and "/" not in name and "." not in name):
        found = [each for each in file.all if each.name.lower() == name.lower() and not _is_foreign(file, each, beside)]
        found = [each for each in found if beside and _group(each) == _group(beside)] or found
        found = [each for each in found if each.name == name] or found
    require(
        len(found) == 1 or not (found or is_needed),
        f"{file.source} has {'several arrays' if found else 'no array'} named {name}. "
        f"Set {setting} to one of {comma_list(file.listing)}",
    )
    return found[0] if found else None


def _group(array: Variable) -> str:
    return array.path.rpartition(".")[0]


def _is_foreign(file: Variables, array: Variable, x: Variable | None) -> bool:
    others = (each for each in file.all if x is not None and each is not x and each.name == x.name)
    return any(_group(each) == _group(array) for each in others)
