"""What a backend computes for learning by gradient."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Protocol

import torch
from torch import Tensor

from spiketorch.kernels.arguments import NO_DELAY, Delays, Kernel, ReadoutMode, Targets, Window
from spiketorch.kernels.events import Events
from spiketorch.kernels.input_noise import InputNoise
from spiketorch.kernels.noise import trial_keys
from spiketorch.kernels.tensor_checks import STRIDED, Checker, signature_of
from spiketorch.tracing.eager import EagerStep
from spiketorch.tracing.program import Program

BETA1 = 0.9  # these two are those of Adam
EPSILON = 1e-8
EXPLODED = 1e6  # a gradient of this size has exploded
GROUPS = 16  # a run's trials fall into at most this many groups, so one run can use this many threads
_GROUP_SIZE = 4  # trials, at least. Summing a group costs about a tenth of a trial


def trial_groups(batch: int) -> int:
    """Return the number of groups in `TrialSlots`, if a call usually takes so many trials."""
    return min(GROUPS, -(-batch // _GROUP_SIZE))


class LayerShape(NamedTuple):
    pre: int
    post: int
    delays: Delays
    rows: int  # of coefficients with a value for each neuron, such as the bias
    source_rows: int = 0  # `[pre, post]` each, from which the caller derives the weights. Only the optimiser reads them


class LayerTensors(NamedTuple):
    """The parameters of one layer, as `DenseLayer` takes them."""

    weights: Tensor | None  # [runs, pre, post, delay]
    per_neuron: Tensor  # [runs, rows, post]
    recurrent: Tensor | None  # [runs, post, post, delay]


class LayerViews(NamedTuple):
    """Views of one layer's parts in the flat rows of all runs. A part that the layer lacks is empty."""

    weights: Tensor
    per_neuron: Tensor
    recurrent: Tensor
    sources: Tensor  # [runs, source rows, pre, post]

    @property
    def tensors(self) -> LayerTensors:
        return LayerTensors(self.weights, self.per_neuron, self.recurrent if self.recurrent.numel() else None)


class Place(NamedTuple):
    """Where the parts of one layer start in a run's row of parameters. All but the weights are rows of `width`."""

    shape: LayerShape
    strides: tuple[int, int, int]  # of the weights [pre, post, delay]
    weights: int
    recurrent: int  # [post, delay, width]
    per_neuron: int  # [rows, width]
    sources: int  # [source rows, pre, width]
    end: int
    width: int

    @classmethod
    def of(cls, shape: LayerShape, strides: tuple[int, int, int], start: int, weights: int, width: int) -> "Place":
        """Place a layer at `start`. Its weights take so many numbers."""
        recurrent = start + weights
        per_neuron = recurrent + shape.post * shape.delays.recurrent * width
        sources = per_neuron + shape.rows * width
        end = sources + shape.source_rows * shape.pre * width
        return cls(shape, strides, start, recurrent, per_neuron, sources, end, width)


class Layout(NamedTuple):
    """Where each layer's parameters lie in one flat row of numbers for each run. The padding of weights is zero."""

    size: int
    layers: tuple[Place, ...]

    def views(self, rows: Tensor) -> list[LayerViews]:
        """Return the views of each layer in the contiguous `rows`, `[runs, size]`."""
        return [self._layer_views(rows, place) for place in self.layers]

    def _layer_views(self, rows: Tensor, place: Place) -> LayerViews:
        shape = place.shape
        width = place.width
        loops = shape.delays.recurrent
        return LayerViews(
            weights=self._view(rows, (shape.pre, shape.post, shape.delays.number), place.strides, place.weights),
            per_neuron=self._view(rows, (shape.rows, shape.post), (width, 1), place.per_neuron),
            recurrent=self._view(rows, (shape.post, shape.post, loops), (loops * width, 1, width), place.recurrent),
            sources=self._view(
                rows, (shape.source_rows, shape.pre, shape.post), (shape.pre * width, width, 1), place.sources
            ),
        )

    def _view(self, rows: Tensor, shape: Sequence[int], strides: Sequence[int], offset: int) -> Tensor:
        return rows.as_strided((len(rows), *shape), (self.size, *strides), int(rows.storage_offset()) + offset)


class NeuronStep(NamedTuple):
    """The step of a layer's neurons, and those of its coefficients that have one value for each run."""

    program: Program | EagerStep  # only the torch backend takes the second
    scalars: Tensor

    def for_backward(self) -> "NeuronStep":
        """Return the step for one forward pass and the backward passes that follow it."""
        return self._replace(program=self.program.for_backward())

    def check(self, checker: Checker) -> None:
        checker.tensor("scalars", self.scalars, f"runs, {self.program.sizes['scalars']}")


@dataclass(frozen=True, kw_only=True)
class LayerStack:
    """All layers of a batch of networks, with their parameters in one flat row for each run."""

    parameters: Annotated[Tensor, "runs, size"]
    layout: Layout
    neurons: tuple[NeuronStep, ...]  # of each layer, except for one that has a `curve`
    steps: int
    curve: Annotated[Tensor | None, "runs, arrivals"]  # if given, the last layer's logits are this times its drive
    readout_mode: ReadoutMode | None = None  # if given, the last layer is a readout that is simulated step by step

    @property
    def has_readout(self) -> bool:
        """Whether the last layer gives logits or real outputs. Otherwise it fires."""
        return self.curve is not None or self.readout_mode is not None

    @property
    def has_noise(self) -> bool:
        return any(each.program.has_noise for each in self.neurons)

    def noise_keys(self, seeds: Tensor, trials: Tensor) -> Tensor:
        """Return the `trial_keys` of all simulated layers, `[runs, trials, layers, 2]`."""
        return torch.stack([trial_keys(seeds, trials, layer) for layer in range(len(self.neurons))], 2)

    def empty_noise_keys(self, trials: int) -> Tensor | None:
        """Return room for the keys of so many trials, or None if no layer draws noise."""
        shape = len(self.parameters), trials, len(self.neurons), 2
        return self.parameters.new_zeros(shape, dtype=torch.int64) if self.has_noise else None

    def check(self, checker: Checker) -> None:
        """The layout must be the backend's own, and it gives the sizes of the tensors that go with it."""
        *hidden, last = shapes = [at.shape for at in self.layout.layers]
        checker.equal("layout", self.layout, checker.backend.layout(shapes, self.curve is not None))
        checker.equal("inputs of the later layers", [each.pre for each in shapes[1:]], [each.post for each in hidden])
        rows = [each.rows for each in (shapes if self.curve is None else hidden)]
        checker.equal("rows of coefficients", rows, [each.program.sizes["rows"] for each in self.neurons])
        sizes = {"size": self.layout.size, "time": self.steps, "arrivals": self.steps + last.delays.longest}
        sizes |= {
            "pre": shapes[0].pre,
            "neurons": sum(each.post for each in shapes),
            "has_curve": self.curve is not None,
            "has_noise": self.has_noise,
            "simulated": len(self.neurons),
        }
        checker.sizes(**sizes, **{"classes" if self.has_readout else "post": last.post})
        for each in self.neurons:
            each.check(checker)


def _check_noise_keys(checker: Checker, keys: Tensor | None, has_noise: bool) -> None:
    if has_noise:
        checker.equal("noise keys", "missing" if keys is None else "given", "given")


class RegularizerSettings(NamedTuple):
    """The fields of `Regularizer`, in one run or as tensors `[runs]`."""

    dropout: Any
    rate_penalty: Any = 0.0
    max_rate: Any = 0.0


@dataclass(frozen=True, kw_only=True)
class Regularization:
    """Dropout on the outputs of the hidden layers, and a penalty on their rates. `regularizers` has the equations."""

    settings: Annotated[Tensor, "runs, 3", torch.float64]  # the fields of `RegularizerSettings`
    keys: Annotated[Tensor, "runs", torch.int64]  # 32 random bits, from which the run's dropout is drawn


@dataclass(frozen=True, kw_only=True)
class Backward:
    """The settings of the backward pass, and the tensor that receives the gradient of the loss."""

    window: Window | None  # defines the gradient on target trains. None for a readout
    first_trained: int  # the layers below this one get no gradient
    grad: Annotated[Tensor, "runs, size"]  # overwritten from that layer on
    regularization: Regularization | None = None


@dataclass(frozen=True, kw_only=True)
class StepTargets:
    """The targets of a readout at each step: `labels` for the cross-entropy, or `values` for the squared error.

    A trial's loss is the mean over its targets. What is added to `TrialSlots.errors` is that loss, the number of wrong
    labels or the sum of the squared errors, and the number of targets.
    """

    rows: Annotated[Tensor, "runs, patterns", torch.int32]  # for each slot, its row in the tensors below
    labels: Annotated[Tensor | None, "rows, time", torch.int32]  # -1 for none, as in all steps after a trial's end
    values: Annotated[Tensor | None, "rows, time, classes"]  # NaN for none


@dataclass(frozen=True, kw_only=True)
class TrialSlots:
    """Slots that each hold one trial of a run, and the tensors that receive the results of a pass over them.

    Slot `first + s` of a call belongs to group `s % groups`. A backend that spreads one run over threads sums
    each group on its own and then the groups in order, so that the number of threads changes no bit.
    """

    inputs: Events
    patterns: Annotated[Tensor, "runs, patterns", torch.int32]  # the pattern in each slot, or -1 for none
    lengths: Annotated[Tensor, "runs, patterns", torch.int64]  # its steps. Only a simulated readout takes fewer
    targets: Targets | None  # with a label for each slot. Without any targets, a readout gives only its `distances`
    class_weights: Annotated[Tensor | None, "runs, classes", torch.float64]  # multiply the gradient of its trials
    step_targets: StepTargets | None  # in place of those two, for `readout_mode="steps"`
    errors: Annotated[Tensor, "runs, groups, 3", torch.float64]  # the sums of `Scores.errors` are added
    spike_counts: Annotated[Tensor, "runs, groups, neurons", torch.int64]  # the spikes of all layers are added
    needs_counts: bool  # if not, a backend may leave those out
    distances: Annotated[Tensor | None, "runs, patterns, classes", torch.float64]  # of a readout: -log softmax
    backward: Backward | None  # None for a forward pass alone
    noise_keys: Annotated[Tensor | None, "runs, patterns, simulated, 2", torch.int64] = None  # if the stack has noise
    input_noise: InputNoise | None = None  # if given, each call takes one of its groups of slots
    chunk_size: int | None = None  # each run's trials that a backend with dense inputs takes at a time

    def check(self, checker: Checker) -> None:
        sets, _, steps, neurons = self.inputs.shape
        checker.sizes(runs=len(self.patterns) if sets == 1 else sets, time=steps, pre=neurons)
        _check_noise_keys(checker, self.noise_keys, checker.known["has_noise"])


class Hyperparameters(NamedTuple):
    """The numbers of one update in one run, which the equations of `OptimizerStep` name."""

    mean: Any
    decay: Any
    rate: Any
    beta2: Any
    correction: Any
    max_norm: Any
    keep: Any = 0.0


@dataclass(frozen=True, kw_only=True)
class OptimizerStep:
    """One update of the parameters. It works on x = parameter / scale, and g is the direction of descent for x:

        g = -mean * scale * grad
        g = g * min(1, max_norm / norm(g)) - decay * penalised * x
        the plain sum:  x += rate * g
        Adam:           first = 0.9 * first + 0.1 * g
                        second = beta2 * second + (1 - beta2) * g**2
                        x += rate * first / (sqrt(second * correction) + EPSILON)
        average = parameter + keep * (average - parameter)

    A run whose `mean` is 0 has no trial in this minibatch, and is left alone.
    """

    backward: Backward
    scale: Annotated[Tensor, "runs|1, size"]
    moments: Annotated[Tensor | None, "2, runs, size"]  # Adam's first and second
    hyperparameters: Annotated[Tensor, "updates, runs, 7"]  # the fields of `Hyperparameters`
    exploded: Annotated[Tensor | None, "runs", torch.float64]
    """Given if any run has a finite `max_norm`. Such a run counts each norm above `EXPLODED`, and skips an overflow."""
    low: Annotated[Tensor, "runs|1, size"]  # each parameter is then clipped to [low, high]. NaN becomes `high`
    high: Annotated[Tensor, "runs|1, size"]
    penalised: Annotated[Tensor, "1, size"]  # 1 for a weight, and otherwise 0
    average: Annotated[Tensor | None, "runs, size"] = None  # the running average of the parameters, if one is kept


class Grid(NamedTuple):
    """The weights from `start` to `end` of each flat row, which are rounded as `grids.py` says."""

    start: int
    end: int
    levels: Tensor  # int32 [runs], on the host


@dataclass(frozen=True, kw_only=True)
class Rounding:
    """A copy from some flat rows to others, in which the weights that have bits are rounded."""

    source: Annotated[Tensor, "runs, size"]
    target: Annotated[Tensor, "runs, size"]
    grids: tuple[Grid, ...]


@dataclass(frozen=True, kw_only=True)
class DenseLayer:
    """One layer of neurons on a dense tensor of real inputs. Without `state` and `pending`, the trials begin here.

    The `recurrent` weights act within these steps only. What they deliver later is not in the result's `pending`.
    Without `weights`, each input is the drive of one neuron, and the delays are `NO_DELAY`.
    """

    weights: Annotated[Tensor | None, "runs, pre, post, delay", STRIDED]
    inputs: Annotated[Tensor, "runs|1, trials, time, pre"]
    per_neuron: Annotated[Tensor, "runs, rows, post", STRIDED]
    neurons: NeuronStep
    delays: Delays
    recurrent: Annotated[Tensor | None, "runs, post, post, recurrent", STRIDED] = None
    state: Annotated[Tensor | None, "runs, trials, variables, post"] = None
    pending: Annotated[Tensor | None, "runs, trials, longest, post"] = None  # the drive of spikes on their way
    noise_keys: Annotated[Tensor | None, "runs, trials, 2", torch.int64] = None  # if the step draws noise
    needs_state: bool = False
    needs_traces: bool = False

    @property
    def shape(self) -> LayerShape:
        return LayerShape(self.inputs.shape[3], self.per_neuron.shape[2], self.delays, self.per_neuron.shape[1])

    def signature(self) -> Hashable:
        """Return all that `check` and the annotations depend on."""
        tensors = self.weights, self.inputs, self.per_neuron, self.recurrent, self.state, self.pending, self.noise_keys
        program = self.neurons.program
        return signature_of(*tensors, self.neurons.scalars), self.delays, program.has_noise, *program.sizes.values()

    def check(self, checker: Checker) -> None:
        longest = self.delays.longest
        shape = self.shape
        if self.weights is None:
            checker.equal("inputs and delays without weights", (shape.pre, self.delays), (shape.post, NO_DELAY))
        checker.sizes(width=checker.backend.layout([shape], False).layers[0].width)
        checker.sizes(delay=self.delays.number, longest=longest, arrivals=self.inputs.shape[2] + longest)
        checker.sizes(**self.neurons.program.sizes)
        checker.equal("recurrent delays", checker.known.get("recurrent", 0), self.delays.recurrent)
        _check_noise_keys(checker, self.noise_keys, self.neurons.program.has_noise)
        self.neurons.check(checker)


class LayerResult(NamedTuple):
    """The results of a `DenseLayer`'s forward pass. The state and the traces are None unless it asks for them."""

    outputs: Tensor  # [runs, trials, time, post]
    saved: Tensor  # for the backward pass. Its rows have the `width` of the backend's layout
    state: Tensor | None
    pending: Tensor | None
    traces: Tensor | None  # [runs, trials, variables, time, post]: the state after each step
    is_finite: bool = False  # true if the backend has seen that all inputs and parameters are


@dataclass(frozen=True, kw_only=True)
class OutputGrads:
    """What the backward pass of a `DenseLayer` starts from. `outputs` or `drive` is given, or both."""

    saved: Annotated[Tensor, "runs, trials, slots, time, width"]  # from the forward pass
    needs_input_grad: bool
    spikes: Annotated[Tensor | None, "runs, trials, time, post"] = None  # likewise, the outputs of a recurrent layer
    outputs: Annotated[Tensor | None, "runs, trials, time, post"] = None
    state: Annotated[Tensor | None, "runs, trials, variables, post"] = None  # this and `traces` need `outputs`
    traces: Annotated[Tensor | None, "runs, trials, variables, time, post"] = None
    drive: Annotated[Tensor | None, "runs, trials, arrivals, post"] = None  # goes past the neurons and the bias

    def signature(self) -> Hashable:
        return signature_of(self.saved, self.spikes, self.outputs, self.state, self.traces, self.drive)


class InputGrads(NamedTuple):
    """The gradients of a `DenseLayer`'s tensors. Each is None if it is not needed, or if the layer has none.

    Those of the parameters share no memory with each other.
    """

    weights: Tensor | None
    per_neuron: Tensor
    inputs: Tensor | None  # [runs, trials, time, pre]
    state: Tensor | None = None
    pending: Tensor | None = None
    recurrent: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class DenseTrials:
    """Dense trials for a `LayerStack` that ends in a readout, whose loss the caller computes."""

    inputs: Annotated[Tensor, "runs|1, trials, time, pre"]  # only their shape counts when the kernels are bound
    outputs: Annotated[Tensor, "runs, trials, reported, classes"]  # of each step, or with a curve one row of logits
    backward: Backward
    noise_keys: Annotated[Tensor | None, "runs, trials, simulated, 2", torch.int64] = None  # as in `TrialSlots`

    def check(self, checker: Checker) -> None:
        _check_noise_keys(checker, self.noise_keys, checker.known["has_noise"])
        checker.sizes(reported=1 if checker.known["has_curve"] else checker.known["time"])


class FusedKernels(NamedTuple):
    """The kernels of `DenseTrials`.

    `backward` is told whether it comes straight after `forward`. If not, or for a large batch, it repeats that pass.
    """

    take_inputs: Callable[[Tensor], bool]
    """Lists the inputs' spikes for the two passes. Returns whether all inputs and all parameters are finite."""
    forward: Kernel  # writes `outputs`
    backward: Callable[[bool], None]  # reads the gradient of the outputs from `outputs`


class Backend(Protocol):
    """A module with these functions is a backend for learning by gradient."""

    def layout(self, shapes: Sequence[LayerShape], readout: bool) -> Layout:
        """Lay out the parameters of layers with these shapes. If `readout`, the last layer has a curve."""

    def forward_backward(self, stack: LayerStack, trials: TrialSlots) -> Callable[[int, int], None]:
        """Bind a kernel for the forward pass, the loss and any backward pass. It takes the first slot and a count."""

    def optimizer_step(self, stack: LayerStack, step: OptimizerStep) -> Callable[[int], None]:
        """Bind a kernel that updates the parameters. It takes the index of a row of `step.hyperparameters`."""

    def round_weights(self, rounding: Rounding) -> Kernel:
        """Bind a kernel that makes the copy."""

    def layer_forward(self, layer: DenseLayer) -> LayerResult:
        """Simulate one layer."""

    def layer_in_pieces(self, layer: DenseLayer) -> Callable[[], Tensor]:
        """Bind a kernel that continues the trials of a layer with no recurrence, one delay of 0, and no `state`.

        Each call reads the layer's `inputs` and `noise_keys` anew. Its outputs are valid until the next call.
        """

    def layer_backward(self, layer: DenseLayer, grads: OutputGrads) -> InputGrads:
        """Backpropagate through one layer."""

    def fuse(self, stack: LayerStack, trials: DenseTrials) -> FusedKernels:
        """Bind kernels that take each trial through all layers at once. Only numba has this function."""
