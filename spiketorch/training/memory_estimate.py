"""Estimates the memory that a training needs from its sizes alone, and fits its chunks to the GPU's memory."""

import bisect
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from spiketorch.checks import note
from spiketorch.kernels.bptt.layerwise import default_chunk_size
from spiketorch.kernels.bptt.protocol import GROUPS
from spiketorch.kernels.selection import Engine
from spiketorch.memory import card_memory, require_card_memory
from spiketorch.model.chain import Chain
from spiketorch.tasks.task import TRIAL_SETTINGS, Task
from spiketorch.training.device_memory import Need, TrainingSizes, device_need
from spiketorch.training.learner import Training
from spiketorch.training.trial_sets import NOISY_TRIALS

WEIGHT_SETTINGS = "runs or network.hidden"
_CHUNK_SHARE = 0.5  # of the memory that the lasting tensors leave. The rest is for the libraries and for fragmentation


class MemoryEstimate(TrainingSizes):
    """The estimates err on the high side."""

    @classmethod
    def of(cls, chain: Chain, task: Task, engine: Engine, training: Training) -> "MemoryEstimate":
        """Return the estimate for networks and a task that are drawn."""
        shape = task.shape()
        most_spikes = task.events.longest if task.events else None
        if not task.events and engine.backend != "numba":
            spikes = np.count_nonzero(task.inputs.numpy(), (2, 3))
            shape = shape._replace(spikes=-(-int(spikes.sum()) // len(spikes)))
            most_spikes = int(spikes.max())
        sets = task.trained_patterns(), task.tested_patterns(), task.validation
        return cls(
            shape=shape,
            most_spikes=most_spikes,
            largest_set=max(int(each.sum(1).max()) for each in sets if each is not None),
            chain=chain,
            runs=chain.output.runs,
            epochs=training.epochs,
            method=training.method,
            recorded=len(training.record),
            train_noise=bool(training.train_noise),
            test_noise=bool(training.test_noise),
            backend=engine.backend,
            device=engine.device,
            itemsize=engine.dtype.itemsize,
        )

    @property
    def weights(self) -> int:
        return self.runs * self.row

    @cached_property
    def _need(self) -> Need:
        return device_need(self)

    @property
    def _batch(self) -> int:
        """The most trials in a chunk. A test takes no more at a time than the training does."""
        batch = self.method.shared_optimizer.batch or math.inf
        return int(min(batch, self.presentations)) if self.epochs else self.shape.patterns

    def _largest_chunk(self, memory: float) -> int:
        """Return the largest chunk that takes only its share of so many bytes, or else 1."""
        lasting = self._need.with_chunks(0)
        allowed = lasting + _CHUNK_SHARE * (memory - lasting)
        return max(1, bisect.bisect(range(1, self._batch + 1), allowed, key=self._need.with_chunks))

    def chunk_size(self, stored: int | None = None) -> int | None:
        """Return the number of each run's trials that a GPU takes at a time, or None if there is no such choice.

        The size decides the order of some sums, and so their last bits. It therefore follows from the card's total
        memory, or is the one that a resumed run has `stored`. It is lowered only if it does not fit what is free.
        """
        if self.device.type == "cpu" or self.is_local:
            return None
        memory = card_memory(self.device)
        size = stored or self._largest_chunk(memory.total)
        if size == 1 or self._need.with_chunks(size) <= memory.free:
            return size
        smaller = self._largest_chunk(memory.free)
        note(
            f"only {memory.free / 1e9:,.1f} GB are free on {self.device}, so it takes {smaller} trials of each run "
            f"at a time, and not {size}. That changes the last bits of the results"
        )
        return smaller

    def on_device(self, chunk_size: int | None = None) -> int:
        """Return the bytes that the learner needs on its device, by default with the chunks that it would choose."""
        if self.backend == "numba":
            rules = len(set(map(id, self.method.rule))) if isinstance(self.method.rule, Sequence) else 1
            tables = 8 * self._arrivals * (8 * rules + self.runs * (rules > 1))
            return tables + (self._local_in_numba() if self.is_local else self._gradient_in_numba())
        size = chunk_size or self.chunk_size()
        if size is None and not self.is_local:
            size = default_chunk_size(self.layer_shapes, self.saved, self.runs, self.shape.steps)
        return self._need.with_chunks(min(size or 0, max(self.shape.patterns, self.presentations)))

    @property
    def _arrivals(self) -> int:
        """The steps at which a spike can arrive, in the layer with the longest delay."""
        return max(map(self.arrivals, self.chain.layers))

    def _gradient_in_numba(self) -> int:
        shape = self.shape
        runs = self.runs
        row = self._padded_row()
        copies = (5 if self.chain.is_plain else 9) + shape.validates  # with the gradient, the moments and the ranges
        copies += 2 * self.method.averages
        copies += 6 * any(
            each.connection.constraint is not None for layer in self.chain.layers for each in layer.weights
        )
        listing = 4 * self.spikes * self.input_sets * (1 if shape.spikes else 8)
        listing += self.itemsize * self.spikes * shape.has_sizes
        targets_a_step = {"values": shape.classes, "labels": 1, None: 0}[shape.step_targets]
        targets = 4 * self.itemsize * shape.patterns * shape.steps * targets_a_step
        slots = runs * shape.patterns * (48 + 16 * shape.classes) + 32 * GROUPS * runs * sum(self.chain.sizes[1:])
        batch = self.method.shared_optimizer.batch or shape.patterns
        noisy_trials = min(max(batch * self.train_noise, NOISY_TRIALS * self.test_noise), shape.patterns)
        noise = 100 * runs * noisy_trials * self.spikes // shape.patterns
        one_value = self._arrivals * sum(map(_padded, self.chain.sizes))  # for each neuron and step of a trial
        values = 2 + max(self.saved) + 2 * (not self.chain.is_plain) + 2 * self.method.regularizes
        scratch = torch.get_num_threads() * (values * one_value + row) + GROUPS * row  # a trial for each thread
        return self.itemsize * (copies * runs * row + scratch) + listing + targets + slots + noise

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
        return self.row + padding

    def _local_in_numba(self) -> int:
        shape = self.shape
        sizes = self.chain.sizes
        runs = self.runs
        trials = shape.patterns * (1 + self.has_noise) + self.presentations * self.train_noise
        inputs = shape.steps * shape.inputs * trials * (2 * runs if self.has_noise else self.input_sets)
        targets = shape.steps * shape.classes * shape.outputs * self.input_sets
        spikes = 4 * runs * trials * self._arrivals * sum(-(-size // 32) for size in sizes[1:])
        scratch = 16 * self.itemsize * self._arrivals * max(sizes)  # a few trials for each thread
        scores = 8 * runs * shape.patterns * shape.classes
        return self.itemsize * self.weights + inputs + targets + spikes + scratch + scores

    def on_host(self) -> dict[str, int]:
        """Return the bytes on the host, by the settings that would lower them, without the task and the networks."""
        shape = self.shape
        learner = self.on_device() if self.device.type == "cpu" else 0
        return {
            WEIGHT_SETTINGS: (4 + (2 if self.is_local else 6) * self.itemsize) * self.weights,
            TRIAL_SETTINGS: 16 * self.runs * self.presentations + learner,
            "runs or epochs": self.epochs * self.runs * (52 + 2 * shape.patterns * bool(shape.presentations)),
            "epochs or record": self.epochs * self.recorded * shape.patterns * shape.steps * shape.outputs * 2,
        }

    def require_card_memory(self, what: str) -> None:
        """A GPU refuses only a job that does not fit with chunks of one trial."""
        if self.device.type != "cpu":
            require_card_memory(what, {WEIGHT_SETTINGS: self.on_device(chunk_size=1)}, self.device)


def _padded(size: int) -> int:
    return -(-size // 16) * 16
