"""An optimiser's update, along the flat row of each run's weights."""

from collections.abc import Callable
from typing import NamedTuple

from spiketorch.kernels.arguments import BETA1, EPSILON
from spiketorch.kernels.bptt.protocol import LayerStack, OptimizerStep
from spiketorch.kernels.numba.jit import Launch, worker_range
from spiketorch.kernels.numba.simd import (
    LANES,
    NO_DENORMALS,
    Pointer,
    Rows,
    load,
    row,
    shift,
    splat,
    sqrt,
    store,
    swap_float_mode,
)
from spiketorch.kernels.numba.vectors import clip


class _Step(NamedTuple):
    update: int
    runs: int
    start: int
    size: int
    adam: int
    limit: float
    hyperparameters: Rows
    weights: Rows
    grad_weights: Rows
    scale: Rows
    first: Rows
    second: Rows


def optimizer_step(stack: LayerStack, step: OptimizerStep) -> Callable[[int], None]:
    sizes = len(stack.weights), stack.layout.layers[step.backward.first_trained][2], stack.layout.size
    first, second = (stack.weights, stack.weights) if step.moments is None else step.moments
    rows = step.hyperparameters, stack.weights, step.backward.grad_weights, step.scale, first, second
    return Launch(_step, _Step(0, *sizes, int(step.moments is not None), step.limit, *rows))


def _step(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    mode, vectors = swap_float_mode(NO_DENORMALS), (a.size - a.start) // LANES
    begin, end = worker_range(a.runs * vectors, worker, workers)
    for run in range(begin // vectors, (end + vectors - 1) // vectors):
        weights = row(a.weights, run)
        first = row(a.first, run)
        second = row(a.second, run)
        hyperparameters = shift(row(a.hyperparameters, a.update), 5 * run)
        mean = splat(hyperparameters, -hyperparameters[0])
        decay = splat(hyperparameters, hyperparameters[1])
        rate = splat(hyperparameters, hyperparameters[2])
        beta2 = splat(hyperparameters, hyperparameters[3])
        correction, grad_weights, scales = (
            splat(hyperparameters, hyperparameters[4]),
            row(a.grad_weights, run),
            row(a.scale, run),
        )
        for vector in range(
            max(0, begin - run * vectors), min(vectors, end - run * vectors) * (hyperparameters[0] > 0)
        ):
            i = a.start + vector * LANES
            weight, scale = load(weights, i), load(scales, i)
            change = mean * scale * load(grad_weights, i)
            if hyperparameters[1]:
                change = change - decay * weight / scale
            if a.adam:
                average = splat(hyperparameters, BETA1) * load(first, i) + splat(hyperparameters, 1 - BETA1) * change
                square = beta2 * load(second, i) + (splat(hyperparameters, 1) - beta2) * change * change
                store(first, i, average)
                store(second, i, square)
                change = average / (sqrt(square * correction) + splat(hyperparameters, EPSILON))
            store(weights, i, clip(weight + scale * rate * change, a.limit))
    swap_float_mode(mode)
