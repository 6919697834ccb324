"""A layer's drive on the GPU, and summing over its input spikes for each weight."""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from spiketorch.checks import require
from spiketorch.kernels.arguments import Delays
from spiketorch.kernels.triton.jit import LANES, TERMS, Int, Launch, Pointer, has_changed, launch, program, tile


def layer_sizes(weights: Sequence[int], inputs: Tensor, delays: Delays) -> dict[str, int]:
    """Return the sizes that the kernels of a layer take, by name. `weights` is the shape of those.

    The sizes must be small enough for 32-bit offsets.
    """
    runs, pre, post, _ = weights
    _, trials, steps, _ = inputs.shape
    sizes = {"runs": runs, "trials": trials, "steps": steps, "pre": pre, "post": post, "delays": delays.number}
    require(
        max(pre * delays.number * post, post * delays.recurrent * post, (steps + delays.longest) * max(pre, post))
        < 2**30,
        "backend=triton takes under 2**30 weights a layer, and steps x neurons a trial. Use backend=torch",
    )
    sizes |= {"first_delay": delays.first, "spacing": delays.spacing, "recurrent_delays": delays.recurrent}
    return sizes | {"arrivals": steps + delays.longest}


def drive_launch(n: dict[str, int], drive: Tensor, **tensors: Tensor | None) -> Launch:
    """Prepare the launch that writes the first steps of the drive, as many as `drive` has."""
    length = drive.shape[2]
    return launch(
        _delayed_drive,
        n,
        items=n["runs"] * n["trials"],
        lanes=length * n["post"],
        drive=drive,
        length=length,
        **tensors,
    )


@program
def _delayed_drive(
    drive: Pointer, inputs: Pointer, inputs_stride: Int, weights: Pointer, changed: Pointer, flags: Int,
    runs: Int, trials: Int, steps: Int, length: Int, pre: Int, post: Int, delays: Int, first_delay: Int, spacing: Int,
) -> None:  # fmt: skip
    """Sum the weights that arrive at each step. A lane is one neuron at one step of a trial."""
    trial, lane = tile(length * post)
    run = trial // trials
    inside = lane < length * post
    if has_changed(changed, flags, runs, run):
        inputs += run * inputs_stride + trial % trials * steps * pre
        weights += run * pre * delays * post
        total = tl.zeros((TERMS, LANES), drive.dtype.element_ty)
        for first in range(0, pre * delays, TERMS):
            synapse = first + tl.arange(0, TERMS)[:, None]
            sent = (lane // post)[None, :] - (first_delay + synapse % delays * spacing)
            exists = (synapse < pre * delays) & (sent >= 0) & (sent < steps) & inside[None, :]
            size = tl.load(inputs + (sent * pre + synapse // delays), exists, 0).to(total.dtype)
            total += size * tl.load(weights + (synapse * post + (lane % post)[None, :]), size != 0, 0)
        tl.store(drive + trial * length * post + lane, tl.sum(total, 0), inside)


@triton.jit
def sum_over_inputs(
    by_arrival: Pointer, inputs: Pointer, inputs_stride: Int, trials: Int, steps: Int, pre: Int, post: Int,
    delays: Int, first_delay: Int, spacing: Int, arrivals: Int, groups: Int, terms: tl.constexpr,
) -> Any:  # fmt: skip
    """Sum `by_arrival` `[trials, arrivals, post]` over the steps at which each weight's input spikes arrive.

    A run's trials take turns to fall into `groups`, and a lane is one weight in one group. Returns its run, its index
    in `[runs, groups, weights]`, whether it exists, and the sum.
    """
    item, lane = tile(pre * delays * post)
    run = item // groups
    group = item % groups
    inside = lane < pre * delays * post
    sender = (lane // post // delays)[None, :]
    arrival = ((first_delay + lane // post % delays * spacing) * post + lane % post)[None, :]
    inputs += run * inputs_stride + group * steps * pre
    by_arrival += (run * trials + group) * arrivals * post
    total = tl.zeros((terms, LANES), by_arrival.dtype.element_ty)
    for _ in range(group.to(tl.int32), trials, groups):
        for first in range(0, steps, terms):
            t = first + tl.arange(0, terms)[:, None]
            size = tl.load(inputs + (t * pre + sender), (t < steps) & inside[None, :], 0).to(total.dtype)
            total += size * tl.load(by_arrival + (t * post + arrival), size != 0, 0)
        inputs += tl.cast(groups, tl.int64) * (steps * pre)
        by_arrival += tl.cast(groups, tl.int64) * (arrivals * post)
    return run, item * pre * delays * post + lane, inside, tl.sum(total, 0)
