"""The optimiser's update and the rounding of weights, over the flat rows of all runs. `protocol.py` defines both."""

from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl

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
from spiketorch.kernels.triton.functions import exact_quotient, nearest_whole
from spiketorch.kernels.triton.jit import LANES, TERMS, Int, Launches, Pointer, launch, launch_now, program, tile

_BETA1 = tl.constexpr(BETA1)
_EPSILON = tl.constexpr(EPSILON)
_EXPLODED = tl.constexpr(EXPLODED)
_COLUMNS = tl.constexpr(len(Hyperparameters._fields))
_SPAN = tl.constexpr(TERMS.value * LANES.value)  # numbers that a program loads at a time, if it has a whole run
_INFINITY = tl.constexpr(float("inf"))


def optimizer_step(stack: LayerStack, step: OptimizerStep) -> Callable[[int], None]:
    runs = len(stack.parameters)
    trained = slice(stack.layout.layers[step.backward.first_trained].weights, None)
    first, second = (None, None) if step.moments is None else step.moments
    rows = {"parameters": stack.parameters, "grad": step.backward.grad, "first": first, "second": second}
    rows |= {name: getattr(step, name) for name in ("scale", "low", "high", "penalised", "average")}
    tensors = {name: None if each is None else each[:, trained] for name, each in rows.items()}
    tensors |= Hyperparameters(*step.hyperparameters.unbind(2))._asdict()
    tensors |= {"exploded": step.exploded, "norms": None if step.exploded is None else torch.empty_like(step.exploded)}
    size = stack.layout.size - trained.start

    def kernel(update: int) -> None:
        sizes = {"runs": runs, "size": size, "update": update}
        if step.exploded is not None:
            launch_now(_gradient_norm, sizes, items=runs, lanes=1, **tensors)
        launch_now(_update, sizes, items=runs, lanes=size, **tensors)

    return kernel


def round_weights(rounding: Rounding) -> Kernel:
    """The grids divide a row into spans. Those between two grids have 0 levels, and so are copied."""
    runs, size = rounding.source.shape
    ends = sorted({0, size, *(end for grid in rounding.grids for end in (grid.start, grid.end))})
    levels = torch.zeros(runs, len(ends) - 1, dtype=torch.int32, device="cpu")
    for grid in rounding.grids:
        levels[:, ends.index(grid.start)] = grid.levels
    device = rounding.source.device
    rounds = launch(
        _round_spans,
        {"spans": len(ends) - 1, "size": size},
        items=levels.numel(),
        lanes=1,
        source=rounding.source,
        target=rounding.target,
        ends=torch.tensor(ends, device="cpu").to(device, non_blocking=True),
        levels=levels.to(device, non_blocking=True),
    )
    return Launches(device, (rounds,))


@program
def _gradient_norm(
    norms: Pointer,
    exploded: Pointer,
    grad: Pointer,
    grad_stride: Int,
    scale: Pointer,
    scale_stride: Int,
    mean: Pointer,
    max_norm: Pointer,
    update: Int,
    runs: Int,
    size: Int,
) -> None:
    """A program is one run. It sums in float64, where a large gradient does not overflow."""
    run = tl.program_id(0).to(tl.int64)
    row = (tl.cast(update, tl.int64) * runs + run) * _COLUMNS
    squares = tl.zeros((_SPAN,), tl.float64)
    for first in range(0, size, _SPAN):
        index = first + tl.arange(0, _SPAN)
        scaled = tl.load(grad + run * grad_stride + index, index < size, 0).to(tl.float64)
        scaled *= tl.load(scale + run * scale_stride + index, index < size, 0)
        squares += scaled * scaled
    norm = tl.load(mean + row) * tl.sqrt(tl.sum(squares))
    count = tl.load(exploded + run) + tl.where(norm < _EXPLODED, 0, tl.load(max_norm + row) < _INFINITY)
    tl.debug_barrier()
    tl.store(exploded + run, count)
    tl.store(norms + run, norm)


@program
def _update(
    parameters: Pointer,
    parameters_stride: Int,
    grad: Pointer,
    first: Pointer,
    second: Pointer,
    average: Pointer,
    norms: Pointer,
    scale: Pointer,
    scale_stride: Int,
    low: Pointer,
    low_stride: Int,
    high: Pointer,
    high_stride: Int,
    penalised: Pointer,
    mean: Pointer,
    decay: Pointer,
    rate: Pointer,
    beta2: Pointer,
    correction: Pointer,
    max_norm: Pointer,
    keep: Pointer,
    update: Int,
    runs: Int,
    size: Int,
) -> None:
    """A lane is one parameter. The hyperparameters are the columns of one table."""
    run, lane = tile(size)
    row = (tl.cast(update, tl.int64) * runs + run) * _COLUMNS
    index = run * parameters_stride + lane
    factor = tl.load(mean + row)
    moving = tl.where(factor > 0, size, 0)  # the number of this run's parameters that move
    if norms is not None:
        norm = tl.load(norms + run)
        most = tl.load(max_norm + row).to(tl.float64)
        moving = tl.where(norm < _INFINITY, moving, tl.where(most < _INFINITY, 0, moving))
        factor *= tl.where(norm > most, most / norm, 1).to(factor.dtype)
    moves = lane < moving
    old = tl.load(parameters + index, moves, 0)
    unit = tl.load(scale + run * scale_stride + lane, moves, 1)
    change = -factor * unit * tl.load(grad + index, moves, 0)
    change -= tl.load(decay + row) * tl.load(penalised + lane, moves, 0) * old / unit
    if first is not None:
        momentum = tl.load(first + index, moves, 0) * _BETA1 + change * (1 - _BETA1)
        kept = tl.load(beta2 + row)
        square = kept * tl.load(second + index, moves, 0) + (1 - kept) * change * change
        tl.store(first + index, momentum, moves)
        tl.store(second + index, square, moves)
        change = momentum / (tl.sqrt(square * tl.load(correction + row)) + _EPSILON)
    new = old + unit * tl.load(rate + row) * change
    highest = tl.load(high + run * high_stride + lane, moves, 0)
    new = tl.maximum(tl.where(new < highest, new, highest), tl.load(low + run * low_stride + lane, moves, 0))
    tl.store(parameters + index, new, moves)
    if average is not None:
        tl.store(average + index, new + tl.load(keep + row) * (tl.load(average + index, moves, 0) - new), moves)


@triton.jit
def _grid_step(largest: tl.tensor, levels: Int) -> Any:
    """Return the step of `grids.grid_step`."""
    step = exact_quotient(largest, tl.maximum(levels, 1).to(largest.dtype)).to(tl.float32)
    step = (step.to(tl.int32, bitcast=True) & ~levels).to(tl.float32, bitcast=True)
    return tl.where(step == 0, 1, step).to(largest.dtype)


@program
def _round_spans(target: Pointer, source: Pointer, ends: Pointer, levels: Pointer, spans: Int, size: Int) -> None:
    """A program is one span of one run. It finds the largest weight first."""
    item = tl.program_id(0).to(tl.int64)
    start = item // spans * size + tl.load(ends + item % spans)
    end = item // spans * size + tl.load(ends + item % spans + 1)
    most = tl.load(levels + item)
    largest = tl.zeros((_SPAN,), source.dtype.element_ty)
    for first in range(start, tl.where(most > 0, end, start), _SPAN):
        index = first + tl.arange(0, _SPAN)
        largest = tl.maximum(largest, tl.abs(tl.load(source + index, index < end, 0)))
    step = _grid_step(tl.max(largest), most)
    for first in range(start, end, _SPAN):
        index = first + tl.arange(0, _SPAN)
        weights = tl.load(source + index, index < end, 0)
        whole = tl.minimum(tl.maximum(nearest_whole(exact_quotient(weights, step)), -most), most)
        tl.store(target + index, tl.where(most > 0, whole * step, weights), index < end)
