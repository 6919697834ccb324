"""The losses of a readout in one trial, and their gradients. `bptt/losses.py` has them in plain torch.

The losses at each step take the outputs `[time, width]`, and replace them with their gradient.
"""

import math

from spiketorch.kernels.bptt.numba.trial import Sizes
from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.simd import (
    HALF,
    Pointer,
    greater,
    lane,
    load_half,
    max_of_lanes,
    popcount,
    shift,
    splat,
    store,
    sum_of_lanes,
    where,
)
from spiketorch.kernels.numba.vector_code import exp


@helper
def minus_log_softmax(logits: Pointer, classes: int) -> None:
    """Replace each logit with the distance to its class."""
    best = -math.inf
    total = 0.0
    for other in range(classes):
        best = max(best, logits[other])
    for other in range(classes):
        total += math.exp(logits[other] - best)
    for other in range(classes):
        logits[other] = math.log(total) - (logits[other] - best)


@helper
def step_cross_entropy(outputs: Pointer, labels: Pointer, n: Sizes, errors: Pointer) -> None:
    """The sums of the softmax are multiplied up, since a logarithm in each step would take most of the time."""
    count = 0
    wrong = 0
    loss = 0.0
    product = 1.0
    for t in range(n.steps):
        count += labels[t] >= 0
    last = (n.post - 1) // HALF * HALF
    like = load_half(outputs, 0)
    is_class = (1 << n.post - last) - 1
    share = splat(like, 1 / max(count, 1))
    for t in range(n.steps):
        logits = shift(outputs, t * n.width)
        label = labels[t]
        total = splat(like, 0)
        beaten = 0
        own = logits[max(label, 0)]
        top = where(is_class, load_half(logits, last), splat(like, logits[0]))
        for i in range(0, last, HALF):
            top = where(greater(top, load_half(logits, i)), top, load_half(logits, i))
        top = max_of_lanes(top)
        for i in range(0, n.post, HALF):
            beaten += popcount(greater(splat(like, own), load_half(logits, i)) & (is_class if i == last else -1))
            powers = exp(load_half(logits, i) - top)
            store(logits, i, powers)
            total = total + (where(is_class, powers, splat(like, 0)) if i == last else powers)
        total = sum_of_lanes(total)
        for i in range(0, n.post, HALF):
            store(logits, i, load_half(logits, i) * share / total if label >= 0 else splat(like, 0))
        if label >= 0:
            logits[label] -= lane(share, 0)
            wrong = wrong + (beaten < n.post - 1)
            loss = loss + lane(top, 0) - own
            product = product * lane(total, 0)
            if product > 1e200:
                loss = loss + math.log(product)
                product = 1.0
    errors[0] += (loss + math.log(product)) / max(count, 1)
    errors[1] += wrong
    errors[2] += count


@helper
def step_squared_error(outputs: Pointer, targets: Pointer, n: Sizes, errors: Pointer) -> None:
    """`targets` is `[time, post]`."""
    count = 0
    total = 0.0
    for i in range(n.steps * n.post):
        count += not math.isnan(targets[i])
    factor = 2 / max(count, 1)
    for t in range(n.steps):
        for i in range(n.post):
            target = targets[t * n.post + i]
            error = 0.0 if math.isnan(target) else 1.0 * outputs[t * n.width + i] - target
            outputs[t * n.width + i] = factor * error
            total = total + error * error
    errors[0] += total / max(count, 1)
    errors[1] += total
    errors[2] += count
