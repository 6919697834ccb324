"""The losses of a readout in one trial, and their gradients. `bptt/losses.py` has them in plain torch.

The losses at each step take the outputs `[time, width]`, and replace them with their gradient.
"""

import math

from spiketorch.kernels.bptt.numba.trial import Sizes
from spiketorch.kernels.numba.jit import helper
from spiketorch.kernels.numba.simd import NATIVE, Pointer, load_native, shift, splat_native, store
from spiketorch.kernels.numba.vector_code import exp


@helper
def minus_log_softmax(logits: Pointer, classes: int) -> None:
    """Replace each logit with the distance to its class."""
    best, total = -math.inf, 0.0
    for other in range(classes):
        best = max(best, logits[other])
    for other in range(classes):
        total += math.exp(logits[other] - best)
    for other in range(classes):
        logits[other] = math.log(total) - (logits[other] - best)


@helper
def step_cross_entropy(outputs: Pointer, labels: Pointer, n: Sizes, errors: Pointer) -> None:
    """The sums of the softmax are multiplied up, since a logarithm in each step would take most of the time."""
    count, wrong, loss, product = 0, 0, 0.0, 1.0
    for t in range(n.steps):
        count += labels[t] >= 0
    for t in range(n.steps):
        logits, label = shift(outputs, t * n.width), labels[t]
        own, best, beaten, total = logits[max(label, 0)], logits[0], 0, 0.0
        for other in range(n.post):
            best = max(best, logits[other])
            beaten += own > logits[other]
        for i in range(0, n.post, NATIVE):
            store(logits, i, exp(load_native(logits, i) - splat_native(logits, best)))
        for other in range(n.post):
            total += logits[other]
        factor = splat_native(logits, (label >= 0) / (total * max(count, 1)))
        for i in range(0, n.post, NATIVE):
            store(logits, i, load_native(logits, i) * factor)
        if label >= 0:
            logits[label] -= 1 / count
            wrong, loss, product = wrong + (beaten < n.post - 1), loss + best - own, product * total
            if product > 1e200:
                loss, product = loss + math.log(product), 1.0
    errors[0] += (loss + math.log(product)) / max(count, 1)
    errors[1] += wrong
    errors[2] += count


@helper
def step_squared_error(outputs: Pointer, targets: Pointer, n: Sizes, errors: Pointer) -> None:
    """`targets` is `[time, post]`."""
    count, total = 0, 0.0
    for i in range(n.steps * n.post):
        count += not math.isnan(targets[i])
    factor = 2 / max(count, 1)
    for t in range(n.steps):
        for i in range(n.post):
            target = targets[t * n.post + i]
            error = 0.0 if math.isnan(target) else 1.0 * outputs[t * n.width + i] - target
            outputs[t * n.width + i], total = factor * error, total + error * error
    errors[0] += total / max(count, 1)
    errors[1] += total
    errors[2] += count
