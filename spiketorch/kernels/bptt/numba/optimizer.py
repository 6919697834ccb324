"""The optimiser's update, along the flat row of each run's parameters. `OptimizerStep` has the equations."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from spiketorch.kernels.bptt.protocol import BETA1, EPSILON, EXPLODED, LayerStack, OptimizerStep
from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.jit import Launch, helper, worker_range
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, load, row, shift, splat, store
from spiketorch.kernels.numba.vectors import clamp


class _Arguments(NamedTuple):
    update: int
    runs: int
    start: int  # of the parameters that learn
    size: int
    clips: int
    exploded: Rows
    hyperparameters: Rows
    parameters: Rows
    grad: Rows
    scale: Rows
    low: Rows  # this and the next two have one number for each vector, so that they take little of the cache
    high: Rows
    penalised: Rows
    first: Rows  # Adam's moments, or None
    second: Rows


def optimizer_step(stack: LayerStack, step: OptimizerStep) -> Callable[[int], None]:
    first, second = (None, None) if step.moments is None else step.moments
    low, high, penalised = (each[:, ::LANES].contiguous() for each in (step.low, step.high, step.penalised))
    arguments = _Arguments(
        update=0, runs=len(stack.parameters), start=stack.layout.layers[step.backward.first_trained].weights,
        size=stack.layout.size, hyperparameters=step.hyperparameters, parameters=stack.parameters, first=first,
        second=second, grad=step.backward.grad, scale=step.scale, low=low, high=high, penalised=penalised,
        clips=int(step.exploded is not None),
        exploded=torch.zeros(1, dtype=torch.float64) if step.exploded is None else step.exploded,
    )  # fmt: skip
    return Launch(_optimizer_step, arguments, stack.parameters.dtype)


@helper
def _norm(grad: Pointer, scales: Pointer, start: int, end: int) -> float:
    """Return the norm of the scaled gradient. It is summed in float64, where a large gradient does not overflow."""
    even = odd = 0.0
    for i in range(start, end, 2):
        even += (1.0 * grad[i] * scales[i]) ** 2
        odd += (1.0 * grad[i + 1] * scales[i + 1]) ** 2
    return math.sqrt(even + odd)


def _optimizer_step(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    mode, vectors = simd.swap_float_mode(simd.NO_DENORMALS), (a.size - a.start) // LANES
    begin, end = worker_range(a.runs * vectors, worker, workers)
    for run in range(begin // vectors, (end + vectors - 1) // vectors):
        parameters, grad, scales = row(a.parameters, run), row(a.grad, run), row(a.scale, run)
        low, high, penalised = row(a.low, run), row(a.high, run), row(a.penalised, 0)
        first, second, h = row(a.first, run), row(a.second, run), shift(row(a.hyperparameters, a.update), 6 * run)
        norm = h[0] * _norm(grad, scales, a.start, a.size) if a.clips else 0.0
        if h[5] < math.inf and not norm < EXPLODED:
            if begin <= run * vectors:  # one worker counts
                row(a.exploded, run)[0] += 1
            if not norm < math.inf:
                continue
        factor = 1.0 if norm <= h[5] else h[5] / norm
        minus_mean, decay, rate = splat(h, -h[0] * factor), splat(h, h[1]), splat(h, h[2])
        beta2, correction = splat(h, h[3]), splat(h, h[4])
        for vector in range(max(0, begin - run * vectors), min(vectors, end - run * vectors) * (h[0] > 0)):
            i = a.start + vector * LANES
            old, scale = load(parameters, i), load(scales, i)
            change = minus_mean * scale * load(grad, i)
            if h[1]:
                change = change - decay * splat(h, penalised[i // LANES]) * old / scale
            if simd.is_given(a.first):
                average = splat(h, BETA1) * load(first, i) + splat(h, 1 - BETA1) * change
                square = beta2 * load(second, i) + (splat(h, 1) - beta2) * change * change
                store(first, i, average)
                store(second, i, square)
                change = average / (simd.sqrt(square * correction) + splat(h, EPSILON))
            new = old + scale * rate * change
            store(parameters, i, clamp(new, splat(h, low[i // LANES]), splat(h, high[i // LANES])))
    simd.swap_float_mode(mode)
