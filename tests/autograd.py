"""Learning by gradient as plain autograd on a step-by-step simulation. It shares no code with the package."""

import math

import torch


class Spike(torch.autograd.Function):
    @staticmethod
    def forward(context, level, slope):
        context.derivative = 1 / (1 + slope * (level - 1).abs()) ** 2
        return (level > 1).to(level.dtype)

    @staticmethod
    def backward(context, gradient):
        return gradient * context.derivative, None


def arrivals(spikes, weights, spacing, steps):
    """`[trials, steps, post]` from spikes `[trials, time, pre]`."""
    rows = []
    for t in range(steps):
        sent = [(k, t - (k + 1) * spacing) for k in range(weights.shape[2])]
        terms = (spikes[:, then] @ weights[..., k] for k, then in sent if 0 <= then < spikes.shape[1])
        rows.append(sum(terms, 0 * spikes[:, 0] @ weights[..., 0]))
    return torch.stack(rows, 1)


def simulate(drive, neuron, slope, fires=True):
    """The spikes, and the voltages in units of the threshold. Steps are 1 ms."""
    threshold, reset = neuron.threshold - neuron.rest, neuron.reset - neuron.rest
    voltage = current = torch.zeros_like(drive[:, 0])
    spikes, levels = [], []
    for now in drive.unbind(1):
        if neuron.tau_synapse:
            leak, fade = math.exp(-1 / neuron.tau), math.exp(-1 / neuron.tau_synapse)
            voltage = voltage * leak + current * neuron.tau / (neuron.tau - neuron.tau_synapse) * (leak - fade)
            current = current * fade + now
        else:
            voltage = voltage - voltage / neuron.tau + now
        levels.append(voltage / threshold)
        spikes.append(Spike.apply(levels[-1], slope))
        if fires:
            voltage = torch.where(spikes[-1] > 0, reset, voltage)
    return torch.stack(spikes, 1), torch.stack(levels, 1)


def hidden_spikes(spikes, layers, neuron, spacing, slope):
    for weights in layers:
        spikes, _ = simulate(arrivals(spikes, weights, spacing, spikes.shape[1]), neuron, slope)
    return spikes


def cross_entropies(inputs, weights, labels, *, gain, at, neuron, spacing, slope):
    spikes = hidden_spikes(inputs, weights[:-1], neuron, spacing, slope)
    drive = arrivals(spikes, weights[-1], spacing, inputs.shape[1] if at is None else at + 1)
    _, levels = simulate(drive, neuron, slope, fires=False)
    logits = gain * (levels.mean(1) if at is None else levels[:, at])
    return torch.nn.functional.cross_entropy(logits, torch.as_tensor(labels), reduction="none")


def window_losses(inputs, weights, desired, rule, *, neuron, spacing, slope):
    """For each trial, a number whose gradient is minus the rule's update."""
    spikes, steps = hidden_spikes(inputs, weights[:-1], neuron, spacing, slope), inputs.shape[1]
    drive = arrivals(spikes, weights[-1], spacing, steps + weights[-1].shape[2] * spacing)
    actual, _ = simulate(drive[:, :steps].detach(), neuron, slope)
    window = rule.window((torch.arange(steps)[:, None] - torch.arange(drive.shape[1])).double())
    return torch.einsum("nso,su,nuo->n", actual - desired, window, drive)
