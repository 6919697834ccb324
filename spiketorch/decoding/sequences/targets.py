"""Says what the array `y` of some sequences means: labels or real values, for each trial or for each step."""

from typing import Literal, NamedTuple

import numpy as np

from spiketorch.checks import InputError, require
from spiketorch.decoding.codec import class_numbers
from spiketorch.io.sequences import SequenceArrays
from spiketorch.learning.losses import Loss, SquaredError, StepCrossEntropy
from spiketorch.model.readout import ReadoutPopulation

TargetKind = Literal["labels", "values"]
_MANY_CLASSES = 100  # more whole numbers than this may as well be measurements


class SequenceTargets(NamedTuple):
    kind: TargetKind
    array: np.ndarray
    """Values `[trials, time, outputs]`, with NaN for none. Or indices into `names`, `[trials]` or `[trials, time]`."""
    names: tuple[str, ...] = ()  # of the classes. The index -1 is no label

    @property
    def by_step(self) -> TargetKind | None:
        return self.kind if self.array.ndim > 1 else None

    @property
    def is_known(self) -> np.ndarray:
        """The mask `[trials]` or `[trials, time]` of the places that have a target."""
        return ~np.isnan(self.array).all(2) if self.kind == "values" else self.array >= 0

    def renamed(self, names: tuple[str, ...], source: str) -> "SequenceTargets":
        """Number the labels by another list of classes."""
        used = np.unique(self.array[self.array >= 0])
        table = np.full(len(self.names) + 1, -1, np.int32)  # the last entry is that of no label
        table[used] = class_numbers([self.names[index] for index in used], names, source)
        return SequenceTargets("labels", table[self.array], names)

    def step_loss(self, readout: ReadoutPopulation | None) -> Loss:
        """Return the loss on targets for each step."""
        require(
            readout and readout.mode == "steps", "this task has a target for each step. Set network.readout_mode=steps"
        )
        return SquaredError(self.array) if self.kind == "values" else StepCrossEntropy(len(self.names), self.array)

    def __str__(self) -> str:
        if self.kind == "values":
            return f"{self.array.shape[2]} real targets in {self.is_known.mean():.1%} of the steps"
        where = f"{self.is_known.mean():.1%} of the steps" if self.by_step else "each trial"
        return f"a label for {where}, of {len(self.names)} classes"


def interpret(data: SequenceArrays, kind: TargetKind | None, unlabelled: int | None) -> SequenceTargets:
    """Read the targets. Unless `kind` says otherwise, texts, whole numbers and one-hot rows are labels."""
    assert data.y is not None
    trials, steps, _ = data.x.shape
    name = f"y in {data.source}"
    y = data.y
    y = y.ravel() if y.size == trials and y.squeeze().ndim <= 1 else y
    by_step = y.ndim > 1 and y.shape[1] == steps
    require(
        y.shape[:1] == (trials,) and y.size and y.ndim <= 2 + by_step,
        f"{name} has the shape {list(y.shape)}. For x {list(data.x.shape)}, which is [trials, time, inputs], it must "
        f"be [{trials}], [{trials}, {steps}] or [{trials}, {steps}, outputs]",
    )
    if y.dtype.kind in "USO":
        require(y.ndim == 1 and kind != "values", f"{name} holds text, which can only be one label for each trial")
        texts = np.char.strip(np.char.decode(y, "utf-8", "replace") if y.dtype.kind == "S" else y.astype(str))
        names, index = np.unique(texts, return_inverse=True)
        require(names[0], f"trial {index.argmin()} has an empty label in {name}. Leave it out")
        return SequenceTargets("labels", index.astype(np.int32), tuple(names.tolist()))
    require(y.dtype.kind in "buif", f"{name} must hold real numbers, not {y.dtype}")
    if by_step and kind is None and y.dtype.kind == "u" and y.max() == np.iinfo(y.dtype).max:
        raise InputError(
            f"{name} holds {y.max()}, which is what -1 becomes in {y.dtype}. If it means no label, save y as signed "
            "integers. Otherwise set task.targets=labels or task.targets=values"
        )
    has_columns = y.ndim == 2 + by_step
    is_real = y.dtype.kind == "f"
    y = (y if has_columns else y[..., None]).astype(np.result_type(y.dtype, np.float32))
    if by_step:
        y[~data.within()] = np.nan
    known = y[~np.isnan(y)]
    require(
        known.size and (np.abs(known) < 1e30).all(), f"{name} must hold finite targets, and NaN where there is none"
    )
    if y.shape[-1] > 1:
        fits = ((known == 0) | (known == 1)).all() and (np.nansum(y, -1) <= 1).all()
    else:
        fits = (known % 1 == 0).all()
    require(fits or kind != "labels", f"task.targets=labels needs whole numbers or one-hot rows, but {name} has others")
    if kind == "values" or not fits or (kind is None and has_columns and is_real and y.shape[-1] == 1):
        require(unlabelled is None, f"task.unlabelled_class needs labels, but {name} holds real values")
        require(
            kind or by_step or y.shape[1] == 1,
            f"{name} has {y.shape[1]} columns, but x {list(data.x.shape)} is read as [trials, time, inputs] and has "
            f"{steps} steps. Swap the axes of x, or for so many real targets of each trial, set task.targets=values",
        )
        return SequenceTargets("values", y if by_step else _at_last_step(y, data))
    return _labels(name, y, data.within() if by_step else None, unlabelled, is_stated=kind is not None)


def _at_last_step(values: np.ndarray, data: SequenceArrays) -> np.ndarray:
    result = np.full((*data.x.shape[:2], values.shape[1]), np.nan, values.dtype)
    result[np.arange(len(values)), data.lengths - 1] = values
    return result


def _labels(
    name: str, y: np.ndarray, within: np.ndarray | None, unlabelled: int | None, is_stated: bool
) -> SequenceTargets:
    """`within` is the mask of the trials' steps, if each step has a label."""
    if columns := y.shape[-1] * (y.shape[-1] > 1):
        numbers = np.where(np.nansum(y, -1) == 1, np.nan_to_num(y).argmax(-1), np.nan)
    else:
        numbers = y[..., 0] if within is None else np.where(y[..., 0] == -1, np.nan, y[..., 0])
    missing = np.isnan(numbers) & (True if within is None else within)
    if unlabelled is not None:
        numbers = np.where(missing, unlabelled, numbers)
    elif within is None and missing.any():
        raise InputError(f"trial {missing.argmax()} has no label in {name}. Leave it out, or set task.unlabelled_class")
    classes = np.union1d(numbers[~np.isnan(numbers)], np.arange(columns))
    require(len(classes), f"{name} has no label. A label of -1 stands for none")
    require(
        is_stated or columns or (len(classes) <= _MANY_CLASSES and (within is None or classes[0] >= 0)),
        f"{name} holds {len(classes)} whole numbers from {classes[0]:g} to {classes[-1]:g}, which may be classes or "
        "measurements. Set task.targets=labels or task.targets=values",
    )
    index = np.where(np.isnan(numbers), -1, np.searchsorted(classes, numbers))
    return SequenceTargets("labels", index.astype(np.int32), tuple(str(int(each)) for each in classes))
