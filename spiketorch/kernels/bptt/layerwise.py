"""Learning by gradient for the backends that compute one layer at a time, on dense minibatches: torch and Triton.

The number of operations in a call depends on the number of layers alone, unless its trials have to be taken in
chunks to bound the memory. None of the operations waits for the device.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.arguments import BATCH_NUMBERS, TIE, Kernel, Scores, Targets
from spiketorch.kernels.bptt import protocol
from spiketorch.kernels.bptt.protocol import BETA1, EPSILON, DenseLayer, LayerGrads, LayerStack, Layout, TrialSlots
from spiketorch.kernels.equations import by_delay, readout_forward
from spiketorch.kernels.events import Events, neuron_bits
from spiketorch.kernels.spike_trains import desired_spikes, window_correlator

_Grads = tuple[Tensor, Tensor | None]  # grad_weights and grad_input
_Loss = tuple[Tensor, Tensor, _Grads | None]  # distances, the sums of `Scores.errors`, and any gradients
_Readout = Callable[[DenseLayer, Tensor, Tensor], _Loss]  # from the last layer, the labels and the mask of used slots


def layout(shapes: Sequence[protocol.WeightShape], readout: bool) -> Layout:
    *offsets, size = accumulate(map(math.prod, shapes), initial=0)
    return Layout(size, tuple((s, (s[1] * s[2], 1, s[1]), offset) for s, offset in zip(shapes, offsets, strict=True)))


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
    curves = by_delay(curve, stack.steps, stack.layout.layers[-1][0][2], stack.spacing).contiguous()

    def loss_and_grad(layer: DenseLayer, labels: Tensor, used: Tensor) -> _Loss:
        logits, features = readout_forward(layer.inputs, layer.weights, curves)
        distances = -logits.double().log_softmax(2)
        own = labels[..., None] == torch.arange(logits.shape[2], device=labels.device)
        loss = (distances * own).sum(2, keepdim=True)
        wrong = ((loss >= distances * (1 - TIE)) & ~own).any(2, keepdim=True)
        errors, grad_input = (torch.cat([loss, wrong, wrong], 2) * used[..., None]).sum(1), None
        if not trials.backward:
            return distances, errors, None
        grad_logits = (((-distances).exp() - own.double()) * used[..., None]).to(logits.dtype)
        if trials.backward.first_trained < len(stack.layout.layers) - 1:
            grad_input = curves[:, None].mT @ torch.einsum("rbo,riok->rbki", grad_logits, layer.weights)
        return distances, errors, (torch.einsum("rbo,rbki->riok", grad_logits, features), grad_input)

    return loss_and_grad


@dataclass(frozen=True)
class Layerwise:
    """Makes `Backend.forward_backward` from a backend's kernels for one layer."""

    layer_forward: Callable[[DenseLayer], tuple[Tensor, Tensor]]
    layer_backward: Callable[[DenseLayer, LayerGrads], _Grads]
    score_trains: Callable[[Tensor, Targets, Scores], Kernel]

    def _train_readout(self, stack: LayerStack, trials: TrialSlots) -> _Readout:
        """The output neurons fire, and the learning window gives the gradient of their drive."""
        backward, trains, (shape, _, _) = trials.backward, trials.targets.trains, stack.layout.layers[-1]
        window = backward and backward.window
        correlate = window_correlator(window, stack.steps + shape[2] * stack.spacing) if window else None

        def loss_and_grad(layer: DenseLayer, labels: Tensor, used: Tensor) -> _Loss:
            (spikes, voltages), zeros = self.layer_forward(layer), trials.errors.new_zeros
            scores = Scores(
                held_out=~used, distances=zeros(*used.shape, trains.shape[1]), errors=zeros(len(used), 2, 3)
            )
            self.score_trains(spikes > 0, replace(trials.targets, labels=labels.contiguous()), scores)()
            if not (backward and correlate):
                return scores.distances, scores.errors[:, 0], None
            grad_drive = correlate(spikes - desired_spikes(trains, labels).to(spikes.dtype), used).mT.contiguous()
            deep = backward.first_trained < len(stack.layout.layers) - 1
            grads = LayerGrads(voltages=voltages, slope=backward.slope, grad_drive=grad_drive, needs_input_grad=deep)
            return scores.distances, scores.errors[:, 0], self.layer_backward(layer, grads)

        return loss_and_grad

    def forward_backward(self, stack: LayerStack, trials: TrialSlots) -> Callable[[int, int], None]:
        *hidden, output = layers = stack.layout.views(stack.weights)
        backward, unpack, curve = trials.backward, _unpacker(trials.inputs, stack.weights), stack.curve
        loss_and_grad = self._train_readout(stack, trials) if curve is None else _class_readout(stack, curve, trials)
        totals = stack.layout.views(backward.grad_weights) if backward else []
        widest = max(pre + post * delays for _, pre, post, delays in (layer.shape for layer in layers))
        chunk = max(1, BATCH_NUMBERS * (1 if output.is_cpu else 8) // (len(output) * stack.steps * widest))

        def add_chunk(slots: slice) -> None:
            patterns, saved, counts = trials.patterns[:, slots], [], []
            layer = DenseLayer(
                inputs=unpack(patterns), weights=layers[0], membrane=stack.membrane, spacing=stack.spacing
            )
            for weights in layers[1:]:
                spikes, voltages = self.layer_forward(layer)
                saved.append((layer, voltages))
                counts.append(spikes.sum((1, 2), dtype=torch.int32))
                layer = replace(layer, inputs=spikes, weights=weights)
            distances, errors, result = loss_and_grad(layer, trials.targets.labels[:, slots], patterns >= 0)
            trials.errors[:, 0] += errors
            if hidden:
                trials.spike_counts[:, 0] += torch.cat(counts, 1)
            if trials.distances is not None:
                trials.distances[:, slots] = distances
            if backward and result:
                totals[-1] += result[0]
                for i in reversed(range(backward.first_trained, len(hidden))):
                    (layer, voltages), deep = saved[i], i > backward.first_trained
                    grads = LayerGrads(
                        voltages=voltages, slope=backward.slope, grad_spikes=result[1], needs_input_grad=deep
                    )
                    result = self.layer_backward(layer, grads)
                    totals[i] += result[0]

        def kernel(first: int, count: int) -> None:
            if backward:
                backward.grad_weights.zero_()
            for start in range(first, first + count, chunk):
                add_chunk(slice(start, min(start + chunk, first + count)))

        return kernel


def optimizer_step(stack: LayerStack, step: protocol.OptimizerStep) -> Callable[[int], None]:
    trained = slice(stack.layout.layers[step.backward.first_trained][2], None)
    weights, grad, scale = (rows[:, trained] for rows in (stack.weights, step.backward.grad_weights, step.scale))

    def kernel(update: int) -> None:
        mean, decay, rate, beta2, correction = step.hyperparameters[update, ..., None].unbind(1)
        change = -mean * scale * grad - decay * weights / scale
        if step.moments is not None:
            first, second = old = step.moments[..., trained]
            new = torch.stack([BETA1 * first + (1 - BETA1) * change, beta2 * second + (1 - beta2) * change * change])
            old.copy_(torch.where(mean > 0, new, old))
            change = first / ((second * correction).sqrt() + EPSILON)
        moved = (weights + scale * rate * change).nan_to_num(step.limit).clamp(-step.limit, step.limit)
        weights.copy_(torch.where(mean > 0, moved, weights))

    return kernel
