"""What all tasks on labelled trials share: reading them, checking them, and splitting them."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from spiketorch.checks import Count, Fraction, Index, checked, note, require
from spiketorch.decoding import splits
from spiketorch.decoding.trials import evidence
from spiketorch.decoding.trials.data_checks import (
    TrialData,
    mention_groups,
    require_classes,
    require_distinct_files,
    with_labels,
)
from spiketorch.decoding.trials.design import Design, find_design, joined
from spiketorch.decoding.trials.encoder import Encoder
from spiketorch.decoding.trials.task import LabelledTask
from spiketorch.io.description import describe
from spiketorch.io.names import comma_list, number_names
from spiketorch.io.options import Paths, ReadOptions
from spiketorch.io.reading import read_trials
from spiketorch.io.spikes import Spikes
from spiketorch.kernels.events import Events
from spiketorch.rng import Rng, Runs, run_numbers
from spiketorch.statistics import Arrays
from spiketorch.tasks.analysis import Analysis
from spiketorch.tasks.task import CONTROL_SHIFT, TaskShape, TaskSpec


class TimeGrid(NamedTuple):
    """The steps on which trials are simulated."""

    dt: float  # ms
    start: float  # ms
    window: int  # steps that hold the data
    clock: np.ndarray  # see `Encoder`


@dataclass(frozen=True, kw_only=True)
class LabelledSpec(ReadOptions, TaskSpec):
    """The settings of a task on labelled trials.

    Each run has its own split into training and test trials, unless `test_path` gives one. An epoch shows each training
    trial once.
    """

    path: Paths = None  # spikes or a table of features. Several files with one unit each are joined
    spikes: Spikes | None = None  # labelled trials, in place of a file
    test_path: Paths = None  # the test trials, read with the same settings
    test_fraction: Fraction = 0.2  # without `test_path`, this share of each class is held out
    validation_path: Paths = None  # the validation trials, by which each run chooses its best epoch
    validation_fraction: splits.ValidationFraction = 0.0  # without that file, this share of the training trials
    shuffles: Index = 0  # permutations of the labels, which are trained as further runs and give a p-value
    shuffle_runs: Count = 5  # the splits on which each is scored, and the real labels for the p-value
    independent_trials: bool = False  # true: ignore the trials' times, and trust that they neither overlap nor drift
    logistic: bool = True  # whether to fit that baseline
    text_features: bool = False  # whether a column with a few different texts is a feature

    _section: ClassVar[str] = "task"
    _generates_data: ClassVar[bool] = False  # whether it needs neither `path` nor `spikes`
    _task_class: ClassVar[type[LabelledTask]] = LabelledTask
    _encoder_options: ClassVar[dict[str, Any]] = {}  # further fields of the `Encoder`

    # What a kind of task says:

    def _make_time_grid(self) -> TimeGrid:
        raise NotImplementedError

    def _fields(self) -> int:
        """Return the number of input neurons for each feature."""
        return 2

    def _outputs(self) -> int:
        """Return the number of output neurons for each class."""
        return 1

    def _ranges(self, training: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and the highest value that each feature's code covers, from the training trials."""
        return np.fmin.reduce(training), np.fmax.reduce(training)

    def _task_fields(
        self, encoder: Encoder, events: Events, held_out: np.ndarray, labels: np.ndarray
    ) -> dict[str, Any]:
        """Return further fields of the task, given each run's split and labels. By default it has no target trains."""
        classes = len(encoder.class_names)
        return {"targets": torch.zeros(1, classes, len(encoder.clock), classes, dtype=torch.bool)}

    def _datasets_for(self, seed: int) -> list[TrialData]:
        return self._datasets

    # What they share:

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self._generates_data or (self.path is None) == isinstance(self.spikes, Spikes),
            "task.path must name a file of labelled trials (from Python: either path or spikes)",
        )

    @cached_property
    def _datasets(self) -> list[TrialData]:
        """The trials of `path`, then any of `test_path`, and then any of `validation_path`."""
        return self._with_others(self.spikes or read_trials(self.path, self, None, self.text_features))

    def _with_others(self, data: TrialData, test: "TrialData | None" = None) -> list[TrialData]:
        """`test` stands in for a missing `test_path`."""
        first = with_labels(data, self.guards)
        require_classes(first, self.test_path is None)
        mention_groups(first, self)
        require_distinct_files(self.path, self.test_path, self.validation_path)
        parts = first, self._read_like(first, "test_path") or test, self._read_like(first, "validation_path")
        return [self._with_design(each) for each in parts if each is not None]

    def _with_design(self, data: TrialData) -> TrialData:
        """Leave out the trials that would spoil a split, and note on the others which of them belong together."""
        groups = number_names(data.groups)[1] if data.groups else None
        windows = None if self.independent_trials else data._windows
        design, rows = find_design(number_names(data.labels or ())[1], groups, windows, data._source)
        data = data if len(rows) == len(data.trial_names) else data._select_trials(rows)
        return dataclasses.replace(data, _design=design)

    def _read_like(self, first: TrialData, setting: str) -> "TrialData | None":
        if not (path := getattr(self, setting)):
            return None
        require(
            not (self.trials and Path(self.trials).expanduser().exists()),
            f"task.trials cannot describe both task.path and task.{setting}. Use task.group_column to hold out blocks",
        )
        part = with_labels(read_trials(path, self, getattr(first, "feature_names", ())), self.guards)
        require(type(first) is type(part), f"task.path and task.{setting} must both hold spikes, or both features")
        unknown = sorted(set(part.labels or ()) - set(first.labels or ()))
        require(not unknown, f"{path} has classes that the training trials lack: {comma_list(unknown)}")
        return part

    @cached_property
    def _input_names(self) -> tuple[str, ...]:
        first, *others = self._datasets
        if not isinstance(first, Spikes):
            return first.feature_names
        extra = {name for part in others if isinstance(part, Spikes) for name in part.neuron_names}
        if extra := extra - set(first.neuron_names):
            note(
                f"{self.test_path or self.validation_path} has {len(extra)} neurons that never fire in the training "
                f"trials: {comma_list(sorted(extra), 10)}"
            )
        return (*first.neuron_names, *sorted(extra))

    @cached_property
    def _time_grid(self) -> TimeGrid:
        return self._make_time_grid()

    def _dt(self) -> float:
        return self._time_grid.dt

    def _shape(self) -> TaskShape:
        grid = self._time_grid
        trials = sum(len(part.trial_names) for part in self._datasets)
        tabular = not isinstance(self._datasets[0], Spikes)
        classes = len(set(self._datasets[0].labels or ()))
        width = len(self._input_names) * (self._fields() if tabular else 1)
        spikes = sum(
            len(part.times) if isinstance(part, Spikes) else part.values.size * min(5, self._fields())
            for part in self._datasets
        )
        return TaskShape(
            trials, len(grid.clock), width + grid.clock.shape[1], classes, classes * self._outputs(),
            shared_inputs=not tabular or len(self._datasets) > 1 + bool(self.validation_path),
            spikes=spikes + trials * int(grid.clock.sum()),
            window=grid.window, tabular=tabular, validates=bool(self.validation_path or self.validation_fraction),
        )  # fmt: skip

    def _controls(self, runs: int) -> np.ndarray:
        """Number the control runs. Each permutation of the labels gets a run for each of its splits."""
        require(self.shuffles * self.shuffle_runs < 10**7, f"task.shuffles={self.shuffles} is too many")
        return (
            np.arange(1, self.shuffles + 1)[:, None] << CONTROL_SHIFT | np.arange(min(runs, self.shuffle_runs))
        ).ravel()

    def _compare(self, setting: str, parts: Iterable[Arrays]) -> Analysis:
        return evidence.over_time(parts) if setting == "task.start" else Analysis()

    def _files(self) -> list[Paths]:
        trials = self.trials if self.trials and Path(self.trials).expanduser().exists() else None
        return [name for name in (self.path, self.test_path, trials, self.validation_path) if name]

    def _description(self) -> list[str]:
        grid = self._time_grid
        end = grid.start + grid.window * grid.dt
        window = f"Window: {grid.start:g} to {end:g} ms, in {grid.window} steps of {grid.dt:g} ms"
        return [
            *(line for part in self._datasets for line in describe(part)),
            *[window] * isinstance(self._datasets[0], Spikes),
        ]

    def draw(self, runs: Runs = 100, seed: int = 0) -> LabelledTask:
        """Read the trials, and split them for each run.

        Whatever is scaled to the data is scaled to that run's training trials. `shuffles` adds runs after the real
        ones.
        """
        if self.shuffles and not np.ndim(runs):
            runs = np.concatenate([np.arange(count := checked("runs", runs, Count)), self._controls(count)])
        self._rng(runs, seed)
        parts, grid, numbers = self._datasets_for(seed), self._time_grid, run_numbers(runs)
        class_names, labels = number_names(label for part in parts for label in part.labels or ())
        design = joined([part._design for part in parts], tested=int(len(parts) > 1 + bool(self.validation_path)))
        by_run, held_out, validation = self._splits(labels, design, numbers, seed)
        tables = [part.values for part in parts if not isinstance(part, Spikes)]
        values = np.concatenate(tables) if tables else None
        low, high = np.nan_to_num(
            [self._ranges(values[~test]) if values is not None else ((), ()) for test in held_out]
        ).swapaxes(0, 1)
        encoder = Encoder(
            input_names=self._input_names, class_names=class_names, dt=grid.dt, start=grid.start, steps=grid.window,
            clock=grid.clock, fields=0 if values is None else self._fields(), low=low, high=high,
            **self._encoder_options,
        )  # fmt: skip
        each = [encoder.encode(part) for part in parts]
        events = each[0] if len(each) == 1 else Events.side_by_side(each)
        del each
        totals = encoder.spike_totals(events)[: len(parts[0].trial_names)]
        require(
            totals.any(),
            f"{parts[0]._source} has no spike from {grid.start:g} to {grid.start + grid.window * grid.dt:g} ms. Check "
            "task.start, task.duration and the time unit",
        )
        encoder = dataclasses.replace(encoder, totals=(int(totals.min()), int(totals.max())))
        own_labels = np.broadcast_to(labels if by_run is None else by_run, held_out.shape)
        fields: dict[str, Any] = {
            "inputs": None,
            **self._task_fields(encoder, events, held_out | validation, own_labels),
        }
        return self._task_class(
            labels=torch.from_numpy(labels), runs=runs, seed=seed, dt=grid.dt, held_out=torch.from_numpy(held_out),
            encoder=encoder, trial_names=tuple(name for part in parts for name in part.trial_names), _events=events,
            _permuted=by_run, _values=values, _design=design, _logistic=self.logistic,
            validation=torch.from_numpy(validation) if validation.any() else None, **fields,
        )  # fmt: skip

    def _splits(
        self, labels: np.ndarray, design: Design, numbers: np.ndarray, seed: int
    ) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        """Return each run's labels, or None if none are permuted, its test trials and its validation trials.

        Each is `[runs, trials]`.
        """
        files = np.arange(len(self._datasets)).repeat([len(part.trial_names) for part in self._datasets])
        validates, first = (files == files[-1]) & bool(self.validation_path), files == 0
        permutations, (held_out, validation) = (
            numbers >> CONTROL_SHIFT,
            (np.tile(each, (len(numbers), 1)) for each in (~first & ~validates, validates)),
        )
        by_run, is_given = np.tile(labels, (len(numbers), 1)) if permutations.any() else None, held_out.any()
        groups = design.groups if design.has_groups else None
        for number in np.unique(permutations):
            rows, own = permutations == number, labels
            if number and by_run is not None:
                by_run[rows] = own = design.permuted(labels, Rng.of(seed, [number]).fork("labels"))[0]
            rng = Rng.of(seed, numbers[rows]).fork("split")
            if not is_given:
                held_out[np.ix_(rows, first)] = (
                    splits.stratified(own[first], self.test_fraction, rng)
                    if groups is None
                    else splits.by_group(
                        own[first], np.unique(groups[first], return_inverse=True)[1], self.test_fraction, rng
                    )
                )
        if self.validation_fraction and not self.validation_path:
            each, rng = np.broadcast_to(labels if by_run is None else by_run, held_out.shape), Rng.of(seed, numbers)
            validation = splits.validation(each, groups, held_out, self.validation_fraction, rng.fork("validation"))
        return by_run, held_out, validation
