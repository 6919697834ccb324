"""The two shifts in time that turn a layer with delays into plain matrix products.

The *lines* of a layer are `[runs, trials * time, delay * post]`. They hold a number for each step at which a spike
leaves, each delay, and each neuron. The inputs times the weights give the lines, and these arrive as the drive.
"""

import triton.language as tl
from torch import Tensor

from spiketorch.kernels.arguments import Delays
from spiketorch.kernels.triton.jit import LANES, Int, Pointer, launch_now, program, tile


def _sizes(delays: Delays) -> dict[str, int]:
    return {"delays": delays.number, "first_delay": delays.first, "spacing": delays.spacing}


def _is_immediate(delays: Delays) -> bool:
    return delays.number == 1 and delays.first == 0


def drive_of(lines: Tensor, delays: Delays, steps: int, length: int, pending: Tensor | None) -> Tensor:
    """Return the first `length` steps of the drive, `[runs, trials, length, post]`, with any `pending` drive."""
    lines = lines.unflatten(1, (-1, steps))
    if _is_immediate(delays) and length == steps and pending is None:
        return lines
    runs, trials, _, width = lines.shape
    post = width // delays.number
    drive = lines.new_empty(runs, trials, length, post)
    sizes = _sizes(delays) | {"steps": steps, "length": length, "post": post, "longest": delays.longest}
    launch_now(_sum_delays, sizes, items=runs * trials, lanes=length * post, drive=drive, lines=lines, pending=pending)
    return drive


def grad_of_lines(grad_drive: Tensor, delays: Delays, steps: int) -> Tensor:
    """Return the gradient of the lines, from that of the first steps of the drive. The later steps have none."""
    runs, trials, length, post = grad_drive.shape
    if _is_immediate(delays) and length == steps:
        return grad_drive.flatten(1, 2)
    lines = grad_drive.new_empty(runs, trials * steps, delays.number * post)
    sizes = _sizes(delays) | {"steps": steps, "length": length, "post": post}
    launch_now(_spread_delays, sizes, items=runs * trials, lanes=steps * post, lines=lines, drive=grad_drive)
    return lines


@program
def _sum_delays(
    drive: Pointer,
    lines: Pointer,
    pending: Pointer,
    steps: Int,
    length: Int,
    longest: Int,
    post: Int,
    delays: Int,
    first_delay: Int,
    spacing: Int,
) -> None:
    """A lane is one neuron at one step. The oldest spikes come first, so a trial in pieces adds in the same order."""
    trial, lane = tile(length * post)
    inside = lane < length * post
    lines += trial * steps * delays * post
    total = tl.zeros((LANES,), drive.dtype.element_ty)
    if pending is not None:
        total = tl.load(pending + trial * longest * post + lane, inside & (lane < longest * post), 0)
    for later in range(delays):
        k = delays - 1 - later
        sent = lane // post - (first_delay + k * spacing)
        total += tl.load(lines + ((sent * delays + k) * post + lane % post), inside & (sent >= 0) & (sent < steps), 0)
    tl.store(drive + trial * length * post + lane, total, inside)


@program
def _spread_delays(
    lines: Pointer, drive: Pointer, steps: Int, length: Int, post: Int, delays: Int, first_delay: Int, spacing: Int
) -> None:
    """A lane is one neuron at one step at which a spike leaves."""
    trial, lane = tile(steps * post)
    inside = lane < steps * post
    lines += trial * steps * delays * post
    drive += trial * length * post
    for k in range(delays):
        arrival = lane + (first_delay + k * spacing) * post
        value = tl.load(drive + arrival, inside & (arrival < length * post), 0)
        tl.store(lines + ((lane // post * delays + k) * post + lane % post), value, inside)
