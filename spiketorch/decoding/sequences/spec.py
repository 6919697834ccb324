"""Sequences of spikes or real numbers, with a target for each trial or for each step."""

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch

from spiketorch.checks import Fraction, Index, Positive, Settings, require
from spiketorch.decoding import splits
from spiketorch.decoding.codec import varies
from spiketorch.decoding.files import require_distinct_files
from spiketorch.decoding.sequences.codec import SequenceCodec, read_file
from spiketorch.decoding.sequences.normalising import InputStatistics, input_statistics, target_statistics
from spiketorch.decoding.sequences.targets import SequenceTargets, TargetKind, interpret
from spiketorch.decoding.sequences.task import SequenceTask
from spiketorch.decoding.task import FINGERPRINTS, DecodingSpec, fingerprints
from spiketorch.io.sequences import SequenceArrays, SequenceFormat, as_sequences
from spiketorch.rng import Rng, Runs
from spiketorch.tasks.task import TaskShape


@dataclass(frozen=True, kw_only=True, eq=False)
class Sequences(SequenceFormat, DecodingSpec):
    """Inputs `x [trials, time, inputs]` and their targets `y`, as arrays, or in a file of arrays or of rows.

    `y` is a label for each trial `[trials]`, a label for each step `[trials, time]` with -1 for none, or real values
    `[trials, time, outputs]` with NaN for none. Labels may be one-hot. Trials may differ in length: give `lengths`,
    pad `x` with NaN, or give lists of trials.
    """

    x: Any = field(default=None, repr=False)
    y: Any = field(default=None, repr=False)
    lengths: Any = field(default=None, repr=False)
    path: str | None = None  # a file with the arrays, or a table with a row for each step
    test_path: str | None = None  # a file of test trials
    test_fraction: Fraction = 0.2  # without `test_path`, this share is held out. All runs have the same test trials
    test_groups: Any = None  # {array: [values]}: the trials of `path` with these values are the test set
    validation_path: str | None = None  # a file of validation trials
    validation_fraction: splits.ValidationFraction = 0.1  # without `validation_path`, the share that validates
    targets: TargetKind | None = None  # what `y` holds. None: texts, whole numbers and one-hot rows are labels
    unlabelled_class: Index | None = None  # if given, a step without a label counts as this class
    normalise: bool = True  # whether inputs and real targets are scaled to the trials that are not tested
    dt: Positive = 1.0  # ms: the length of a step

    _section: ClassVar[str] = "task"
    task_name: ClassVar[str] = "sequences"
    fixed_by_codec: ClassVar[tuple[str, ...]] = "dt", "normalise", "unlabelled_class"

    @classmethod
    def data_settings(cls, codec: SequenceCodec, data: Any, y: Any, options: Settings) -> Settings:
        if not isinstance(data, str | os.PathLike):
            require(y is not None, "the targets are missing. Give them as y=")
            return {"x": data, "y": y}
        if y is None:
            return {"path": data}
        found = codec.read(
            data, None, **{name: each for name, each in options.items() if hasattr(SequenceFormat, name)}
        )
        return {"x": found.x, "y": y, "lengths": found.lengths, "axes": ("trial", "time", "neuron"), "padding": "end"}

    def _settings_of_codec(self, codec: SequenceCodec) -> Settings:
        require(isinstance(codec, SequenceCodec), "this model was not trained on sequences")
        unlabelled = codec.unlabelled_class if codec.unlabelled_class >= 0 else None
        return {"targets": "labels" if codec.classes else "values", "unlabelled_class": unlabelled}

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            not self.test_groups or (self.path and not self.test_path),
            "task.test_groups chooses the test trials by an array of the file task.path, and takes no task.test_path",
        )
        given = [each is not None for each in (self.x, self.y, self.lengths)]
        require(
            all(given[:2]) if self.path is None else not any(given),
            "task.path must name a file with the arrays x and y (from Python: either path, or x and y)",
        )

    @cached_property
    def _parts(self) -> dict[str, SequenceArrays]:
        """The trials by their role: "train", and "test" and "validation" if files give those."""
        require_distinct_files(self.path, self.test_path, self.validation_path)
        if self.path:
            first = read_file(self.path, self, test_groups=self.test_groups)
        else:
            first = as_sequences("the arrays", self.x, self.y, self.lengths, self)
        paths = {"test": self.test_path, "validation": self.validation_path}
        parts = {"train": first} | {role: read_file(path, self) for role, path in paths.items() if path}
        names = self._given_codec.input_names if self._given_codec else first.input_names
        return {role: each.with_inputs(names) for role, each in parts.items()}

    @cached_property
    def _targets(self) -> SequenceTargets:
        """The targets of all parts, one after another."""
        data, *others = self._parts.values()
        steps = max(each.x.shape[1] for each in self._parts.values())
        first = interpret(data, self.targets, self.unlabelled_class)
        if known := self._known_classes():
            first = first.renamed(known, data.source)
        arrays = [first.array]
        require(
            len(first.names) != 1,
            f"y in {data.source} has only one class. Among the labels of steps, -1 stands for none. For real targets, "
            "set task.targets=values",
        )
        for part in others:
            own = interpret(part, first.kind, self.unlabelled_class)
            require(
                (own.array.ndim, own.array.shape[2:]) == (first.array.ndim, first.array.shape[2:]),
                f"{part.source} has {own}, but {data.source} has {first}",
            )
            arrays.append((own.renamed(first.names, part.source) if first.names else own).array)
        if first.by_step:
            none = -1 if first.names else np.nan
            rest = [(0, 0)] * (first.array.ndim - 2)
            arrays = [np.pad(x, [(0, 0), (0, steps - x.shape[1]), *rest], constant_values=none) for x in arrays]
        return first._replace(array=np.ascontiguousarray(np.concatenate(arrays)))

    @cached_property
    def _sizes(self) -> TaskShape:
        parts = list(self._parts.values())
        targets = self._targets
        return TaskShape(
            patterns=len(targets.array),
            steps=max(each.x.shape[1] for each in parts),
            inputs=parts[0].x.shape[2],
            classes=len(targets.names) or targets.array.shape[2],
            outputs=1,
            shared_inputs=True,
            spikes=sum(int(np.count_nonzero(each.x)) for each in parts),
            step_targets=targets.by_step,
            sequences=True,
            has_sizes=True,
            validates=bool(self.validation_path or self.validation_fraction),
        )

    def shape(self) -> TaskShape:
        return self._sizes

    def files(self) -> list[str]:
        return [name for name in (self.path, self.test_path, self.validation_path) if name]

    def description(self) -> list[str]:
        lines = []
        for part in self._parts.values():
            steps = " to ".join(map(str, sorted({part.lengths.min(), part.lengths.max()})))
            lines.append(f"{part.source}: {len(part.x):,} trials of {steps} steps, with {part.x.shape[2]} inputs")
        rule = "" if self.unlabelled_class is None else f". A step without one counts as class {self.unlabelled_class}"
        return [*lines, f"Targets: {self._targets}{rule}"]

    def draw(self, runs: Runs = 10, seed: int = 0) -> SequenceTask:
        """Split the trials, and scale them to those that are not tested."""
        rng = self._rng(runs, seed)
        parts = list(self._parts.values())
        shape = self._sizes
        targets = self._targets
        labels = np.zeros(shape.patterns, np.int64) if targets.by_step else targets.array.astype(np.int64)
        held_out, validation, fitted = self._splits(labels, rng, seed)
        if self.normalise:
            inputs = input_statistics(parts[0], fitted[: len(parts[0].x)])
        else:
            inputs = InputStatistics(
                offset=np.zeros(shape.inputs), unit=np.ones(shape.inputs), scales=np.ones(shape.inputs)
            )
        codec = self._codec(inputs, fitted)
        for part in parts[0 if self._given_codec else 1 :]:
            codec.warn_of_other_units(part)
        require(
            targets.kind == "labels" or shape.classes == len(codec.target_unit),
            f"{parts[0].source} has {targets}, but the model has {len(codec.target_unit)} outputs",
        )
        if targets.kind == "values":
            _require_varying(targets.array, held_out, validation)
            targets = targets._replace(array=codec.scaled_targets(targets.array).astype(targets.array.dtype))
        return SequenceTask.of_events(
            codec.events(parts),
            targets=torch.zeros(1, shape.classes, shape.steps, 1, dtype=torch.bool),
            labels=torch.from_numpy(labels),
            runs=runs,
            seed=seed,
            dt=self.dt,
            held_out=torch.from_numpy(held_out),
            validation=torch.from_numpy(validation) if validation.any() else None,
            _coding=codec,
            _targets=targets,
            _lengths=np.concatenate([each.lengths for each in parts]),
            _scales=inputs.scales,
            _stored={FINGERPRINTS: self._fingerprints(labels)},
            _settings=self.settings(),
        )

    def _fingerprints(self, labels: np.ndarray) -> np.ndarray:
        sums = []
        for data in self._parts.values():
            steps = 1 + np.arange(data.x.shape[1])
            for trials in data.chunks():
                sums.append(np.where(data.within(trials), data.x[trials].sum(2, dtype=float), 0) @ steps)
        return fingerprints(np.concatenate(sums), labels, () if self._targets.by_step else self._targets.names)

    def _codec(self, inputs: InputStatistics, fitted: np.ndarray) -> SequenceCodec:
        """Return the codec, whose real targets are scaled to the trials in the mask `fitted`."""
        targets = self._targets
        if self._given_codec:
            return replace(self._given_codec, class_names=targets.names)
        offset, unit = target_statistics(targets.array[fitted]) if targets.kind == "values" else np.zeros((2, 0))
        return SequenceCodec(
            input_offset=inputs.offset,
            input_unit=inputs.unit,
            target_offset=offset if self.normalise else 0 * offset,
            target_unit=unit if self.normalise else np.ones_like(unit),
            class_names=targets.names,
            x_name=self.x_name,
            y_name=self.y_name,
            unlabelled_class=-1 if self.unlabelled_class is None else self.unlabelled_class,
            axes=self.axes,
            padding=self.padding or "",
            targets_per=self.targets_per or "",
            missing=self.missing or (),
            input_names=self._parts["train"].input_names,
        )

    def _splits(self, labels: np.ndarray, rng: Rng, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the test trials and the validation trials of each run, and the trials of `path` that are no test.

        A trial without any target is drawn for neither set.
        """
        roles = np.repeat(list(self._parts), [len(each.x) for each in self._parts.values()])
        is_scored = self._targets.is_known.reshape(len(roles), -1).any(1)
        for_each_run = len(rng), 1
        test = roles == "test"
        validation = np.tile(roles == "validation", for_each_run)
        pool = (roles == "train") & is_scored
        if (tested := self._parts["train"].tested) is not None:
            require(not tested.all(), "task.test_groups leaves no trial to train on")
            test[: len(tested)] = tested
        elif not self.test_path and pool.any():
            test[pool] = splits.stratified(labels[pool], self.test_fraction, Rng.of(seed, 1).fork("test split"))[0]
        require((test & is_scored).any(), "there are too few trials with a target to hold any out for a test")
        if self.validation_fraction and not self.validation_path:
            taken = np.tile(test | ~is_scored, for_each_run)
            rng = rng.fork("validation")
            validation = splits.validation(np.tile(labels, for_each_run), None, taken, self.validation_fraction, rng)
        return np.tile(test, for_each_run), validation, (roles == "train") & ~test


def _require_varying(targets: np.ndarray, held_out: np.ndarray, validation: np.ndarray) -> None:
    """R² is undefined on a set whose real targets are all the same. The masks are `[runs, trials]`."""
    lows = np.fmin.reduce(targets, 1)
    highs = np.fmax.reduce(targets, 1)
    sets = {"training": ~held_out & ~validation, "validation": validation, "test": held_out[:1]}
    for name, masks in sets.items():
        require(
            all(varies(np.concatenate([lows[each], highs[each]])) for each in masks if each.any()),
            f"the targets never change in the {name} trials, so R2 is not defined there. Check y"
            + f", or raise task.{name}_fraction" * (name != "training"),
        )
