"""Keeps track of where each number of a tensor comes from, while a model runs.

A model may reshape, split, stack and transpose its tensors in any way. So each tensor has a twin of integers, its
*origins*, which goes through the same operations. An origin names a stage, a sample (one step of one trial), and a
place within that stage's step. A constant has the origin -1.
"""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from spiketorch.checks import InputError, require
from spiketorch.exchange.stages import Flattened, Refused, Stage, Weighted

CONSTANT = -1
_BITS = 24  # of a sample, and of a place
_MOST_MIXED = 10**7  # entries of a matrix that only picks and sums numbers


class Origins(NamedTuple):
    """The three parts of some origins. Each has the shape of their tensor."""

    stage: Tensor
    sample: Tensor  # the index in the example's first two dimensions. Those of the runs that are not exported follow
    place: Tensor

    @classmethod
    def of(cls, packed: Tensor) -> "Origins":
        return cls(stage=packed >> 2 * _BITS, sample=(packed >> _BITS) % 2**_BITS, place=packed % 2**_BITS)


class Samples(NamedTuple):
    """A tensor as the steps of one stage."""

    stage: Stage
    numbers: Tensor  # of the sample at each index of the tensor's leading dimensions


class Tracker:
    """Knows the origins of all tensors that depend on the example, and the stages that they name."""

    def __init__(self, example: Tensor) -> None:
        self.module = ""  # the name of the one that runs now
        self.names: dict[torch.nn.Module, str] = {}
        self.samples = example.shape[0] * example.shape[1]
        require(max(2 * self.samples, example[0, 0].numel()) <= 2**_BITS, "the example is too large. Give fewer trials")
        self.stages: list[Stage] = []
        self._by_key: dict[Hashable, Stage] = {}
        self._packed = WeakIdKeyDictionary()
        self._dtype = np.float64 if example.dtype == torch.float64 else np.float32
        self.input = self.stage(Stage, sources=(), shape=tuple(example.shape[2:]))
        self.mark(example, self.input, torch.arange(self.samples).view(example.shape[:2]))

    def knows(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value in self._packed

    def packed(self, tensor: Tensor) -> Tensor:
        """Return the origins of any tensor, as one integer each."""
        return self._packed[tensor] if tensor in self._packed else torch.full(tensor.shape, CONSTANT)

    def set_packed(self, tensor: Tensor, packed: Tensor) -> None:
        """An operation in place changes the origins in place, and so those of the tensor's views too."""
        if (
            tensor in self._packed
            and self._packed[tensor].shape == packed.shape
            and 0 not in self._packed[tensor].stride()
        ):
            self._packed[tensor].copy_(packed.clone())
        else:
            self._packed[tensor] = packed

    def stage(self, kind: type[Stage], **fields: Any) -> Stage:
        """Return such a stage of the running module. A loop over steps or trials meets the same one again."""
        stage = kind(module=self.module, **fields)
        key = kind, *(_as_key(getattr(stage, each.name)) for each in dataclasses.fields(stage))
        if key not in self._by_key:
            self._by_key[key] = stage
            self.stages.append(stage)
        return self._by_key[key]

    def mark(self, result: Tensor, stage: Stage, samples: Tensor, places: Tensor | None = None) -> None:
        """Record that a tensor holds these samples of a stage. Without `places`, each is a whole step in its order."""
        if places is None:
            places = torch.arange(math.prod(stage.shape))
            samples = samples[..., None]
        packed = self.stages.index(stage) << 2 * _BITS | samples << _BITS | places
        self.set_packed(result, packed.reshape(result.shape))

    def refuse(self, result: Tensor, refusal: Stage) -> None:
        self.mark(result, refusal, torch.zeros(result.shape, dtype=torch.int64), torch.zeros((), dtype=torch.int64))

    def refusal_in(self, tensor: Tensor) -> Stage | None:
        """Return a `Refused` stage that some of a tensor comes from."""
        numbers = Origins.of(self.packed(tensor)).stage.unique().tolist()
        return next(
            (self.stages[each] for each in numbers if each >= 0 and isinstance(self.stages[each], Refused)), None
        )

    def whole_stage(self, packed: Tensor) -> Stage | None:
        """Return the one stage that all origins name, if each of its places is among them."""
        origins = Origins.of(packed)
        numbers = origins.stage.unique().tolist()
        if len(numbers) != 1 or numbers[0] < 0:
            return None
        stage = self.stages[numbers[0]]
        return stage if len(origins.place.unique()) == math.prod(stage.shape) else None

    def as_samples(self, packed: Tensor, dimensions: int) -> Samples:
        """Take the last `dimensions` as one step. That may need a stage that flattens, or that picks numbers."""
        shape = tuple(packed.shape[packed.ndim - dimensions :])
        rows = packed.reshape(*packed.shape[: packed.ndim - dimensions], -1)
        stage = self.whole_stage(packed)
        if stage is None or not (Origins.of(rows).place == torch.arange(rows.shape[-1])).all():
            require(dimensions == 1, "NIR cannot pad, crop, join or reorder the channels or the pixels of an image")
            return self.mixed(rows[..., None], 1.0)
        return Samples(self.reshaped(stage, shape), _sample_of_each(rows))

    def reshaped(self, stage: Stage, shape: tuple[int, ...]) -> Stage:
        """Return the stage with this shape, which must come from joining neighbouring dimensions."""
        if stage.shape == shape:
            return stage
        joined = len(stage.shape) - len(shape)
        for first in range(len(shape) if joined > 0 else 0):
            if shape == (*stage.shape[:first], shape[first], *stage.shape[first + joined + 1 :]):
                return self.stage(Flattened, sources=(stage,), shape=shape, first=first, last=first + joined)
        raise InputError(
            f"NIR can flatten a step of the shape {list(stage.shape)}, but not reshape it to {list(shape)}"
        )

    def mixed(self, packed: Tensor, factor: float) -> Samples:
        """Return the stage whose outputs are `factor` times the sums of the origins `[..., outputs, terms]`."""
        samples = _sample_of_each(packed.flatten(-2))
        origins = Origins.of(packed.reshape(-1, *packed.shape[-2:]))
        is_alike = all((each == each[0]).all() for each in (origins.stage, origins.place))
        require(is_alike, "NIR treats all steps and trials alike, and each step as a whole")
        parts = []
        for number in origins.stage[0].unique().tolist():
            size = math.prod(self.stages[number].shape)
            require(size * packed.shape[-2] <= _MOST_MIXED, "NIR would need a very large matrix to rearrange its input")
            outputs, terms = (origins.stage[0] == number).nonzero().T
            matrix = np.zeros((packed.shape[-2], size), self._dtype)
            np.add.at(matrix, (outputs.numpy(), origins.place[0, outputs, terms].numpy()), factor)
            source = self.reshaped(self.stages[number], (size,))
            parts.append(self.stage(Weighted, sources=(source,), shape=(len(matrix),), weight=matrix))
        return Samples(self.stage(Stage, sources=tuple(parts), shape=parts[0].shape), samples)


def step_dimensions(packed: Tensor) -> int:
    """Count the last dimensions along which the sample stays the same."""
    sample = Origins.of(packed).sample
    count = 0
    while count < sample.ndim and (sample == sample.narrow(-count - 1, 0, 1)).all():
        count += 1
    return count


def _sample_of_each(rows: Tensor) -> Tensor:
    require((rows != CONSTANT).all(), "its input has constants among the model's values, as from padding")
    sample = Origins.of(rows).sample
    require((sample == sample[..., :1]).all(), "it mixes steps or trials. Give the example as [batch, time, ...]")
    return sample[..., 0]


def _as_key(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if isinstance(value, dict):
        return _as_key(tuple(value.items()))
    return tuple(map(_as_key, value)) if isinstance(value, tuple | list) else value
