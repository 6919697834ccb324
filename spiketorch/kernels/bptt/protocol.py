"""What a backend computes for learning by gradient."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Protocol

import torch
from torch import Tensor

from spiketorch.kernels.arguments import Delays, Targets, Window
from spiketorch.kernels.events import Events
from spiketorch.kernels.tensor_checks import STRIDED, Checker
from spiketorch.tracing.eager import EagerStep
from spiketorch.tracing.program import Program

BETA1, EPSILON = 0.9, 1e-8  # of Adam


class LayerShape(NamedTuple):
    pre: int
    post: int
    delays: Delays
    rows: int  # of coefficients with a value for each neuron, such as the bias


class Place(NamedTuple):
    """Where one layer lies in a run's row of parameters. Its `per_neuron` rows follow its weights."""

    shape: LayerShape
    strides: tuple[int, int, int]  # of the weights [pre, post, delay]
    weights: int
    per_neuron: int
    width: int  # the stride of those rows


class Layout(NamedTuple):
    """Where each layer's parameters lie in one flat row of numbers for each run. The padding of weights is zero."""

    size: int
    layers: tuple[Place, ...]

    def weights(self, rows: Tensor) -> list[Tensor]:
        """Return a view `[runs, pre, post, delay]` of each layer in the contiguous `rows`, `[runs, size]`."""
        shapes = ((at, (at.shape.pre, at.shape.post, at.shape.delays.number)) for at in self.layers)
        return [self._view(rows, shape, at.strides, at.weights) for at, shape in shapes]

    def per_neuron(self, rows: Tensor) -> list[Tensor]:
        """Return a view `[runs, rows, post]` of each layer's coefficients."""
        return [self._view(rows, (at.shape.rows, at.shape.post), (at.width, 1), at.per_neuron) for at in self.layers]

    def _view(self, rows: Tensor, shape: Sequence[int], strides: Sequence[int], offset: int) -> Tensor:
        return rows.as_strided((len(rows), *shape), (self.size, *strides), int(rows.storage_offset()) + offset)


class NeuronStep(NamedTuple):
    """The step of a layer's neurons, and those of its coefficients that have one value for each run."""

    program: Program | EagerStep  # only the torch backend takes the second
    scalars: Tensor

    def check(self, checker: Checker) -> None:
        checker.tensor("scalars", self.scalars, f"runs, {self.program.sizes['scalars']}")


@dataclass(frozen=True, kw_only=True)
class LayerStack:
    """All layers of a batch of networks, with their parameters in one flat row for each run."""

    parameters: Annotated[Tensor, "runs, size"]
    layout: Layout
    neurons: tuple[NeuronStep, ...]  # of each layer, except for a class readout
    steps: int
    curve: Annotated[Tensor | None, "runs, arrivals"]  # if given, the last layer's logits are this times its drive

    def check(self, checker: Checker) -> None:
        """The layout must be the backend's own, and it gives the sizes of the tensors that go with it."""
        *hidden, last = shapes = [at.shape for at in self.layout.layers]
        checker.equal("layout", self.layout, checker.backend.layout(shapes, self.curve is not None))
        checker.equal("inputs of the later layers", [each.pre for each in shapes[1:]], [each.post for each in hidden])
        rows = [each.rows for each in (shapes if self.curve is None else hidden)]
        checker.equal("rows of coefficients", rows, [each.program.sizes["rows"] for each in self.neurons])
        sizes = {"size": self.layout.size, "time": self.steps, "arrivals": self.steps + last.delays.longest}
        sizes |= {"pre": shapes[0].pre, "hidden": sum(each.post for each in hidden)}
        checker.sizes(**sizes, **{"post" if self.curve is None else "classes": last.post})
        for each in self.neurons:
            each.check(checker)


@dataclass(frozen=True, kw_only=True)
class Backward:
    """The settings of the backward pass, and the tensor that receives the gradient of the loss."""

    window: Window | None  # defines the gradient on target trains. None for a class readout's cross-entropy
    first_trained: int  # the layers below this one get no gradient
    grad: Annotated[Tensor, "runs, size"]  # overwritten from that layer on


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
    """One update of the parameters. It works on x = parameter / scale, and g is the direction of descent for x:

        g = -mean * scale * grad - decay * penalised * x
        the plain sum:  x += rate * g
        Adam:           first = 0.9 * first + 0.1 * g
                        second = beta2 * second + (1 - beta2) * g**2
                        x += rate * first / (sqrt(second * correction) + EPSILON)

    A run whose `mean` is 0 has no trial in this minibatch, and is left alone. `low`, `high` and `penalised` are the
    same throughout a layer's weights, and throughout a row of its coefficients.
    """

    backward: Backward
    scale: Annotated[Tensor, "runs|1, size"]
    moments: Annotated[Tensor | None, "2, runs, size"]  # Adam's first and second
    hyperparameters: Annotated[Tensor, "updates, runs, 5"]  # mean, decay, rate, beta2, correction
    low: Annotated[Tensor, "runs|1, size"]  # each parameter is then clipped to [low, high]. NaN becomes `high`
    high: Annotated[Tensor, "runs|1, size"]
    penalised: Annotated[Tensor, "1, size"]  # 1 for a weight, and otherwise 0


@dataclass(frozen=True, kw_only=True)
class DenseLayer:
    """One layer of neurons on a dense tensor of real inputs. Without `state` and `pending`, the trials begin here.

    The `recurrent` weights act within these steps only. What they deliver later is not in the result's `pending`.
    """

    weights: Annotated[Tensor, "runs, pre, post, delay", STRIDED]
    inputs: Annotated[Tensor, "runs|1, trials, time, pre"]
    per_neuron: Annotated[Tensor, "runs, rows, post", STRIDED]
    neurons: NeuronStep
    delays: Delays
    recurrent: Annotated[Tensor | None, "runs, post, post, recurrent", STRIDED] = None
    state: Annotated[Tensor | None, "runs, trials, variables, post"] = None
    pending: Annotated[Tensor | None, "runs, trials, longest, post"] = None  # the drive of spikes on their way
    needs_state: bool = False
    needs_traces: bool = False

    def check(self, checker: Checker) -> None:
        longest = self.delays.longest
        checker.sizes(delay=self.delays.number, longest=longest, arrivals=self.inputs.shape[2] + longest)
        checker.sizes(**self.neurons.program.sizes)
        checker.equal("recurrent delays", checker.known.get("recurrent", 0), self.delays.recurrent)
        self.neurons.check(checker)


class LayerResult(NamedTuple):
    """The results of a `DenseLayer`'s forward pass. The last three are None unless the layer asks for them."""

    outputs: Tensor  # [runs, trials, time, post]
    saved: Tensor  # for the backward pass
    state: Tensor | None
    pending: Tensor | None
    traces: Tensor | None  # [runs, trials, variables, time, post]: the state after each step


@dataclass(frozen=True, kw_only=True)
class OutputGrads:
    """What the backward pass of a `DenseLayer` starts from. `outputs` or `drive` is given, or both."""

    saved: Annotated[Tensor, "runs, trials, slots, time, post"]  # from the forward pass
    needs_input_grad: bool
    spikes: Annotated[Tensor | None, "runs, trials, time, post"] = None  # likewise, the outputs of a recurrent layer
    outputs: Annotated[Tensor | None, "runs, trials, time, post"] = None
    state: Annotated[Tensor | None, "runs, trials, variables, post"] = None  # this and `traces` need `outputs`
    traces: Annotated[Tensor | None, "runs, trials, variables, time, post"] = None
    drive: Annotated[Tensor | None, "runs, trials, arrivals, post"] = None  # goes past the neurons and the bias


class InputGrads(NamedTuple):
    """The gradients of a `DenseLayer`'s tensors. The last four are None if not needed, or if the layer has none."""

    weights: Tensor
    per_neuron: Tensor
    inputs: Tensor | None  # [runs, trials, time, pre]
    state: Tensor | None = None
    pending: Tensor | None = None
    recurrent: Tensor | None = None


class Backend(Protocol):
    """A module with these functions is a backend for learning by gradient."""

    def layout(self, shapes: Sequence[LayerShape], readout: bool) -> Layout:
        """Lay out the parameters of layers with these shapes. If `readout`, the last layer is a class readout."""

    def forward_backward(self, stack: LayerStack, trials: TrialSlots) -> Callable[[int, int], None]:
        """Bind a kernel for the forward pass, the loss and any backward pass. It takes the first slot and a count."""

    def optimizer_step(self, stack: LayerStack, step: OptimizerStep) -> Callable[[int], None]:
        """Bind a kernel that updates the parameters. It takes the index of a row of `step.hyperparameters`."""

    def layer_forward(self, layer: DenseLayer) -> LayerResult:
        """Simulate one layer."""

    def layer_backward(self, layer: DenseLayer, grads: OutputGrads) -> InputGrads:
        """Backpropagate through one layer."""
