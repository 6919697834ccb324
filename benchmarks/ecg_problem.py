"""The `ecg` experiment, taken apart for the yardstick and the peers."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

import spiketorch as st
from benchmarks.problems import Problem, problem
from spiketorch.presets import preset

FIELDS = "tau", "tau_w", "a", "b"
DROPOUT = preset("experiment", "ecg")["regularizer"]["dropout"]
READOUT_TAU = 3.0
CHECKED_STEPS, CHECKED_TRIALS = 300, 4  # of the gradient. In float32, one spike in a million moves and changes the rest


def ecg_files(options: Namespace) -> list[str]:
    train, test = (Path(options.data or "", f"QTDB_{part}.mat").resolve() for part in ("train", "test"))
    return [f"task.path={train}", f"task.test_path={test}"] if options.data and train.exists() else []


class Ecg:
    def __init__(self, options: Namespace, runs: int) -> None:
        self.problem: Problem = problem("ecg", ["+experiment=ecg", *ecg_files(options), f"runs={runs}"])
        task, neuron = self.problem.task, self.problem.network.neuron
        self.x, self.y = task.inputs[0].float(), torch.from_numpy(task._targets.array).long()
        self.low, self.high = torch.tensor([getattr(neuron, name).bounds for name in FIELDS]).T[..., None]
        # At first the second layer is silent, so gradients are compared after an epoch.
        options = {"optimizer": self.problem.adam, "hidden_rule": self.problem.surrogate, "device": "cpu"}
        self._checked = replace(self.problem, network=st.fit(self.problem.network, task, epochs=1, **options).network)

    def batches(self, count: int) -> tuple[Tensor, Tensor]:
        """Inputs `[count, time, batch, 4]`, and their labels."""
        trained = np.flatnonzero(self.problem.task.trained_patterns()[0])
        trials = np.random.default_rng(0).choice(trained, (count, self.problem.adam.batch))
        return self.x[trials].transpose(1, 2).contiguous(), self.y[trials].transpose(1, 2).contiguous()

    def checked_batch(self) -> tuple[Tensor, Tensor]:
        """Inputs `[trials, time, 4]`, and their labels."""
        return self.x[:CHECKED_TRIALS, :CHECKED_STEPS], self.y[:CHECKED_TRIALS, :CHECKED_STEPS]

    def parameters(self, run: int) -> list[Tensor]:
        """Of each hidden layer the weights, the recurrent ones, the bias and the `FIELDS`. Then the readout's two."""
        return _for_peers(self.problem.modules(run), lambda each: each.detach())

    def checked_parameters(self) -> list[Tensor]:
        return _for_peers(self._checked.modules(), lambda each: each.detach())

    def require_gradients(self, theirs: Sequence[np.ndarray | Tensor]) -> None:
        """A peer's gradients on the `checked_batch`, at the `checked_parameters` and without dropout, must be ours."""
        model, (x, y) = self._checked.modules(), self.checked_batch()
        cross_entropy(model(x).flatten(0, 2), y.flatten()).backward()
        for own, other in zip(_for_peers(model, lambda each: each.grad), theirs, strict=True):
            assert (own - torch.tensor(other.tolist())).norm() < 0.01 * own.norm(), "a peer must compute what we do"


def _for_peers(model: torch.nn.Sequential, value: Callable[[Tensor], Tensor]) -> list[Tensor]:
    found = []
    for layer in model[:-1]:
        found += value(layer.weight)[0, ..., 0], value(layer.recurrent_weight)[0, ..., 0], value(layer.bias)[0]
        found.append(torch.cat([value(getattr(layer, f"{name}_fraction")) for name in FIELDS]))
    return [*found, value(model[-1].weight)[0, ..., 0], value(model[-1].bias)[0]]
