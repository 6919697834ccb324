"""Says what the array `y` of some sequences means: labels or real values, for each trial or for each step."""

from typing import Literal, NamedTuple

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.decoding.codec import class_numbers
from spiketorch.io import sequence_checks
from spiketorch.io.sequences import SequenceArrays
from spiketorch.learning.losses import Loss, SquaredError, StepCrossEntropy
from spiketorch.model.readout import ReadoutPopulation

TargetKind = Literal["labels", "values"]
_MANY_CLASSES = 100  # more whole numbers than this may as well be measurements
_IGNORE_INDEX = -100  # torch's mark for a step without a label
_NO_LABEL = "", "nan", "NaN", "<NA>"  # what a missing label becomes as text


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

    def step_loss(self, readout: ReadoutPopulation | None, has_one_variance: bool = False) -> Loss:
        """Return the loss on targets for each step. The flag is that of `SquaredError`."""
        require(
            readout and readout.mode == "steps", "this task has a target for each step. Set network.readout_mode=steps"
        )
        if self.kind == "values":
            return SquaredError(self.array, has_one_variance)
        return StepCrossEntropy(len(self.names), self.array)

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
    by_step = _is_by_step(y, data, kind)
    require(
        y.shape[:1] == (trials,) and y.size and y.ndim <= 2 + by_step,
        f"{name} has the shape {list(y.shape)}. For x {list(data.x.shape)}, which is [trials, time, inputs], it must "
        f"be [{trials}], [{trials}, {steps}] or [{trials}, {steps}, outputs]",
    )
    if y.dtype.kind in "USO":
        require(y.ndim == 1 + by_step and kind != "values", f"{name} holds text, which can only be labels")
        return _text_labels(name, y, data.within() if by_step else None, unlabelled)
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
        if kind != "values" and not has_columns and np.nanmin(y, initial=0, where=y != _IGNORE_INDEX) >= -1:
            _mask_ignored(name, y)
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
        advice = "If it marks a missing target, set task.missing=[{}]".format
        sequence_checks.warn_of_marks("y", data.source, y, True, advice)
        return SequenceTargets("values", y if by_step else _at_last_step(y, data))
    return _labels(name, y, data.within() if by_step else None, unlabelled, is_stated=kind is not None)


def _is_by_step(y: np.ndarray, data: SequenceArrays, kind: TargetKind | None) -> bool:
    """Whether the second dimension of `y` is the time. With as many classes as steps, one-hot rows would fit too."""
    has_steps = y.ndim > 1 and y.shape[1] == data.x.shape[1]
    if data.targets_per == "by_shape":
        return has_steps
    if data.targets_per:
        require(has_steps or data.targets_per == "trial", f"y in {data.source} has no target for each step")
        return data.targets_per == "step"
    if has_steps and y.ndim == 2 and y.shape[1] > 1 and y.dtype.kind in "buif" and kind != "values":
        require(
            not (np.isin(y, (0, 1)).all() and (y.sum(1) == 1).all()),
            f"y in {data.source} has a single 1 in each row of {y.shape[1]}. That may be a one-hot label for each "
            "trial, or a label for each step. Set task.targets_per=trial or task.targets_per=step",
        )
    return has_steps


def _mask_ignored(name: str, y: np.ndarray) -> None:
    is_ignored = y == _IGNORE_INDEX
    if is_ignored.any() and not np.nansum(y % 1):
        note(f"{name} has {_IGNORE_INDEX} in {is_ignored.mean():.0%} of the steps, which counts as no label, like -1")
        y[is_ignored] = np.nan


def _text_labels(name: str, y: np.ndarray, within: np.ndarray | None, unlabelled: int | None) -> SequenceTargets:
    texts = np.char.strip(np.char.decode(y, "utf-8", "replace") if y.dtype.kind == "S" else y.astype(str))
    is_missing = np.isin(texts, _NO_LABEL)
    if unlabelled is not None:
        texts = np.where(is_missing, str(unlabelled), texts)
        is_missing = np.zeros_like(is_missing)
    if within is None:
        _require_labels(name, is_missing)
    else:
        is_missing |= ~within
    index = np.full(y.shape, -1, np.int32)
    names, index[~is_missing] = np.unique(texts[~is_missing], return_inverse=True)
    require(len(names), f"{name} has no label")
    return SequenceTargets("labels", index, tuple(names.tolist()))


def _require_labels(name: str, is_missing: np.ndarray) -> None:
    advice = "Leave it out, or set task.unlabelled_class"
    require(not is_missing.any(), f"trial {is_missing.argmax()} has no label in {name}. {advice}")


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
    elif within is None:
        _require_labels(name, missing)
    classes = np.union1d(numbers[~np.isnan(numbers)], np.arange(columns))
    require(len(classes), f"{name} has no label. A label of -1 stands for none")
    require(
        is_stated or columns or (len(classes) <= _MANY_CLASSES and (within is None or classes[0] >= 0)),
        f"{name} holds {len(classes)} whole numbers from {classes[0]:g} to {classes[-1]:g}, which may be classes or "
        "measurements. Set task.targets=labels or task.targets=values"
        + f". If {classes[0]:g} stands for no label, as -1 does, set task.missing=[{classes[0]:g}]"
        * int(classes[0] < 0),
    )
    index = np.where(np.isnan(numbers), -1, np.searchsorted(classes, numbers))
    return SequenceTargets("labels", index.astype(np.int32), tuple(str(int(each)) for each in classes))
