"""Learning by gradient for the backends that compute one layer at a time, on dense minibatches: torch and Triton.

The number of operations in a call depends on the number of layers alone, unless its trials have to be taken in
chunks to bound the memory. None of the operations waits for the device.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from spiketorch.kernels.arguments import BATCH_NUMBERS, Kernel, Scores, Targets
from spiketorch.kernels.bptt.hidden_outputs import PassedOn
from spiketorch.kernels.bptt.losses import trial_weights, write_distances
from spiketorch.kernels.bptt.protocol import (
    DenseLayer,
    InputGrads,
    LayerResult,
    LayerShape,
    LayerStack,
    LayerTensors,
    Layout,
    OutputGrads,
    Place,
    TrialSlots,
)
from spiketorch.kernels.dense_inputs import ChosenTrials
from spiketorch.kernels.equations import by_delay, readout_forward, step_shares
from spiketorch.kernels.spike_trains import desired_spikes, window_correlator

_Loss = Callable[[Tensor, TrialSlots, slice], Tensor]
_Readout = Callable[[Tensor, slice], Tensor | None]
"""Scores some slots from the last layer's inputs, and adds its gradients. Returns that of the inputs, if needed."""


def layout(shapes: Sequence[LayerShape], readout: bool) -> Layout:
    layers: list[Place] = []
    for shape in shapes:
        length = shape.post * shape.delays.number
        start = layers[-1].end if layers else 0
        layers.append(Place.of(shape, (length, 1, shape.post), start, shape.pre * length, width=shape.post))
    return Layout(layers[-1].end, tuple(layers))


@dataclass(frozen=True, kw_only=True)
class Layerwise:
    """Makes `Backend.forward_backward` from a backend's steps. `bptt/torch.py` names the definition of each."""

    dense_inputs: Callable[[ChosenTrials], Tensor]
    layer_forward: Callable[[DenseLayer], LayerResult]
    add_layer_grads: Callable[[DenseLayer, OutputGrads, LayerTensors], InputGrads]
    """Like `layer_backward`, but it adds the gradients of the parameters to the given views of the flat rows."""
    pass_on: Callable[[Tensor, TrialSlots, slice, int, Tensor | None], PassedOn]
    cross_entropy: _Loss
    step_loss: _Loss
    score_trains: Callable[[Tensor, Targets, Scores], Kernel]

    def forward_backward(self, stack: LayerStack, trials: TrialSlots) -> Callable[[int, int], None]:
        layers = _Layers(self, stack, trials)
        readout = _readout(layers)
        slots = [each.program.sizes["slots"] for each in stack.neurons]
        chunk = trials.chunk_size or default_chunk_size(layers.shapes, slots, len(stack.parameters), stack.steps)

        def kernel(first: int, count: int) -> None:
            if trials.backward:
                trials.backward.grad.zero_()
            for start in range(first, first + count, chunk):
                _add_chunk(layers, readout, slice(start, min(start + chunk, first + count)))

        return kernel


def default_chunk_size(shapes: Sequence[LayerShape], slots: Sequence[int], runs: int, steps: int) -> int:
    """Return the number of each run's trials that fit into `BATCH_NUMBERS`. The layers save so many `slots`."""
    widest = max(each.pre + each.post * max(each.delays.number, each.delays.recurrent) for each in shapes)
    widest += sum(shape.post * (count - 1) for shape, count in zip(shapes, slots, strict=False))
    return max(1, BATCH_NUMBERS // (runs * steps * max(widest, 1)))


class _Forward(NamedTuple):
    """One layer's forward pass on some slots."""

    number: int  # of the layer
    layer: DenseLayer
    outputs: Tensor
    saved: Tensor


class _Layers:
    """The layers of a stack, bound to a backend and to the slots of some trials."""

    def __init__(self, backend: Layerwise, stack: LayerStack, trials: TrialSlots) -> None:
        self.backend = backend
        self.stack = stack
        self.trials = trials
        layout = stack.layout
        self.shapes = [place.shape for place in layout.layers]
        self.last = len(self.shapes) - 1
        self.first_trained = trials.backward.first_trained if trials.backward else len(self.shapes)
        self.parameters = [views.tensors for views in layout.views(stack.parameters)]
        self.totals = [views.tensors for views in layout.views(trials.backward.grad)] if trials.backward else []
        counts = trials.spike_counts[:, 0].split([shape.post for shape in self.shapes], 1)
        self.counts = [each if trials.needs_counts else None for each in counts]
        self.events = trials.inputs.on_device(stack.parameters, has_noise=trials.input_noise is not None)

    def forward(self, index: int, inputs: Tensor, slots: slice) -> _Forward:
        neurons = self.stack.neurons[index]
        keys = self.trials.noise_keys
        layer = DenseLayer(
            **self.parameters[index]._asdict(),
            inputs=inputs,
            neurons=neurons.for_backward() if index >= self.first_trained else neurons,
            delays=self.shapes[index].delays,
            noise_keys=keys[:, slots, index].contiguous() if keys is not None and neurons.program.has_noise else None,
        )
        result = self.backend.layer_forward(layer)
        return _Forward(index, layer, result.outputs, result.saved)

    def backward(
        self, forward: _Forward, *, outputs: Tensor | None = None, drive: Tensor | None = None
    ) -> Tensor | None:
        """Start from the gradient of the outputs or of the drive. Returns that of the inputs, if a layer needs it."""
        grads = OutputGrads(
            saved=forward.saved,
            outputs=outputs,
            drive=drive,
            needs_input_grad=forward.number > self.first_trained,
            spikes=None if forward.layer.recurrent is None else forward.outputs,
        )
        return self.backend.add_layer_grads(forward.layer, grads, self.totals[forward.number]).inputs


def _add_chunk(layers: _Layers, readout: _Readout, slots: slice) -> None:
    """Take some slots through the network. Each tensor is dropped as soon as no later step needs it."""
    trials = layers.trials
    chosen = ChosenTrials(layers.events, trials.patterns[:, slots], trials.input_noise, slots.start)
    inputs = layers.backend.dense_inputs(chosen)
    trained = []
    for index in range(layers.last):
        forward = layers.forward(index, inputs, slots)
        inputs, pass_back = layers.backend.pass_on(forward.outputs, trials, slots, index, layers.counts[index])
        if index >= layers.first_trained:
            trained.append((forward, pass_back))
        del forward, pass_back
    grad = readout(inputs, slots)
    del inputs
    while trained and grad is not None:
        forward, pass_back = trained.pop()
        grad = layers.backward(forward, outputs=pass_back(grad))


def _readout(layers: _Layers) -> _Readout:
    stack = layers.stack
    if stack.readout_mode:
        return _simulated_readout(layers, stack.readout_mode)
    return _train_readout(layers) if stack.curve is None else _curve_readout(layers, stack.curve)


def _curve_readout(layers: _Layers, curve: Tensor) -> _Readout:
    """The logits are linear in the inputs, so the readout's neurons are not simulated."""
    steps = layers.stack.steps
    curves = by_delay(curve, steps, layers.shapes[-1].delays).contiguous()
    bias_gain = curve[:, None, :steps].sum(2, keepdim=True)
    weights, bias, _ = layers.parameters[-1]
    assert weights is not None

    def readout(inputs: Tensor, slots: slice) -> Tensor | None:
        logits, features = readout_forward(inputs, weights, curves)
        if bias.numel():
            logits = logits + bias * bias_gain
        grad = layers.backend.cross_entropy(logits, layers.trials, slots)
        if not layers.totals:
            return None
        total_weights, total_bias, _ = layers.totals[-1]
        assert total_weights is not None
        total_weights.add_(torch.einsum("rbo,rbki->riok", grad, features))
        if bias.numel():
            total_bias.add_(grad.sum(1, keepdim=True) * bias_gain)
        if layers.first_trained == layers.last:
            return None
        return curves[:, None].mT @ torch.einsum("rbo,riok->rbki", grad, weights)

    return readout


def _simulated_readout(layers: _Layers, mode: str) -> _Readout:
    trials = layers.trials

    def readout(inputs: Tensor, slots: slice) -> Tensor | None:
        forward = layers.forward(layers.last, inputs, slots)
        if trials.step_targets:
            grad = layers.backend.step_loss(forward.outputs, trials, slots)
        else:
            shares = step_shares(forward.outputs, mode, trials.lengths[:, slots])
            grad_logits = layers.backend.cross_entropy((forward.outputs * shares).sum(2), trials, slots)
            grad = (grad_logits[:, :, None] * shares).contiguous()
        return layers.backward(forward, outputs=grad) if trials.backward else None

    return readout


def _train_readout(layers: _Layers) -> _Readout:
    """The output neurons fire, and the learning window gives the gradient of their drive."""
    trials = layers.trials
    targets = trials.targets
    assert targets is not None
    steps = layers.stack.steps
    window = trials.backward and trials.backward.window
    correlate = window_correlator(window, steps + layers.shapes[-1].delays.longest) if window else None

    def readout(inputs: Tensor, slots: slice) -> Tensor | None:
        forward = layers.forward(layers.last, inputs, slots)
        spikes = forward.outputs
        used = trials.patterns[:, slots] >= 0
        labels = targets.labels[:, slots].contiguous()
        if (counts := layers.counts[-1]) is not None:
            counts += ((spikes != 0).sum(2) * used[..., None]).sum(1)
        zeros = trials.errors.new_zeros
        classes = targets.trains.shape[1]
        scores = Scores(held_out=~used, distances=zeros(*used.shape, classes), errors=zeros(len(used), 2, 3))
        layers.backend.score_trains(spikes > 0, replace(targets, labels=labels), scores)()
        trials.errors[:, 0] += scores.errors[:, 0]
        write_distances(scores.distances, trials, slots)
        if not correlate:
            return None
        errors = spikes - desired_spikes(targets.trains, labels).to(spikes.dtype)
        grad_drive = correlate(errors, trial_weights(trials, slots).to(spikes.dtype)).mT.contiguous()
        if forward.layer.neurons.program.has_bias:
            layers.totals[-1].per_neuron[:, 0] += grad_drive[:, :, :steps].sum((1, 2))
        return layers.backward(forward, drive=grad_drive)

    return readout


def in_pieces(layer_forward: Callable[[DenseLayer], LayerResult], layer: DenseLayer) -> Callable[[], Tensor]:
    """Do the work of `layer_in_pieces` with a backend's `layer_forward`."""
    state = None

    def kernel() -> Tensor:
        nonlocal state
        result = layer_forward(replace(layer, state=state, needs_state=True))
        state = result.state
        return result.outputs

    return kernel
