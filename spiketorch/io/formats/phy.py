"""A folder that Kilosort wrote, and Phy perhaps curated. Its `params.py` is read as text, and never run."""

import re
from pathlib import Path

import numpy as np

from spiketorch.checks import note, require
from spiketorch.io import names
from spiketorch.io.formats import numpy_files, text_files
from spiketorch.io.opening import PHY_FILES, PHY_TABLES, open_unpacked, read_errors, require_count
from spiketorch.io.options import Request
from spiketorch.io.recording import Recording, renumbered
from spiketorch.io.table import Table, column_of


def read(folder: Path, options: Request) -> Recording:
    ids = next((folder / name for name in PHY_FILES[1:3] if (folder / name).exists()), None)
    require(ids, f"{folder} has neither {PHY_FILES[1]} nor {PHY_FILES[2]}")
    samples, clusters = (_whole_numbers(file) for file in (folder / PHY_FILES[0], ids or folder))
    require_count(folder, len(samples))
    require(len(samples) == len(clusters), f"{ids} must have a whole number for each of {len(samples):,} spikes")
    neuron_names, neuron = renumbered(clusters.astype(np.int32), str(ids))
    times = np.multiply(samples, 1000 / _sample_rate(folder, options), dtype=float, subok=False)
    units = _clusters(folder, neuron_names, options)
    return Recording(
        source=str(folder), times=times, neuron=neuron, neuron_names=neuron_names, units=units, curated=True
    )


def _whole_numbers(path: Path) -> np.ndarray:
    """Map a `.npy` file into memory, without reading all of it."""
    with read_errors(path, numpy_files.KIND):
        values = np.load(path, mmap_mode="r", allow_pickle=False).reshape(-1)
    is_whole = values.dtype.kind in "iu" or (values.dtype.kind == "f" and not (values % 1).any())
    require(is_whole, f"{path} must hold whole numbers: samples, or the numbers of clusters")
    return values


def _sample_rate(folder: Path, options: Request) -> float:
    file = folder / "params.py"
    setting = options._setting("sample_rate")
    text = file.read_text("utf-8-sig", "replace") if file.is_file() else ""
    found = re.findall(r"^sample_rate\s*=\s*(\d[\d_]*\.?\d*(?:[eE]\+?\d+)?)\s*(?:#.*)?$", text, re.MULTILINE)
    stated = float(found[-1]) if found else None
    require(
        stated or options.sample_rate,
        f"{folder} has no params.py with a plain number as sample_rate. Set {setting}, in Hz",
    )
    if stated and options.sample_rate and stated != options.sample_rate:
        note(f"{file} has sample_rate = {stated:g}, but {setting}={options.sample_rate:g} is used")
    return options.use("sample_rate") or stated or 1


def _clusters(folder: Path, ids: tuple[str, ...], options: Request) -> Table:
    """Join the tables that describe the clusters. Of two columns with one name, the first counts."""
    found = {"cluster_id": np.array(ids, object)}
    for file in (folder / name for name in (*PHY_TABLES, "cluster_KSLabel.tsv")):
        if (
            not file.is_file() or len(file.read_bytes().split()) <= 2
        ):  # Phy writes a bare header until a cluster is marked
            continue
        table = text_files.read(file, open_unpacked(file, options.files), Request(wanted="trials"))
        assert isinstance(table, Table)
        cluster = next(iter(table.named(["cluster_id", "id"])), None)
        require(cluster, f"{file} must have the columns cluster_id and group, not {table.listing}")
        assert cluster
        rows = {names.canonical(cluster.cell(row)): row for row in range(len(table))}
        for column in table.columns:
            found.setdefault(column.header, np.array([column.cell(rows[x]) if x in rows else "" for x in ids], object))
    if "KSLabel" in found:  # Kilosort's own label is the group, until someone curates
        found.setdefault("group", found["KSLabel"])
    return Table(str(folder), [column_of(header, cells) for header, cells in found.items()], options)
