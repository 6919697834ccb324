"""A folder that Kilosort wrote, and Phy perhaps curated. Its `params.py` is read as text, and never run."""

import re
from pathlib import Path

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io import names
from spiketorch.io.formats import text_files
from spiketorch.io.formats.numpy_files import mapped
from spiketorch.io.opening import PHY_FILES, require_count
from spiketorch.io.options import FileFormat
from spiketorch.io.recording import Recording, renumbered
from spiketorch.io.table import Table


def read(folder: Path, options: FileFormat, wanted: str) -> Recording:
    ids = next((folder / name for name in PHY_FILES[1:3] if (folder / name).exists()), None)
    require(ids, f"{folder} has neither {PHY_FILES[1]} nor {PHY_FILES[2]}")
    samples, clusters = (mapped(file).reshape(-1) for file in (folder / PHY_FILES[0], ids or folder))
    require_count(folder, len(samples))
    require(
        len(samples) == len(clusters) and clusters.dtype.kind in "iu",
        f"{ids} must have a whole number for each of {len(samples):,} spikes",
    )
    require(samples.dtype.kind in "iu" or not (samples[:1000] % 1).any(), f"{folder / PHY_FILES[0]} must count samples")
    neuron_names, neuron = renumbered(clusters.astype(np.int32), str(ids))
    times = np.multiply(samples, 1000 / _sample_rate(folder, options), dtype=float, subok=False)
    del samples, clusters
    noise = np.isin(neuron_names, _noise(folder))
    require(not noise.all(), f"{folder} has no cluster that is not marked as noise")
    if noise.any():
        kept = ~noise[neuron]
        left_out = names.comma_list(np.array(neuron_names)[noise].tolist(), 10)
        note(
            f"{folder}: {noise.sum()} clusters marked as noise are left out, with {len(kept) - kept.sum()} spikes: "
            f"{left_out}"
        )
        times, neuron = times[kept], (np.cumsum(~noise, dtype=np.int32) - 1)[neuron[kept]]
    return Recording(
        source=str(folder), times=times, neuron=neuron, neuron_names=tuple(np.array(neuron_names)[~noise].tolist())
    )


def _sample_rate(folder: Path, options: FileFormat) -> float:
    file, setting = folder / "params.py", options._setting("sample_rate")
    text = file.read_text("utf-8-sig", "replace") if file.is_file() else ""
    found = re.findall(r"^sample_rate\s*=\s*(\d[\d_]*\.?\d*(?:[eE]\+?\d+)?)\s*(?:#.*)?$", text, re.MULTILINE)
    stated = float(found[-1]) if found else None
    require(
        stated or options.sample_rate,
        f"{folder} has no params.py with a plain number as sample_rate. Set {setting}, in Hz",
    )
    if stated and options.sample_rate and stated != options.sample_rate:
        note(f"{file} has sample_rate = {stated:g}, but {setting}={options.sample_rate:g} is used")
    return options.sample_rate or stated or 1


def _noise(folder: Path) -> list[str]:
    file = next(filter(Path.is_file, (folder / name for name in PHY_FILES[4:])), None)
    if file is None or len(file.read_bytes().split()) <= 2:  # Phy writes a bare header until a cluster is marked
        return []
    table = text_files.read(file, FileFormat(), "trials")
    assert isinstance(table, Table)
    columns = {names.header_key(column.header): column for column in table.columns}
    cluster, group = columns.get("clusterid") or columns.get("id"), columns.get("group") or columns.get("kslabel")
    if not (cluster and group):
        raise InputError(f"{file} must have the columns cluster_id and group, not {table.listing}")
    return [
        names.canonical(cluster.cell(row)) for row in range(len(table)) if names.header_key(group.cell(row)) == "noise"
    ]
