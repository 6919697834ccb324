"""Sequences: inputs `x [trials, time, inputs]` with their targets `y`, and the settings for reading them."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io import sequence_checks
from spiketorch.io.names import comma_list
from spiketorch.io.options import ReadingSettings
from spiketorch.io.text import to_numbers

TargetsPer = Literal["trial", "step", "by_shape"]
_CHUNK = 2**23  # numbers that are checked or converted at a time
_USUAL_AXES = "trial", "time", "neuron"


@dataclass(frozen=True, kw_only=True, eq=False)
class SequenceFormat(ReadingSettings):
    """The settings for reading sequences. Those that files of spikes also have mean the same here."""

    x_name: str = "x"  # the name of the array of inputs in the files
    y_name: str = "y"  # the name of the array or the column of targets
    lengths_name: str | None = None  # the array with the steps of each trial. None: `lengths`, if there is one
    axes: tuple[Literal["trial", "time", "neuron"], ...] = ()
    """The order of the dimensions of x, where a neuron is an input. Empty: trial, time, neuron."""
    padding: Literal["end", "front"] | None = None  # where the shorter trials are padded. None: at the end
    targets_per: TargetsPer | None = None
    """Whether a target belongs to a trial or to a step, if the shape of y fits both. `by_shape` then takes the step."""
    missing: tuple[str, ...] | None = None  # marks of a missing target, or of padding
    trial_column: tuple[str, ...] = ()  # the column of trials, in a table with a row for each step
    time_column: str | None = None  # the column that orders the steps of a table
    ignore_columns: tuple[str, ...] = ()  # the columns of a table that are no inputs
    decimal: Literal["point", "comma"] | None = None  # the decimal mark of a table
    encoding: str | None = None  # the encoding of a table's text
    guards: bool = True  # false: do not warn of arrays that seem to be meant otherwise

    def __post_init__(self) -> None:
        super().__post_init__()
        require(len(self.axes) in (0, 3), f"{self._setting('axes')} must order all of [trial,time,neuron]")


@dataclass(frozen=True, eq=False)
class SequenceArrays:
    """Checked inputs, and the targets as they were given. What lies after a trial's length is never used."""

    source: str
    x: np.ndarray = field(repr=False)  # [trials, time, inputs]
    y: np.ndarray | None = field(repr=False)  # if it is a list of trials, it is padded like `x`
    lengths: np.ndarray = field(repr=False)  # [trials]
    tested: np.ndarray | None = field(default=None, repr=False)  # [trials]: whether `test_groups` names each
    targets_per: TargetsPer | None = None  # if the settings or a table state it
    input_names: tuple[str, ...] = ()  # if they are the columns of a table

    def chunks(self, size: int | None = None) -> list[slice]:
        """Divide the trials into parts that are small enough to copy."""
        size = size or max(1, _CHUNK // self.x[0].size)
        return [slice(first, first + size) for first in range(0, len(self.x), size)]

    def with_inputs(self, names: tuple[str, ...]) -> "SequenceArrays":
        """Take these columns of a table, in this order. Inputs without names stay as they are."""
        if not names or self.input_names in ((), names):
            return self
        absent = [name for name in names if name not in self.input_names]
        require(not absent, f"{self.source} lacks inputs that the training trials have: {comma_list(absent)}")
        if others := [name for name in self.input_names if name not in names]:
            note(f"{self.source}: these columns are no inputs of the training, and are not used: {comma_list(others)}")
        return replace(self, x=self.x[..., [self.input_names.index(name) for name in names]], input_names=names)

    def within(self, trials: slice = slice(None)) -> np.ndarray:
        """Return the mask `[trials, time]` of the steps before each trial's end."""
        return np.arange(self.x.shape[1]) < self.lengths[trials, None]


def as_sequences(source: str, x: Any, y: Any, lengths: Any, settings: SequenceFormat) -> SequenceArrays:
    """Check arrays, tensors or lists of trials. Steps at a trial's end in which all inputs are NaN are padding."""
    setting = settings._setting
    x, ends = _padded(f"x in {source}", _in_usual_order(x, settings), is_target=False)
    require(
        x.ndim == 3 and x.size and x.dtype.kind in "buif",
        f"x in {source} must hold real numbers [trials, time, inputs], not {x.dtype} {list(x.shape)}"
        + ". For one input, use x[..., None]" * (x.ndim == 2),
    )
    if y is not None:
        y, y_ends = _padded(f"y in {source}", _in_usual_order(y, settings, like=x), is_target=True)
        require(
            y_ends is None or (ends is not None and np.array_equal(y_ends, ends)),
            f"y in {source} is a list of trials, so each must have the steps of its trial in x",
        )
        y = _without_marks(y, settings)
    x = _without_marks(x, settings)
    steps = np.full(len(x), x.shape[1]) if ends is None else ends
    found = SequenceArrays(source, x, y, steps, targets_per=settings.targets_per)
    if lengths is not None:
        found.lengths[:] = _checked_lengths(found, lengths)
    if settings.padding == "front" and ends is None:
        found = _moved_to_start(found, has_lengths=lengths is not None)
    elif settings.padding is None and lengths is not None and ends is None:
        _require_padding_at_end(found, settings)
    _cut_at_nan(found, settings)
    if settings.guards:
        if not settings.axes and ends is None:
            sequence_checks.warn_of_swapped_axes(source, x, setting("axes"))
        if (found.lengths == x.shape[1]).all():
            sequence_checks.warn_of_zero_padding(source, x, setting("lengths_name"))
        sequence_checks.warn_of_marks("x", source, found.x, found.within(), lambda mark: _advice(mark, settings))
    return found


def _advice(mark: str, settings: SequenceFormat) -> str:
    return (
        f"If it marks a missing input, fill that in. If it pads the trials, set {settings._setting('missing')}=[{mark}]"
    )


def _in_usual_order(values: Any, settings: SequenceFormat, like: np.ndarray | None = None) -> Any:
    """Order the dimensions of x, or of targets for each step of the inputs that they are `like`."""
    axes = settings.axes
    if axes in ((), _USUAL_AXES):
        return values
    if isinstance(values, list | tuple) or (values := _array("an array", values)).dtype == object:
        require(axes[0] == "trial", f"{settings._setting('axes')} must begin with trial for a list of trials")
        return [_array("a trial", each).T for each in (values.ravel() if isinstance(values, np.ndarray) else values)]
    if values.ndim == 3:
        return values.transpose([axes.index(each) for each in _USUAL_AXES])
    has_time_first = axes.index("time") < axes.index("trial")
    return values.T if like is not None and has_time_first and values.shape == like.shape[1::-1] else values


def _without_marks(values: np.ndarray, settings: SequenceFormat) -> np.ndarray:
    """Replace the marks in the setting `missing` with NaN, or in texts with an empty one."""
    if not settings.missing:
        return values
    if values.dtype.kind == "U":
        return np.where(np.isin(values, settings.missing), "", values)
    if values.dtype.kind not in "iuf":
        return values
    is_mark = np.isin(values, to_numbers(settings.missing, ".").astype(np.result_type(values.dtype, np.float32)))
    return np.where(is_mark, np.nan, values) if is_mark.any() else values


def _checked_lengths(data: SequenceArrays, lengths: Any) -> np.ndarray:
    trials, steps, _ = data.x.shape
    given = np.ravel(_array(f"lengths in {data.source}", lengths))
    is_whole = given.shape == (trials,) and given.dtype.kind in "uif" and (given % 1 == 0).all()
    require(
        is_whole and ((given >= 1) & (given <= data.lengths)).all(),
        f"lengths in {data.source} must be {trials} whole numbers from 1 to {steps}, the steps of each trial",
    )
    return given


def _require_padding_at_end(data: SequenceArrays, settings: SequenceFormat) -> None:
    outside = ~data.within()
    if sequence_checks.is_padding(data.x, outside):
        return
    setting = settings._setting("padding")
    require(
        not sequence_checks.is_padding(data.x, outside[:, ::-1]),
        f"x in {data.source} has data after its lengths, and seems to be padded in front. Set {setting}=front, or "
        f"{setting}=end to drop what lies after the lengths",
    )
    note(f"x in {data.source} has data after its lengths, which is not used")


def _moved_to_start(data: SequenceArrays, has_lengths: bool) -> SequenceArrays:
    """Move the padding from the front of each trial to its end. Without lengths, the padding is NaN."""
    trials, steps, _ = data.x.shape
    skipped = steps - data.lengths if has_lengths else np.logical_and.accumulate(np.isnan(data.x).all(2), 1).sum(1)
    index = np.arange(trials)[:, None], (np.arange(steps) + skipped[:, None]) % steps
    y = data.y
    by_step = y is not None and y.shape[:2] == (trials, steps) and data.targets_per != "trial"
    return replace(data, x=data.x[index], y=y[index] if y is not None and by_step else y, lengths=steps - skipped)


def _cut_at_nan(data: SequenceArrays, settings: SequenceFormat) -> None:
    """Shorten the `lengths` by the steps of NaN at each trial's end, and refuse any other NaN."""
    x = data.x
    for part in data.chunks() if x.dtype.kind == "f" else ():
        padding = np.logical_and.accumulate((np.isnan(x[part]).all(2) | ~data.within(part))[:, ::-1], 1)
        data.lengths[part] = x.shape[1] - padding.sum(1)
        if len(bad := np.argwhere(~(np.abs(x[part]) < np.float32(1e30)) & data.within(part)[..., None])):
            trial, step, column = bad[0] + (part.start, 0, 0)
            raise InputError(
                f"x[{trial}, {step}, {column}] in {data.source} is {x[trial, step, column]}. Inputs must be finite: "
                "fill in the missing ones. Only the steps after a trial's end may be NaN"
                + f", or with {settings._setting('padding')}=front those before its start"
                * int(step == 0)
            )
    require(data.lengths.all(), f"trial {data.lengths.argmin()} of x in {data.source} has no step. Leave it out")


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
