"""Reads sequences: arrays `x [trials, time, inputs]` with their targets `y`."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spiketorch.checks import InputError, require
from spiketorch.io.names import comma_list
from spiketorch.io.options import Request

_CHUNK = 2**23  # numbers that are checked or converted at a time


@dataclass(frozen=True, eq=False)
class SequenceArrays:
    """Checked inputs, and the targets as they were given. What lies after a trial's length is never used."""

    source: str
    x: np.ndarray = field(repr=False)  # [trials, time, inputs]
    y: np.ndarray | None = field(repr=False)  # if it is a list of trials, it is padded like `x`
    lengths: np.ndarray = field(repr=False)  # [trials]
    tested: np.ndarray | None = field(default=None, repr=False)  # [trials]: whether `test_groups` names each

    def chunks(self, size: int | None = None) -> list[slice]:
        """Divide the trials into parts that are small enough to copy."""
        size = size or max(1, _CHUNK // self.x[0].size)
        return [slice(first, first + size) for first in range(0, len(self.x), size)]

    def within(self, trials: slice = slice(None)) -> np.ndarray:
        """Return the mask `[trials, time]` of the steps before each trial's end."""
        return np.arange(self.x.shape[1]) < self.lengths[trials, None]


def read_sequences(
    path: str | os.PathLike[str], x_name: str, y_name: str, needs_y: bool = True, test_groups: Any = None
) -> SequenceArrays:
    """Read a NumPy, MATLAB or HDF5 file. An array `lengths` may give the steps of each trial.

    `test_groups` is `{name: [values]}`, for arrays with an entry for each trial.
    """
    from spiketorch.io.reading import opened
    from spiketorch.io.variables import Variables

    def find(name: str, setting: str | None) -> Any:
        found = [each for each in file.all if each.path == name.strip("/").replace("/", ".")]
        found = found or [each for each in file.all if each.path.rpartition(".")[2].lower() == name.lower()]
        require(
            len(found) == 1 or not (found or setting),
            (
                f"{path} has {'several arrays' if found else 'no array'} named {name}. "
                f"{f'Set {setting} to one of' if setting else 'It holds'} {comma_list(file.listing)}"
            ),
        )
        return found[0].load() if found else None

    with opened(path, Request(wanted="anything")) as file:
        require(isinstance(file, Variables), f"{path} must be a .npz, .mat or HDF5 file of named arrays")
        x = find(x_name, "task.x_name")
        y = find(y_name, "task.y_name" if needs_y else None)
        lengths = find("lengths", None)
        groups = {name: np.ravel(find(name, "a name in task.test_groups")) for name in test_groups or ()}
    if file.is_matlab and x.ndim == 2 and x.dtype != object:  # MATLAB drops a last dimension of size 1
        x = x[..., None]
    data = as_sequences(str(path), x, y, lengths)
    if not groups:
        return data
    from spiketorch.io.selection import tested_among

    for name, each in groups.items():
        require(len(each) == len(data.x), f"{name} in {path} must have an entry for each of {len(data.x)} trials")
    return replace(data, tested=tested_among(groups, test_groups, str(path)))


def as_sequences(source: str, x: Any, y: Any, lengths: Any) -> SequenceArrays:
    """Check arrays, tensors or lists of trials. Steps at a trial's end in which all inputs are NaN are padding."""
    x, ends = _padded(f"x in {source}", x, is_target=False)
    require(
        x.ndim == 3 and x.size and x.dtype.kind in "buif",
        f"x in {source} must hold real numbers [trials, time, inputs], not {x.dtype} {list(x.shape)}"
        + ". For one input, use x[..., None]" * (x.ndim == 2),
    )
    if y is not None:
        y, y_ends = _padded(f"y in {source}", y, is_target=True)
        require(
            y_ends is None or (ends is not None and np.array_equal(y_ends, ends)),
            f"y in {source} is a list of trials, so each must have the steps of its trial in x",
        )
    found = SequenceArrays(source, x, y, np.full(len(x), x.shape[1]) if ends is None else ends)
    if lengths is not None:
        given = np.ravel(_array(f"lengths in {source}", lengths))
        require(
            given.shape == (len(x),)
            and given.dtype.kind in "uif"
            and (given % 1 == 0).all()
            and ((given >= 1) & (given <= found.lengths)).all(),
            f"lengths in {source} must be {len(x)} whole numbers from 1 to {x.shape[1]}, the steps of each trial",
        )
        found.lengths[:] = given
    for part in found.chunks() if x.dtype.kind == "f" else ():
        padding = np.logical_and.accumulate((np.isnan(x[part]).all(2) | ~found.within(part))[:, ::-1], 1)
        found.lengths[part] = x.shape[1] - padding.sum(1)
        if len(bad := np.argwhere(~(np.abs(x[part]) < np.float32(1e30)) & found.within(part)[..., None])):
            trial, step, column = bad[0] + (part.start, 0, 0)
            raise InputError(
                f"x[{trial}, {step}, {column}] in {source} is {x[trial, step, column]}. Inputs must be finite: fill in "
                "the missing ones. Only the steps after a trial's end may be NaN"
            )
    require(found.lengths.all(), f"trial {found.lengths.argmin()} of x in {source} has no step. Leave it out")
    return found


def _array(name: str, values: Any) -> np.ndarray:
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is no array: {error}") from error


def _padded(name: str, values: Any, is_target: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """Return an array. If it is made from trials that differ in length, pad it with NaN and return the lengths too."""
    if not isinstance(values, list | tuple) and (values := _array(name, values)).dtype != object:
        return values, None
    trials = [_array(name, each) for each in (values.ravel() if isinstance(values, np.ndarray) else values)]
    are_cells = isinstance(values, np.ndarray)  # MATLAB's, whose vectors are rows or columns
    if are_cells and all(each.ndim == 2 and len(each) == 1 for each in trials):
        trials = [each.T for each in trials]
    if is_target and all(x.shape[1:] == (1,) and (are_cells or x.dtype.kind != "f") for x in trials):
        trials = [each[:, 0] for each in trials]  # so that padding does not turn labels into real targets
    if len({each.shape for each in trials}) <= 1:
        return _array(name, trials), None
    require(
        len({each.shape[1:] for each in trials}) == 1
        and all(each.ndim and each.dtype.kind in "buif" for each in trials),
        f"the trials of {name} must hold numbers, and may differ only in their first dimension, the time",
    )
    lengths = np.array([len(each) for each in trials])
    result = np.full(
        (len(trials), lengths.max(), *trials[0].shape[1:]),
        np.nan,
        np.result_type(np.float32, *{each.dtype for each in trials}),
    )
    for row, each in zip(result, trials, strict=True):
        row[: len(each)] = each
    return result, lengths
