"""HDF5 files. Only the arrays that are asked for are loaded, and links to other files are not followed."""

import dataclasses
from pathlib import Path
from typing import IO

import h5py

from spiketorch.io.formats import nwb
from spiketorch.io.formats.hdf5_datasets import variables
from spiketorch.io.opening import read_errors
from spiketorch.io.options import Request
from spiketorch.io.recording import Recording
from spiketorch.io.variables import Variable, Variables


def read(path: Path, opened: IO[bytes], options: Request) -> Variables | Recording:
    with read_errors(path, "HDF5"):
        file = options.files.enter_context(h5py.File(opened, "r"))
        if "nwb_version" in file.attrs or "nwb_version" in file:
            return nwb.read(path, file, options)
        found = {each.path: each for each in variables(path, file)}
    if {"spikes.times", "spikes.units"} <= found.keys() and found["spikes.times"].cells:
        found = _heidelberg(found, options)
    return Variables(str(path), list(found.values()), options)


def _heidelberg(found: dict[str, Variable], options: Request) -> dict[str, Variable]:
    """Apply the conventions of the Heidelberg digits: times are in seconds, and `extra.keys` names the classes."""
    times = found["spikes.times"]
    labels = found.get("labels")
    keys = found.get("extra.keys")
    found["spikes.times"] = dataclasses.replace(
        times, unit=times.unit or (None if options.sample_rate else options.time_unit or "s")
    )
    if (
        labels
        and keys
        and labels.values.dtype.kind in "iu"
        and 0 <= labels.values.min() <= labels.values.max() < keys.shape[0]
    ):
        found["labels"] = dataclasses.replace(labels, load=lambda: keys.values[labels.values])
        del found["extra.keys"]
    return found
