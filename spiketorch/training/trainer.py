"""The epoch loop. It exists once, here, for every task, rule and backend."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import Index, checked, require
from spiketorch.kernels.protocol import Goal, Kernel, Scores, Update
from spiketorch.kernels.selection import Engine
from spiketorch.learning.rules import Rule
from spiketorch.learning.scaling import Scaling, scaling_bounds
from spiketorch.learning.windows import tabulate_window
from spiketorch.model.network import Network, stored_weights
from spiketorch.per_run import PerRun
from spiketorch.tasks.noise import Noise
from spiketorch.tasks.task import Tally, Task, streams_of
from spiketorch.training.lessons import Trials
from spiketorch.training.schedule import Schedule

Curves = dict[str, np.ndarray]
"""Arrays `[epochs, runs, ...]` by name. Row e is the test after update e."""


class Trainer:
    """Trains a copy of `network` that has had `epoch` updates. Its only state is the weights and `epoch`."""

    def __init__(
        self,
        network: Network,
        task: Task,
        engine: Engine,
        *,
        rule: PerRun[Rule],
        scaling: PerRun[Scaling],
        train_noise: Noise | None = None,
        test_noise: Noise | None = None,
        record: Sequence[int] = (),
        epoch: int = 0,
    ) -> None:
        _check_fit(network, task, record)
        self.task, self.engine, self.epoch = task, engine, epoch
        self._schedule = Schedule(task)
        self._weights = stored_weights(network, engine)
        self._network = dataclasses.replace(network, weights=self._weights)
        self._record = torch.tensor(list(record), dtype=torch.int64, device=engine.device)
        self._changed = torch.ones(len(self._weights), network.runs, dtype=torch.bool, device=engine.device)
        self._targets = task.targets.to(engine.device).contiguous()

        trials = Trials(self._network, task, engine, self._weights, self._changed)
        self.exam = trials.exam(test_noise)
        if train_noise:
            self._lesson = trials.noisy_lesson(train_noise, self._schedule.most_trials)
        else:
            self._lesson = trials.clean_lesson(None if test_noise else self.exam)
        self._updates = self._bind_updates(rule, scaling)
        self.scores, self._score = self._bind_score()
        self.test(epoch)

    def test(self, draw: int) -> None:
        """Write `scores` for the present weights. `draw` numbers the test noise, if there is any."""
        self.exam.take(draw)
        self._score()

    def measures(self) -> Curves:
        """Those of the last test, each `[runs]`."""
        return self._metrics(self.scores.errors.cpu().numpy())

    def _bind_updates(self, rule: PerRun[Rule], scaling: PerRun[Scaling]) -> list[Kernel]:
        backend, lesson, task, runs = self.engine.backend, self._lesson, self.task, self._network.runs
        *hidden, output = lesson.simulation.layers
        limit = self._network.weight_limit
        *scaled, learned = (Update(shown=lesson.shown, limit=limit, changed=row) for row in self._changed)
        bounds = scaling_bounds(scaling, runs, output.steps * task.dt).to(self.engine.device)
        gain = torch.as_tensor(task.rate_scale, dtype=torch.float64).expand(runs)
        goal = Goal(targets=self._targets, labels=lesson.labels)
        return [
            backend.learn(output, goal, tabulate_window(rule, output, task.dt, gain), learned),
            *(backend.scale(layer, bounds, update) for layer, update in zip(hidden, scaled, strict=True)),
        ]

    def _bind_score(self) -> tuple[Scores, Kernel]:
        task, device, output = self.task, self.engine.device, self.exam.simulation.layers[-1]
        runs, patterns = self.exam.labels.shape
        scores = Scores(
            fade=math.exp(-task.dt / task.tau_c),
            tolerance=min(output.steps, math.floor((task.tolerance or 0) / task.dt + 1e-9)),
            held_out=torch.from_numpy(~self._schedule.trained).to(device),
            distances=torch.zeros(runs, patterns, task.targets.shape[1], dtype=torch.float64, device=device),
            errors=torch.zeros(runs, 2, 3, dtype=torch.float64, device=device),
        )
        goal = Goal(targets=self._targets, labels=self.exam.labels)
        return scores, self.engine.backend.score(output, goal, scores)

    @property
    def longest_block(self) -> int:
        """The most epochs to ask of one `advance`, which bounds its buffers."""
        runs, patterns = self._schedule.trained.shape
        return max(1, min(250, 2**20 // (runs * max(patterns, self._schedule.most_trials))))

    @property
    def network(self) -> Network:
        """A copy of the networks as they are now, on the CPU."""
        weights = [w.to("cpu", memory_format=torch.contiguous_format, copy=True) for w in self._weights]
        return dataclasses.replace(self._network, weights=weights)

    def advance(self, epochs: int) -> Curves:
        """Train a block of epochs. The host waits for the device only at its end."""
        counts = self._schedule.counts(self.epoch, epochs)
        errors, recorded = self._run_epochs(counts)
        return self._curves(counts, errors.cpu().numpy(), recorded.cpu())

    def _run_epochs(self, host_counts: np.ndarray) -> tuple[Tensor, Tensor]:
        output, recording = self.exam.simulation.layers[-1].spikes, len(self._record) > 0
        counts = torch.from_numpy(host_counts).to(self.engine.device, non_blocking=True).unbind()
        errors = self.scores.errors.new_empty(len(counts), *self.scores.errors.shape)
        recorded = output.new_empty(len(counts), len(self._record), *output.shape[1:])
        for row, row_errors in enumerate(errors.unbind()):
            self._lesson.give(self.epoch, host_counts[row], counts[row])
            self._changed.zero_()
            for update in self._updates:
                update()
            self.epoch += 1
            self.test(self.epoch)
            row_errors.copy_(self.scores.errors)
            if recording:
                torch.index_select(output, 0, self._record, out=recorded[row])
        return errors, recorded

    def _curves(self, counts: np.ndarray, errors: np.ndarray, recorded: Tensor) -> Curves:
        task = self.task
        curves = self._metrics(errors)
        if task.presentations is not None and task.held_out is None:
            curves["presentations"] = counts.astype(np.int16)
        spikes = self.engine.backend.load_spikes(recorded, *task.targets.shape[2:])
        return curves | {"output_spikes": spikes.numpy()}

    def _metrics(self, errors: np.ndarray) -> Curves:
        trained = self._schedule.trained
        tallies = [
            Tally(mask.sum(1), *np.moveaxis(errors[..., i, :], -1, 0)) for i, mask in enumerate((trained, ~trained))
        ]
        return self.task._measures(tallies[0], tallies[self.task.held_out is not None])


def _check_fit(network: Network, task: Task, record: Sequence[int]) -> None:
    for what, own, needed in (
        ("runs", network.runs, len(streams_of(task))),
        ("input neurons", network.sizes[0], task.inputs.shape[3]),
        ("output neurons", network.sizes[-1], task.targets.shape[3]),
        ("ms a step", network.dt, task.dt),
    ):
        require(own == needed, f"the network has {own} {what}, but the task has {needed}")
    for weights in network.weights:
        require(
            max(weights.max(), -weights.min()) <= network.weight_limit * (1 + 1e-6),
            f"the network has weights beyond its weight_limit={network.weight_limit:g}",
        )
    for run in record:
        require(checked("record", run, Index) < network.runs, f"record={run} must be below runs={network.runs}")
