"""The network of `ecg` as a loop over time in plain PyTorch."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, dropout

from benchmarks.ecg_problem import DROPOUT, READOUT_TAU, Ecg


def trainer(ecg: Ecg, updates: int) -> Callable[[], None]:
    """A call makes so many updates of one run."""
    adam, surrogate = ecg.problem.adam, ecg.problem.surrogate
    parameters = [each.clone().requires_grad_() for each in ecg.checked_parameters()]
    optimizer, batches = torch.optim.Adam(parameters, adam.learning_rate), ecg.batches(updates)

    class Spike(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, x: Tensor) -> Tensor:
            context.save_for_backward(x)
            return (x > 0).float()

        @staticmethod
        def backward(context: Any, grad: Tensor) -> Tensor:
            return grad * surrogate.height / (1 + surrogate.slope * context.saved_tensors[0].abs()) ** 2

    def layer(x: Tensor, weights: Tensor, recurrent: Tensor, bias: Tensor, fields: Tensor) -> Tensor:
        tau, tau_w, a, b = ecg.low + (ecg.high - ecg.low) * fields
        alpha, beta, spikes = torch.exp(-1 / tau), torch.exp(-1 / tau_w), []
        u = w = z = x.new_zeros(x.shape[1], len(bias))
        for now in x @ weights + bias:
            u = torch.lerp(torch.addmm(now, z, recurrent) - w, u, alpha)
            spikes.append(z := Spike.apply(u - 1))
            u = u * (1 - z.detach())
            w = torch.lerp(a * u + b * z, w, beta)
        return torch.stack(spikes)

    def loss(x: Tensor, y: Tensor, probability: float) -> Tensor:
        for first in (0, 4):
            x = dropout(layer(x, *parameters[first : first + 4]), probability)
        logits, decay = [0], math.exp(-1 / READOUT_TAU)
        for now in (1 - decay) * (x @ parameters[-2] + parameters[-1]):
            logits.append(decay * logits[-1] + now)
        return cross_entropy(torch.cat(logits[1:]), y.flatten())

    def train() -> None:
        for x, y in zip(*batches, strict=True):
            optimizer.zero_grad()
            loss(x, y, DROPOUT).backward()
            torch.nn.utils.clip_grad_norm_(parameters, adam.clip_norm)
            optimizer.step()
            for fields in parameters[3::4]:
                fields.data.clamp_(0, 1)

    checked = (each.transpose(0, 1) for each in ecg.checked_batch())
    ecg.require_gradients(torch.autograd.grad(loss(*checked, 0.0), parameters))
    return train
