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

from spiketorch.kernels.equations import by_delay, correlator, read_out
from spiketorch.kernels.events import Events, neuron_bits
from spiketorch.kernels.protocol import (
    BATCH_NUMBERS,
    BETA1,
    EPSILON,
    TIE,
    DenseLayer,
    Goal,
    Layer,
    LayerGrads,
    Layout,
    Pass,
    Scores,
    Shape,
    Stack,
    Step,
)

_Reply = tuple[Tensor, Tensor, Callable[[bool], tuple[Tensor, Tensor | None]]]


def layout(shapes: Sequence[Shape], readout: bool) -> Layout:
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


def _classes(stack: Stack) -> Callable[[Tensor, Tensor, Tensor], _Reply]:
    assert stack.curve is not None
    weights = stack.layout.views(stack.weights)[-1]
    curves = by_delay(stack.curve, stack.steps, weights.shape[3], stack.spacing).contiguous()

    def judge(spikes: Tensor, labels: Tensor, used: Tensor) -> _Reply:
        logits, seen = read_out(spikes, weights, curves)
        distances = -logits.double().log_softmax(2)
        own = labels[..., None] == torch.arange(logits.shape[2], device=labels.device)
        loss = (distances * own).sum(2, keepdim=True)
        wrong = ((loss >= distances * (1 - TIE)) & ~own).any(2, keepdim=True)

        def back(send: bool) -> tuple[Tensor, Tensor | None]:
            votes = ((own.double() - (-distances).exp()) * used[..., None]).to(weights.dtype)
            gradient = torch.einsum("rbo,rbki->riok", votes, seen)
            return gradient, curves[:, None].mT @ torch.einsum("rbo,riok->rbki", votes, weights) if send else None

        return distances, (torch.cat([loss, wrong, wrong], 2) * used[..., None]).sum(1), back

    return judge


def _trains(
    fire: Any, blame: Any, score: Any, stack: Stack, trials: Pass
) -> Callable[[Tensor, Tensor, Tensor], _Reply]:
    weights, credit, targets = stack.layout.views(stack.weights)[-1], trials.credit, trials.goal.targets
    arrivals, runs = stack.steps + weights.shape[3] * stack.spacing, torch.arange(len(weights), device=weights.device)
    correlate = correlator(credit.window, arrivals) if credit and credit.window else None

    def judge(source: Tensor, labels: Tensor, used: Tensor) -> _Reply:
        layer = DenseLayer(inputs=source, weights=weights, membrane=stack.membrane, spacing=stack.spacing)
        spikes, voltages = fire(layer)
        output = Layer(
            source=source, weights=weights, spikes=spikes > 0, spike_counts=spikes[:, :, 0], membrane=stack.membrane,
            changed=used.new_ones(1, len(used)), steps=stack.steps, spacing=stack.spacing,
        )  # fmt: skip
        distances, errors = (
            trials.errors.new_zeros(len(used), *size) for size in ((used.shape[1], targets.shape[1]), (2, 3))
        )
        scores = Scores(
            fade=trials.fade, tolerance=trials.tolerance, held_out=~used, distances=distances, errors=errors
        )
        score(output, Goal(targets=targets, labels=labels.contiguous()), scores)()

        def back(send: bool) -> tuple[Tensor, Tensor | None]:
            assert credit and credit.window and correlate
            error = targets[runs[:, None] % len(targets), labels].to(spikes.dtype) - spikes
            earned = correlate(error.mT * (used * credit.window.gain[:, None])[..., None, None], slice(None))
            earned = earned[..., :arrivals].mT.contiguous()
            return blame(layer, LayerGrads(voltages=voltages, slope=credit.slope, credit=earned), send)

        return distances, errors[:, 0], back

    return judge


def descend(fire: Any, blame: Any, score: Any, stack: Stack, trials: Pass) -> Callable[[int, int], None]:
    *hidden, _ = layers = stack.layout.views(stack.weights)
    credit, unpack = trials.credit, _unpacker(trials.inputs, stack.weights)
    judge = _trains(fire, blame, score, stack, trials) if stack.curve is None else _classes(stack)
    gradients = stack.layout.views(credit.gradient) if credit else []
    widest = max(pre + post * delays for _, pre, post, delays in (layer.shape for layer in layers))
    most = max(1, BATCH_NUMBERS * (1 if stack.weights.is_cpu else 8) // (len(stack.weights) * stack.steps * widest))

    def take(slots: slice) -> None:
        spikes, saved = [unpack(trials.patterns[:, slots])], []
        for weights in hidden:
            layer = DenseLayer(inputs=spikes[-1], weights=weights, membrane=stack.membrane, spacing=stack.spacing)
            fired, voltages = fire(layer)
            spikes.append(fired)
            saved.append((layer, voltages))
        distances, errors, back = judge(spikes[-1], trials.goal.labels[:, slots], trials.patterns[:, slots] >= 0)
        trials.errors[:, 0] += errors
        if hidden:
            trials.spike_counts[:, 0] += torch.cat([each.sum((1, 2), dtype=torch.int32) for each in spikes[1:]], 1)
        if trials.distances is not None:
            trials.distances[:, slots] = distances
        if credit:
            gradient, worth = back(credit.lowest < len(hidden))
            gradients[-1] += gradient
            for i in reversed(range(credit.lowest, len(hidden))):
                layer, voltages = saved[i]
                grads = LayerGrads(voltages=voltages, slope=credit.slope, worth=worth)
                gradient, worth = blame(layer, grads, i > credit.lowest)
                gradients[i] += gradient

    def kernel(first: int, count: int) -> None:
        if credit:
            credit.gradient.zero_()
        for start in range(first, first + count, most):
            take(slice(start, min(start + most, first + count)))

    return kernel


def step(stack: Stack, step: Step) -> Callable[[int], None]:
    learning = slice(stack.layout.layers[step.credit.lowest][2], None)
    weights, gradient, scale = (rows[:, learning] for rows in (stack.weights, step.credit.gradient, step.scale))

    def kernel(update: int) -> None:
        mean, decay, rate, beta2, correction = step.pace[update, ..., None].unbind(1)
        change = mean * scale * gradient - decay * weights / scale
        if step.moments is not None:
            first, second = old = step.moments[..., learning]
            new = torch.stack([BETA1 * first + (1 - BETA1) * change, beta2 * second + (1 - beta2) * change * change])
            old.copy_(torch.where(mean > 0, new, old))
            change = first / ((second * correction).sqrt() + EPSILON)
        moved = (weights + scale * rate * change).nan_to_num(step.limit).clamp(-step.limit, step.limit)
        weights.copy_(torch.where(mean > 0, moved, weights))

    return kernel
