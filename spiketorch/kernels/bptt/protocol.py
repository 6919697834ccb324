"""What a backend computes for learning by gradient."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Protocol

import torch
from torch import Tensor

from spiketorch.kernels.arguments import Targets, Window
from spiketorch.kernels.events import Events
from spiketorch.kernels.tensor_checks import STRIDED, Checker

WeightShape = tuple[int, int, int]  # pre, post, delay
BETA1, EPSILON = 0.9, 1e-8  # of Adam


class Layout(NamedTuple):
    """Where each layer's weights lie in one flat row of numbers for each run. The padding is zero."""

    size: int
    layers: tuple[tuple[WeightShape, WeightShape, int], ...]  # the shape, the strides and the offset of each

    def views(self, rows: Tensor) -> list[Tensor]:
        """Return a view `[runs, pre, post, delay]` of each layer in the contiguous `rows`, `[runs, size]`."""
        return [
            rows.as_strided((len(rows), *shape), (self.size, *strides), rows.storage_offset() + offset)
            for shape, strides, offset in self.layers
        ]


@dataclass(frozen=True, kw_only=True)
class LayerStack:
    """All layers of a batch of networks, with their weights in one flat row for each run."""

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
    """The settings of the backward pass, and the tensor that receives the gradient of the loss."""

    window: Window | None  # defines the gradient on target trains. None for a class readout's cross-entropy
    slope: Annotated[Tensor, "runs"]  # of the surrogate
    first_trained: int  # the layers below this one get no gradient
    grad_weights: Annotated[Tensor, "runs, size"]  # overwritten from that layer on


@dataclass(frozen=True, kw_only=True)
class TrialSlots:
    """Slots that each hold one trial of a run, and the tensors that receive the results of a pass over them.

    Slot `first + s` of a call belongs to group `s % groups`. A backend that spreads one run over threads sums
    each group on its own and then the groups in order, so that the number of threads changes no bit.
    """

    inputs: Events
    patterns: Annotated[Tensor, "runs, patterns", torch.int32]  # the pattern in each slot, or -1 for none
    targets: Targets  # with a label for each slot
    errors: Annotated[Tensor, "runs, groups, 3", torch.float64]  # the sums of `Scores.errors` are added
    spike_counts: Annotated[Tensor, "runs, groups, hidden", torch.int32]  # the hidden neurons' spikes are added
    distances: Annotated[Tensor | None, "runs, patterns, classes", torch.float64]  # of a readout: -log softmax
    backward: Backward | None  # None for a forward pass alone

    def check(self, checker: Checker) -> None:
        sets, _, steps, neurons = self.inputs.shape
        checker.sizes(runs=len(self.patterns) if sets == 1 else sets, time=steps, pre=neurons)


@dataclass(frozen=True, kw_only=True)
class OptimizerStep:
    """One update of the weights. It works on x = weight / scale, and g is the direction of descent for x:

        g = -mean * scale * grad_weights - decay * x
        the plain sum:  x += rate * g
        Adam:           first = 0.9 * first + 0.1 * g
                        second = beta2 * second + (1 - beta2) * g**2
                        x += rate * first / (sqrt(second * correction) + EPSILON)

    A run whose `mean` is 0 has no trial in this minibatch, and is left alone.
    """

    backward: Backward
    scale: Annotated[Tensor, "runs|1, size"]
    moments: Annotated[Tensor | None, "2, runs, size"]  # Adam's first and second
    hyperparameters: Annotated[Tensor, "updates, runs, 5"]  # mean, decay, rate, beta2, correction
    limit: float  # weights are clipped to [-limit, limit]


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
    needs_input_grad: bool  # if not, `grad_input` is None
    grad_spikes: Annotated[Tensor | None, "runs, trials, time, post"] = None  # passes through the surrogate
    grad_drive: Annotated[Tensor | None, "runs, trials, arrivals, post"] = None  # is added to what that gives


class Backend(Protocol):
    """A module with these functions is a backend for learning by gradient."""

    def layout(self, shapes: Sequence[WeightShape], readout: bool) -> Layout:
        """Lay out the weights of layers with these shapes. If `readout`, the last layer is a class readout."""

    def forward_backward(self, stack: LayerStack, trials: TrialSlots) -> Callable[[int, int], None]:
        """Bind a kernel for the forward pass, the loss and any backward pass. It takes the first slot and a count."""

    def optimizer_step(self, stack: LayerStack, step: OptimizerStep) -> Callable[[int], None]:
        """Bind a kernel that updates the weights. It takes the index of a row of `step.hyperparameters`."""

    def layer_forward(self, layer: DenseLayer) -> tuple[Tensor, Tensor]:
        """Simulate one layer. Returns its spikes and its voltages before the reset, `[runs, trials, time, post]`."""

    def layer_backward(self, layer: DenseLayer, grads: LayerGrads) -> tuple[Tensor, Tensor | None]:
        """Backpropagate through one layer. Returns `grad_weights`, and `grad_input` `[runs, trials, time, pre]`."""
