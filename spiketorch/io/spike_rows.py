"""Files with an entry for each spike: tables with a header, and `.npz` arrays."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from spiketorch.checks import InputError, require
from spiketorch.io import names
from spiketorch.io.delimited import Table
from spiketorch.io.spikes import Spikes
from spiketorch.io.text import FileFormat, require_size


def from_table(table: Table) -> Spikes:
    """A row whose neuron and time are both empty stands for a trial without spikes."""
    trial, label, neuron, time = (table.column(role) for role in ("trial", "label", "neuron", "time"))
    require(neuron is not None and time is not None, f"{table.path} needs a neuron column and a time column")
    assert neuron is not None and time is not None
    scale = names.milliseconds_per_unit(table.headers[time], table.form, str(table.path))
    fired = (table.cells[:, [neuron, time]] != "").any(1)
    for column, rows in ((trial, True), (label, True), (neuron, fired)):
        if column is not None:
            table.require_filled(column, rows)
    times = table.numbers([time], np.flatnonzero(fired))[:, 0] * scale
    trials, labels = (None if column is None else table.cells[:, column] for column in (trial, label))
    return assemble(table.path, times, table.cells[fired, neuron], trials, labels, fired, table.lines)


def from_npz(path: Path, form: FileFormat) -> Spikes:
    try:
        with zipfile.ZipFile(path) as archive:
            require_size(path, sum(entry.file_size for entry in archive.infolist()))
        with np.load(path, allow_pickle=False) as file:
            keys = list(file)
            found = [names.find(role, keys, form, str(path)) for role in ("time", "neuron", "trial", "label")]
            times, neurons, trials, labels = (
                None if index is None else np.asarray(file[keys[index]]) for index in found
            )
    except InputError:
        raise
    except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not an .npz file of plain arrays: {error}") from error
    require(times is not None and neurons is not None, f"{path} needs the arrays i and t, but has {', '.join(keys)}")
    assert times is not None and neurons is not None and found[0] is not None
    require(
        times.ndim == 1 and all(a is None or a.shape == times.shape for a in (neurons, trials, labels)),
        f"{path}: each array must have one entry for each spike",
    )
    require(times.dtype.kind in "fiu", f"{path}: the times must be numbers")
    for array in (times, neurons, trials, labels):
        if array is not None and array.dtype.kind == "f" and not np.isfinite(array).all():
            raise InputError(f"{path}, spike {np.isfinite(array).argmin()}: a value is not a finite number")
    scale = names.milliseconds_per_unit(keys[found[0]], form, str(path), " (a Brian2 monitor's t is in s)")
    return assemble(path, times.astype(float) * scale, neurons, trials, labels, np.ones(len(times), bool), None)


def assemble(
    path: Path,
    times: np.ndarray,
    neurons: np.ndarray,
    trials: np.ndarray | None,
    labels: np.ndarray | None,
    fired: np.ndarray,
    lines: np.ndarray | None,
) -> Spikes:
    """`trials`, `labels` and `lines` have an entry for each row, and the others for each row that `fired`."""
    require(len(fired), f"{path} holds no spikes")
    require(np.isfinite(times).all(), f"{path} has a time too large to represent")
    trial_names, trial = names.number_names(["0"] * len(fired) if trials is None else trials.tolist())
    neuron_names, neuron = names.number_names(neurons.tolist())
    _, first_rows = np.unique(trial, return_index=True)
    trial_labels = None
    if labels is not None:
        label_names, label = names.number_names(labels.tolist())
        conflicts = np.flatnonzero(label != label[first_rows][trial])
        if len(conflicts):
            row, first = conflicts[0], first_rows[trial[conflicts[0]]]
            require(trials is not None, f"{path} has several labels, but no trial column")
            here, there = (f"spike {each}" if lines is None else f"line {lines[each]}" for each in (row, first))
            raise InputError(
                f"{path}, {here}: trial {trial_names[trial[row]]} has the label {label_names[label[row]]!r}, but "
                f"{label_names[label[first]]!r} at {there}. Each trial needs one label, and a name of its own"
            )
        trial_labels = tuple(label_names[index] for index in label[first_rows])
    return Spikes(
        times=times,
        trial=trial[fired],
        neuron=neuron,
        trial_names=trial_names,
        neuron_names=neuron_names,
        labels=trial_labels,
        _source=str(path),
        _lines=None if lines is None else lines[fired],
        _trial_lines=None if lines is None else lines[first_rows],
    )
