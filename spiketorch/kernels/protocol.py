"""What a backend computes.

A backend turns a description of tensors into a kernel: a call without arguments that reads and
writes those tensors in place. All preparation happens once, so an epoch costs only its arithmetic.
A leading dimension written `runs|1` has length 1 when all runs share the tensor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

Kernel = Callable[[], None]

TIE = 1e-9
"""Two distances that agree to this fraction are a tie, so that rounding decides no label."""

EDGE = 1e-6
"""A spike count this near to a bound of the scaling lies on the bound."""

BATCH_NUMBERS = 2**25
"""A backend whose temporaries grow with the batch takes it in parts, of about so many numbers."""


class Membrane(NamedTuple):
    """The coefficients of one LIF step, with voltages in mV above rest.

    voltage = voltage * decay + (current * current_gain + arrivals * pulse_gain)
    current = current * current_decay + arrivals
    if voltage > threshold: spike, and voltage = reset
    """

    decay: float
    threshold: float
    reset: float
    pulse_gain: float
    current_gain: float
    current_decay: float


@dataclass(frozen=True, kw_only=True)
class Layer:
    """One layer of neurons on one set of trials."""

    source: Tensor  # the spikes that enter, from `store_spikes`: [runs|1, patterns, ...]
    weights: Tensor  # from `store_weights`: [runs, pre, post, delay]
    spikes: Tensor  # the spikes that leave, from `store_spikes`: [runs, patterns, ...]
    spike_counts: Tensor  # [runs, patterns, post], int32
    membrane: Tensor  # [runs, 6]: the fields of `Membrane`, in the weights' dtype
    changed: Tensor  # [n, runs], bool: a kernel may skip a run whose n flags are all false
    steps: int
    spacing: int  # weight k has a delay of (k + 1) * spacing steps


@dataclass(frozen=True, kw_only=True)
class Goal:
    """What an output layer should do."""

    targets: Tensor  # [runs|1, classes, time, post], bool
    labels: Tensor  # [runs, patterns], int32


@dataclass(frozen=True, kw_only=True)
class Scores:
    """How to judge an output layer, and where to put the verdict."""

    fade: float  # exp(-dt / tau_c)
    tolerance: int  # steps
    held_out: Tensor  # [runs, patterns], bool
    distances: Tensor  # [runs, patterns, classes], float64: squared van Rossum distances, summed over post
    errors: Tensor
    """[runs, 2, 3], float64. Over the trained (0) and the held-out (1) patterns, the sums of: the distance
    to the pattern's own target; whether another target is as near; whether a spike is missing, extra
    or further than `tolerance` from its target."""


@dataclass(frozen=True, kw_only=True)
class Window:
    """A tabulated learning window: one pair of spikes is worth `offset + table[lag - first_lag]`."""

    table: Tensor  # [runs|1, lags], in the weights' dtype; zero beyond its ends
    first_lag: int
    offset: Tensor  # [runs]
    gain: Tensor  # [runs]: multiplies the whole window


@dataclass(frozen=True, kw_only=True)
class Update:
    """What the two weight updates share."""

    shown: Tensor  # [runs, patterns], int32: how often each pattern counts in this epoch
    limit: float  # weights are clipped to [-limit, limit]
    changed: Tensor  # [runs], bool: set, never cleared, for each run whose weights may have changed


class Backend(Protocol):
    """A module with these names is a backend."""

    NAME: str

    def store_weights(self, weights: Tensor) -> Tensor:
        """A copy with the same shape and values, whose strides suit the backend."""

    def store_spikes(self, spikes: Tensor) -> Tensor:
        """Boolean `[a, b, time, neurons]` in the backend's form, `[a, b, ...]`. It may share memory."""

    def load_spikes(self, stored: Tensor, steps: int, neurons: int) -> Tensor:
        """The inverse of `store_spikes`. It may share memory."""

    def forward(self, layer: Layer) -> Kernel:
        """Delayed drive, then the LIF scan: writes `layer.spikes` and `layer.spike_counts`."""

    def score(self, layer: Layer, goal: Goal, scores: Scores) -> Kernel:
        """Writes `scores.distances` and `scores.errors`."""

    def learn(self, layer: Layer, goal: Goal, window: Window, update: Update) -> Kernel:
        """Adds (desired - actual) x window(lag) over all pairs of an output spike and an arrival."""

    def scale(self, layer: Layer, bounds: Tensor, update: Update) -> Kernel:
        """Synaptic scaling. `bounds` is [runs, 3], float64: the fewest and most spikes a trial, and f."""
