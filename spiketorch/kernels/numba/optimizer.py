"""An optimiser's update, along the flat row of each run's weights."""

from collections.abc import Callable
from typing import NamedTuple

from spiketorch.kernels.numba.jit import Launch, portion
from spiketorch.kernels.numba.simd import (
    LANES,
    NO_DENORMALS,
    Pointer,
    Rows,
    load,
    root,
    row,
    shift,
    splat,
    store,
    swap_float_mode,
)
from spiketorch.kernels.numba.vectors import clip
from spiketorch.kernels.protocol import BETA1, EPSILON, Stack, Step


class _Step(NamedTuple):
    update: int
    runs: int
    start: int
    size: int
    adam: int
    limit: float
    pace: Rows
    weights: Rows
    gradient: Rows
    scale: Rows
    first: Rows
    second: Rows


def step(stack: Stack, step: Step) -> Callable[[int], None]:
    sizes = len(stack.weights), stack.layout.layers[step.credit.lowest][2], stack.layout.size
    first, second = (stack.weights, stack.weights) if step.moments is None else step.moments
    rows = step.pace, stack.weights, step.credit.gradient, step.scale, first, second
    return Launch(_step, _Step(0, *sizes, int(step.moments is not None), step.limit, *rows))


def _step(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    mode, vectors = swap_float_mode(NO_DENORMALS), (a.size - a.start) // LANES
    begin, end = portion(a.runs * vectors, worker, workers)
    for run in range(begin // vectors, (end + vectors - 1) // vectors):
        weights = row(a.weights, run)
        first = row(a.first, run)
        second = row(a.second, run)
        pace = shift(row(a.pace, a.update), 5 * run)
        mean = splat(pace, pace[0])
        decay = splat(pace, pace[1])
        rate = splat(pace, pace[2])
        beta2 = splat(pace, pace[3])
        correction, gradient, scales = splat(pace, pace[4]), row(a.gradient, run), row(a.scale, run)
        for vector in range(max(0, begin - run * vectors), min(vectors, end - run * vectors) * (pace[0] > 0)):
            i = a.start + vector * LANES
            weight, scale = load(weights, i), load(scales, i)
            change = mean * scale * load(gradient, i)
            if pace[1]:
                change = change - decay * weight / scale
            if a.adam:
                average = splat(pace, BETA1) * load(first, i) + splat(pace, 1 - BETA1) * change
                square = beta2 * load(second, i) + (splat(pace, 1) - beta2) * change * change
                store(first, i, average)
                store(second, i, square)
                change = average / (root(square * correction) + splat(pace, EPSILON))
            store(weights, i, clip(weight + scale * rate * change, a.limit))
    swap_float_mode(mode)
