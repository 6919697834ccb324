"""Takes dense inputs through the fused pass of `whole_network`, for a caller who computes the loss.

The trials are listed as spikes in parallel, so each gets room for a spike at every place. In `Events`, a trial ends
where the next one starts. So trial i is the pattern 2 * i, and the odd patterns are the unused room between two trials.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import InputError
from spiketorch.kernels.arguments import Targets
from spiketorch.kernels.bptt.numba import readouts, spike_lists
from spiketorch.kernels.bptt.numba.whole_network import Passes, bind
from spiketorch.kernels.bptt.protocol import DenseTrials, FusedKernels, LayerStack, TrialSlots, trial_groups
from spiketorch.kernels.events import Events, require_codes
from spiketorch.kernels.numba.jit import Launch, worker_range
from spiketorch.kernels.numba.simd import Pointer, Rows, row, shift

_KEPT_BYTES = 2**26  # of forward passes, at most. For more, it is faster to repeat them while they are in the cache


class _Arguments(NamedTuple):
    inputs: Rows  # first, so that each call can replace its address
    trials: int  # of all runs
    steps: int
    neurons: int
    starts: Rows
    codes: Rows
    sizes: Rows
    sums: Rows  # of each trial's sizes


def fuse(stack: LayerStack, trials: DenseTrials) -> FusedKernels:
    (sets, count, steps, pre), dtype = (shape := trials.inputs.shape), trials.inputs.dtype
    require_codes(steps, pre)
    starts = np.arange(2 * sets * count + 1) // 2 * (steps * pre)
    codes, sizes = (
        np.empty(math.prod(shape), np.int32),
        torch.empty(math.prod(shape), dtype=dtype, device="cpu").numpy(),
    )
    events, sums = Events((sets, 2 * count, steps, pre), starts, codes, sizes=sizes), np.empty(sets * count)
    listing = Launch(_list_inputs, _Arguments(None, sets * count, steps, pre, starts, codes, sizes, sums), dtype)
    kernel, keeps = bind(stack, _slots(stack, trials, events), readouts.given_grad(stack, trials.outputs), _KEPT_BYTES)

    def take_inputs(inputs: Tensor) -> bool:
        if (inputs.shape, inputs.dtype, inputs.is_cpu, inputs.is_contiguous()) != (shape, dtype, True, True):
            raise InputError(f"the inputs must be contiguous, and {dtype} {list(shape)} on the CPU")
        listing(inputs.data_ptr())
        return math.isfinite(sums.sum())

    def forward() -> None:
        kernel(0, count, Passes(backward=False, kept=keeps))

    def backward(follows_forward: bool) -> None:
        kernel(0, count, Passes(forward=False, kept=True) if keeps and follows_forward else Passes())

    return FusedKernels(take_inputs, forward, backward)


def _slots(stack: LayerStack, trials: DenseTrials, events: Events) -> TrialSlots:
    """Put each trial into a slot. There are no targets, and the errors and counts stay unused."""
    (runs, count, _, classes), zeros = trials.outputs.shape, trials.outputs.new_zeros
    neurons = sum(at.shape.post for at in stack.layout.layers)
    # With many weights and short trials, summing the groups' gradients takes much of the time.
    groups = trial_groups(-(-count // 2) if stack.layout.size > stack.steps * neurons else count)
    return TrialSlots(
        inputs=events, patterns=torch.from_numpy(np.tile(np.arange(0, 2 * count, 2, dtype=np.int32), (runs, 1))),
        lengths=zeros(runs, count, dtype=torch.int64) + stack.steps, step_targets=None, needs_counts=False,
        targets=Targets(
            trains=zeros(1, classes, 0, 0, dtype=torch.bool), labels=zeros(runs, count, dtype=torch.int32),
            trace_decay=0, tolerance=0,
        ),
        class_weights=zeros(runs, classes, dtype=torch.float64),
        errors=zeros(runs, groups, 3, dtype=torch.float64), distances=None, backward=trials.backward,
        spike_counts=zeros(runs, groups, neurons, dtype=torch.int64),
    )  # fmt: skip


def _list_inputs(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    begin, end = worker_range(a.trials, worker, workers)
    for index in range(begin, end):
        start = row(a.starts, 0)[2 * index]
        values, codes, sizes = (
            shift(row(a.inputs, 0), start),
            shift(row(a.codes, 0), start),
            shift(row(a.sizes, 0), start),
        )
        count, total = spike_lists.list_nonzero(values, a.steps, a.neurons, codes, sizes), 0.0
        for i in range(count):
            total += sizes[i]
        row(a.starts, 0)[2 * index + 1], row(a.sums, 0)[index] = start + count, total
