"""The events of a camera, as structured arrays with the fields `x`, `y`, `t` and `p`, or as a data set of tonic."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import Count, InputError, Positive, checked, note, require
from spiketorch.memory import require_memory

Start = float | Literal["first"]
TimeUnit = Literal["s", "ms", "us", "ns"]
_MICROSECONDS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}


class CameraEvents(NamedTuple):
    """The events of all trials. A pixel's two polarities are two neurons, numbered as in a flattened frame."""

    microseconds: np.ndarray  # [events], from the start of each one's trial
    trial: np.ndarray
    neuron: np.ndarray
    trials: int
    shape: tuple[int, int, int]  # polarities, height, width
    labels: list[Any] | None  # if the data has any


def event_frames(
    events: Any,
    *,
    dt: float = 1.0,
    sensor_size: Sequence[int] | None = None,
    start: Start = 0.0,
    duration: float | None = None,
    time_unit: TimeUnit | None = None,
) -> Tensor:
    """Count a camera's events in steps of `dt` ms. Returns float32 frames `[batch, time, 2, height, width]`.

    `events` is one trial's structured array, a list of such, or a data set whose items are `(events, label)`. Channel 1
    has the events with `p > 0`. `sensor_size` is `(width, height)` or `(width, height, 2)` as in tonic, and by default
    that of the data set. Times are in microseconds, unless `time_unit` says otherwise.

    The frames begin at `start` ms, or with "first" at each trial's first event. They last `duration` ms, and by default
    until the last event of any trial.
    """
    found = read_camera(events, sensor_size, start, time_unit)
    width = round(1000 * checked("dt", dt, Positive), 6)
    steps = (found.microseconds // width).astype(np.int64)
    duration = checked("duration", duration, Positive | None)
    count = int(steps.max(initial=0)) + 1 if duration is None else int(np.ceil(round(duration / dt, 9)))
    is_within = found.microseconds < (np.inf if duration is None else round(1000 * duration, 6))
    if not is_within.all():
        note(f"duration={duration:g} leaves out {(~is_within).sum():,} of {len(steps):,} events")
    shape = found.trials, count, math.prod(found.shape)
    require_memory(f"frames of the shape {[*shape[:2], *found.shape]}", {"the trials, or 1 / dt": 4 * math.prod(shape)})
    frames = torch.zeros(shape, dtype=torch.float32, device="cpu")
    places = tuple(torch.from_numpy(each[is_within]) for each in (found.trial, steps, found.neuron))
    return frames.index_put_(places, frames.new_ones(()), accumulate=True).unflatten(2, found.shape)


def read_camera(data: Any, sensor_size: Any, start: Start, time_unit: TimeUnit | None) -> CameraEvents:
    """Check the events. The arguments are those of `event_frames`."""
    trials, labels = _trials_and_labels(data)
    columns = [_columns(each, number) for number, each in enumerate(trials)]
    x, y, p = (_whole_numbers(name, [each[name] for each in columns]) for name in "xyp")
    require(
        np.isin(p, (0, 1)).all() or np.isin(p, (-1, 1)).all(),
        f"the polarity p must be 0 and 1, or -1 and 1, but it has the values {np.unique(p)[:6].tolist()}",
    )
    polarities, height, width = shape = _shape(
        getattr(data, "sensor_size", None) if sensor_size is None else sensor_size, x, y
    )
    require(polarities == 2 or len(np.unique(p)) < 2, "sensor_size has one polarity, but the events have two")
    neuron = ((p > 0) * (polarities - 1) * height + y) * width + x
    microseconds = np.concatenate(_from_start([each["t"] for each in columns], start, time_unit))
    trial = np.arange(len(columns)).repeat([len(each["t"]) for each in columns])
    is_kept = microseconds >= 0
    if not is_kept.all():
        note(f"start={start} leaves out {(~is_kept).sum():,} of {len(is_kept):,} events, which come before it")
    return CameraEvents(microseconds[is_kept], trial[is_kept], neuron[is_kept], len(columns), shape, labels)


def _field_names(value: Any) -> Sequence[str]:
    if isinstance(value, Mapping):
        return list(value)
    if hasattr(value, "columns"):
        return list(value.columns)
    return getattr(getattr(value, "dtype", None), "names", None) or ()


def _is_pair(item: Any) -> bool:
    """Whether an item is a trial with its label."""
    return isinstance(item, tuple | list) and len(item) == 2 and not _field_names(item[1]) and not np.ndim(item[1])


def _trials_and_labels(data: Any) -> tuple[list[Any], list[Any] | None]:
    if _field_names(data) or (_is_pair(data) and _field_names(data[0])):
        data = [data]
    require(
        hasattr(data, "__len__") and not isinstance(data, str | Tensor) and len(data),
        "events must be a structured array with the fields x, y, t and p, a list of such, or a data set of tonic",
    )
    items = [data[index] for index in range(len(data))]
    if all(map(_is_pair, items)):
        return [events for events, _ in items], [label for _, label in items]
    return items, None


def _columns(events: Any, number: int) -> dict[str, np.ndarray]:
    """A sensor with one row, such as a cochlea, needs no `y`."""
    names = _field_names(events)
    if not names and hasattr(events, "__len__") and not len(events):
        return dict.fromkeys("xytp", np.zeros(0, np.int64))
    require(
        {"x", "t", "p"} <= set(names),
        f"trial {number} must have the fields x, y, t and p, but it has {', '.join(map(str, names)) or 'no fields'}. "
        "A data set must have no transform that makes frames",
    )
    columns = {name: np.asarray(events[name]) for name in "xytp" if name in names}
    require(
        all(each.shape == (len(columns["t"]),) and each.dtype.kind in "biuf" for each in columns.values())
        and all(np.isfinite(each).all() for each in columns.values()),
        f"in trial {number}, x, y, t and p must each have one finite number for each event",
    )
    return {"y": np.zeros(len(columns["t"]), np.int64)} | columns


def _whole_numbers(name: str, by_trial: Sequence[np.ndarray]) -> np.ndarray:
    """A narrow or unsigned type would overflow when the pixels are numbered."""
    require(not any((each % 1).any() for each in by_trial if each.dtype.kind == "f"), f"{name} must hold whole numbers")
    return np.concatenate([each.astype(np.int64) for each in by_trial])


def _shape(sensor_size: Any, x: np.ndarray, y: np.ndarray) -> tuple[int, int, int]:
    if sensor_size is None:
        sensor_size = int(x.max(initial=0)) + 1, int(y.max(initial=0)) + 1
        note(f"the events reach sensor_size={sensor_size}. Give the sensor's size, since others may reach further")
    sizes = checked("sensor_size", np.asarray(sensor_size).tolist(), tuple[Count, ...])
    require(
        len(sizes) == 2 or sizes[2:] in ((1,), (2,)),
        f"sensor_size={sizes} must be (width, height) or (width, height, 2)",
    )
    width, height, polarities = (*sizes, 2)[:3]
    for name, values, size in (("x", x, width), ("y", y, height)):
        if len(values) and not 0 <= values.min() <= values.max() < size:
            raise InputError(
                f"{name} runs from {values.min()} to {values.max()}, but sensor_size={sizes} allows 0 to {size - 1}. "
                "Its order is (width, height)"
            )
    return polarities, height, width


def _from_start(by_trial: Sequence[np.ndarray], start: Start, unit: TimeUnit | None) -> list[np.ndarray]:
    """Return each trial's times in microseconds after its start."""
    require(
        checked("time_unit", unit, TimeUnit | None)
        or not any((each % 1).any() for each in by_trial if each.dtype.kind == "f"),
        't has fractions, so it may not be in microseconds. Give time_unit="s", "ms" or "us"',
    )
    factor = _MICROSECONDS[unit or "us"]
    wide = [each.astype(np.float64 if each.dtype.kind == "f" else np.int64) for each in by_trial]
    if start == "first":
        return [((each - each.min()) * factor).round(3) if len(each) else each for each in wide]
    times = [(each * factor - 1000 * checked("start", start, float)).round(3) for each in wide]
    longest = max((np.ptp(each) for each in times if len(each)), default=0)
    latest = max((each.min() for each in times if len(each)), default=0)
    require(
        latest <= max(10 * longest, 1e6),
        f"a trial's first event comes {latest / 1e6:,.0f} s after the start, so t is probably the time of a clock. "
        'Give start="first"',
    )
    return times
