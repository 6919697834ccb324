"""The stages of a model, as `to_nir` finds them in its `forward`. Each maps the steps of its sources to its own."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from spiketorch.exchange.signals import Signal


@dataclass(frozen=True, kw_only=True, eq=False)
class Stage:
    """Without a subclass, a stage is the sum of its sources, or without sources the model's input."""

    sources: tuple["Stage", ...]
    shape: tuple[int, ...]  # of one step
    module: str = ""  # the name of the module that computes it

    @property
    def fires(self) -> bool:
        """Whether all its values are known to be 0 or 1."""
        return False


@dataclass(frozen=True, kw_only=True, eq=False)
class Refused(Stage):
    """Something that NIR cannot express. It is an error only if the model's output depends on it."""

    reason: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Weighted(Stage):
    """A `Linear`, or a convolution with the `options` of its node."""

    weight: np.ndarray
    bias: np.ndarray | None = None
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True, eq=False)
class Elementwise(Stage):
    """`factors * x + offsets`, such as a batch normalisation. Both have the stage's shape."""

    factors: np.ndarray
    offsets: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class Pooled(Stage):
    is_mean: bool  # or else it is the sum of each window
    options: dict[str, Any]  # of the node


@dataclass(frozen=True, kw_only=True, eq=False)
class AnySpike(Stage):
    """It is 1 wherever its source, a sum of spikes, is not 0. That gives the maximum of those spikes."""

    @property
    def fires(self) -> bool:
        return True


@dataclass(frozen=True, kw_only=True, eq=False)
class Flattened(Stage):
    """It joins the dimensions from `first` to `last`."""

    first: int
    last: int


@dataclass(frozen=True, kw_only=True, eq=False)
class OfLayer(Stage):
    """One of spiketorch's layers. With a `report`, it gives one output for the whole trial."""

    layer: Any
    report: str | int | None

    @property
    def fires(self) -> bool:
        return bool(self.layer._neurons.program.fires)


@dataclass(frozen=True, kw_only=True, eq=False)
class OfSignal(Stage):
    """The linear nodes of an imported graph."""

    signal: Signal


@dataclass(frozen=True, kw_only=True, eq=False)
class OverTime(Stage):
    report: str  # one of the `REPORTS`


def in_order(output: Stage) -> list[Stage]:
    """Return all stages that lead to `output`, each after its sources."""
    found: dict[Stage, None] = {}
    waiting = [output]
    while waiting:
        if missing := [each for each in waiting[-1].sources if each not in found]:
            waiting += reversed(missing)
        else:
            found[waiting.pop()] = None
    return list(found)


def as_array(values: torch.Tensor) -> np.ndarray:
    return values.numpy(force=True).copy()
