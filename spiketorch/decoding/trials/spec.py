"""What all tasks on labelled trials share: reading them, checking them, and splitting them."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from spiketorch.checks import Count, Fraction, Index, Settings, checked, note, require
from spiketorch.decoding import splits
from spiketorch.decoding.codec import class_numbers
from spiketorch.decoding.files import require_distinct_files
from spiketorch.decoding.task import DecodingSpec, fingerprints
from spiketorch.decoding.trials import evidence
from spiketorch.decoding.trials.codec import TrialCodec
from spiketorch.decoding.trials.data_checks import (
    TrialData,
    mention_groups,
    raw_sums,
    require_classes,
    require_known_classes,
    with_labels,
)
from spiketorch.decoding.trials.design import Design, find_design, joined
from spiketorch.decoding.trials.encoder import Encoder
from spiketorch.decoding.trials.held_out_groups import split_by_marks, with_test_marks
from spiketorch.decoding.trials.task import LabelledTask
from spiketorch.io.description import describe
from spiketorch.io.named_trials import NamedTrials
from spiketorch.io.names import comma_list, number_names
from spiketorch.io.options import Paths, ReadOptions, is_path
from spiketorch.io.reading import read_trials
from spiketorch.io.spikes import Spikes
from spiketorch.kernels.events import Events
from spiketorch.rng import Rng, Runs, run_numbers
from spiketorch.statistics import Arrays
from spiketorch.tasks.analysis import Analysis
from spiketorch.tasks.task import CONTROL_SHIFT, TaskShape, starting_runs


class TimeGrid(NamedTuple):
    """The steps on which trials are simulated."""

    dt: float  # ms
    start: float  # ms
    window: int  # steps that hold the data
    clock: np.ndarray  # see `Encoder`

    @property
    def end(self) -> float:
        """The end of the window, in ms."""
        return self.start + self.window * self.dt


class Part(NamedTuple):
    """The trials of one file, and which of them belong together."""

    data: TrialData
    design: Design


class _Split(NamedTuple):
    """Each array is `[runs, trials]`."""

    permuted: np.ndarray | None  # each run's labels, if any run has others than the real ones
    held_out: np.ndarray
    validation: np.ndarray


@dataclass(frozen=True, kw_only=True)
class LabelledSpec(ReadOptions, DecodingSpec):
    """The settings of a task on labelled trials.

    Each run has its own split into training and test trials, unless `test_path` or `test_groups` gives one. An epoch
    shows each training trial once.
    """

    path: Paths = None  # spikes or a table of features. Several files with one unit each are joined
    spikes: Spikes | None = None  # labelled trials, in place of a file
    test_path: Paths = None  # the test trials, read with the same settings
    test_fraction: Fraction = 0.2  # without `test_path`, this share of each class is held out
    test_groups: Any = None  # {column: [values]}: the trials of `path` with these values are the test set
    validation_path: Paths = None  # the validation trials, by which each run chooses its best epoch
    validation_fraction: splits.ValidationFraction = 0.0
    """Without `validation_path`, this share of the training trials validates."""
    shuffles: Index = 0  # permutations of the labels, which are trained as further runs and give a p-value
    shuffle_runs: Count = 5  # the number of splits that score each permutation, and the real labels
    independent_trials: bool = False  # true: ignore the trials' times, and trust that they neither overlap nor drift
    logistic: bool = True  # whether to fit a logistic regression as a baseline
    balance_classes: bool = True  # whether all classes count alike in the loss, however many trials each has
    balance_validation: bool = True  # whether `balance_classes` also holds for the choice of the best epoch
    text_features: bool = False  # whether a column with a few different texts is a feature

    _section: ClassVar[str] = "task"
    fixed_by_codec: ClassVar[tuple[str, ...]] = (
        *("dt", "start", "duration", "tail", "bias"),
        *("fields", "outputs", "interval", "tau_c"),
    )
    of_one_recording: ClassVar[tuple[str, ...]] = "group_column", "shuffles"
    _generates_data: ClassVar[bool] = False  # whether it needs neither `path` nor `spikes`
    _task_class: ClassVar[type[LabelledTask]] = LabelledTask
    _mirrored: ClassVar[bool] = False  # these two are fields of the `Encoder`
    _counted: ClassVar[bool] = False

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

    def _parts_for(self, seed: int) -> list[Part]:
        return self._parts

    # What they share:

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self._generates_data or (self.path is None) == isinstance(self.spikes, NamedTrials),
            "task.path must name a file of labelled trials (from Python: either path or spikes)",
        )
        require(
            not (self.test_groups and self.test_path),
            "task.test_groups and task.test_path both choose the test trials. Leave out one of them",
        )

    @classmethod
    def data_settings(cls, codec: TrialCodec, data: Any, y: Any, options: Settings) -> Settings:
        if y is None and is_path(data):
            return {"path": data}
        reading = {each.name: options[each.name] for each in dataclasses.fields(ReadOptions) if each.name in options}
        return {"spikes": codec.trials(data, y, reading)}

    def _settings_of_codec(self, codec: Any) -> Settings:
        require(isinstance(codec, TrialCodec), "this model was not trained on labelled trials")
        encoder = codec.encoder
        return {"dt": encoder.dt, "start": encoder.start, "duration": encoder.steps * encoder.dt}

    @property
    def _given_encoder(self) -> Encoder | None:
        return self._given_codec.encoder if self._given_codec else None

    @cached_property
    def _parts(self) -> list[Part]:
        """The trials of `path`, then any of `test_path`, and then any of `validation_path`."""
        given = self._given_encoder
        features = given.input_names if given and given.fields else None
        return self._with_others(self.spikes or read_trials(self.path, self, features, self.text_features))

    @property
    def _datasets(self) -> list[TrialData]:
        return [part.data for part in self._parts]

    def _with_others(self, data: TrialData, test: "TrialData | None" = None) -> list[Part]:
        """`test` stands in for a missing `test_path`."""
        first = with_labels(with_test_marks(data, self.test_groups), self.guards)
        mention_groups(first, self)
        if self.test_groups:
            first, test = split_by_marks(first)
        if known := self._known_classes():
            require_known_classes(first, known, splitting=not (test or self.test_path))
        else:
            require_classes(first, splitting=not (self.test_groups or self.test_path))
        require_distinct_files(self.path, self.test_path, self.validation_path)
        others = [self._read_like(first, "test_path") or test, self._read_like(first, "validation_path")]
        for part in filter(None, others):
            class_numbers(part.labels or (), self._class_names(first), part._source)
        return [self._with_design(each) for each in (first, *others) if each is not None]

    def _with_design(self, data: TrialData) -> Part:
        """Leave out the trials that would spoil a split, and find which of the others belong together."""
        groups = number_names(data.groups)[1] if data.groups else None
        windows = None if self.independent_trials else data._windows
        design, rows = find_design(number_names(data.labels or ())[1], groups, windows, data._source)
        return Part(data if len(rows) == len(data.trial_names) else data._select_trials(rows), design)

    def _read_like(self, first: TrialData, setting: str) -> "TrialData | None":
        if not (path := getattr(self, setting)):
            return None
        require(
            not (self.trials and Path(self.trials).expanduser().exists()),
            f"task.trials cannot describe both task.path and task.{setting}. Use task.group_column to hold out blocks",
        )
        options = dataclasses.replace(self, test_groups=None)
        part = with_labels(read_trials(path, options, getattr(first, "feature_names", ())), self.guards)
        require(type(first) is type(part), f"task.path and task.{setting} must both hold spikes, or both features")
        return part

    @cached_property
    def _input_names(self) -> tuple[str, ...]:
        if self._given_encoder:
            return self._given_encoder.input_names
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
        if given := self._given_encoder:
            return TimeGrid(given.dt, given.start, given.steps, given.clock)
        return self._make_time_grid()

    def _class_names(self, data: TrialData) -> tuple[str, ...]:
        """Return the classes, given the training trials."""
        return self._known_classes() or number_names(data.labels or ())[0]

    def time_step(self) -> float:
        return self._time_grid.dt

    def shape(self) -> TaskShape:
        grid = self._time_grid
        trials = sum(len(part.trial_names) for part in self._datasets)
        tabular = not isinstance(self._datasets[0], Spikes)
        classes = len(self._class_names(self._datasets[0]))
        width = len(self._input_names) * (self._fields() if tabular else 1)
        spikes = sum(
            len(part.times) if isinstance(part, Spikes) else part.values.size * min(5, self._fields())
            for part in self._datasets
        )
        return TaskShape(
            patterns=trials,
            steps=len(grid.clock),
            inputs=self._given_encoder.inputs if self._given_encoder else width + grid.clock.shape[1],
            classes=classes,
            outputs=classes * self._outputs(),
            shared_inputs=not tabular or (self._has_test_file and not self._given_encoder),
            spikes=spikes + trials * int(grid.clock.sum()),
            window=grid.window,
            tabular=tabular,
            validates=bool(self.validation_path or self.validation_fraction),
            counted=self._counted,
        )

    @property
    def _has_test_file(self) -> bool:
        """Whether the test trials are a part of their own, which all runs share."""
        return len(self._parts) > 1 + bool(self.validation_path)

    def control_runs(self, runs: int) -> np.ndarray:
        """Number the control runs. Each permutation of the labels gets a run for each of its splits."""
        require(self.shuffles * self.shuffle_runs < 10**7, f"task.shuffles={self.shuffles} is too many")
        permutations = np.arange(1, self.shuffles + 1)[:, None]
        return (permutations << CONTROL_SHIFT | np.arange(min(runs, self.shuffle_runs))).ravel()

    def compare_series(self, setting: str, parts: Iterable[Arrays]) -> Analysis:
        return evidence.over_time(parts) if setting == "task.start" else Analysis()

    def files(self) -> list[Paths]:
        trials = self.trials if self.trials and Path(self.trials).expanduser().exists() else None
        return [name for name in (self.path, self.test_path, trials, self.validation_path) if name]

    def description(self) -> list[str]:
        lines = [line for data in self._datasets for line in describe(data)]
        if isinstance(self._datasets[0], Spikes):
            grid = self._time_grid
            lines.append(f"Window: {grid.start:g} to {grid.end:g} ms, in {grid.window} steps of {grid.dt:g} ms")
        return lines

    def draw(self, runs: Runs = 100, seed: int = 0) -> LabelledTask:
        """Read the trials, and split them for each run.

        Whatever is scaled to the data is scaled to that run's training trials. `shuffles` adds runs after the real
        ones.
        """
        if self.shuffles and not np.ndim(runs):
            count = checked("runs", runs, Count)
            runs = np.concatenate([np.arange(count), self.control_runs(count)])
        self._rng(runs, seed)
        parts = self._parts_for(seed)
        datasets = [part.data for part in parts]
        class_names = self._class_names(datasets[0])
        labels = np.concatenate([class_numbers(data.labels or (), class_names, data._source) for data in datasets])
        design = joined([part.design for part in parts], tested=int(self._has_test_file))
        split = self._split(labels, design, run_numbers(runs), seed)
        tables = [data.values for data in datasets if not isinstance(data, Spikes)]
        values = np.concatenate(tables) if tables else None
        if given := self._given_encoder:  # run k, and each of its controls, starts from the model's network k
            encoder = dataclasses.replace(given.select(starting_runs(run_numbers(runs))), class_names=class_names)
        else:
            encoder = self._encoder(class_names, values, split.held_out)
        encoder, events = self._encoded(datasets, encoder)
        labels_by_run = np.broadcast_to(labels if split.permuted is None else split.permuted, split.held_out.shape)
        return self._task_class.of_events(
            events,
            labels=torch.from_numpy(labels),
            runs=runs,
            seed=seed,
            dt=encoder.dt,
            held_out=torch.from_numpy(split.held_out),
            validation=torch.from_numpy(split.validation) if split.validation.any() else None,
            encoder=encoder,
            trial_names=tuple(name for data in datasets for name in data.trial_names),
            _permuted=split.permuted,
            _values=values,
            _design=design,
            _logistic=self.logistic,
            _balance=self.balance_classes,
            _balance_validation=self.balance_validation,
            _settings=self.settings(),
            _fingerprints=fingerprints(np.concatenate([raw_sums(data) for data in datasets]), labels, class_names),
            **self._task_fields(encoder, events, split.held_out | split.validation, labels_by_run),
        )

    def _encoder(self, class_names: tuple[str, ...], values: np.ndarray | None, held_out: np.ndarray) -> Encoder:
        """Fit an encoder to each run's trials that are not `held_out`. `values` are the features, if there are any."""
        grid = self._time_grid
        ranges = [((), ()) if values is None else self._ranges(values[~test]) for test in held_out]
        low, high = np.nan_to_num(ranges).swapaxes(0, 1)
        return Encoder(
            input_names=self._input_names,
            class_names=class_names,
            dt=grid.dt,
            start=grid.start,
            steps=grid.window,
            clock=grid.clock,
            fields=0 if values is None else self._fields(),
            low=low,
            high=high,
            mirrored=self._mirrored,
            counted=self._counted,
        )

    def _encoded(self, datasets: list[TrialData], encoder: Encoder) -> tuple[Encoder, Events]:
        """Encode all trials. The encoder that is returned knows how many spikes those of the first file have."""
        grid = self._time_grid
        each = [encoder.encode(data) for data in datasets]
        events = each[0] if len(each) == 1 else Events.side_by_side(each)
        totals = encoder.spike_totals(events)[: len(datasets[0].trial_names)]
        require(
            totals.any(),
            f"{datasets[0]._source} has no spike from {grid.start:g} to {grid.end:g} ms. Check task.start, "
            "task.duration and the time unit",
        )
        if self._given_encoder:
            encoder.check_new_data(datasets[0], each[0])
            totals = np.array([*totals, *(each for each in encoder.totals if np.isfinite(each))])
        return dataclasses.replace(encoder, totals=(int(totals.min()), int(totals.max()))), events

    def _split(self, labels: np.ndarray, design: Design, numbers: np.ndarray, seed: int) -> _Split:
        """Choose the labels, the test trials and the validation trials of the runs with these numbers."""
        files = np.arange(len(self._parts)).repeat([len(data.trial_names) for data in self._datasets])
        is_first = files == 0
        is_validation = (files == files[-1]) & bool(self.validation_path)
        held_out = np.tile(~is_first & ~is_validation, (len(numbers), 1))
        validation = np.tile(is_validation, (len(numbers), 1))
        labels_by_run = np.tile(labels, (len(numbers), 1))
        groups = design.groups if design.has_groups else None
        permutations = numbers >> CONTROL_SHIFT
        for permutation in np.unique(permutations):
            rows = permutations == permutation
            own = design.permuted(labels, Rng.of(seed, [permutation]).fork("labels"))[0] if permutation else labels
            labels_by_run[rows] = own
            if not self._has_test_file:
                rng = Rng.of(seed, numbers[rows]).fork("split")
                held_out[np.ix_(rows, is_first)] = splits.among(is_first, own, groups, self.test_fraction, rng)
        if self.validation_fraction and not self.validation_path:
            rng = Rng.of(seed, numbers).fork("validation")
            validation = splits.validation(labels_by_run, groups, held_out, self.validation_fraction, rng)
        return _Split(labels_by_run if permutations.any() else None, held_out, validation)
