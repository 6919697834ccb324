"""Simulating a layer on the GPU, and summing over its input spikes for each weight."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from spiketorch.checks import require
from spiketorch.kernels.triton.jit import LANES, TERMS, Int, Launches, Pointer, has_changed, launch, program, tile


def layer_sizes(weights: Tensor, inputs: Tensor, spacing: int) -> dict[str, int]:
    """Return the sizes that the kernels of a layer take, by name. They must be small enough for 32-bit offsets."""
    (runs, pre, post, delays), (_, trials, steps, _) = weights.shape, inputs.shape
    sizes = {"runs": runs, "trials": trials, "steps": steps, "pre": pre, "post": post, "delays": delays}
    require(
        max(pre * delays * post, (steps + delays * spacing) * max(pre, post)) < 2**30,
        "backend=triton takes under 2**30 weights a layer, and steps x neurons a trial. Use backend=torch",
    )
    return sizes | {"spacing": spacing, "arrivals": steps + delays * spacing}


def simulate(n: dict[str, int], drive: Tensor, **tensors: Tensor | None) -> Launches:
    """Bind the two launches of a layer's forward pass. `tensors` are the other arguments of the two kernels below."""
    runs, trials, post = n["runs"], n["trials"], n["post"]
    first = launch(_delayed_drive, n, items=runs * trials, lanes=n["steps"] * post, drive=drive, **tensors)
    second = launch(_lif_forward, n, items=1, lanes=runs * trials * post, drive=drive, **tensors)
    return Launches(drive.device, (first, second))


@program
def _delayed_drive(
    drive: Pointer, inputs: Pointer, inputs_stride: Int, weights: Pointer, changed: Pointer, flags: Int,
    runs: Int, trials: Int, steps: Int, pre: Int, post: Int, delays: Int, spacing: Int,
) -> None:  # fmt: skip
    """Sum the weights that arrive at each step. A lane is one neuron at one step of a trial."""
    trial, lane = tile(steps * post)
    run, inside = trial // trials, lane < steps * post
    if has_changed(changed, flags, runs, run):
        inputs += run * inputs_stride + trial % trials * steps * pre
        weights += run * pre * delays * post
        total = tl.zeros((TERMS, LANES), drive.dtype.element_ty)
        for first in range(0, pre * delays, TERMS):
            synapse = first + tl.arange(0, TERMS)[:, None]
            sent = (lane // post)[None, :] - (synapse % delays + 1) * spacing
            exists = (synapse < pre * delays) & (sent >= 0) & inside[None, :]
            size = tl.load(inputs + (sent * pre + synapse // delays), exists, 0).to(total.dtype)
            total += size * tl.load(weights + (synapse * post + (lane % post)[None, :]), size != 0, 0)
        tl.store(drive + trial * steps * post + lane, tl.sum(total, 0), inside)


@triton.jit
def load_membrane(membrane: Pointer, run: Int, mask: tl.tensor) -> Any:
    """Load the fields of `Membrane` for each lane's run."""
    m = membrane + run * 6
    decay, threshold, reset = tl.load(m, mask, 0), tl.load(m + 1, mask, 0), tl.load(m + 2, mask, 0)
    return decay, threshold, reset, tl.load(m + 3, mask, 0), tl.load(m + 4, mask, 0), tl.load(m + 5, mask, 0)


@program
def _lif_forward(
    spikes: Pointer, counts: Pointer, voltages: Pointer, drive: Pointer, membrane: Pointer, changed: Pointer,
    flags: Int, runs: Int, trials: Int, steps: Int, post: Int,
) -> None:  # fmt: skip
    """Scan over time. A lane is one neuron in one trial. `counts` and `voltages` are written unless they are None."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    run = lane // post // trials
    active = has_changed(changed, flags, runs, run)
    if tl.max(active.to(tl.int32)) > 0:
        decay, threshold, reset, pulse_gain, current_gain, current_decay = load_membrane(membrane, run, active)
        voltage, current, count = tl.zeros_like(decay), tl.zeros_like(decay), tl.zeros((LANES,), tl.int32)
        index = lane // post * steps * post + lane % post
        for _ in range(steps):
            now = tl.load(drive + index, active, 0)
            voltage = voltage * decay + (current * current_gain + now * pulse_gain)
            current = current * current_decay + now
            fired = voltage > threshold
            if voltages is not None:
                tl.store(voltages + index, voltage, active)
            voltage = tl.where(fired, reset, voltage)
            count += fired.to(tl.int32)
            tl.store(spikes + index, fired.to(spikes.dtype.element_ty), active)
            index += post
        if counts is not None:
            tl.store(counts + lane, count, active)


@triton.jit
def sum_over_inputs(
    by_arrival: Pointer, inputs: Pointer, inputs_stride: Int, trials: Int, steps: Int, pre: Int, post: Int,
    delays: Int, spacing: Int, terms: tl.constexpr,
) -> Any:  # fmt: skip
    """Sum `by_arrival` `[trials, arrivals, post]` over the steps at which each weight's input spikes arrive.

    A lane is one weight. Returns its run, its index, whether it exists, and the sum.
    """
    run, lane = tile(pre * delays * post)
    inside, arrivals = lane < pre * delays * post, steps + delays * spacing
    sender = (lane // post // delays)[None, :]
    arrival = ((lane // post % delays + 1) * spacing * post + lane % post)[None, :]
    inputs += run * inputs_stride
    by_arrival += run * trials * arrivals * post
    total = tl.zeros((terms, LANES), by_arrival.dtype.element_ty)
    for _ in range(trials):
        for first in range(0, steps, terms):
            t = first + tl.arange(0, terms)[:, None]
            size = tl.load(inputs + (t * pre + sender), (t < steps) & inside[None, :], 0).to(total.dtype)
            total += size * tl.load(by_arrival + (t * post + arrival), size != 0, 0)
        inputs += steps * pre
        by_arrival += arrivals * post
    return run, run * pre * delays * post + lane, inside, tl.sum(total, 0)
