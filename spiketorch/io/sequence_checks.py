"""Notes on sequences that were probably meant otherwise than they are read. Each looks at a sample of the trials."""

from collections.abc import Callable

import numpy as np

from spiketorch.checks import note
from spiketorch.io.marks import far_value

_SAMPLE = 2**21  # numbers


def _sample(x: np.ndarray) -> np.ndarray:
    return x[:: 1 + x.size // _SAMPLE].astype(float)


def is_padding(x: np.ndarray, outside: np.ndarray) -> bool:
    """Whether all inputs have one and the same value, or NaN, in the steps of the mask `outside` `[trials, time]`."""
    every = 1 + x.size // _SAMPLE
    values = x[::every][outside[::every]]
    return len(np.unique(values[values == values])) <= 1


def warn_of_swapped_axes(source: str, x: np.ndarray, setting: str) -> None:
    """Inputs change little from one step to the next, and a sequence has more than a few steps."""
    _, steps, inputs = x.shape
    if inputs <= steps:
        return
    sample = np.nan_to_num(_sample(x))
    in_time, in_inputs = (np.square(np.diff(sample, axis=axis)).mean() if steps > 1 else 0 for axis in (1, 2))
    if (steps <= 6 and inputs >= 4 * steps) or in_inputs < in_time / 4:
        note(
            f"x in {source} is read as {steps} steps of {inputs} inputs. If the time is its last dimension, set "
            f"{setting}=[trial,neuron,time]. If the reading is right, {setting}=[trial,time,neuron] says so"
        )


def warn_of_zero_padding(source: str, x: np.ndarray, setting: str) -> None:
    """Real inputs are hardly ever all 0 in one step, unless that step is padding."""
    is_zero = (_sample(x) == 0).all(2)
    is_trailing = np.logical_and.accumulate(is_zero[:, ::-1], 1)[:, ::-1]
    ends = is_trailing.sum(1)
    if np.mean(ends > 0) > 0.5 and np.ptp(ends) > 0 and (is_zero & ~is_trailing).mean() < 0.001:
        note(
            f"most trials of x in {source} end in steps that are all 0, and these count as data. If they are padding, "
            f"give the steps of each trial as `lengths`, or name their array in {setting}"
        )


def warn_of_marks(
    name: str, source: str, values: np.ndarray, within: np.ndarray | bool, advice: Callable[[str], str]
) -> None:
    """Name a number that lies far from all others of its input or output. `values` is `[..., columns]`.

    `within` is the mask of the places that count, and `advice` gets the number as text.
    """
    if values.dtype.kind == "b":
        return
    rows = values.reshape(-1, values.shape[-1])
    is_used = np.broadcast_to(within, values.shape[:-1]).ravel()
    for column in range(rows.shape[1]) if rows.shape[1] <= 64 else [slice(None)]:
        own = rows[is_used, column].ravel() if not is_used.all() else rows[:, column].ravel()
        own = own[own == own]
        if len(own) >= 20 and (mark := far_value(own)) is not None and np.mean(own == mark) < 0.5:
            is_mark = (values == mark) & np.asarray(within)[..., None]
            place = ", ".join(map(str, np.unravel_index(is_mark.argmax(), values.shape)))
            more = f", as are {count - 1} more" if (count := is_mark.sum()) > 1 else ""
            text = f"{mark:.15g}"
            note(f"{name}[{place}] in {source} is {text}{more}, which is far from all others. {advice(text)}")
            return
