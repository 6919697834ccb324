"""The statistics of the training trials, by which inputs and real targets are normalised."""

from typing import NamedTuple

import numpy as np

from spiketorch.checks import require
from spiketorch.io.sequences import SequenceArrays

_ROUNDINGS = 16  # last bits
_RAREST = 0.01  # an input that is active in a lower share of the steps gets no larger weights for it


class InputStatistics(NamedTuple):
    """Each array has a number for each input."""

    offset: np.ndarray
    unit: np.ndarray
    scales: np.ndarray  # of its weights


def input_statistics(data: SequenceArrays, chosen: np.ndarray) -> InputStatistics:
    """Measure the inputs of the trials in the mask `chosen`.

    Spikes stay as they are, and an input that is mostly 0 keeps its zeros. Others get a mean of 0 and a variance of 1.
    The weights of a sparse input are larger, so that each input has the same share in the drive.
    """
    origin = data.x[chosen.argmax(), 0].astype(float)  # sums around it lose no digits to a large mean
    steps = data.lengths[chosen].sum()
    active, not_spikes, total, squares = np.zeros((4, data.x.shape[2]))
    for trials in data.chunks():
        x = data.x[trials][data.within(trials) & chosen[trials, None]]
        active += np.count_nonzero(x, 0)
        not_spikes += ((x != 0) & (x != 1) & (x != -1)).sum(0)
        x = x - origin
        total += x.sum(0)
        squares += np.einsum("ti,ti->i", x, x)
    mean = origin + total / steps
    variance = (squares / steps - (total / steps) ** 2).clip(0)
    share = active / steps
    is_dense = (active > steps / 2) & (not_spikes > 0)
    unit = np.sqrt(np.where(is_dense, variance, (variance + mean**2) / share.clip(1e-30)))
    # An input that only rounding changes is constant, and is measured by its size.
    rounding = _ROUNDINGS * np.finfo(data.x.dtype if data.x.dtype.kind == "f" else float).eps * np.abs(mean)
    unit = np.where((unit > 0) & (unit < rounding), np.abs(mean).clip(1), unit)
    return InputStatistics(
        offset=mean * is_dense,
        unit=np.where((not_spikes > 0) & (unit > 0), unit, 1),
        scales=np.where(is_dense, 1, share.clip(_RAREST) ** -0.5),
    )


def target_statistics(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the standard deviation of each output's targets `[trials, time, outputs]`."""
    missing = np.isnan(values).all((0, 1))
    require(not missing.any(), f"output {missing.argmax()} has no target in the training trials")
    deviation = np.nanstd(values, (0, 1), dtype=float)
    return np.nanmean(values, (0, 1), dtype=float), np.where(deviation > 0, deviation, 1)
