"""Learning by gradient for the backends that compute one layer at a time, on dense minibatches: torch and Triton.

The number of operations in a call depends on the number of layers alone, unless its trials have to be taken in
chunks to bound the memory. None of the operations waits for the device.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.arguments import BATCH_NUMBERS, Kernel, Scores, Targets
from spiketorch.kernels.bptt import protocol
from spiketorch.kernels.bptt.losses import cross_entropy, step_loss
from spiketorch.kernels.bptt.protocol import (
    BETA1,
    EPSILON,
    EXPLODED,
    DenseLayer,
    Hyperparameters,
    InputGrads,
    LayerResult,
    LayerStack,
    LayerTensors,
    Layout,
    OutputGrads,
    Place,
    RegularizerSettings,
    TrialSlots,
)
from spiketorch.kernels.equations import by_delay, readout_forward, step_shares
from spiketorch.kernels.events import Events, neuron_bits
from spiketorch.kernels.regularizers import dropout_factors, rate_penalty_grad
from spiketorch.kernels.spike_trains import desired_spikes, window_correlator

_Loss = tuple[Tensor | None, Tensor, InputGrads | None]  # distances, the sums of `Scores.errors`, and any gradients
_Readout = Callable[[dict[str, Any], slice, Tensor], _Loss]
"""From the fields of the last layer's `DenseLayer`, the slots, and the mask of those that are used."""


def layout(shapes: Sequence[protocol.LayerShape], readout: bool) -> Layout:
    layers: list[Place] = []
    for shape in shapes:
        length = shape.post * shape.delays.number
        start = layers[-1].end if layers else 0
        layers.append(Place.of(shape, (length, 1, shape.post), start, shape.pre * length, width=shape.post))
    return Layout(layers[-1].end, tuple(layers))


def _unpacker(events: Events, like: Tensor) -> Callable[[Tensor], Tensor]:
    """Return a function from patterns `[runs, trials]` to their spike counts `[runs, trials, time, neurons]`."""
    sets, patterns, steps, neurons = events.shape
    bits = neuron_bits(neurons)
    longest = int(np.diff(events.starts).max())
    starts, codes = (torch.from_numpy(a).to(like.device, non_blocking=True) for a in (events.starts, events.codes))
    sizes = None if events.sizes is None else torch.from_numpy(events.sizes).to(like, non_blocking=True)
    firsts = torch.arange(len(like), device=like.device)[:, None] % sets * patterns

    def unpack(chosen: Tensor) -> Tensor:
        trial = firsts + chosen.clamp(min=0)
        index = starts[trial][..., None] + torch.arange(longest, device=like.device)
        real = (index < starts[trial + 1][..., None]) & (chosen >= 0)[..., None]
        code = codes[index * real].long()
        places = (code >> bits) * neurons + (code & (1 << bits) - 1)
        counts = like.new_zeros(*chosen.shape, steps * neurons)  # only whole numbers meet, so their order is free
        values = real.to(like.dtype) if sizes is None else sizes[index * real] * real
        return counts.scatter_add_(2, places, values).unflatten(2, (steps, neurons))

    return unpack


def _is_deep(stack: LayerStack, trials: TrialSlots) -> bool:
    """Whether a layer below the last one needs a gradient."""
    return trials.backward is not None and trials.backward.first_trained < len(stack.layout.layers) - 1


def _dense_layer(stack: LayerStack, trials: TrialSlots, index: int, slots: slice, fields: dict[str, Any]) -> DenseLayer:
    """Describe the layer with this index in some slots. `fields` has its parameters, its delays and its inputs."""
    neurons = stack.neurons[index]
    is_trained = trials.backward is not None and index >= trials.backward.first_trained
    keys = None if trials.noise_keys is None else trials.noise_keys[:, slots, index].contiguous()
    return DenseLayer(neurons=neurons.for_backward() if is_trained else neurons, noise_keys=keys, **fields)


def _curve_readout(stack: LayerStack, curve: Tensor, trials: TrialSlots) -> _Readout:
    """The logits are linear in the inputs, so the readout's neurons are not simulated."""
    curves = by_delay(curve, stack.steps, stack.layout.layers[-1].shape.delays).contiguous()
    bias_gain = curve[:, None, : stack.steps].sum(2, keepdim=True)

    def loss_and_grad(layer: dict[str, Any], slots: slice, used: Tensor) -> _Loss:
        logits, features = readout_forward(layer["inputs"], layer["weights"], curves)
        if (bias := layer["per_neuron"]).numel():
            logits = logits + bias * bias_gain
        errors, grad, distances = cross_entropy(logits, trials, slots, used)
        if not trials.backward:
            return distances, errors, None
        grad_input = None
        if _is_deep(stack, trials):
            grad_input = curves[:, None].mT @ torch.einsum("rbo,riok->rbki", grad, layer["weights"])
        grad_bias = (grad.sum(1, keepdim=True) * bias_gain).expand_as(bias)
        return distances, errors, InputGrads(torch.einsum("rbo,rbki->riok", grad, features), grad_bias, grad_input)

    return loss_and_grad


def _chunk_size(stack: LayerStack) -> int:
    """Return the number of each run's trials that fit in a batch."""
    shapes = [at.shape for at in stack.layout.layers]
    like = stack.parameters
    widest = max(each.pre + each.post * max(each.delays.number, each.delays.recurrent) for each in shapes)
    widest += sum(at.post * (each.program.sizes["slots"] - 1) for at, each in zip(shapes, stack.neurons, strict=False))
    return max(1, BATCH_NUMBERS * (1 if like.is_cpu else 8) // (len(like) * stack.steps * max(widest, 1)))


@dataclass(frozen=True)
class Layerwise:
    """Makes `Backend.forward_backward` from a backend's kernels for one layer."""

    layer_forward: Callable[[DenseLayer], LayerResult]
    layer_backward: Callable[[DenseLayer, OutputGrads], InputGrads]
    score_trains: Callable[[Tensor, Targets, Scores], Kernel]

    def _train_readout(self, stack: LayerStack, trials: TrialSlots) -> _Readout:
        """The output neurons fire, and the learning window gives the gradient of their drive."""
        backward = trials.backward
        targets = trials.targets
        assert targets is not None
        trains = targets.trains
        shape = stack.layout.layers[-1].shape
        window = backward and backward.window
        correlate = window_correlator(window, stack.steps + shape.delays.longest) if window else None

        def loss_and_grad(fields: dict[str, Any], slots: slice, used: Tensor) -> _Loss:
            layer = _dense_layer(stack, trials, len(stack.neurons) - 1, slots, fields)
            labels = targets.labels[:, slots]
            spikes, saved, *_ = self.layer_forward(layer)
            zeros = trials.errors.new_zeros
            trials.spike_counts[:, 0, -shape.post :] += ((spikes != 0).sum(2) * used[..., None]).sum(1)
            scores = Scores(
                held_out=~used, distances=zeros(*used.shape, trains.shape[1]), errors=zeros(len(used), 2, 3)
            )
            self.score_trains(spikes > 0, replace(targets, labels=labels.contiguous()), scores)()
            if not (backward and correlate):
                return scores.distances, scores.errors[:, 0], None
            grad_drive = correlate(spikes - desired_spikes(trains, labels).to(spikes.dtype), used).mT.contiguous()
            given = OutputGrads(
                saved=saved,
                drive=grad_drive,
                needs_input_grad=_is_deep(stack, trials),
                spikes=None if layer.recurrent is None else spikes,
            )
            grads = self.layer_backward(layer, given)
            if layer.neurons.program.has_bias:
                grads.per_neuron[:, 0] += grad_drive[:, :, : stack.steps].sum((1, 2))
            return scores.distances, scores.errors[:, 0], grads

        return loss_and_grad

    def _simulated_readout(self, stack: LayerStack, mode: str, trials: TrialSlots) -> _Readout:
        def loss_and_grad(fields: dict[str, Any], slots: slice, used: Tensor) -> _Loss:
            layer = _dense_layer(stack, trials, len(stack.neurons) - 1, slots, fields)
            outputs, saved, *_ = self.layer_forward(layer)
            if trials.step_targets:
                errors, grad, distances = step_loss(outputs, trials.step_targets, slots, used)
            else:
                shares = step_shares(outputs, mode, trials.lengths[:, slots])
                errors, grad, distances = cross_entropy((outputs * shares).sum(2), trials, slots, used)
                grad = (grad[:, :, None] * shares).contiguous()
            given = OutputGrads(saved=saved, outputs=grad, needs_input_grad=_is_deep(stack, trials))
            return distances, errors, self.layer_backward(layer, given) if trials.backward else None

        return loss_and_grad

    def _readout(self, stack: LayerStack, trials: TrialSlots) -> _Readout:
        if stack.readout_mode:
            return self._simulated_readout(stack, stack.readout_mode, trials)
        return self._train_readout(stack, trials) if stack.curve is None else _curve_readout(stack, stack.curve, trials)

    def forward_backward(self, stack: LayerStack, trials: TrialSlots) -> Callable[[int, int], None]:
        layout = stack.layout
        backward = trials.backward
        regularization = backward and backward.regularization
        if regularization:
            settings = RegularizerSettings(*regularization.settings.T)
        chunk = _chunk_size(stack)
        arguments: list[dict[str, Any]] = [
            views.tensors._asdict() | {"delays": place.shape.delays}
            for views, place in zip(layout.views(stack.parameters), layout.layers, strict=True)
        ]
        *hidden, output = arguments
        unpack = _unpacker(trials.inputs, stack.parameters)
        loss_and_grad = self._readout(stack, trials)
        totals = layout.views(backward.grad) if backward else []
        counts = trials.spike_counts[:, 0].split([at.shape.post for at in layout.layers], 1)
        steps = torch.arange(stack.steps, device=stack.parameters.device)[:, None]

        def add_grads(index: int, grads: InputGrads) -> None:
            for name in LayerTensors._fields:
                if (grad := getattr(grads, name)) is not None and grad.numel():
                    getattr(totals[index], name).add_(grad)

        def add_chunk(slots: slice) -> None:
            patterns = trials.patterns[:, slots]
            lengths = trials.lengths[:, slots]
            forward = []
            # A bias may make neurons fire in an unused slot, and after a trial's end.
            inputs = unpack(patterns)
            within = steps < (lengths * (patterns >= 0))[..., None, None]
            for index, fields in enumerate(hidden):
                layer = _dense_layer(stack, trials, index, slots, fields | {"inputs": inputs})
                outputs, saved, *_ = self.layer_forward(layer)
                inputs = outputs.mul_(within)
                factors = None
                counts[index].add_((outputs != 0).sum((1, 2)))
                if regularization:
                    factors = dropout_factors(outputs, regularization.keys, slots.start, index, settings.dropout)
                    inputs = outputs * factors
                forward.append((layer, saved, outputs, factors))
            distances, errors, grads = loss_and_grad(output | {"inputs": inputs}, slots, patterns >= 0)
            trials.errors[:, 0] += errors
            if trials.distances is not None and distances is not None:
                trials.distances[:, slots] = distances.where(patterns[..., None] >= 0, trials.distances[:, slots])
            if not (backward and grads):
                return
            add_grads(-1, grads)
            for index in reversed(range(backward.first_trained, len(hidden))):
                layer, saved, outputs, factors = forward.pop()
                grad = grads.inputs
                if regularization and grad is not None and factors is not None:
                    penalty = rate_penalty_grad(outputs, lengths, settings.rate_penalty, settings.max_rate)
                    grad = grad * factors + within * penalty
                given = OutputGrads(
                    saved=saved,
                    outputs=grad,
                    needs_input_grad=index > backward.first_trained,
                    spikes=None if layer.recurrent is None else outputs,
                )
                add_grads(index, grads := self.layer_backward(layer, given))

        def kernel(first: int, count: int) -> None:
            if backward:
                backward.grad.zero_()
            for start in range(first, first + count, chunk):
                add_chunk(slice(start, min(start + chunk, first + count)))

        return kernel


def optimizer_step(stack: LayerStack, step: protocol.OptimizerStep) -> Callable[[int], None]:
    trained = slice(stack.layout.layers[step.backward.first_trained].weights, None)
    tensors = stack.parameters, step.backward.grad, step.scale, step.low, step.high, step.penalised
    parameters, grad, scale, low, high, penalised = (rows[:, trained] for rows in tensors)

    def kernel(update: int) -> None:
        h = Hyperparameters(*step.hyperparameters[update].T[..., None])
        moves = h.mean > 0
        change = -h.mean * scale * grad
        if step.exploded is not None:
            norm = change.double().norm(dim=1, keepdim=True)
            overflows = ~norm.isfinite() & h.max_norm.isfinite()
            step.exploded.add_((~(norm < EXPLODED) & h.max_norm.isfinite())[:, 0])
            change = change * (h.max_norm / norm).clamp(max=1).to(change)
            moves = moves & ~overflows
        change = change - h.decay * penalised * parameters / scale
        if step.moments is not None:
            first, second = old = step.moments[..., trained]
            new = torch.stack(
                [BETA1 * first + (1 - BETA1) * change, h.beta2 * second + (1 - h.beta2) * change * change]
            )
            old.copy_(torch.where(moves, new, old))
            change = first / ((second * h.correction).sqrt() + EPSILON)
        moved = (parameters + scale * h.rate * change).nan_to_num(math.inf).clamp(low, high)
        parameters.copy_(torch.where(moves, moved, parameters))
        if step.average is not None:
            average = step.average[:, trained]
            average.copy_(torch.where(moves, moved + h.keep * (average - moved), average))

    return kernel


def in_pieces(layer_forward: Callable[[DenseLayer], LayerResult], layer: DenseLayer) -> Callable[[], Tensor]:
    """Do the work of `layer_in_pieces` with a backend's `layer_forward`."""
    state = None

    def kernel() -> Tensor:
        nonlocal state
        result = layer_forward(replace(layer, state=state, needs_state=True))
        state = result.state
        return result.outputs

    return kernel
