"""Sums over the trials of each run, in a fixed order."""

import triton.language as tl
from torch import Tensor

from spiketorch.kernels.triton.jit import LANES, TERMS, Int, Pointer, launch_now, program, tile


def add_sums(totals: Tensor, by_trial: Tensor) -> None:
    """Add the sums of `by_trial` `[runs, trials, ...]` to `totals` `[runs, ...]`, which is contiguous within a run."""
    runs, trials, *_ = by_trial.shape
    size = totals[0].numel()
    launch_now(_add_sums, {"trials": trials, "size": size}, items=runs, lanes=size, totals=totals, by_trial=by_trial)


@program
def _add_sums(totals: Pointer, totals_stride: Int, by_trial: Pointer, trials: Int, size: Int) -> None:
    """A lane is one of the sums."""
    run, lane = tile(size)
    inside = lane < size
    sums = tl.zeros((TERMS, LANES), totals.dtype.element_ty)
    for first in range(0, trials, TERMS):
        trial = first + tl.arange(0, TERMS)[:, None]
        sums += tl.load(by_trial + (run * trials + trial) * size + lane[None, :], (trial < trials) & inside[None, :], 0)
    own = totals + run * totals_stride + lane
    new = tl.load(own, inside, 0) + tl.sum(sums, 0)
    tl.debug_barrier()
    tl.store(own, new, inside)
