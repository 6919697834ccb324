"""What a backend computes for the paper's learning."""

from dataclasses import dataclass
from typing import Annotated, Protocol

import torch
from torch import Tensor

from spiketorch.kernels.arguments import Kernel, Scores, Targets, Window
from spiketorch.kernels.tensor_checks import STRIDED, Checker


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
class Update:
    """What the two weight updates share."""

    presentations: Annotated[Tensor, "runs, patterns", torch.int32]  # how often each pattern counts in this epoch
    limit: float  # weights are clipped to [-limit, limit]
    changed: Annotated[Tensor, "runs", torch.bool]  # set, never cleared, for each run whose weights may have changed


class Backend(Protocol):
    """A module with these names is a backend."""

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
