"""What a backend computes.

A backend turns a description of tensors into a kernel: a call without arguments that reads and
writes those tensors in place. All preparation happens once, so an epoch costs only its arithmetic.
A leading dimension written `runs|1` has length 1 when all runs share the tensor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from spiketorch.kernels.events import Events

Kernel = Callable[[], None]
Shape = tuple[int, int, int]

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


class Layout(NamedTuple):
    """Where each layer's weights lie in one flat row of numbers for each run. The padding is zero."""

    size: int
    layers: tuple[tuple[Shape, Shape, int], ...]  # the shape `[pre, post, delay]`, its strides, and the offset

    def views(self, rows: Tensor) -> list[Tensor]:
        """`[runs, pre, post, delay]` for each layer of the contiguous `rows`."""
        return [
            rows.as_strided((len(rows), *shape), (self.size, *strides), rows.storage_offset() + offset)
            for shape, strides, offset in self.layers
        ]


@dataclass(frozen=True, kw_only=True)
class Stack:
    """All layers of a batch of networks."""

    weights: Tensor  # [runs, layout.size]
    layout: Layout
    membrane: Tensor  # as in `Layer`
    steps: int
    spacing: int
    curve: Tensor | None  # [runs, arrival steps]. If given, the last layer's logits are this times its arrivals


@dataclass(frozen=True, kw_only=True)
class Credit:
    """How the trials of a `Pass` make a gradient, which points uphill in merit: it is what a plain sum adds."""

    window: Window | None  # None for a class readout, whose credit is that of the cross-entropy
    slope: Tensor  # [runs]: of the surrogate
    lowest: int  # the first layer that learns
    gradient: Tensor  # like `Stack.weights`: overwritten from layer `lowest` on


@dataclass(frozen=True, kw_only=True)
class Pass:
    """Trials through all layers and, if there is `credit`, back again.

    Slot `first + s` of a call belongs to group `s % groups`. A backend that spreads one run over threads sums
    each group on its own and then the groups in order, so that the number of threads changes no bit.
    """

    inputs: Events
    patterns: Tensor  # [runs, slots], int32: the pattern in each slot, or -1 for none
    goal: Goal  # with a label for each slot
    fade: float  # as in `Scores`
    tolerance: int
    errors: Tensor  # [runs, groups, 3], float64: the sums of `Scores.errors` are added
    spike_counts: Tensor  # [runs, groups, all hidden neurons], int32: added to
    distances: Tensor | None = None  # [runs, slots, classes], float64. For a class readout, minus the log softmax
    credit: Credit | None = None


@dataclass(frozen=True, kw_only=True)
class Step:
    """An optimiser's update, in units of `scale`: with w = scale * x and g = mean * scale * gradient - decay * x,

    the plain sum is  x += rate * g,  and Adam is
    first = 0.9 * first + 0.1 * g;  second = beta2 * second + (1 - beta2) * g**2
    x += rate * first / (sqrt(second * correction) + EPSILON)
    """

    credit: Credit
    scale: Tensor  # [runs|1, layout.size]
    moments: Tensor | None  # [2, runs, layout.size], for Adam
    pace: Tensor  # [updates, runs, 5]: mean, decay, rate, beta2, correction. A mean of 0 leaves the run alone
    limit: float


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

    def layout(self, shapes: Sequence[Shape], readout: bool) -> Layout:
        """For a `Stack` of layers with these shapes."""

    def descend(self, stack: Stack, trials: Pass) -> Callable[[int, int], None]:
        """A kernel that takes the first slot, and the number of slots."""

    def step(self, stack: Stack, step: Step) -> Callable[[int], None]:
        """A kernel that takes the row of `step.pace`."""

    def fire(self, inputs: Tensor, weights: Tensor, membrane: Tensor, spacing: int) -> tuple[Tensor, Tensor]:
        """One layer, at once: its spikes as numbers, and its voltages before the reset.

        These and the real `inputs` are contiguous `[runs, trials, time, neurons]`; runs may share the inputs.
        """

    def blame(
        self, inputs: Tensor, weights: Tensor, membrane: Tensor, spacing: int, voltages: Tensor, slope: Tensor,
        worth: Tensor | None, credit: Tensor | None, send: bool,
    ) -> tuple[Tensor, Tensor | None]:  # fmt: skip
        """Back through `fire`: the gradient of the weights and, if `send`, what each input is worth to each run.

        `worth` is that of the layer's own spikes, and passes through the surrogate. `credit`, which is
        `[runs, trials, arrival steps, post]`, is added to the credit that this gives.
        """
