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

from spiketorch.kernels.arguments import BATCH_NUMBERS, TIE, Kernel, Scores, Targets
from spiketorch.kernels.bptt import protocol
from spiketorch.kernels.bptt.protocol import (
    BETA1,
    EPSILON,
    DenseLayer,
    InputGrads,
    LayerResult,
    LayerStack,
    Layout,
    OutputGrads,
    Place,
    TrialSlots,
)
from spiketorch.kernels.equations import by_delay, readout_forward
from spiketorch.kernels.events import Events, neuron_bits
from spiketorch.kernels.spike_trains import desired_spikes, window_correlator

_Loss = tuple[Tensor, Tensor, InputGrads | None]  # distances, the sums of `Scores.errors`, and any gradients
_Readout = Callable[[dict[str, Any], Tensor, Tensor], _Loss]
"""From the fields of the last layer's `DenseLayer`, the labels and the mask of used slots."""


def layout(shapes: Sequence[protocol.LayerShape], readout: bool) -> Layout:
    layers, size = [], 0
    for shape in shapes:
        length = shape.post * shape.delays.number
        layers.append(Place(shape, (length, 1, shape.post), size, size + shape.pre * length, width=shape.post))
        size += shape.pre * length + shape.rows * shape.post
    return Layout(size, tuple(layers))


def _unpacker(events: Events, like: Tensor) -> Callable[[Tensor], Tensor]:
    """Return a function from patterns `[runs, trials]` to their spike counts `[runs, trials, time, neurons]`."""
    sets, patterns, steps, neurons = events.shape
    bits, longest = neuron_bits(neurons), int(np.diff(events.starts).max())
    starts, codes = (torch.from_numpy(a).to(like.device, non_blocking=True) for a in (events.starts, events.codes))
    firsts = torch.arange(len(like), device=like.device)[:, None] % sets * patterns

    def unpack(chosen: Tensor) -> Tensor:
        trial = firsts + chosen.clamp(min=0)
        index = starts[trial][..., None] + torch.arange(longest, device=like.device)
        real = (index < starts[trial + 1][..., None]) & (chosen >= 0)[..., None]
        code = codes[index * real].long()
        places = (code >> bits) * neurons + (code & (1 << bits) - 1)
        counts = like.new_zeros(*chosen.shape, steps * neurons)  # whole numbers add up alike in any order
        return counts.scatter_add_(2, places, real.to(like.dtype)).unflatten(2, (steps, neurons))

    return unpack


def _class_readout(stack: LayerStack, curve: Tensor, trials: TrialSlots) -> _Readout:
    """The loss is the cross-entropy, and the distance to a class is minus the log softmax of its logit."""
    curves = by_delay(curve, stack.steps, stack.layout.layers[-1].shape.delays).contiguous()
    bias_gain = curve[:, None, : stack.steps].sum(2, keepdim=True)

    def loss_and_grad(layer: dict[str, Any], labels: Tensor, used: Tensor) -> _Loss:
        logits, features = readout_forward(layer["inputs"], layer["weights"], curves)
        if (bias := layer["per_neuron"]).numel():
            logits = logits + bias * bias_gain
        distances = -logits.double().log_softmax(2)
        own = labels[..., None] == torch.arange(logits.shape[2], device=labels.device)
        loss = (distances * own).sum(2, keepdim=True)
        wrong = ((loss >= distances * (1 - TIE)) & ~own).any(2, keepdim=True)
        errors, grad_input = (torch.cat([loss, wrong, wrong], 2) * used[..., None]).sum(1), None
        if not trials.backward:
            return distances, errors, None
        grad_logits = (((-distances).exp() - own.double()) * used[..., None]).to(logits.dtype)
        if trials.backward.first_trained < len(stack.layout.layers) - 1:
            grad_input = curves[:, None].mT @ torch.einsum("rbo,riok->rbki", grad_logits, layer["weights"])
        grad_weights, grad_bias = (
            torch.einsum("rbo,rbki->riok", grad_logits, features),
            grad_logits.sum(1, keepdim=True),
        )
        return (
            distances,
            errors,
            InputGrads(grad_weights, (grad_bias * bias_gain).expand_as(bias), grad_input, None, None),
        )

    return loss_and_grad


@dataclass(frozen=True)
class Layerwise:
    """Makes `Backend.forward_backward` from a backend's kernels for one layer."""

    layer_forward: Callable[[DenseLayer], LayerResult]
    layer_backward: Callable[[DenseLayer, OutputGrads], InputGrads]
    score_trains: Callable[[Tensor, Targets, Scores], Kernel]

    def _train_readout(self, stack: LayerStack, trials: TrialSlots) -> _Readout:
        """The output neurons fire, and the learning window gives the gradient of their drive."""
        backward, trains, shape = trials.backward, trials.targets.trains, stack.layout.layers[-1].shape
        window = backward and backward.window
        correlate = window_correlator(window, stack.steps + shape.delays.longest) if window else None

        def loss_and_grad(fields: dict[str, Any], labels: Tensor, used: Tensor) -> _Loss:
            layer = DenseLayer(neurons=stack.neurons[-1], **fields)
            (spikes, saved, *_), zeros = self.layer_forward(layer), trials.errors.new_zeros
            scores = Scores(
                held_out=~used, distances=zeros(*used.shape, trains.shape[1]), errors=zeros(len(used), 2, 3)
            )
            self.score_trains(spikes > 0, replace(trials.targets, labels=labels.contiguous()), scores)()
            if not (backward and correlate):
                return scores.distances, scores.errors[:, 0], None
            grad_drive = correlate(spikes - desired_spikes(trains, labels).to(spikes.dtype), used).mT.contiguous()
            deep = backward.first_trained < len(stack.layout.layers) - 1
            grads = self.layer_backward(layer, OutputGrads(saved=saved, drive=grad_drive, needs_input_grad=deep))
            if layer.neurons.program.has_bias:
                grads.per_neuron[:, 0] += grad_drive[:, :, : stack.steps].sum((1, 2))
            return scores.distances, scores.errors[:, 0], grads

        return loss_and_grad

    def forward_backward(self, stack: LayerStack, trials: TrialSlots) -> Callable[[int, int], None]:
        layout = stack.layout
        *hidden, output = [
            {"weights": weights, "per_neuron": rows, "delays": at.shape.delays}
            for weights, rows, at in zip(
                layout.weights(stack.parameters), layout.per_neuron(stack.parameters), layout.layers, strict=True
            )
        ]
        backward, unpack, curve = trials.backward, _unpacker(trials.inputs, stack.parameters), stack.curve
        loss_and_grad = self._train_readout(stack, trials) if curve is None else _class_readout(stack, curve, trials)
        totals = [views(backward.grad) for views in (layout.weights, layout.per_neuron)] if backward else []
        shapes, like = (at.shape for at in layout.layers), stack.parameters
        widest = max(each.pre + each.post * each.delays.number for each in shapes)
        widest += sum(
            at.shape.post * (each.program.sizes["slots"] - 1)
            for at, each in zip(layout.layers, stack.neurons, strict=False)
        )
        chunk = max(1, BATCH_NUMBERS * (1 if like.is_cpu else 8) // (len(like) * stack.steps * max(widest, 1)))

        def add_grads(index: int, grads: InputGrads) -> None:
            for total, grad in zip(totals, (grads.weights, grads.per_neuron), strict=True):
                if grad.numel():
                    total[index] += grad

        def add_chunk(slots: slice) -> None:
            patterns, forward, counts = trials.patterns[:, slots], [], []
            inputs = unpack(patterns)
            for fields, neurons in zip(hidden, stack.neurons, strict=False):
                layer = DenseLayer(inputs=inputs, neurons=neurons, **fields)  # type: ignore[arg-type]
                inputs, saved, *_ = self.layer_forward(layer)
                forward.append((layer, saved))
                # An unused slot has no inputs, but a bias may still make its neurons fire.
                counts.append(((inputs != 0).sum(2) * (patterns >= 0)[..., None]).sum(1, dtype=torch.int32))
            last = output | {"inputs": inputs}
            distances, errors, grads = loss_and_grad(last, trials.targets.labels[:, slots], patterns >= 0)
            trials.errors[:, 0] += errors
            if hidden:
                trials.spike_counts[:, 0] += torch.cat(counts, 1)
            if trials.distances is not None:
                trials.distances[:, slots] = distances
            if backward and grads:
                add_grads(-1, grads)
                for i in reversed(range(backward.first_trained, len(hidden))):
                    (layer, saved), deep = forward[i], i > backward.first_trained
                    given = OutputGrads(saved=saved, outputs=grads.inputs, needs_input_grad=deep)
                    add_grads(i, grads := self.layer_backward(layer, given))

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
        mean, decay, rate, beta2, correction = step.hyperparameters[update, ..., None].unbind(1)
        change = -mean * scale * grad - decay * penalised * parameters / scale
        if step.moments is not None:
            first, second = old = step.moments[..., trained]
            new = torch.stack([BETA1 * first + (1 - BETA1) * change, beta2 * second + (1 - beta2) * change * change])
            old.copy_(torch.where(mean > 0, new, old))
            change = first / ((second * correction).sqrt() + EPSILON)
        moved = (parameters + scale * rate * change).nan_to_num(math.inf).clamp(low, high)
        parameters.copy_(torch.where(mean > 0, moved, parameters))

    return kernel
