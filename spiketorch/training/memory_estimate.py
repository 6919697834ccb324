"""Estimates the memory that a training needs, from its sizes alone. The estimate errs on the high side."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch

from spiketorch.kernels.arguments import BATCH_NUMBERS
from spiketorch.kernels.bptt.protocol import GROUPS
from spiketorch.learning.method import Method
from spiketorch.memory import require_memory
from spiketorch.model.chain import Chain
from spiketorch.model.layer_neurons import Fields, LayerNeurons
from spiketorch.tasks.task import TRIAL_SETTINGS, TaskShape
from spiketorch.tracing.program import Program
from spiketorch.training.learner import choose_learner
from spiketorch.training.passes import NOISY_TRIALS

WEIGHT_SETTINGS = "runs or network.hidden"
_SAVED_BY_AUTOGRAD = 30  # a guess, for a step that cannot be traced


@dataclass(frozen=True, kw_only=True)
class MemoryEstimate:
    """The sizes of a training that its memory depends on."""

    shape: TaskShape
    chain: Chain  # its own number of runs does not count
    runs: int
    epochs: int
    method: Method
    recorded: int  # runs
    train_noise: bool
    test_noise: bool
    backend: str
    device: torch.device
    itemsize: int  # bytes of a number

    @cached_property
    def is_local(self) -> bool:
        return choose_learner(self.chain, self.method, self.shape) == "local"

    @cached_property
    def _weights_of_a_run(self) -> int:
        """The numbers in one run's row of parameters, without any padding."""
        total = 0
        for layer in self.chain.layers:
            total += sum(math.prod(each.shape) for each in layer.parameters)
            total += layer.inputs * layer.size * layer.delays.number if layer.transforms else 0
        return total

    @property
    def weights(self) -> int:
        return self.runs * self._weights_of_a_run

    @property
    def _arrivals(self) -> int:
        """The steps at which a spike can arrive, in the layer with the longest delay."""
        return self.shape.steps + max(layer.delays.longest for layer in self.chain.layers)

    @property
    def _delays(self) -> int:
        return max(layer.delays.number for layer in self.chain.layers)

    @cached_property
    def _saved(self) -> int:
        """The values that a neuron keeps of each step for the backward pass, at most. One run stands for all."""
        counts = [1]
        for layer in () if self.chain.is_plain else self.chain.layers:
            fields = Fields(layer.fields.neurons[0], 1, layer.size, layer.dt)
            program = LayerNeurons(fields, layer.dt, has_bias=False, backend="torch").program
            counts.append(program.sizes["slots"] if isinstance(program, Program) else _SAVED_BY_AUTOGRAD)
        return max(counts)

    def on_device(self) -> int:
        """Return the bytes that the learner needs on its device."""
        rules = len(set(map(id, self.method.rule))) if isinstance(self.method.rule, Sequence) else 1
        tables = 8 * self._arrivals * (8 * rules + self.runs * (rules > 1))
        return tables + (self._local() if self.is_local else self._gradient())

    def _gradient(self) -> int:
        shape = self.shape
        runs = self.runs
        row = self._padded_row()
        copies = (5 if self.chain.is_plain else 9) + shape.validates  # with the gradient, the moments and the ranges
        copies += 2 * self.method.averages
        copies += 6 * any(
            each.connection.constraint is not None for layer in self.chain.layers for each in layer.weights
        )
        spikes = shape.patterns * shape.steps * shape.inputs // 8 if shape.spikes is None else shape.spikes
        listing = 4 * spikes * (1 if shape.shared_inputs else runs) * (1 if shape.spikes else 8)
        listing += self.itemsize * spikes * shape.sequences
        targets_a_step = {"values": shape.classes, "labels": 1, None: 0}[shape.step_targets]
        targets = 4 * self.itemsize * shape.patterns * shape.steps * targets_a_step
        slots = runs * shape.patterns * (48 + 16 * shape.classes) + 32 * GROUPS * runs * sum(self.chain.sizes[1:])
        batch = self.method.shared_optimizer.batch or shape.patterns
        noisy_trials = min(max(batch * self.train_noise, NOISY_TRIALS * self.test_noise), shape.patterns)
        noise = 100 * runs * noisy_trials * spikes // shape.patterns
        return self.itemsize * (copies * runs * row + self._gradient_scratch(row)) + listing + targets + slots + noise

    def _padded_row(self) -> int:
        """Return a bound on the numbers in one run's row of parameters."""
        padding = 0
        for layer in self.chain.layers:
            rows = (
                layer.inputs * (layer.delays.number + 2 * len(layer.transforms)) + layer.size * layer.delays.recurrent
            )
            padding += rows * (_padded(layer.size) - layer.size)
        if self.chain.readout:  # with a curve, its delays are padded too
            padding += 7 * self.chain.output.inputs * self.chain.output.size
        return self._weights_of_a_run + padding

    def _gradient_scratch(self, row: int) -> int:
        """Return the numbers in the buffers of the forward and the backward pass."""
        one_value = self._arrivals * sum(map(_padded, self.chain.sizes))  # for each neuron and step of a trial
        if self.backend == "numba":  # a trial for each thread
            values = 2 + self._saved + 2 * (not self.chain.is_plain) + 2 * self.method.regularizes
            return torch.get_num_threads() * (values * one_value + row) + GROUPS * row
        # The other backends take dense trials, and of each run at least one.
        most = BATCH_NUMBERS * (1 if self.device.type == "cpu" else 8)
        trial = self.runs * one_value * (self._delays + self._saved - 1)
        return 6 * max(trial, min(most, self.shape.patterns * trial)) + 8 * self.runs * row

    def _local(self) -> int:
        shape = self.shape
        sizes = self.chain.sizes
        runs = self.runs
        itemsize = self.itemsize
        is_noisy = self.train_noise or self.test_noise
        trials = shape.patterns * (1 + is_noisy) + (shape.presentations or shape.patterns) * self.train_noise
        inputs = shape.steps * shape.inputs * trials * (1 if shape.shared_inputs and not is_noisy else runs)
        targets = shape.steps * shape.classes * shape.outputs * (1 if shape.shared_inputs else runs)
        cells = runs * trials * self._arrivals
        spikes = {
            "numba": 4 * cells * sum(-(-size // 32) for size in sizes[1:]),
            "triton": cells * ((1 + itemsize) * sum(sizes[1:]) + itemsize * shape.outputs),
            "torch": 2 * cells * sum(sizes[1:]) + 8 * targets,
        }[self.backend]
        scratch = 16 * itemsize * self._arrivals * max(sizes)  # numba works on a few trials for each thread
        if self.backend == "torch":  # which works on batches of one run or more
            one_run = trials * self._arrivals * max(pre + post * self._delays for pre, post in pairwise(sizes))
            scratch = 4 * itemsize * max(one_run, min(BATCH_NUMBERS, runs * one_run))
        scores = 8 * runs * shape.patterns * shape.classes * (1 + shape.outputs * (self.backend == "triton"))
        return itemsize * self.weights + inputs * (1 + is_noisy) + targets + spikes + scratch + scores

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


def _padded(size: int) -> int:
    return -(-size // 16) * 16
