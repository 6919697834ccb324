"""The model for one run, spike by spike and pair by pair, on lists of steps. It shares no code with the package."""

import math

import numpy as np


def trains(spikes):
    """`[time, neurons]` as a list of steps for each neuron."""
    return [np.flatnonzero(train).tolist() for train in np.asarray(spikes).T]


def dense(lists, steps):
    spikes = np.zeros((steps, len(lists)), bool)
    for neuron, train in enumerate(lists):
        spikes[train, neuron] = True
    return spikes


def layer(sources, weights, steps, neuron, dt, spacing):
    outputs = []
    for post in range(weights.shape[1]):
        arriving = [0.0] * steps
        for pre, train in enumerate(sources):
            for sent in train:
                for k, weight in enumerate(weights[pre, post]):
                    if sent + (k + 1) * spacing < steps:
                        arriving[sent + (k + 1) * spacing] += weight
        voltage, current, fired = neuron.rest, 0.0, []
        for t in range(steps):
            if neuron.tau_synapse:
                leak, fade = math.exp(-dt / neuron.tau), math.exp(-dt / neuron.tau_synapse)
                rise = neuron.tau / (neuron.tau - neuron.tau_synapse) * (leak - fade)
                voltage = neuron.rest + (voltage - neuron.rest) * leak + current * rise
                current = current * fade + arriving[t]
            else:
                voltage += -(voltage - neuron.rest) * dt / neuron.tau + arriving[t]
            if voltage > neuron.threshold:
                fired.append(t)
                voltage = neuron.reset
        outputs.append(fired)
    return outputs


def distance(first, second, steps, dt, tau_c):
    def trace(train, t):
        return sum(math.exp(-(t - spike) * dt / tau_c) for spike in train if spike <= t)

    return sum((trace(first, t) - trace(second, t)) ** 2 for t in range(steps))


def train(inputs, targets, labels, weights, presentations, *, window, scaling, neuron, dt, spacing, limit, tolerance):
    """Returns the curves and the final weights. `inputs` and `targets` are `[patterns, time, neurons]`."""
    steps, weights = inputs.shape[1], [np.array(w) for w in weights]
    inputs, targets = [trains(x) for x in inputs], [trains(x) for x in targets]

    def simulate(pattern):
        layers = [inputs[pattern]]
        for w in weights:
            layers.append(layer(layers[-1], w, steps, neuron, dt, spacing))
        return layers

    curves = {"ste": [], "le": [], "matched": []}
    for counts in presentations:
        shown = [(pattern, simulate(pattern)) for pattern, count in enumerate(counts) for _ in range(count)]
        for pattern, layers in shown:
            for pre, post, k in np.ndindex(weights[-1].shape):
                for sent in layers[-2][pre]:
                    arrival = sent + (k + 1) * spacing
                    weights[-1][pre, post, k] += sum(
                        window((t - arrival) * dt) for t in targets[labels[pattern]][post]
                    ) - sum(window((t - arrival) * dt) for t in layers[-1][post])
        for index, w in enumerate(weights[:-1] if shown else []):
            for post in range(w.shape[1]):
                rate = sum(len(layers[index + 1][post]) for _, layers in shown) / (len(shown) * steps * dt)
                rate = round(rate, 12)
                f = scaling.factor if rate < scaling.rate_min else -scaling.factor * (rate > scaling.rate_max)
                w[:, post] = np.where(w[:, post] > 0, w[:, post] * (1 + f), w[:, post] / (1 + f))
        weights = [w.clip(-limit, limit) for w in weights]

        ste = le = matched = 0
        for pattern, label in enumerate(labels):
            output = simulate(pattern)[-1]
            each = [sum(distance(a, b, steps, dt, 10) for a, b in zip(output, t, strict=True)) for t in targets]
            ste += each[label] * dt / 10
            le += any(each[label] >= d * (1 - 1e-9) for other, d in enumerate(each) if other != label)
            matched += all(
                len(a) == len(b) and all(abs(x - y) * dt <= tolerance for x, y in zip(a, b, strict=True))
                for a, b in zip(output, targets[label], strict=True)
            )
        for name, value in (("ste", ste), ("le", le), ("matched", matched / len(labels))):
            curves[name].append(value)
    return curves, weights
