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
from spiketorch.kernels.bptt.numba import readouts, spike_lists
from spiketorch.kernels.bptt.numba.whole_network import Passes, bind
from spiketorch.kernels.bptt.protocol import DenseTrials, FusedKernels, LayerStack, TrialSlots, trial_groups
from spiketorch.kernels.events import Events, require_codes
from spiketorch.kernels.numba.jit import Launch, worker_range, workers
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, row, shift
from spiketorch.kernels.numba.vectors import nan_unless_finite

_KEPT_BYTES = 2**26  # of forward passes, at most. For more, it is faster to repeat them while they are in the cache


class _Arguments(NamedTuple):
    inputs: Rows  # first, so that each call can replace it
    trials: int  # of all runs
    steps: int
    neurons: int
    starts: Rows
    codes: Rows
    sizes: Rows
    parameters: Rows
    vectors: int  # of the parameters of all runs
    sums: Rows  # of the sizes and the parameters that each worker has seen, which are finite only if all those are


def fuse(stack: LayerStack, trials: DenseTrials) -> FusedKernels:
    shape = trials.inputs.shape
    dtype = trials.inputs.dtype
    sets, count, steps, pre = shape
    require_codes(steps, pre)
    events = Events(
        shape=(sets, 2 * count, steps, pre),
        starts=np.arange(2 * sets * count + 1) // 2 * (steps * pre),
        codes=np.empty(math.prod(shape), np.int32),
        sizes=torch.empty(math.prod(shape), dtype=dtype, device="cpu").numpy(),
    )
    sums = np.zeros(workers())
    arguments = _Arguments(
        inputs=None,
        trials=sets * count,
        steps=steps,
        neurons=pre,
        starts=events.starts,
        codes=events.codes,
        sizes=events.sizes,
        parameters=stack.parameters,
        vectors=stack.parameters.numel() // LANES,
        sums=sums,
    )
    listing = Launch(_list_inputs, arguments, dtype)
    kernel, keeps = bind(stack, _slots(stack, trials, events), readouts.given_grad(stack, trials.outputs), _KEPT_BYTES)

    def take_inputs(inputs: Tensor) -> bool:
        if (inputs.shape, inputs.dtype, inputs.is_cpu, inputs.is_contiguous()) != (shape, dtype, True, True):
            raise InputError(f"the inputs must be contiguous, and {dtype} {list(shape)} on the CPU")
        listing.run_on([inputs])
        return math.isfinite(sum(sums.data))

    def forward() -> None:
        kernel(0, count, Passes(backward=False, kept=keeps))

    def backward(follows_forward: bool) -> None:
        kernel(0, count, Passes(forward=False, kept=True) if keeps and follows_forward else Passes())

    return FusedKernels(take_inputs, forward, backward)


def _slots(stack: LayerStack, trials: DenseTrials, events: Events) -> TrialSlots:
    """Put each trial into a slot. There are no targets, and the errors and counts stay unused."""
    runs, count, _, _ = trials.outputs.shape
    zeros = trials.outputs.new_zeros
    neurons = sum(at.shape.post for at in stack.layout.layers)
    # With many weights and short trials, summing the groups' gradients takes much of the time.
    groups = trial_groups(-(-count // 2) if stack.layout.size > stack.steps * neurons else count)
    return TrialSlots(
        inputs=events,
        patterns=torch.from_numpy(np.tile(np.arange(0, 2 * count, 2, dtype=np.int32), (runs, 1))),
        lengths=zeros(runs, count, dtype=torch.int64) + stack.steps,
        targets=None,
        class_weights=None,
        step_targets=None,
        errors=zeros(runs, groups, 3, dtype=torch.float64),
        spike_counts=zeros(runs, groups, neurons, dtype=torch.int64),
        needs_counts=False,
        distances=None,
        backward=trials.backward,
        noise_keys=trials.noise_keys,
    )


def _list_inputs(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    begin, end = worker_range(a.trials, worker, workers)
    first, last = worker_range(a.vectors, worker, workers)
    total = nan_unless_finite(shift(row(a.parameters, 0), first * LANES), (last - first) * LANES)
    for index in range(begin, end):
        start = row(a.starts, 0)[2 * index]
        values = shift(row(a.inputs, 0), start)
        codes = shift(row(a.codes, 0), start)
        sizes = shift(row(a.sizes, 0), start)
        count = spike_lists.list_nonzero(values, a.steps, a.neurons, codes, sizes)
        row(a.starts, 0)[2 * index + 1] = start + count
        total += spike_lists.sum_of(sizes, count)
    row(a.sums, 0)[worker] = total
