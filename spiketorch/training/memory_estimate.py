"""Estimates the memory that a training needs, from its sizes alone. The estimate errs on the high side."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch

from spiketorch.kernels.arguments import BATCH_NUMBERS
from spiketorch.kernels.bptt.protocol import GROUPS
from spiketorch.learning.method import Method
from spiketorch.memory import require_memory
from spiketorch.model.layer_neurons import LayerNeurons
from spiketorch.model.network import Network, delays_of, fields_of, is_plain
from spiketorch.tasks.task import TRIAL_SETTINGS, TaskShape
from spiketorch.tracing.program import Program
from spiketorch.training.passes import NOISY_TRIALS

WEIGHT_SETTINGS = "runs or network.hidden"
_SAVED_BY_AUTOGRAD = 30  # a guess, for a step that cannot be traced


@dataclass(frozen=True, kw_only=True)
class MemoryEstimate:
    """The sizes of a training that its memory depends on."""

    shape: TaskShape
    sizes: tuple[int, ...]  # of the layers, from the inputs on
    delays: int
    spacing: int
    runs: int
    epochs: int
    method: Method
    recorded: int  # runs
    train_noise: bool
    test_noise: bool
    backend: str
    device: torch.device
    itemsize: int  # bytes of a number
    plain: bool = True  # whether the paper's kernels can simulate the network
    first_delay: int = 0  # steps, at most, if it is given
    saved: int = 1  # values that a neuron keeps of each step for the backward pass, at most
    other_weights: int = 0  # a bound on the recurrent weights and the learned delays of one run

    @property
    def is_local(self) -> bool:
        return self.plain and not self.shape.validates and self.method.is_local(len(self.sizes) - 2)

    @property
    def weights(self) -> int:
        return self.runs * (self.delays * sum(pre * post for pre, post in pairwise(self.sizes)) + self.other_weights)

    def on_device(self) -> int:
        """Return the bytes that the learner needs on its device."""
        rules = len(set(map(id, self.method.rule))) if isinstance(self.method.rule, Sequence) else 1
        tables = 8 * (self.shape.steps + self.delays * self.spacing) * (8 * rules + self.runs * (rules > 1))
        return tables + (self._local() if self.is_local else self._gradient())

    def _gradient(self) -> int:
        shape, runs, itemsize, trials = self.shape, self.runs, self.itemsize, self.method.shared_optimizer.batch
        padded = [-(-size // 16) * 16 for size in self.sizes]
        row = (self.delays + 7 * (self.method.rule is None)) * sum(
            a * b for a, b in zip(self.sizes, padded[1:], strict=False)
        )
        row += self.other_weights
        spikes = shape.patterns * shape.steps * shape.inputs // 8 if shape.spikes is None else shape.spikes
        listing = 4 * spikes * (1 if shape.shared_inputs else runs) * (1 if shape.spikes else 8)
        targets = 4 * itemsize * shape.patterns * shape.steps * (shape.classes if shape.step_targets == "values" else 1)
        listing += itemsize * spikes * shape.sequences + targets * bool(shape.step_targets)
        slots = runs * shape.patterns * (48 + 16 * shape.classes) + 32 * GROUPS * runs * sum(self.sizes[1:])
        noisy = max((trials or shape.patterns) * self.train_noise, NOISY_TRIALS * self.test_noise)
        noise = 100 * runs * min(noisy, shape.patterns) * spikes // shape.patterns
        one = (shape.steps + self.first_delay + self.delays * self.spacing) * sum(padded)
        if self.backend == "numba":  # a trial for each thread
            scratch = (
                torch.get_num_threads()
                * ((2 + self.saved + 2 * (not self.plain) + 2 * self.method.regularizes) * one + row)
                + GROUPS * row
            )
        else:  # dense trials, of each run at least one
            most = BATCH_NUMBERS * (1 if self.device.type == "cpu" else 8)
            trial = runs * one * (self.delays + self.saved - 1)
            scratch = 6 * max(trial, min(most, shape.patterns * trial)) + 8 * runs * row
        return (
            itemsize * (((5 if self.plain else 9) + shape.validates) * runs * row + scratch) + listing + slots + noise
        )

    def _local(self) -> int:
        shape, sizes, runs, itemsize = self.shape, self.sizes, self.runs, self.itemsize
        noisy, arrivals = self.train_noise or self.test_noise, shape.steps + self.delays * self.spacing
        trials = shape.patterns * (1 + noisy) + (shape.presentations or shape.patterns) * self.train_noise
        inputs = shape.steps * shape.inputs * trials * (1 if shape.shared_inputs and not noisy else runs)
        targets = shape.steps * shape.classes * shape.outputs * (1 if shape.shared_inputs else runs)
        cells = runs * trials * arrivals
        spikes = {
            "numba": 4 * cells * sum(-(-size // 32) for size in sizes[1:]),
            "triton": cells * ((1 + itemsize) * sum(sizes[1:]) + itemsize * shape.outputs),
            "torch": 2 * cells * sum(sizes[1:]) + 8 * targets,
        }[self.backend]
        scratch = 16 * itemsize * arrivals * max(sizes)  # numba works on a few trials for each thread
        if self.backend == "torch":  # which works on batches of one run or more
            one_run = trials * arrivals * max(pre + post * self.delays for pre, post in pairwise(sizes))
            scratch = 4 * itemsize * max(one_run, min(BATCH_NUMBERS, runs * one_run))
        scores = 8 * runs * shape.patterns * shape.classes * (1 + shape.outputs * (self.backend == "triton"))
        return itemsize * self.weights + inputs * (1 + noisy) + targets + spikes + scratch + scores

    def on_host(self) -> dict[str, int]:
        """Return the bytes on the host, by the settings that would lower them, without the task and the networks."""
        shape = self.shape
        return {
            WEIGHT_SETTINGS: (4 + (2 if self.is_local else 6) * self.itemsize) * self.weights,
            TRIAL_SETTINGS: 16 * self.runs * (shape.presentations or shape.patterns)
            + self.on_device() * (self.device.type == "cpu"),
            "runs or epochs": self.epochs * self.runs * (52 + 2 * shape.patterns * bool(shape.presentations)),
            "epochs or record": self.epochs * self.recorded * shape.patterns * shape.steps * shape.outputs * 2,
        }

    def require_memory(self, what: str, on_host: dict[str, int]) -> None:
        require_memory(what, on_host)
        if self.device.type == "cuda":
            free = torch.cuda.mem_get_info(self.device)[0]
            free += torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
            require_memory(what, {WEIGHT_SETTINGS: self.on_device()}, free, f"memory on {self.device}")


def neuron_needs(network: Network) -> dict[str, Any]:
    """Return the last four fields of `MemoryEstimate`. One run stands for all."""
    if is_plain(network):
        return {}
    first, layers = network.select([0]), range(len(network.weights))
    programs = (LayerNeurons(fields_of(first, i), network.dt, has_bias=False, backend="torch").program for i in layers)
    saved = max(max(1, each.sizes["slots"]) if isinstance(each, Program) else _SAVED_BY_AUTOGRAD for each in programs)
    others = sum(2 * each.numel() for each in (*first.recurrent_weights, *first.learned_delays) if each is not None)
    first_delay = max(max(own.first, own.recurrent * own.spacing) for own in (delays_of(network, i) for i in layers))
    return {"plain": False, "first_delay": first_delay, "saved": saved, "other_weights": others}
