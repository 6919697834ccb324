"""A hidden layer that learns, on snnTorch's neuron. The drive and the readout are each one matrix product."""

from collections.abc import Callable

import snntorch
import torch
from snntorch.surrogate import fast_sigmoid
from torch import Tensor
from torch.nn.functional import cross_entropy

from benchmarks.problems import Problem


def trainer(problem: Problem, runs: int, updates: int, device: str) -> Callable[[], None]:
    """A call makes so many updates of so many runs."""
    weights = [each.to(device).requires_grad_() for each in problem.peer_weights(runs)]
    counts, labels = problem.batches(updates)
    batches, curves = list(zip(problem.arrivals(counts).to(device), labels.to(device), strict=True)), problem.curves
    surrogate, curves = fast_sigmoid(problem.surrogate.slope), curves.to(device)
    neurons = snntorch.Leaky(problem.membrane.decay, spike_grad=surrogate, reset_mechanism="zero").to(device)

    def loss(arrivals: Tensor, labels: Tensor) -> Tensor:
        drive = torch.einsum("tbi,rih->trbh", arrivals, weights[0]).contiguous()
        voltage, spikes = torch.zeros_like(drive[0]), []
        for now in drive.unbind():
            fired, voltage = neurons(now, voltage)
            spikes.append(fired)
        logits = torch.einsum("kt,trbh->rbkh", curves, torch.stack(spikes)).flatten(2) @ weights[1]
        return runs * cross_entropy(logits.flatten(0, 1), labels.repeat(runs))

    problem.require_gradients([each[:1].cpu() for each in torch.autograd.grad(loss(*batches[0]), weights)])
    optimizer = torch.optim.Adam(weights, problem.adam.learning_rate)

    def train() -> None:
        for batch in batches:
            optimizer.zero_grad()
            loss(*batch).backward()
            optimizer.step()
        weights[0].sum().item()

    return train
