"""What a backend computes.

A backend turns a description of tensors into a kernel: a call without arguments that reads and
writes those tensors in place. All preparation happens once, so an epoch costs only its arithmetic.
A leading dimension written `runs|1` has length 1 when all runs share the tensor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

Kernel = Callable[[], None]

TIE = 1e-9
"""Two distances that agree to this fraction are a tie, so that rounding decides no label."""

EDGE = 1e-6
"""A spike count this near to a bound of the scaling lies on the bound."""

BETA1, EPSILON = 0.9, 1e-8  # of Adam

BATCH_NUMBERS = 2**25
"""A backend whose temporaries grow with the batch takes it in parts, of about so many numbers."""


class Membrane(NamedTuple):
    """The coefficients of one LIF step, with voltages in mV above rest.

    voltage = voltage * decay + (current * current_gain + arrivals * pulse_gain)
    current = current * current_decay + arrivals
    if voltage > threshold: spike, and voltage = reset

    `pulse_gain` is 1 if `current_gain` is 0, and otherwise 0.
    """

    decay: float
    threshold: float
    reset: float
    pulse_gain: float
    current_gain: float
    current_decay: float


@dataclass(frozen=True, kw_only=True)
class Targets:
    """What an output layer should do."""

    trains: Annotated[Tensor, "runs|1, classes, time, post", torch.bool]
    labels: Annotated[Tensor, "runs, patterns", torch.int32]


@dataclass(frozen=True, kw_only=True)
class Scores:
    """How to judge an output layer, and where to put the verdict."""

    trace_decay: float  # exp(-dt / tau_c)
    tolerance: int  # steps
    held_out: Annotated[Tensor, "runs, patterns", torch.bool]
    distances: Annotated[Tensor, "runs, patterns, classes", torch.float64]  # squared van Rossum, summed over post
    errors: Annotated[Tensor, "runs, 2, 3", torch.float64]
    """Over the trained (0) and the held-out (1) patterns, the sums of: the distance
    to the pattern's own target; whether another target is as near; whether a spike is missing, extra
    or further than `tolerance` from its target."""


@dataclass(frozen=True, kw_only=True)
class Window:
    """A tabulated learning window: one pair of spikes is worth `offset + table[lag - first_lag]`."""

    table: Annotated[Tensor, "runs|1, lags"]  # zero beyond its ends
    first_lag: int
    offset: Annotated[Tensor, "runs"]
    gain: Annotated[Tensor, "runs"]  # multiplies the whole window
