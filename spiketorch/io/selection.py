"""Keeps the trials and the units that have certain values in their tables. Values are compared, never evaluated."""

import numpy as np

from spiketorch.checks import note, require
from spiketorch.io import names
from spiketorch.io.options import Request
from spiketorch.io.recording import Recording
from spiketorch.io.table import Column, Table
from spiketorch.io.text import to_numbers

_NOISE_COLUMNS = "group", "quality", "kslabel", "label", "clustergroup", "unitquality", "clusterquality"


def _key(value: str) -> str:
    """Return what all spellings of a value share. True is 1, and 1.0 too."""
    text = {"true": "1", "false": "0"}.get(value.strip().lower(), names.value_key(value))
    return text if np.isnan(number := to_numbers([text], ".")[0]) else f"{number:.15g}"


def _has(column: Column, keys: set[str]) -> np.ndarray:
    codes, cells = column.coded
    return np.array([_key(cell) in keys for cell in cells], bool)[codes]


def kept_rows(table: Table | None, kind: str, source: str, options: Request) -> np.ndarray:
    """Return a mask of the rows that `keep_trials` or `keep_units` keeps. `kind` is "trials" or "units"."""
    setting = options._setting(f"keep_{kind}")
    require(table is not None, f"{source} has no table of {kind} with columns for {setting}")
    assert table is not None
    kept = np.ones(len(table), bool)
    for name, values in options.use(f"keep_{kind}").items():
        found = table.named([name])
        require(
            len(found) == 1, f"{table.source} has no column {name!r} of {kind} for {setting}. It has {table.listing}"
        )
        present = names.comma_list(table.names(found)[0], 20)
        kept &= _has(found[0], set(map(_key, values)))
        require(kept.any(), f"{setting} leaves none of the {kind} of {table.source}. {name} has the values {present}")
        if absent := [each for each in values if not _has(found[0], {_key(each)}).any()]:
            note(f"{table.source}: none of the {kind} has {name}={', '.join(absent)}. The values are {present}")
    note(f"{table.source}: {setting} leaves out {len(kept) - kept.sum()} of {len(kept)} {kind}")
    return kept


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
