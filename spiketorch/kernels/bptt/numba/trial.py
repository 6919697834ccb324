"""One trial through one layer, forward and back: the steps of learning by gradient.

Memory layout: neurons lie along the lanes, padded to a `width` of whole vectors. Weights are
`[pre, delay, width]`, and the drive and the credit `[arrival step, width]` in the order of
`layers.arrival_offsets`. Spikes are a list, (codes, sizes, count), of the codes of `Events`. So a spike
delivers one contiguous row of weights, and collects one contiguous row of credit.
"""

from typing import Any, NamedTuple

import numpy as np

from spiketorch.kernels.bptt.protocol import WeightShape
from spiketorch.kernels.events import neuron_bits
from spiketorch.kernels.numba.jit import helper, round_up
from spiketorch.kernels.numba.layers import arrival_offsets, coefficients
from spiketorch.kernels.numba.simd import (
    LANES,
    WIDE,
    Pointer,
    fma,
    greater,
    load,
    load_like,
    nth,
    shift,
    splat,
    splat_wide,
    store,
    store_mask,
    where,
)
from spiketorch.kernels.numba.vectors import add_row, fill


class Sizes(NamedTuple):
    pre: int
    post: int
    delays: int
    steps: int
    arrivals: int
    bits: int  # of a source's number in a code
    width: int
    length: int  # of a source's row of weights
    span: int  # of the drive


class GradSpikes(NamedTuple):
    """What a spike of each neuron at each step would be worth.

    Under a class readout that is `factors[time, term] @ rows[term, width]`, with a term for each delay. The scan
    forms it in registers, since writing it out would push the voltages from the first-level cache.
    """

    rows: Pointer  # [time, width] if there are no terms
    terms: int
    factors: Pointer
    stride: int  # of `factors`


@helper
def dense_grad(rows: Pointer) -> GradSpikes:
    return GradSpikes(rows, 0, rows, 0)


def sizes_of(shape: WeightShape, steps: int, spacing: int) -> tuple[Sizes, np.ndarray, np.ndarray]:
    """And the places in the drive: of each arrival step, and of each (delay, neuron) from a spike's own place."""
    pre, post, delays = shape
    width = round_up(post, LANES)
    offsets, span = arrival_offsets(steps, delays, spacing, width)
    terms = (np.arange(1, delays + 1)[:, None] * width + np.arange(post)).ravel()
    return Sizes(pre, post, delays, steps, len(offsets), neuron_bits(pre), width, delays * width, span), offsets, terms


@helper
def compute_drive(spikes: Any, weights: Pointer, drive: Pointer, offsets: Pointer, n: Sizes) -> None:
    """The spikes of one step share a row of the drive, so their weights are summed in registers."""
    (codes, _, count), first = spikes, 0
    fill(drive, n.span, 0.0)
    while first < count:
        t, end = codes[first] >> n.bits, first + 1
        while end < count and codes[end] >> n.bits == t:
            end += 1
        target = shift(drive, offsets[t] + n.width)
        for i in range(0, n.length // WIDE * WIDE, WIDE):
            _add_weights(spikes, first, end, shift(weights, i), n, shift(target, i), splat_wide(drive, 0))
        for i in range(n.length // WIDE * WIDE, n.length, LANES):
            _add_weights(spikes, first, end, shift(weights, i), n, shift(target, i), splat(drive, 0))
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
    codes, (sizes, stride), count = spikes
    for i in range(count):
        t, source = codes[i] >> n.bits, codes[i] & (1 << n.bits) - 1
        add_row(
            shift(grad_weights, source * n.length), shift(grad_drive, offsets[t] + n.width), sizes[i * stride], n.length
        )


@helper
def lif_forward(drive: Pointer, offsets: Pointer, m: Pointer, n: Sizes, voltages: Any, masks: Pointer) -> None:
    """Write the voltages before the reset, and a mask of spikes for each step and vector, 4 to a word.

    `voltages` is a pointer with the places of its steps. It may be the drive.
    """
    for i in range(0, n.width // WIDE * WIDE, WIDE):
        _lif_forward(drive, offsets, m, n, voltages, masks, i, splat_wide(m, 0))
    for i in range(n.width // WIDE * WIDE, n.width, LANES):
        _lif_forward(drive, offsets, m, n, voltages, masks, i, splat(m, 0))


@helper
def _lif_forward(
    drive: Pointer, offsets: Pointer, m: Pointer, n: Sizes, voltages: Any, masks: Pointer, i: int, zero: Any
) -> None:
    """The neurons from `i` on that fill a vector like `zero`."""
    decay, threshold, reset, _, current_gain, current_decay = coefficients(m, zero)
    has_current, masks_a_step, voltage, current = m[4] != 0, (n.width + 63) // 64 * 4, zero, zero
    for t in range(n.steps):
        arrivals = load_like(zero, drive, offsets[t] + i)
        if has_current:
            arrivals, current = current * current_gain, current * current_decay + arrivals
        voltage = voltage * decay + arrivals
        store(voltages[0], nth(voltages[1], t) + i, voltage)
        fired = greater(voltage, threshold)
        store_mask(zero, masks, t * masks_a_step + i // LANES, fired)
        voltage = where(fired, reset, voltage)


@helper
def lif_backward(
    grad_spikes: GradSpikes, voltages: Any, m: Pointer, slope: float, n: Sizes, grad_drive: Pointer, offsets: Pointer
) -> None:
    """From what each spike would be worth to the credit. That may overwrite the voltages."""
    for i in range(0, n.width // WIDE * WIDE, WIDE):
        _lif_backward(grad_spikes, voltages, m, slope, n, grad_drive, offsets, i, splat_wide(m, 0))
    for i in range(n.width // WIDE * WIDE, n.width, LANES):
        _lif_backward(grad_spikes, voltages, m, slope, n, grad_drive, offsets, i, splat(m, 0))
    for u in range(n.steps, n.arrivals):
        fill(shift(grad_drive, offsets[u]), n.width, 0.0)


@helper
def _lif_backward(
    grad_spikes: GradSpikes, voltages: Any, m: Pointer, slope: float, n: Sizes, grad_drive: Pointer, offsets: Pointer, i: int,
    zero: Any,
) -> None:  # fmt: skip
    decay, threshold, _, _, current_gain, current_decay = coefficients(m, zero)
    has_current, grad_voltage, grad_current = m[4] != 0, zero, zero
    # The surrogate is 1 / (threshold * (1 + slope * |voltage / threshold - 1|) ** 2), or 1 / gate ** 2.
    base, steepness = splat(zero, m[1] ** 0.5), splat(zero, slope / m[1] ** 0.5)
    for t in range(n.steps - 1, -1, -1):
        voltage = load_like(zero, voltages[0], nth(voltages[1], t) + i)
        gate = fma(steepness, abs(voltage - threshold), base)
        direct = _worth_at(grad_spikes, t, i, n, zero) / (gate * gate)
        if has_current:
            grad_current = fma(grad_voltage, current_gain, grad_current * current_decay)
        grad_voltage = fma(grad_voltage, where(greater(voltage, threshold), zero, decay), direct)
        store(grad_drive, offsets[t] + i, grad_current if has_current else grad_voltage)


@helper
def _worth_at(grad_spikes: GradSpikes, t: int, i: int, n: Sizes, zero: Any) -> Any:
    if not grad_spikes.terms:
        return load_like(zero, grad_spikes.rows, t * n.width + i)
    total, factors = zero, shift(grad_spikes.factors, t * grad_spikes.stride)
    for k in range(grad_spikes.terms):
        total = fma(splat(zero, factors[k]), load_like(zero, grad_spikes.rows, k * n.width + i), total)
    return total


@helper
def transpose(weights: Pointer, n: Sizes, out: Pointer) -> None:
    """To `[delay, post, pre]`, with the last padded to whole vectors."""
    width = (n.pre + LANES - 1) // LANES * LANES
    fill(out, n.delays * n.post * width, 0.0)
    for source in range(n.pre):
        for k in range(n.delays):
            for neuron in range(n.post):
                out[(k * n.post + neuron) * width + source] = weights[source * n.length + k * n.width + neuron]


@helper
def input_grad(
    grad_drive: Pointer, offsets: Pointer, terms: Pointer, transposed: Pointer, n: Sizes, grad_spikes: Pointer
) -> None:
    """Write what a spike of each source at each step would be worth.

    Four steps share each load of the weights. Past the last step, that one is done again alike.
    """
    width = (n.pre + LANES - 1) // LANES * LANES
    for a in range(0, n.steps, 4):
        b, c, d = min(a + 1, n.steps - 1), min(a + 2, n.steps - 1), min(a + 3, n.steps - 1)
        of_a, of_b = shift(grad_drive, offsets[a]), shift(grad_drive, offsets[b])
        of_c, of_d = shift(grad_drive, offsets[c]), shift(grad_drive, offsets[d])
        for i in range(0, width, LANES):
            sum_a = sum_b = sum_c = sum_d = splat(grad_spikes, 0)
            for k in range(n.delays * n.post):
                weights, term = load(transposed, k * width + i), terms[k]
                sum_a = fma(splat(grad_spikes, of_a[term]), weights, sum_a)
                sum_b = fma(splat(grad_spikes, of_b[term]), weights, sum_b)
                sum_c = fma(splat(grad_spikes, of_c[term]), weights, sum_c)
                sum_d = fma(splat(grad_spikes, of_d[term]), weights, sum_d)
            store(grad_spikes, a * width + i, sum_a)
            store(grad_spikes, b * width + i, sum_b)
            store(grad_spikes, c * width + i, sum_c)
            store(grad_spikes, d * width + i, sum_d)
