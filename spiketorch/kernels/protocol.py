"""What a backend computes.

A backend turns a description of tensors into a kernel: a call without arguments that reads and
writes those tensors in place. All preparation happens once, so an epoch costs only its arithmetic.
A leading dimension written `runs|1` has length 1 when all runs share the tensor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Protocol

import torch
from torch import Tensor

from spiketorch.kernels.events import Events
from spiketorch.kernels.tensor_checks import STRIDED, Checker

Kernel = Callable[[], None]
WeightShape = tuple[int, int, int]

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

    weights: Annotated[Tensor, "runs, pre, post, delay", STRIDED]  # from `store_weights`
    spike_counts: Annotated[Tensor, "runs, patterns, post", torch.int32]
    source: Tensor  # the spikes that enter, from `store_spikes`: [runs|1, patterns, ...]
    spikes: Tensor  # the spikes that leave, from `store_spikes`: [runs, patterns, ...]
    membrane: Annotated[Tensor, "runs, 6"]  # the fields of `Membrane`
    changed: Annotated[Tensor, "flags, runs", torch.bool]  # a kernel may skip a run whose flags are all false
    steps: int
    spacing: int  # weight k has a delay of (k + 1) * spacing steps

    def check(self, checker: Checker) -> None:
        """Weights and spikes must lie in memory as the backend stores them."""
        checker.known["time"], backend = self.steps, checker.backend
        strides = backend.store_weights(torch.empty(self.weights.shape, device="meta")).stride()
        checker.equal("strides of weights", self.weights.stride(), strides)
        for name, runs, neurons in (("source", "runs|1", "pre"), ("spikes", "runs", "post")):
            like = backend.store_spikes(torch.zeros(1, 1, self.steps, checker.known[neurons], dtype=torch.bool))
            checker.tensor(name, getattr(self, name), f"{runs}, patterns, {like.shape[2]}, {like.shape[3]}", like.dtype)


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


@dataclass(frozen=True, kw_only=True)
class Update:
    """What the two weight updates share."""

    presentations: Annotated[Tensor, "runs, patterns", torch.int32]  # how often each pattern counts in this epoch
    limit: float  # weights are clipped to [-limit, limit]
    changed: Annotated[Tensor, "runs", torch.bool]  # set, never cleared, for each run whose weights may have changed


class Layout(NamedTuple):
    """Where each layer's weights lie in one flat row of numbers for each run. The padding is zero."""

    size: int
    layers: tuple[
        tuple[WeightShape, WeightShape, int], ...
    ]  # the shape `[pre, post, delay]`, its strides, and the offset

    def views(self, rows: Tensor) -> list[Tensor]:
        """`[runs, pre, post, delay]` for each layer of the contiguous `rows`."""
        return [
            rows.as_strided((len(rows), *shape), (self.size, *strides), rows.storage_offset() + offset)
            for shape, strides, offset in self.layers
        ]


@dataclass(frozen=True, kw_only=True)
class LayerStack:
    """All layers of a batch of networks."""

    weights: Annotated[Tensor, "runs, size"]
    layout: Layout
    membrane: Annotated[Tensor, "runs, 6"]  # the fields of `Membrane`
    steps: int
    spacing: int
    curve: Annotated[Tensor | None, "runs, arrivals"]  # if given, the last layer's logits are this times its drive

    def check(self, checker: Checker) -> None:
        """The layout must be the backend's own, and it gives the sizes of the tensors that go with it."""
        *hidden, (_, post, delays) = shapes = [shape for shape, _, _ in self.layout.layers]
        checker.equal("layout", self.layout, checker.backend.layout(shapes, self.curve is not None))
        checker.equal("inputs of the later layers", [shape[0] for shape in shapes[1:]], [shape[1] for shape in hidden])
        sizes = {"size": self.layout.size, "time": self.steps, "arrivals": self.steps + delays * self.spacing}
        sizes |= {"pre": shapes[0][0], "hidden": sum(shape[1] for shape in hidden)}
        checker.sizes(**sizes, **{"post" if self.curve is None else "classes": post})


@dataclass(frozen=True, kw_only=True)
class Backward:
    """How the trials of a `TrialSlots` make a gradient, which points uphill in merit: it is what a plain sum adds."""

    window: Window | None  # None for a class readout, whose credit is that of the cross-entropy
    slope: Annotated[Tensor, "runs"]  # of the surrogate
    first_trained: int  # the first layer that learns
    grad_weights: Annotated[Tensor, "runs, size"]  # overwritten from layer `lowest` on


@dataclass(frozen=True, kw_only=True)
class TrialSlots:
    """Trials through all layers and, if there is `credit`, back again.

    Slot `first + s` of a call belongs to group `s % groups`. A backend that spreads one run over threads sums
    each group on its own and then the groups in order, so that the number of threads changes no bit.
    """

    inputs: Events
    patterns: Annotated[Tensor, "runs, patterns", torch.int32]  # the pattern in each slot, or -1 for none
    goal: Targets  # with a label for each slot
    trace_decay: float  # as in `Scores`
    tolerance: int
    errors: Annotated[Tensor, "runs, groups, 3", torch.float64]  # the sums of `Scores.errors` are added
    spike_counts: Annotated[Tensor, "runs, groups, hidden", torch.int32]  # of all hidden neurons, added to
    distances: Annotated[Tensor | None, "runs, patterns, classes", torch.float64] = None  # or minus the log softmax
    backward: Backward | None = None

    def check(self, checker: Checker) -> None:
        sets, _, steps, neurons = self.inputs.shape
        checker.sizes(runs=len(self.patterns) if sets == 1 else sets, time=steps, pre=neurons)


@dataclass(frozen=True, kw_only=True)
class OptimizerStep:
    """An optimiser's update, in units of `scale`: with w = scale * x and g = mean * scale * gradient - decay * x,

    the plain sum is  x += rate * g,  and Adam is
    first = 0.9 * first + 0.1 * g;  second = beta2 * second + (1 - beta2) * g**2
    x += rate * first / (sqrt(second * correction) + EPSILON)
    """

    backward: Backward
    scale: Annotated[Tensor, "runs|1, size"]
    moments: Annotated[Tensor | None, "2, runs, size"]  # for Adam
    hyperparameters: Annotated[
        Tensor, "updates, runs, 5"
    ]  # mean (0 leaves the run alone), decay, rate, beta2, correction
    limit: float


@dataclass(frozen=True, kw_only=True)
class DenseLayer:
    """One layer of neurons on a dense tensor of real inputs."""

    weights: Annotated[Tensor, "runs, pre, post, delay", STRIDED]
    inputs: Annotated[Tensor, "runs|1, trials, time, pre"]
    membrane: Annotated[Tensor, "runs, 6"]  # the fields of `Membrane`
    spacing: int

    def check(self, checker: Checker) -> None:
        checker.sizes(arrivals=self.inputs.shape[2] + self.weights.shape[3] * self.spacing)


@dataclass(frozen=True, kw_only=True)
class LayerGrads:
    """What the backward pass of a `DenseLayer` starts from. At least one of the two gradients is given."""

    voltages: Annotated[Tensor, "runs, trials, time, post"]  # from the forward pass
    slope: Annotated[Tensor, "runs"]  # of the surrogate
    grad_spikes: Annotated[Tensor | None, "runs, trials, time, post"] = None  # passes through the surrogate
    grad_drive: Annotated[Tensor | None, "runs, trials, arrivals, post"] = None  # is added to what that gives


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

    def score(self, layer: Layer, goal: Targets, scores: Scores) -> Kernel:
        """Writes `scores.distances` and `scores.errors`."""

    def learn(self, layer: Layer, goal: Targets, window: Window, update: Update) -> Kernel:
        """Adds (desired - actual) x window(lag) over all pairs of an output spike and an arrival."""

    def scale(self, layer: Layer, bounds: Annotated[Tensor, "runs, 3", torch.float64], update: Update) -> Kernel:
        """Synaptic scaling. `bounds` holds the fewest and most spikes a trial, and f."""

    def layout(self, shapes: Sequence[WeightShape], readout: bool) -> Layout:
        """For a `LayerStack` of layers with these shapes."""

    def forward_backward(self, stack: LayerStack, trials: TrialSlots) -> Callable[[int, int], None]:
        """A kernel that takes the first slot, and the number of slots."""

    def optimizer_step(self, stack: LayerStack, step: OptimizerStep) -> Callable[[int], None]:
        """A kernel that takes the row of `step.hyperparameters`."""

    def layer_forward(self, layer: DenseLayer) -> tuple[Tensor, Tensor]:
        """Simulate one layer. Returns its spikes and its voltages before the reset, `[runs, trials, time, post]`."""

    def layer_backward(
        self, layer: DenseLayer, grads: LayerGrads, needs_input_grad: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Backpropagate through one layer. Returns the gradients of the weights and, if asked, of the inputs."""
