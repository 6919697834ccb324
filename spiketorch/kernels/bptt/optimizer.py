"""The optimiser's update and the rounding of weights, in plain torch. `protocol.py` has their equations."""

import math
from collections.abc import Callable

import torch

from spiketorch.kernels.arguments import Kernel
from spiketorch.kernels.bptt.protocol import (
    BETA1,
    EPSILON,
    EXPLODED,
    Hyperparameters,
    LayerStack,
    OptimizerStep,
    Rounding,
)
from spiketorch.kernels.grids import rounded


def optimizer_step(stack: LayerStack, step: OptimizerStep) -> Callable[[int], None]:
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


def round_weights(rounding: Rounding) -> Kernel:
    source = rounding.source
    target = rounding.target
    by_grid = [
        (
            source[:, start:end],
            levels[:, None].to(source.device, non_blocking=True),
            bool(levels.all()),
            target[:, start:end],
        )
        for start, end, levels in rounding.grids
    ]

    def kernel() -> None:
        target.copy_(source)
        for arguments in by_grid:
            rounded(*arguments)

    return kernel
