"""The arguments and constants that the kernels of `local/` and `bptt/` share.

A backend binds a description of tensors to a kernel. The kernel is a function that reads and writes those tensors in
place. All preparation happens once, so an epoch costs only its arithmetic. `tensor_checks` explains the annotations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import torch
from torch import Tensor

Kernel = Callable[[], None]
Runs = Tensor | slice  # selects some runs of a batch
ALL = slice(None)
ReadoutMode = Literal["mean", "max", "steps"]  # of a readout's outputs over a trial. The last keeps each step's

TIE = 1e-9
"""Two distances that agree to this fraction are a tie, so that rounding decides no label and no maximum."""

EDGE = 1e-6
"""A spike count this near to a bound of the synaptic scaling counts as lying on the bound."""

BATCH_NUMBERS = 2**25
"""A backend whose temporary tensors grow with the batch works in chunks of about this many numbers."""


class Delays(NamedTuple):
    """The delays of each connection of a layer, in steps. Weight k has a delay of `first + k * spacing`.

    The layer has `recurrent` delays from itself, of `1 + k * spacing`.
    """

    number: int
    first: int
    spacing: int
    recurrent: int = 0

    @classmethod
    def of(cls, weights: Tensor | None, recurrent: Tensor | None, first: int, spacing: int) -> "Delays":
        """Return the delays of a layer with these weights, each `[runs, pre, post, delay]`."""
        number = 1 if weights is None else weights.shape[3]
        return cls(number, first, spacing, 0 if recurrent is None else recurrent.shape[3])

    @property
    def longest(self) -> int:
        own = 1 + (self.recurrent - 1) * self.spacing if self.recurrent else 0
        return max(own, self.first + (self.number - 1) * self.spacing)

    @property
    def of_recurrent(self) -> "Delays":
        """The delays of the recurrent weights."""
        return Delays(self.recurrent, 1, self.spacing)


NO_DELAY = Delays(number=1, first=0, spacing=1)


class Membrane(NamedTuple):
    """The coefficients of one LIF step, with voltages in mV above rest.

    voltage = voltage * decay + (current * current_gain + drive * pulse_gain)
    current = current * current_decay + drive
    if voltage > threshold: spike, and voltage = reset

    `pulse_gain` is 1 if `current_gain` is 0, and otherwise 0.
    """

    decay: float
    threshold: float
    reset: float
    pulse_gain: float = 1.0
    current_gain: float = 0.0
    current_decay: float = 0.0


class ScalingBounds(NamedTuple):
    """The settings of synaptic scaling in one run."""

    fewest: float  # spikes in a trial
    most: float
    factor: float


@dataclass(frozen=True, kw_only=True)
class Targets:
    """The target spike trains of each class, the class of each pattern, and how outputs are compared with them."""

    trains: Annotated[Tensor, "runs|1, classes, time, post", torch.bool]
    labels: Annotated[Tensor, "runs, patterns", torch.int32]
    trace_decay: float  # exp(-dt / tau_c), of the van Rossum distance
    tolerance: int  # steps


@dataclass(frozen=True, kw_only=True)
class Scores:
    """Where a test writes the distances of an output layer's spikes to the targets, and the sums of its errors.

    `errors[run, 0]` sums over the training patterns and `errors[run, 1]` over the held-out ones. The three sums are of
    the distance to the pattern's own target, of whether another target is as near, and of whether the pattern is
    mistimed: a spike is missing, extra, or further than the tolerance from its target.
    """

    held_out: Annotated[Tensor, "runs, patterns", torch.bool]
    distances: Annotated[Tensor, "runs, patterns, classes", torch.float64]  # squared van Rossum, summed over post
    errors: Annotated[Tensor, "runs, 2, 3", torch.float64]


@dataclass(frozen=True, kw_only=True)
class Window:
    """A learning window as a table. One pair of spikes changes a weight by `offset + table[lag - first_lag]` mV."""

    table: Annotated[Tensor, "runs|1, lags"]  # zero beyond its ends
    first_lag: int
    offset: Annotated[Tensor, "runs"]
    gain: Annotated[Tensor, "runs"]  # multiplies the whole window
