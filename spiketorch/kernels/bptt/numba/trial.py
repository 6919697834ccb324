"""The forward and backward pass of one trial through the weights of one layer. `scans` has those of its neurons.

Memory layout: neurons lie along the lanes, padded to a `width` of whole vectors. Weights are `[pre, delay, width]`.
The drive and its gradient are `[arrival step, width]`, in the order of `arrival_offsets`. Input spikes are a
`SpikeList`. So one spike adds one contiguous row of weights to the drive, and one contiguous row of `grad_drive` to the
gradient of those weights.
"""

from typing import Any, NamedTuple

import numpy as np

from spiketorch.kernels.bptt.numba.short_rows import SHORT, InputGradSizes, RowLayout, add_short_rows, short_input_grad
from spiketorch.kernels.bptt.protocol import LayerShape
from spiketorch.kernels.events import neuron_bits, require_codes
from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.jit import helper, round_up
from spiketorch.kernels.numba.layers import arrival_offsets
from spiketorch.kernels.numba.simd import LANES, WIDE, Pointer, fma, load_like, shift, splat, splat_wide, store
from spiketorch.kernels.numba.vectors import add_row, fill


class Sizes(NamedTuple):
    pre: int
    post: int
    delays: int
    steps: int
    arrivals: int  # the steps at which a spike can arrive
    bits: int  # of an input's number in a code
    pre_width: int  # `pre`, padded
    width: int  # `post`, padded
    length: int  # of an input's row of weights
    span: int  # of the drive
    first_delay: int
    recurrent: int  # the number of such delays
    spacing: int


class SpikeList(NamedTuple):
    """The spikes of one trial. Spike i has the code `codes[i]`, as in `Events`, and the size `sizes[i * stride]`."""

    codes: Pointer
    sizes: Pointer
    stride: int  # 0 if all have the same size
    length: int


class GradSpikes(NamedTuple):
    """The gradient of the loss with respect to a layer's spikes, `[time, width]`.

    Under a class readout it is the product `factors[time, term] @ rows[term, width]`, with a term for each delay.
    The backward pass forms that in registers, since writing it out would push the saved values from the cache.
    """

    rows: Pointer  # the gradient itself if there are no terms
    terms: int
    factors: Pointer
    stride: int  # of `factors`


@helper
def dense_grad(rows: Pointer) -> GradSpikes:
    """Describe a gradient that is written out as `[time, width]`."""
    return GradSpikes(rows=rows, terms=0, factors=simd.null_like(rows), stride=0)


def sizes_of(shape: LayerShape, steps: int) -> tuple[Sizes, np.ndarray, np.ndarray]:
    """Return a layer's sizes, its `arrival_offsets`, and the offset of each (delay, neuron) from a first arrival."""
    require_codes(steps, max(shape.pre, round_up(shape.post, LANES)))
    delays = shape.delays
    width = round_up(shape.post, LANES)
    offsets, span = arrival_offsets(steps, delays, width)
    n = Sizes(
        pre=shape.pre,
        post=shape.post,
        delays=delays.number,
        steps=steps,
        arrivals=len(offsets),
        bits=neuron_bits(shape.pre),
        pre_width=round_up(shape.pre, LANES),
        width=width,
        length=delays.number * width,
        span=span,
        first_delay=delays.first,
        recurrent=delays.recurrent,
        spacing=delays.spacing,
    )
    return n, offsets, (np.arange(delays.number)[:, None] * width + np.arange(shape.post)).ravel()


@helper
def recurrent_sizes(n: Sizes) -> Sizes:
    """Return the sizes with which the functions of this module take a layer's recurrent weights."""
    return Sizes(
        pre=n.post,
        post=n.post,
        delays=n.recurrent,
        steps=n.steps,
        arrivals=n.arrivals,
        bits=bits_of(n.post),
        pre_width=n.width,
        width=n.width,
        length=n.recurrent * n.width,
        span=n.span,
        first_delay=1,
        recurrent=0,
        spacing=n.spacing,
    )


@helper
def bits_of(neurons: int) -> int:
    """Return `neuron_bits`."""
    bits = 0
    while 1 << bits < neurons:
        bits += 1
    return bits


@helper
def _row_layout(n: Sizes) -> RowLayout:
    return RowLayout(bits=n.bits, stride=n.length, used=n.length - n.width + n.post)


@helper
def add_drive(spikes: SpikeList, weights: Pointer, drive: Pointer, offsets: Pointer, n: Sizes, is_clear: bool) -> None:
    """Add to the drive. The spikes of one step reach the same part of it, so their weights are summed in registers."""
    codes = spikes.codes
    first = 0
    if is_clear and n.delays == 1 and n.length <= SHORT:
        add_short_rows(spikes, weights, drive, shift(offsets, n.first_delay), _row_layout(n), True)
        return
    while first < spikes.length:
        t = codes[first] >> n.bits
        end = first + 1
        while end < spikes.length and codes[end] >> n.bits == t:
            end += 1
        target = shift(drive, offsets[t + n.first_delay])
        for i in range(0, n.length // WIDE * WIDE, WIDE):
            _add_weights(spikes, first, end, shift(weights, i), n, shift(target, i), like=splat_wide(drive, 0))
        for i in range(n.length // WIDE * WIDE, n.length, LANES):
            _add_weights(spikes, first, end, shift(weights, i), n, shift(target, i), like=splat(drive, 0))
        first = end


@helper
def _add_weights(
    spikes: SpikeList, first: int, end: int, weights: Pointer, n: Sizes, target: Pointer, like: Any
) -> None:
    total = load_like(like, target, 0)
    for i in range(first, end):
        source = spikes.codes[i] & (1 << n.bits) - 1
        total = fma(splat(like, spikes.sizes[i * spikes.stride]), load_like(like, weights, source * n.length), total)
    store(target, 0, total)


@helper
def weight_grad(spikes: SpikeList, grad_weights: Pointer, grad_drive: Pointer, offsets: Pointer, n: Sizes) -> None:
    """Add this trial's gradient to `grad_weights`."""
    if n.length <= SHORT:
        add_short_rows(spikes, grad_weights, grad_drive, shift(offsets, n.first_delay), _row_layout(n), False)
        return
    for i in range(spikes.length):
        t = spikes.codes[i] >> n.bits
        own = shift(grad_weights, (spikes.codes[i] & (1 << n.bits) - 1) * n.length)
        add_row(own, shift(grad_drive, offsets[t + n.first_delay]), spikes.sizes[i * spikes.stride], n.length)


@helper
def clear_after_trial(grad_drive: Pointer, offsets: Pointer, n: Sizes) -> None:
    """What arrives after the last step has no gradient."""
    for u in range(n.steps, n.arrivals):
        fill(shift(grad_drive, offsets[u]), n.width, 0.0)


@helper
def transpose(weights: Pointer, n: Sizes, out: Pointer) -> None:
    """Copy the weights to `out` as `[delay, post, pre_width]`, which `input_grad` reads."""
    fill(out, n.delays * n.post * n.pre_width, 0.0)
    for source in range(n.pre):
        for k in range(n.delays):
            for neuron in range(n.post):
                out[(k * n.post + neuron) * n.pre_width + source] = weights[source * n.length + k * n.width + neuron]


@helper
def input_grad(grad_drive: Pointer, offsets: Pointer, terms: Pointer, transposed: Pointer, n: Sizes, out: Any) -> None:
    """Write the gradient of the layer's inputs to `out`, `[time, pre_width]`.

    Four steps share each load of the weights. Past the last step, that one is computed again.
    """
    offsets = shift(offsets, n.first_delay)
    if n.pre <= SHORT - LANES:
        sizes = InputGradSizes(steps=n.steps, terms=n.delays * n.post, pre=n.pre, width=n.pre_width)
        short_input_grad(grad_drive, offsets, terms, transposed, out, sizes)
        return
    for a in range(0, n.steps, 4):
        b = min(a + 1, n.steps - 1)
        c = min(a + 2, n.steps - 1)
        d = min(a + 3, n.steps - 1)
        of_a = shift(grad_drive, offsets[a])
        of_b = shift(grad_drive, offsets[b])
        of_c = shift(grad_drive, offsets[c])
        of_d = shift(grad_drive, offsets[d])
        for i in range(0, n.pre_width, LANES):
            sum_a = sum_b = sum_c = sum_d = splat(out, 0)
            for k in range(n.delays * n.post):
                weights = simd.load(transposed, k * n.pre_width + i)
                term = terms[k]
                sum_a = fma(splat(out, of_a[term]), weights, sum_a)
                sum_b = fma(splat(out, of_b[term]), weights, sum_b)
                sum_c = fma(splat(out, of_c[term]), weights, sum_c)
                sum_d = fma(splat(out, of_d[term]), weights, sum_d)
            store(out, a * n.pre_width + i, sum_a)
            store(out, b * n.pre_width + i, sum_b)
            store(out, c * n.pre_width + i, sum_c)
            store(out, d * n.pre_width + i, sum_d)
