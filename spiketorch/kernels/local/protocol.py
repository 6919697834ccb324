"""What a backend computes for the paper's learning. Each function returns a kernel that is bound to its tensors."""

from dataclasses import dataclass
from typing import Annotated, Protocol

import torch
from torch import Tensor

from spiketorch.kernels.arguments import Delays, Kernel, Scores, Targets, Window
from spiketorch.kernels.events import Events
from spiketorch.kernels.input_noise import InputNoise
from spiketorch.kernels.tensor_checks import STRIDED, Checker


@dataclass(frozen=True, kw_only=True)
class Layer:
    """One layer of LIF neurons on one set of trials, with its input and output spikes."""

    weights: Annotated[Tensor, "runs, pre, post, delay", STRIDED]  # from `store_weights`
    spike_counts: Annotated[Tensor, "runs, patterns, post", torch.int32]
    inputs: Tensor  # from `store_spikes`: [runs|1, patterns, ...]
    spikes: Tensor  # the outputs, from `store_spikes`: [runs, patterns, ...]
    membrane: Annotated[Tensor, "runs, 6"]  # the fields of `Membrane`
    changed: Annotated[Tensor, "flags, runs", torch.bool]  # a kernel may skip a run whose flags are all false
    steps: int
    spacing: int  # weight k has a delay of (k + 1) * spacing steps

    @property
    def delays(self) -> Delays:
        return Delays(self.weights.shape[3], first=self.spacing, spacing=self.spacing)

    def check(self, checker: Checker) -> None:
        """Weights and spikes must lie in memory as the backend stores them."""
        checker.known["time"] = self.steps
        backend = checker.backend
        strides = backend.store_weights(torch.empty(self.weights.shape, device="meta")).stride()
        checker.equal("strides of weights", self.weights.stride(), strides)
        for name, runs, neurons in (("inputs", "runs|1", "pre"), ("spikes", "runs", "post")):
            like = backend.store_spikes(torch.zeros(1, 1, self.steps, checker.known[neurons], dtype=torch.bool))
            checker.tensor(name, getattr(self, name), f"{runs}, patterns, {like.shape[2]}, {like.shape[3]}", like.dtype)


@dataclass(frozen=True, kw_only=True)
class Update:
    """The arguments that both weight updates take: the learning rule and synaptic scaling."""

    presentations: Annotated[Tensor, "runs, patterns", torch.int32]  # how often each pattern counts in this epoch
    class_weights: Annotated[
        Tensor, "runs, classes", torch.float64
    ]  # multiply the rule's change for a class's patterns
    limit: float  # weights are clipped to [-limit, limit]
    changed: Annotated[Tensor, "runs", torch.bool]  # set, and never cleared, if a run's weights may have changed


@dataclass(frozen=True, kw_only=True)
class NoisyTrials:
    """A slot for each of a layer's trials. All slots are one group of the noise."""

    inputs: Events
    patterns: Annotated[Tensor, "runs, patterns", torch.int32]  # the pattern in each slot, or -1 for none
    noise: InputNoise

    def check(self, checker: Checker) -> None:
        sets, _, steps, neurons = self.inputs.shape
        checker.sizes(runs=len(self.patterns) if sets == 1 else sets, time=steps, pre=neurons)


class Backend(Protocol):
    """A module with these functions is a backend for the paper's learning."""

    def store_weights(self, weights: Tensor) -> Tensor:
        """Copy weights `[runs, pre, post, delay]` to a tensor of the same shape, whose strides suit the backend."""

    def store_spikes(self, spikes: Tensor) -> Tensor:
        """Convert boolean spikes `[a, b, time, neurons]` to the backend's form `[a, b, ...]`, perhaps as a view."""

    def load_spikes(self, stored: Tensor, steps: int, neurons: int) -> Tensor:
        """Convert the result of `store_spikes` back to boolean spikes, perhaps as a view."""

    def draw_inputs(self, layer: Layer, trials: NoisyTrials) -> Kernel:
        """The kernel writes the spikes of each slot's pattern, with their noise, to `layer.inputs`."""

    def forward(self, layer: Layer) -> Kernel:
        """The kernel simulates the layer from rest, and writes `layer.spikes` and `layer.spike_counts`."""

    def score(self, layer: Layer, targets: Targets, scores: Scores) -> Kernel:
        """The kernel compares the layer's spikes with the targets, and writes `scores.distances` and `.errors`."""

    def learn(self, layer: Layer, targets: Targets, window: Window, update: Update) -> Kernel:
        """The kernel adds (desired - actual) x window(lag) to a weight, for each pair of an output and an arrival."""

    def scale(self, layer: Layer, bounds: Annotated[Tensor, "runs, 3", torch.float64], update: Update) -> Kernel:
        """The kernel applies synaptic scaling. `bounds` holds the fields of `ScalingBounds`."""
