"""How the numbers of some sequences become a network's inputs and targets. A run folder stores it, for new data."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from spiketorch.checks import require
from spiketorch.io.sequences import SequenceArrays
from spiketorch.kernels.events import Events
from spiketorch.statistics import Arrays

_RAREST = 0.01  # an input that is active in a lower share of the steps gets no larger weights for it


@dataclass(frozen=True, kw_only=True, eq=False)
class SequenceCoding:
    """A network gets `(x - input_offset) / input_unit`, and learns `(y - target_offset) / target_unit`."""

    input_offset: np.ndarray = field(repr=False)  # [inputs]
    input_unit: np.ndarray = field(repr=False)
    target_offset: np.ndarray = field(repr=False)  # [outputs], or empty for labels
    target_unit: np.ndarray = field(repr=False)
    class_names: tuple[str, ...]
    x_name: str
    y_name: str
    unlabelled_class: int  # -1 for none

    def inputs(self, data: SequenceArrays, trials: slice) -> np.ndarray:
        """Return the network's inputs in some trials. They are 0 after a trial's end."""
        require(
            data.x.shape[2] == len(self.input_unit),
            f"x in {data.source} has {data.x.shape[2]} inputs in its last dimension, but the training trials have "
            f"{len(self.input_unit)}",
        )
        x, dtype = data.x[trials], np.float64 if data.x.dtype == np.float64 else np.float32
        if self.input_offset.any() or (self.input_unit != 1).any():
            x = (x - self.input_offset) / self.input_unit
        return np.where(data.within(trials)[..., None], x.astype(dtype, copy=False), 0)

    def events(self, parts: list[SequenceArrays]) -> Events:
        each = [Events.from_values(self.inputs(data, trials)) for data in parts for trials in data.chunks()]
        joined, steps = Events.joined(each), max(data.x.shape[1] for data in parts)
        return replace(joined, shape=(*joined.shape[:2], steps, joined.shape[3]))

    def to_arrays(self) -> dict[str, Any]:
        return {f"sequence_{name}": value for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "SequenceCoding":
        own: dict[str, Any] = {each.name: arrays[f"sequence_{each.name}"] for each in fields(cls)}
        own |= {name: each.item() for name, each in own.items() if not each.ndim}
        own["class_names"] = tuple(own["class_names"].tolist())
        return cls(**own)


def input_statistics(data: SequenceArrays, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each input's offset, its unit, and the scale of its weights, from the trials in the mask `chosen`.

    Spikes stay as they are, and an input that is mostly 0 keeps its zeros. Others get a mean of 0 and a variance of 1.
    The weights of a sparse input are larger, so that each input has the same share in the drive.
    """
    origin = data.x[chosen.argmax(), 0].astype(float)  # sums around it lose no digits to a large mean
    steps, (active, other, total, squares) = data.lengths[chosen].sum(), np.zeros((4, data.x.shape[2]))
    for trials in data.chunks():
        x = data.x[trials][data.within(trials) & chosen[trials, None]]
        active, other = active + np.count_nonzero(x, 0), other + ((x != 0) & (x != 1) & (x != -1)).sum(0)
        x = x - origin
        total, squares = total + x.sum(0), squares + np.einsum("ti,ti->i", x, x)
    mean, variance = origin + total / steps, (squares / steps - (total / steps) ** 2).clip(0)
    share, is_dense = active / steps, (active > steps / 2) & (other > 0)
    unit = np.sqrt(np.where(is_dense, variance, (variance + mean**2) / share.clip(1e-30)))
    scales = np.where(is_dense, 1, share.clip(_RAREST) ** -0.5)
    return mean * is_dense, np.where((other > 0) & (unit > 0), unit, 1), scales


def target_statistics(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the standard deviation of each output's targets `[trials, time, outputs]`."""
    missing = np.isnan(values).all((0, 1))
    require(not missing.any(), f"output {missing.argmax()} has no target in the training trials")
    deviation = np.nanstd(values, (0, 1), dtype=float)
    return np.nanmean(values, (0, 1), dtype=float), np.where(deviation > 0, deviation, 1)
