"""The forward and backward pass of one trial through one layer.

Memory layout: neurons lie along the lanes, padded to a `width` of whole vectors. Weights are `[pre, delay, width]`.
The drive and its gradient are `[arrival step, width]`, in the order of `arrival_offsets`. Input spikes are a list,
(codes, (sizes, stride), count), with the codes of `Events`. So one spike adds one contiguous row of weights to the
drive, and one contiguous row of `grad_drive` to the gradient of those weights.
"""

from typing import Any, NamedTuple

import numpy as np

from spiketorch.kernels.bptt.protocol import WeightShape
from spiketorch.kernels.events import neuron_bits
from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.jit import helper, round_up
from spiketorch.kernels.numba.layers import arrival_offsets, coefficients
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


class GradSpikes(NamedTuple):
    """The gradient of the loss with respect to a layer's spikes, `[time, width]`.

    Under a class readout it is the product `factors[time, term] @ rows[term, width]`, with a term for each delay.
    The backward pass forms that in registers, since writing it out would push the voltages from the first-level cache.
    """

    rows: Pointer  # the gradient itself if there are no terms
    terms: int
    factors: Pointer
    stride: int  # of `factors`


@helper
def dense_grad(rows: Pointer) -> GradSpikes:
    """Describe a gradient that is written out as `[time, width]`."""
    return GradSpikes(rows, 0, simd.null_like(rows), 0)


def sizes_of(shape: WeightShape, steps: int, spacing: int) -> tuple[Sizes, np.ndarray, np.ndarray]:
    """Return a layer's sizes, its `arrival_offsets`, and the offset of each (delay, neuron) from that of a spike."""
    (pre, post, delays), width = shape, round_up(shape[1], LANES)
    offsets, span = arrival_offsets(steps, delays, spacing, width)
    padded = {"pre_width": round_up(pre, LANES), "width": width, "length": delays * width, "span": span}
    terms = (np.arange(1, delays + 1)[:, None] * width + np.arange(post)).ravel()
    return Sizes(pre, post, delays, steps, arrivals=len(offsets), bits=neuron_bits(pre), **padded), offsets, terms


@helper
def compute_drive(spikes: Any, weights: Pointer, drive: Pointer, offsets: Pointer, n: Sizes) -> None:
    """Write the drive. The spikes of one step reach the same part of it, so their weights are summed in registers."""
    (codes, _, count), first = spikes, 0
    fill(drive, n.span, 0.0)
    while first < count:
        t, end = codes[first] >> n.bits, first + 1
        while end < count and codes[end] >> n.bits == t:
            end += 1
        target = shift(drive, offsets[t] + n.width)
        for i in range(0, n.length // WIDE * WIDE, WIDE):
            _add_weights(spikes, first, end, shift(weights, i), n, shift(target, i), like=splat_wide(drive, 0))
        for i in range(n.length // WIDE * WIDE, n.length, LANES):
            _add_weights(spikes, first, end, shift(weights, i), n, shift(target, i), like=splat(drive, 0))
        first = end


@helper
def _add_weights(spikes: Any, first: int, end: int, weights: Pointer, n: Sizes, target: Pointer, like: Any) -> None:
    (codes, (sizes, stride), _), total = spikes, load_like(like, target, 0)
    for i in range(first, end):
        source = codes[i] & (1 << n.bits) - 1
        total = fma(splat(like, sizes[i * stride]), load_like(like, weights, source * n.length), total)
    store(target, 0, total)


@helper
def weight_grad(spikes: Any, grad_weights: Pointer, grad_drive: Pointer, offsets: Pointer, n: Sizes) -> None:
    """Add this trial's gradient to `grad_weights`."""
    codes, (sizes, stride), count = spikes
    for i in range(count):
        t, own = codes[i] >> n.bits, shift(grad_weights, (codes[i] & (1 << n.bits) - 1) * n.length)
        add_row(own, shift(grad_drive, offsets[t] + n.width), sizes[i * stride], n.length)


@helper
def lif_forward(drive: Any, m: Pointer, n: Sizes, voltages: Any, masks: Pointer) -> None:
    """Simulate neurons with the `Membrane` m. Writes their voltages before the reset, and their spikes as bit masks.

    `drive` and `voltages` are each a pointer with the offsets, or the stride, of its steps. They may be the same.
    """
    for i in range(0, n.width // WIDE * WIDE, WIDE):
        _lif_forward(drive, m, n, voltages, masks, i=i, zero=splat_wide(m, 0))
    for i in range(n.width // WIDE * WIDE, n.width, LANES):
        _lif_forward(drive, m, n, voltages, masks, i=i, zero=splat(m, 0))


@helper
def _lif_forward(drive: Any, m: Pointer, n: Sizes, voltages: Any, masks: Pointer, i: int, zero: Any) -> None:
    """Simulate the neurons from `i` on that fill a vector like `zero`."""
    decay, threshold, reset, _, current_gain, current_decay = coefficients(m, zero)
    has_current, masks_per_step, voltage, current = m[4] != 0, (n.width + 63) // 64 * 4, zero, zero
    for t in range(n.steps):
        now = load_like(zero, drive[0], drive[1][t] + i)
        if has_current:
            now, current = current * current_gain, current * current_decay + now
        voltage = voltage * decay + now
        store(voltages[0], simd.nth(voltages[1], t) + i, voltage)
        fired = simd.greater(voltage, threshold)
        simd.store_mask(zero, masks, t * masks_per_step + i // LANES, fired)
        voltage = simd.where(fired, reset, voltage)


@helper
def lif_backward(grad_spikes: GradSpikes, voltages: Any, m: Pointer, slope: float, n: Sizes, grad_drive: Any) -> None:
    """Backpropagate through time: from the gradient of the spikes to that of the drive.

    `voltages` and `grad_drive` are each a pointer with the offsets, or the stride, of its steps. They may be the same.
    """
    for i in range(0, n.width // WIDE * WIDE, WIDE):
        _lif_backward(grad_spikes, voltages, m, slope, n, grad_drive, i=i, zero=splat_wide(m, 0))
    for i in range(n.width // WIDE * WIDE, n.width, LANES):
        _lif_backward(grad_spikes, voltages, m, slope, n, grad_drive, i=i, zero=splat(m, 0))
    for u in range(n.steps, n.arrivals):
        fill(shift(grad_drive[0], grad_drive[1][u]), n.width, 0.0)


@helper
def _lif_backward(
    grad_spikes: GradSpikes, voltages: Any, m: Pointer, slope: float, n: Sizes, grad_drive: Any, i: int, zero: Any
) -> None:
    decay, threshold, _, _, current_gain, current_decay = coefficients(m, zero)
    has_current, grad_voltage, grad_current = m[4] != 0, zero, zero
    # The surrogate is 1 / (threshold * (1 + slope * |voltage / threshold - 1|) ** 2), or 1 / gate ** 2.
    base, steepness = splat(zero, m[1] ** 0.5), splat(zero, slope / m[1] ** 0.5)
    for t in range(n.steps - 1, -1, -1):
        voltage = load_like(zero, voltages[0], simd.nth(voltages[1], t) + i)
        gate = fma(steepness, abs(voltage - threshold), base)
        direct = _load_grad(grad_spikes, t, i, n, zero) / (gate * gate)
        if has_current:
            grad_current = fma(grad_voltage, current_gain, grad_current * current_decay)
        grad_voltage = fma(grad_voltage, simd.where(simd.greater(voltage, threshold), zero, decay), direct)
        store(grad_drive[0], grad_drive[1][t] + i, grad_current if has_current else grad_voltage)


@helper
def _load_grad(grad_spikes: GradSpikes, t: int, i: int, n: Sizes, zero: Any) -> Any:
    if not grad_spikes.terms:
        return load_like(zero, grad_spikes.rows, t * n.width + i)
    total, factors = zero, shift(grad_spikes.factors, t * grad_spikes.stride)
    for k in range(grad_spikes.terms):
        total = fma(splat(zero, factors[k]), load_like(zero, grad_spikes.rows, k * n.width + i), total)
    return total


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
    for a in range(0, n.steps, 4):
        b, c, d = min(a + 1, n.steps - 1), min(a + 2, n.steps - 1), min(a + 3, n.steps - 1)
        of_a, of_b = shift(grad_drive, offsets[a]), shift(grad_drive, offsets[b])
        of_c, of_d = shift(grad_drive, offsets[c]), shift(grad_drive, offsets[d])
        for i in range(0, n.pre_width, LANES):
            sum_a = sum_b = sum_c = sum_d = splat(out, 0)
            for k in range(n.delays * n.post):
                weights, term = simd.load(transposed, k * n.pre_width + i), terms[k]
                sum_a = fma(splat(out, of_a[term]), weights, sum_a)
                sum_b = fma(splat(out, of_b[term]), weights, sum_b)
                sum_c = fma(splat(out, of_c[term]), weights, sum_c)
                sum_d = fma(splat(out, of_d[term]), weights, sum_d)
            store(out, a * n.pre_width + i, sum_a)
            store(out, b * n.pre_width + i, sum_b)
            store(out, c * n.pre_width + i, sum_c)
            store(out, d * n.pre_width + i, sum_d)
