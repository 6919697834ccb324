"""One trial through one layer, forward and back: the steps of learning by gradient.

Memory layout: neurons lie along the lanes, padded to a `width` of whole vectors. Weights are
`[pre, delay, width]`, and the drive and the credit `[arrival step, width]` in the order of
`layers.arrival_places`. Spikes are a list, (codes, sizes, count), of the codes of `Events`. So a spike
delivers one contiguous row of weights, and collects one contiguous row of credit.
"""

from typing import Any, NamedTuple

import numpy as np

from spiketorch.kernels.events import neuron_bits
from spiketorch.kernels.numba.jit import helper, round_up
from spiketorch.kernels.numba.layers import arrival_places, coefficients
from spiketorch.kernels.numba.simd import (
    LANES,
    WIDE,
    Pointer,
    fused,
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
from spiketorch.kernels.protocol import Shape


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


class Worth(NamedTuple):
    """What a spike of each neuron at each step would be worth.

    Under a class readout that is `factors[time, term] @ rows[term, width]`, with a term for each delay. The scan
    forms it in registers, since writing it out would push the voltages from the first-level cache.
    """

    rows: Pointer  # [time, width] if there are no terms
    terms: int
    factors: Pointer
    stride: int  # of `factors`


@helper
def written_out(rows: Pointer) -> Worth:
    return Worth(rows, 0, rows, 0)


def sizes_of(shape: Shape, steps: int, spacing: int) -> tuple[Sizes, np.ndarray, np.ndarray]:
    """And the places in the drive: of each arrival step, and of each (delay, neuron) from a spike's own place."""
    pre, post, delays = shape
    width = round_up(post, LANES)
    places, span = arrival_places(steps, delays, spacing, width)
    terms = (np.arange(1, delays + 1)[:, None] * width + np.arange(post)).ravel()
    return Sizes(pre, post, delays, steps, len(places), neuron_bits(pre), width, delays * width, span), places, terms


@helper
def deliver(spikes: Any, weights: Pointer, drive: Pointer, places: Pointer, n: Sizes) -> None:
    """The spikes of one step share a row of the drive, so their weights are summed in registers."""
    (codes, _, count), first = spikes, 0
    fill(drive, n.span, 0.0)
    while first < count:
        t, end = codes[first] >> n.bits, first + 1
        while end < count and codes[end] >> n.bits == t:
            end += 1
        target = shift(drive, places[t] + n.width)
        for i in range(0, n.length // WIDE * WIDE, WIDE):
            _deliver(spikes, first, end, shift(weights, i), n, shift(target, i), splat_wide(drive, 0))
        for i in range(n.length // WIDE * WIDE, n.length, LANES):
            _deliver(spikes, first, end, shift(weights, i), n, shift(target, i), splat(drive, 0))
        first = end


@helper
def _deliver(spikes: Any, first: int, end: int, weights: Pointer, n: Sizes, target: Pointer, like: Any) -> None:
    (codes, (sizes, stride), _), total = spikes, load_like(like, target, 0)
    for i in range(first, end):
        source = codes[i] & (1 << n.bits) - 1
        total = fused(splat(like, sizes[i * stride]), load_like(like, weights, source * n.length), total)
    store(target, 0, total)


@helper
def collect(spikes: Any, gradient: Pointer, credit: Pointer, places: Pointer, n: Sizes) -> None:
    codes, (sizes, stride), count = spikes
    for i in range(count):
        t, source = codes[i] >> n.bits, codes[i] & (1 << n.bits) - 1
        add_row(shift(gradient, source * n.length), shift(credit, places[t] + n.width), sizes[i * stride], n.length)


@helper
def integrate(drive: Pointer, places: Pointer, m: Pointer, n: Sizes, voltages: Any, masks: Pointer) -> None:
    """Write the voltages before the reset, and a mask of spikes for each step and vector, 4 to a word.

    `voltages` is a pointer with the places of its steps. It may be the drive.
    """
    for i in range(0, n.width // WIDE * WIDE, WIDE):
        _integrate(drive, places, m, n, voltages, masks, i, splat_wide(m, 0))
    for i in range(n.width // WIDE * WIDE, n.width, LANES):
        _integrate(drive, places, m, n, voltages, masks, i, splat(m, 0))


@helper
def _integrate(
    drive: Pointer, places: Pointer, m: Pointer, n: Sizes, voltages: Any, masks: Pointer, i: int, zero: Any
) -> None:
    """The neurons from `i` on that fill a vector like `zero`."""
    decay, threshold, reset, _, current_gain, current_decay = coefficients(m, zero)
    has_current, masks_a_step, voltage, current = m[4] != 0, (n.width + 63) // 64 * 4, zero, zero
    for t in range(n.steps):
        arrivals = load_like(zero, drive, places[t] + i)
        if has_current:
            arrivals, current = current * current_gain, current * current_decay + arrivals
        voltage = voltage * decay + arrivals
        store(voltages[0], nth(voltages[1], t) + i, voltage)
        fired = greater(voltage, threshold)
        store_mask(zero, masks, t * masks_a_step + i // LANES, fired)
        voltage = where(fired, reset, voltage)


@helper
def scan_back(
    worth: Worth, voltages: Any, m: Pointer, slope: float, n: Sizes, credit: Pointer, places: Pointer
) -> None:
    """From what each spike would be worth to the credit. That may overwrite the voltages."""
    for i in range(0, n.width // WIDE * WIDE, WIDE):
        _scan_back(worth, voltages, m, slope, n, credit, places, i, splat_wide(m, 0))
    for i in range(n.width // WIDE * WIDE, n.width, LANES):
        _scan_back(worth, voltages, m, slope, n, credit, places, i, splat(m, 0))
    for u in range(n.steps, n.arrivals):
        fill(shift(credit, places[u]), n.width, 0.0)


@helper
def _scan_back(
    worth: Worth, voltages: Any, m: Pointer, slope: float, n: Sizes, credit: Pointer, places: Pointer, i: int,
    zero: Any,
) -> None:  # fmt: skip
    decay, threshold, _, _, current_gain, current_decay = coefficients(m, zero)
    has_current, of_voltage, of_current = m[4] != 0, zero, zero
    # The surrogate is 1 / (threshold * (1 + slope * |voltage / threshold - 1|) ** 2), or 1 / gate ** 2.
    base, steepness = splat(zero, m[1] ** 0.5), splat(zero, slope / m[1] ** 0.5)
    for t in range(n.steps - 1, -1, -1):
        voltage = load_like(zero, voltages[0], nth(voltages[1], t) + i)
        gate = fused(steepness, abs(voltage - threshold), base)
        direct = _worth_at(worth, t, i, n, zero) / (gate * gate)
        if has_current:
            of_current = fused(of_voltage, current_gain, of_current * current_decay)
        of_voltage = fused(of_voltage, where(greater(voltage, threshold), zero, decay), direct)
        store(credit, places[t] + i, of_current if has_current else of_voltage)


@helper
def _worth_at(worth: Worth, t: int, i: int, n: Sizes, zero: Any) -> Any:
    if not worth.terms:
        return load_like(zero, worth.rows, t * n.width + i)
    total, factors = zero, shift(worth.factors, t * worth.stride)
    for k in range(worth.terms):
        total = fused(splat(zero, factors[k]), load_like(zero, worth.rows, k * n.width + i), total)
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
def send(credit: Pointer, places: Pointer, terms: Pointer, transposed: Pointer, n: Sizes, worth: Pointer) -> None:
    """Write what a spike of each source at each step would be worth.

    Four steps share each load of the weights. Past the last step, that one is done again alike.
    """
    width = (n.pre + LANES - 1) // LANES * LANES
    for a in range(0, n.steps, 4):
        b, c, d = min(a + 1, n.steps - 1), min(a + 2, n.steps - 1), min(a + 3, n.steps - 1)
        of_a, of_b = shift(credit, places[a]), shift(credit, places[b])
        of_c, of_d = shift(credit, places[c]), shift(credit, places[d])
        for i in range(0, width, LANES):
            sum_a = sum_b = sum_c = sum_d = splat(worth, 0)
            for k in range(n.delays * n.post):
                weights, term = load(transposed, k * width + i), terms[k]
                sum_a = fused(splat(worth, of_a[term]), weights, sum_a)
                sum_b = fused(splat(worth, of_b[term]), weights, sum_b)
                sum_c = fused(splat(worth, of_c[term]), weights, sum_c)
                sum_d = fused(splat(worth, of_d[term]), weights, sum_d)
            store(worth, a * width + i, sum_a)
            store(worth, b * width + i, sum_b)
            store(worth, c * width + i, sum_c)
            store(worth, d * width + i, sum_d)
