"""The optimiser's update, along the flat row of each run's parameters. `OptimizerStep` has the equations."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from spiketorch.kernels.bptt.protocol import BETA1, EPSILON, EXPLODED, Hyperparameters, LayerStack, OptimizerStep
from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.jit import Absent, Launch, helper, worker_range
from spiketorch.kernels.numba.records import record_loader
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, load, row, shift, splat, store
from spiketorch.kernels.numba.vectors import clamp

_load_hyperparameters = record_loader(Hyperparameters)
_COLUMNS = len(Hyperparameters._fields)


class _Limits(NamedTuple):
    """The rows of `OptimizerStep` that are mostly constant."""

    by_element: int  # if not, they have one number for each vector, and so take little of the cache
    low: Rows
    high: Rows
    penalised: Rows


class _Arguments(NamedTuple):
    update: int
    runs: int
    start: int  # of the parameters that learn
    size: int
    hyperparameters: Rows
    parameters: Rows
    grad: Rows
    scale: Rows
    limits: _Limits
    exploded: Rows  # absent if no run clips its gradient
    first: Rows  # Adam's moments, which may be absent
    second: Rows
    average: Rows  # of the parameters. It may be absent too


def optimizer_step(stack: LayerStack, step: OptimizerStep) -> Callable[[int], None]:
    first, second = (None, None) if step.moments is None else step.moments
    arguments = _Arguments(
        update=0,
        runs=len(stack.parameters),
        start=stack.layout.layers[step.backward.first_trained].weights,
        size=stack.layout.size,
        hyperparameters=step.hyperparameters,
        parameters=stack.parameters,
        grad=step.backward.grad,
        scale=step.scale,
        limits=_limits(stack, step),
        exploded=Absent(torch.float64) if step.exploded is None else step.exploded,
        first=first,
        second=second,
        average=step.average,
    )
    return Launch(_optimizer_step, arguments, stack.parameters.dtype)


def _limits(stack: LayerStack, step: OptimizerStep) -> _Limits:
    """A vector's padding takes the limits of its first lane, which keep its neurons' coefficients in their range."""
    is_used = torch.zeros(1, stack.layout.size, dtype=torch.bool)
    for views in stack.layout.views(is_used):
        for view in views:
            view.fill_(True)
    tables = {name: getattr(step, name).unflatten(1, (-1, LANES)) for name in ("low", "high", "penalised")}
    is_used = is_used.view(-1, LANES)
    if all(((each == each[..., :1]) | ~is_used).all() for each in tables.values()):
        return _Limits(by_element=False, **{name: each[..., 0].contiguous() for name, each in tables.items()})
    filled = {name: each.where(is_used, each[..., :1]).flatten(1) for name, each in tables.items()}
    return _Limits(by_element=True, **filled)


@helper
def _limit(limits: _Limits, table: Pointer, i: int) -> Any:
    """Return the entries of one of the `limits` for the vector that starts at i."""
    return load(table, i) if limits.by_element else splat(table, table[i // LANES])


@helper
def _norm(grad: Pointer, scales: Pointer, start: int, end: int) -> float:
    """Return the norm of the scaled gradient. It is summed in float64, where a large gradient does not overflow."""
    even = odd = 0.0
    for i in range(start, end, 2):
        even += (1.0 * grad[i] * scales[i]) ** 2
        odd += (1.0 * grad[i + 1] * scales[i + 1]) ** 2
    return math.sqrt(even + odd)


@helper
def _update(a: _Arguments, run: int, h: Hyperparameters, factor: float, begin: int, end: int) -> None:
    """Update the parameters of one run from `begin` to `end`, after multiplying their gradient by `factor`."""
    parameters = row(a.parameters, run)
    grad = row(a.grad, run)
    scales = row(a.scale, run)
    first = row(a.first, run)
    second = row(a.second, run)
    average = row(a.average, run)
    low = row(a.limits.low, run)
    high = row(a.limits.high, run)
    penalised = row(a.limits.penalised, 0)
    minus_mean = splat(grad, -h.mean * factor)
    decay = splat(grad, h.decay)
    rate = splat(grad, h.rate)
    beta2 = splat(grad, h.beta2)
    correction = splat(grad, h.correction)
    keep = splat(grad, h.keep)
    for i in range(begin, end, LANES):
        old = load(parameters, i)
        scale = load(scales, i)
        change = minus_mean * scale * load(grad, i)
        if h.decay:
            change = change - decay * _limit(a.limits, penalised, i) * old / scale
        if simd.is_given(a.first):
            momentum = splat(grad, BETA1) * load(first, i) + splat(grad, 1 - BETA1) * change
            square = beta2 * load(second, i) + (splat(grad, 1) - beta2) * change * change
            store(first, i, momentum)
            store(second, i, square)
            change = momentum / (simd.sqrt(square * correction) + splat(grad, EPSILON))
        new = clamp(old + scale * rate * change, _limit(a.limits, low, i), _limit(a.limits, high, i))
        store(parameters, i, new)
        if simd.is_given(a.average):
            store(average, i, new + keep * (load(average, i) - new))


def _optimizer_step(arguments: Pointer, worker: int, workers: int) -> None:
    """The workers divide the vectors of all runs between them."""
    a = arguments[0]
    mode = simd.swap_float_mode(simd.NO_DENORMALS)
    vectors = (a.size - a.start) // LANES
    begin, end = worker_range(a.runs * vectors, worker, workers)
    for run in range(begin // vectors, (end + vectors - 1) // vectors):
        h = _load_hyperparameters(shift(row(a.hyperparameters, a.update), _COLUMNS * run))
        norm = 0.0
        if simd.is_given(a.exploded):
            norm = h.mean * _norm(row(a.grad, run), row(a.scale, run), a.start, a.size)
        if h.max_norm < math.inf and not norm < EXPLODED:
            if begin <= run * vectors:  # one worker counts
                row(a.exploded, run)[0] += 1
            if not norm < math.inf:
                continue
        if h.mean > 0:
            own_begin = a.start + LANES * max(0, begin - run * vectors)
            own_end = a.start + LANES * min(vectors, end - run * vectors)
            _update(a, run, h, 1.0 if norm <= h.max_norm else h.max_norm / norm, own_begin, own_end)
    simd.swap_float_mode(mode)
