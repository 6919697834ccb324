"""Finds the trials and the units that have certain values in their tables. Values are compared, never evaluated."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spiketorch.checks import note, require
from spiketorch.io import names
from spiketorch.io.options import Request
from spiketorch.io.recording import Recording
from spiketorch.io.table import Column, Table, column_of
from spiketorch.io.text import to_numbers

_NOISE_COLUMNS = "group", "quality", "kslabel", "label", "clustergroup", "unitquality", "clusterquality"


def _key(value: str) -> str:
    """Return what all spellings of a value share. True is 1, and 1.0 too."""
    text = {"true": "1", "false": "0"}.get(value.strip().lower(), names.value_key(value))
    return text if np.isnan(number := to_numbers([text], ".")[0]) else f"{number:.15g}"


def _has(column: Column, keys: set[str]) -> np.ndarray:
    codes, cells = column.coded
    return np.array([_key(cell) in keys for cell in cells], bool)[codes]


def matching_rows(table: Table | None, kind: str, name: str, source: str, options: Request) -> np.ndarray:
    """Return a mask of the rows that have the values of the setting `name`. `kind` is "trials" or "units"."""
    setting = options._setting(name)
    require(table is not None, f"{source} has no table of {kind} with columns for {setting}")
    assert table is not None
    return rows_with(table, options.use(name), kind, setting)


def rows_with(table: Table, wanted: Mapping[str, Sequence[str]], kind: str, setting: str) -> np.ndarray:
    """Return a mask of the rows that have one of the `wanted` values in each of those columns."""
    matches = np.ones(len(table), bool)
    for header, values in wanted.items():
        found = table.named([header])
        require(
            len(found) == 1, f"{table.source} has no column {header!r} of {kind} for {setting}. It has {table.listing}"
        )
        present = names.comma_list(table.names(found)[0], 20)
        matches &= _has(found[0], set(map(_key, values)))
        require(
            matches.any(), f"{setting} leaves none of the {kind} of {table.source}. {header} has the values {present}"
        )
        if absent := [each for each in values if not _has(found[0], {_key(each)}).any()]:
            note(f"{table.source}: none of the {kind} has {header}={', '.join(absent)}. The values are {present}")
    return matches


def kept_rows(table: Table | None, kind: str, source: str, options: Request) -> np.ndarray:
    """Return a mask of the rows that `keep_trials` or `keep_units` keeps. `kind` is "trials" or "units"."""
    kept = matching_rows(table, kind, f"keep_{kind}", source, options)
    assert table is not None
    note(f"{table.source}: {options._setting(f'keep_{kind}')} leaves out {(~kept).sum()} of {len(kept)} {kind}")
    return kept


def tested_rows(table: Table) -> np.ndarray | None:
    """Return a mask of the trials that `test_groups` names, if that is set."""
    options = table.options
    return matching_rows(table, "trials", "test_groups", table.source, options) if options.test_groups else None


def tested_among(columns: Mapping[str, np.ndarray], test_groups: Any, source: str) -> np.ndarray | None:
    """Do the work of `tested_rows` on some arrays with an entry for each trial."""
    options = Request(test_groups=test_groups, prefix="task.")
    return tested_rows(Table(source, [column_of(name, each) for name, each in columns.items()], options))


def with_kept_units(found: Recording, options: Request) -> Recording:
    """Apply `keep_units`. Units that are marked as noise are left out, unless that setting names their column."""
    if found.curated and found.units is not None:
        asked = found.units.named(options.keep_units)
        noise = np.zeros(len(found.neuron_names), bool)
        for column in found.units.columns:
            if names.header_key(column.header) in _NOISE_COLUMNS and column not in asked:
                noise |= _has(column, {"noise", "Noise", "NOISE"})
        require(not noise.all(), f"{found.source} has no unit that is not marked as noise")
        if noise.any():
            before = len(found.times)
            left_out = names.comma_list(np.array(found.neuron_names)[noise].tolist(), 10)
            found = found.select("neuron", ~noise)
            lost = before - len(found.times)
            note(f"{found.source}: {noise.sum()} units marked as noise are left out, with {lost} spikes: {left_out}")
    return (
        found.select("neuron", kept_rows(found.units, "units", found.source, options)) if options.keep_units else found
    )
