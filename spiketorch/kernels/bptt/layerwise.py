"""Learning by gradient for backends that compute one layer at a time, on dense minibatches.

The number of operations in a call depends on the number of layers alone, unless its trials have to be taken
in parts to bound the memory. None of them waits for the device.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.arguments import BATCH_NUMBERS, BETA1, EPSILON, TIE, Scores, Targets
from spiketorch.kernels.bptt.protocol import (
    DenseLayer,
    LayerGrads,
    LayerStack,
    Layout,
    OptimizerStep,
    TrialSlots,
    WeightShape,
)
from spiketorch.kernels.equations import by_delay, readout_forward, window_correlator
from spiketorch.kernels.events import Events, neuron_bits
from spiketorch.kernels.local.protocol import Layer

_Reply = tuple[Tensor, Tensor, Callable[[bool], tuple[Tensor, Tensor | None]]]


def layout(shapes: Sequence[WeightShape], readout: bool) -> Layout:
    *offsets, size = accumulate(map(math.prod, shapes), initial=0)
    return Layout(size, tuple((s, (s[1] * s[2], 1, s[1]), offset) for s, offset in zip(shapes, offsets, strict=True)))


def _unpacker(events: Events, like: Tensor) -> Callable[[Tensor], Tensor]:
    """From patterns `[runs, trials]` to their spike counts on the grid. Whole numbers add up alike in any order."""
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
        return (
            like.new_zeros(*chosen.shape, steps * neurons)
            .scatter_add_(2, places, real.to(like.dtype))
            .unflatten(2, (steps, neurons))
        )

    return unpack


def _classes(stack: LayerStack) -> Callable[[Tensor, Tensor, Tensor], _Reply]:
    assert stack.curve is not None
    weights = stack.layout.views(stack.weights)[-1]
    curves = by_delay(stack.curve, stack.steps, weights.shape[3], stack.spacing).contiguous()

    def loss_and_grad(spikes: Tensor, labels: Tensor, used: Tensor) -> _Reply:
        logits, features = readout_forward(spikes, weights, curves)
        distances = -logits.double().log_softmax(2)
        own = labels[..., None] == torch.arange(logits.shape[2], device=labels.device)
        loss = (distances * own).sum(2, keepdim=True)
        wrong = ((loss >= distances * (1 - TIE)) & ~own).any(2, keepdim=True)

        def back(needs_input_grad: bool) -> tuple[Tensor, Tensor | None]:
            grad_logits = (((-distances).exp() - own.double()) * used[..., None]).to(weights.dtype)
            grad_weights = torch.einsum("rbo,rbki->riok", grad_logits, features)
            return grad_weights, curves[:, None].mT @ torch.einsum(
                "rbo,riok->rbki", grad_logits, weights
            ) if needs_input_grad else None

        return distances, (torch.cat([loss, wrong, wrong], 2) * used[..., None]).sum(1), back

    return loss_and_grad


def _trains(
    layer_forward: Any, layer_backward: Any, score: Any, stack: LayerStack, trials: TrialSlots
) -> Callable[[Tensor, Tensor, Tensor], _Reply]:
    weights, backward, targets = stack.layout.views(stack.weights)[-1], trials.backward, trials.goal.trains
    arrivals, runs = stack.steps + weights.shape[3] * stack.spacing, torch.arange(len(weights), device=weights.device)
    correlate = window_correlator(backward.window, arrivals) if backward and backward.window else None

    def loss_and_grad(source: Tensor, labels: Tensor, used: Tensor) -> _Reply:
        layer = DenseLayer(inputs=source, weights=weights, membrane=stack.membrane, spacing=stack.spacing)
        spikes, voltages = layer_forward(layer)
        output = Layer(
            source=source, weights=weights, spikes=spikes > 0, spike_counts=spikes[:, :, 0], membrane=stack.membrane,
            changed=used.new_ones(1, len(used)), steps=stack.steps, spacing=stack.spacing,
        )  # fmt: skip
        distances, errors = (
            trials.errors.new_zeros(len(used), *size) for size in ((used.shape[1], targets.shape[1]), (2, 3))
        )
        scores = Scores(
            trace_decay=trials.trace_decay,
            tolerance=trials.tolerance,
            held_out=~used,
            distances=distances,
            errors=errors,
        )
        score(output, Targets(trains=targets, labels=labels.contiguous()), scores)()

        def back(needs_input_grad: bool) -> tuple[Tensor, Tensor | None]:
            assert backward and backward.window and correlate
            error = spikes - targets[runs[:, None] % len(targets), labels].to(spikes.dtype)
            earned = correlate(error.mT * (used * backward.window.gain[:, None])[..., None, None], slice(None))
            earned = earned[..., :arrivals].mT.contiguous()
            return layer_backward(
                layer, LayerGrads(voltages=voltages, slope=backward.slope, grad_drive=earned), needs_input_grad
            )

        return distances, errors[:, 0], back

    return loss_and_grad


def forward_backward(
    layer_forward: Any, layer_backward: Any, score: Any, stack: LayerStack, trials: TrialSlots
) -> Callable[[int, int], None]:
    *hidden, _ = layers = stack.layout.views(stack.weights)
    backward, unpack = trials.backward, _unpacker(trials.inputs, stack.weights)
    loss_and_grad = (
        _trains(layer_forward, layer_backward, score, stack, trials) if stack.curve is None else _classes(stack)
    )
    gradients = stack.layout.views(backward.grad_weights) if backward else []
    widest = max(pre + post * delays for _, pre, post, delays in (layer.shape for layer in layers))
    most = max(1, BATCH_NUMBERS * (1 if stack.weights.is_cpu else 8) // (len(stack.weights) * stack.steps * widest))

    def take(slots: slice) -> None:
        spikes, saved = [unpack(trials.patterns[:, slots])], []
        for weights in hidden:
            layer = DenseLayer(inputs=spikes[-1], weights=weights, membrane=stack.membrane, spacing=stack.spacing)
            fired, voltages = layer_forward(layer)
            spikes.append(fired)
            saved.append((layer, voltages))
        distances, errors, back = loss_and_grad(
            spikes[-1], trials.goal.labels[:, slots], trials.patterns[:, slots] >= 0
        )
        trials.errors[:, 0] += errors
        if hidden:
            trials.spike_counts[:, 0] += torch.cat([each.sum((1, 2), dtype=torch.int32) for each in spikes[1:]], 1)
        if trials.distances is not None:
            trials.distances[:, slots] = distances
        if backward:
            grad_weights, grad_spikes = back(backward.first_trained < len(hidden))
            gradients[-1] += grad_weights
            for i in reversed(range(backward.first_trained, len(hidden))):
                layer, voltages = saved[i]
                grads = LayerGrads(voltages=voltages, slope=backward.slope, grad_spikes=grad_spikes)
                grad_weights, grad_spikes = layer_backward(layer, grads, i > backward.first_trained)
                gradients[i] += grad_weights

    def kernel(first: int, count: int) -> None:
        if backward:
            backward.grad_weights.zero_()
        for start in range(first, first + count, most):
            take(slice(start, min(start + most, first + count)))

    return kernel


def optimizer_step(stack: LayerStack, step: OptimizerStep) -> Callable[[int], None]:
    learning = slice(stack.layout.layers[step.backward.first_trained][2], None)
    weights, grad_weights, scale = (
        rows[:, learning] for rows in (stack.weights, step.backward.grad_weights, step.scale)
    )

    def kernel(update: int) -> None:
        mean, decay, rate, beta2, correction = step.hyperparameters[update, ..., None].unbind(1)
        change = -mean * scale * grad_weights - decay * weights / scale
        if step.moments is not None:
            first, second = old = step.moments[..., learning]
            new = torch.stack([BETA1 * first + (1 - BETA1) * change, beta2 * second + (1 - beta2) * change * change])
            old.copy_(torch.where(mean > 0, new, old))
            change = first / ((second * correction).sqrt() + EPSILON)
        moved = (weights + scale * rate * change).nan_to_num(step.limit).clamp(-step.limit, step.limit)
        weights.copy_(torch.where(mean > 0, moved, weights))

    return kernel
