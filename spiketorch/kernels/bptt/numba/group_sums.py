"""Adds up the gradients that the groups of a layer's trials have summed, and lays them out as torch has them.

A group's gradient is rows of `width`: `[pre, delay]` of them for the weights, `[post, delay]` for the recurrent
weights, and then one for each coefficient. The groups are added in order, so the number of threads changes no bit.
"""

from typing import NamedTuple

import torch

from spiketorch.kernels.bptt.protocol import LayerShape
from spiketorch.kernels.numba.jit import Launch, helper, round_up, worker_range
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, is_given, load, row, shift, store


class Tensors(NamedTuple):
    """What each call hands over. The first group's rows of `by_group` are overwritten."""

    by_group: Rows = None  # [runs, groups, rows, width]
    weights: Rows = None  # [runs, pre, post, delay]. This and the next two are the results, and may be absent
    recurrent: Rows = None  # [runs, post, post, delay]
    per_neuron: Rows = None  # [runs, coefficients, post]


class _Arguments(NamedTuple):
    tensors: Tensors  # first, so that each call can replace them
    runs: int
    groups: int
    size: int  # of a group's gradient
    pre: int
    post: int
    width: int
    delays: int
    recurrent: int  # delays
    coefficients: int


def bind(shape: LayerShape, runs: int, groups: int, rows: int, dtype: torch.dtype) -> Launch:
    """Bind the kernel for gradients with so many `rows`."""
    width = round_up(shape.post, LANES)
    arguments = _Arguments(
        tensors=Tensors(),
        runs=runs,
        groups=groups,
        size=rows * width,
        pre=shape.pre,
        post=shape.post,
        width=width,
        delays=shape.delays.number,
        recurrent=shape.delays.recurrent,
        coefficients=shape.rows,
    )
    return Launch(_sum_groups, arguments, dtype)


@helper
def _sum_part(a: _Arguments, start: int, sources: int, delays: int, result: Rows, worker: int, workers: int) -> int:
    """Sum the rows `[sources, delays]` from `start` on into any `result`. Returns where the next part starts."""
    if not is_given(result):
        return start
    length = delays * a.width
    begin, end = worker_range(a.runs * sources, worker, workers)
    for item in range(begin, end):
        run, source = divmod(item, sources)
        rows = shift(row(a.tensors.by_group, run), start + source * length)
        for i in range(0, length, LANES):
            total = load(rows, i)
            for group in range(1, a.groups):
                total = total + load(rows, group * a.size + i)
            store(rows, i, total)
        own = shift(row(result, run), source * a.post * delays)
        for k in range(delays):
            for neuron in range(a.post):
                own[neuron * delays + k] = rows[k * a.width + neuron]
    return start + sources * length


def _sum_groups(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    start = _sum_part(a, 0, a.pre, a.delays, a.tensors.weights, worker, workers)
    start = _sum_part(a, start, a.post, a.recurrent, a.tensors.recurrent, worker, workers)
    _sum_part(a, start, a.coefficients, 1, a.tensors.per_neuron, worker, workers)
