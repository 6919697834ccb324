"""The XOR experiment on snnTorch's neurons, as a careful user would write it.

Runs are batched by hand, only the four distinct patterns are simulated, one epoch's test is the next
one's forward pass, and a layer's drive for the whole trial is one matrix product.
"""

import time

import numpy as np
import snntorch
import torch
from torch import Tensor
from torch.nn.functional import pad

import spiketorch as st

_SAMPLE = 20  # epochs that are timed. Each takes the same work


def _delayed(spikes: Tensor, delays: int) -> Tensor:
    """`[runs, patterns, arrival time, pre * delay]`."""
    return pad(spikes, (0, 0, delays, delays - 1)).unfold(2, delays, 1).flip(4).flatten(3)


def _layer(arrivals: Tensor, weights: Tensor, steps: int) -> Tensor:
    # snnTorch resets to 0, so voltages count from the reset at -65 mV. Rest is 5 mV, held by a bias of 0.5.
    neurons = snntorch.Leaky(beta=weights.new_tensor(0.9), threshold=10.0, reset_mechanism="zero").to(weights.device)
    drive = torch.einsum("rpti,rio->trpo", arrivals[:, :, :steps], weights.mT.flatten(1, 2)).contiguous() + 0.5
    voltage, spikes = torch.full_like(drive[0], 5), []
    for now in drive:
        fired, voltage = neurons(now, voltage)
        spikes.append(fired)
    return torch.stack(spikes, 2).to(weights.dtype)


@torch.no_grad()
def train(network: st.Network, task: st.Task, scaling: st.Scaling, shown: Tensor) -> Tensor:
    """STE and LE `[2, epochs, runs]`, given the presentations `[epochs, runs, patterns]`."""
    lower, upper = (weights.to(shown) for weights in network.weights)
    steps, delays = task.inputs.shape[2], lower.shape[3]
    inputs = _delayed(task.inputs.to(shown), delays)
    own, other = (task.targets[:, labels, :, 0].to(shown) for labels in (task.labels, 1 - task.labels))
    lag = (torch.arange(steps)[:, None] - torch.arange(steps + delays)).to(shown)
    window, fade = st.ReSuMe().window(lag), torch.exp(-lag[:, :steps].abs() / 10).triu()

    def forward() -> tuple[Tensor, Tensor, Tensor]:
        hidden = _layer(inputs, lower, steps)
        arrivals = _delayed(hidden, delays)
        return hidden.sum(2), arrivals, _layer(arrivals, upper, steps)[..., 0]

    errors, (counts, arrivals, output) = [], forward()
    for times in shown[..., None]:
        by_arrival = ((own - output) * times) @ window
        upper = (upper + (by_arrival.flatten(1)[:, None] @ arrivals.flatten(1, 2)).view_as(upper)).clamp(-2, 2)
        rate = ((counts * times).sum(1) / (times.sum(1) * steps))[:, None, :, None]
        sign = torch.where(rate < scaling.rate_min, 1, torch.where(rate > scaling.rate_max, -1, 0))
        factor = 1 + sign.to(shown) * scaling.factor
        lower = torch.where(lower > 0, lower * factor, lower / factor).clamp(-2, 2)
        counts, arrivals, output = forward()
        near, far = (((output - target) @ fade).square().sum(2) for target in (own, other))
        errors.append(torch.stack([near.sum(1) / 10, (near >= far).sum(1)]))
    return torch.stack(errors, 1).cpu()


def check(task: st.Task, scaling: st.Scaling) -> None:
    """The peer must compute what spiketorch does."""
    network = st.Architecture().draw(task)
    ours = st.fit(network, task, epochs=50, scaling=scaling, dtype="float64").curves
    theirs = train(network, task, scaling, torch.from_numpy(ours["presentations"]).double())
    np.testing.assert_allclose(theirs, [ours["ste"], ours["le"]], atol=1e-9)


def seconds(network: st.Network, task: st.Task, scaling: st.Scaling, epochs: int, device: str) -> float:
    shown = torch.from_numpy(st.fit(network, task, epochs=_SAMPLE).curves["presentations"]).float().to(device)
    began = time.perf_counter()
    train(network, task, scaling, shown)
    return (time.perf_counter() - began) / (_SAMPLE + 1) * (epochs + 1)
