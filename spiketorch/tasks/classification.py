"""Classification of labelled trials: spike events, or a table of features."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
import torch

from spiketorch.checks import Bound, Count, Fraction, InputError, Positive, note, require
from spiketorch.io.names import number_names
from spiketorch.io.spike_files import trials_in
from spiketorch.io.spikes import Spikes, span
from spiketorch.io.text import FileFormat
from spiketorch.kernels.protocol import TIE
from spiketorch.statistics import Arrays, Estimate
from spiketorch.streams import Runs, Streams
from spiketorch.tasks.encoding import Encoder
from spiketorch.tasks.findings import Findings
from spiketorch.tasks.task import Shape, Task, TaskSpec

if TYPE_CHECKING:
    from spiketorch.io.features import Features

# A long latency code resolves values more finely. Each run encodes its own copy, so large tables get a short one.
_LONG_CODE, _SHORT_CODE, _LARGE_TABLE = 80.0, 20.0, 20_000  # ms, ms, values
_CLOCK_NEURONS = 20
_RATE_BIN = 20.0  # ms


@dataclass(frozen=True, kw_only=True, eq=False)
class LabelledTask(Task):
    encoder: Encoder = field(repr=False)
    trial_names: tuple[str, ...] = field(repr=False)
    baseline: np.ndarray = field(repr=False)  # [runs]: the test accuracy of the nearest centroid

    def _arrays(self, distances: np.ndarray, runs: range) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        shared, _ = super()._arrays(distances, runs)
        shared |= self.encoder.to_arrays() | {"targets": self.targets.numpy(), "trial_names": self.trial_names}
        held_out, classes = np.asarray(self.held_out), self.targets.shape[1]
        run, trial = held_out.nonzero()
        confusion = np.zeros((len(runs), classes, classes + 1), int)
        np.add.at(confusion, (run, self.labels.numpy()[trial], decisions(distances)[run, trial]), 1)
        ranges = {"encoder_low": self.encoder.low, "encoder_high": self.encoder.high}
        return shared, ranges | {"held_out": held_out, "confusion": confusion, "baseline_accuracy": self.baseline}

    def _findings(self, arrays: Arrays) -> Findings:
        counts, classes, baseline = arrays["confusion"].sum(0), self.encoder.class_names, arrays["baseline_accuracy"]
        chance = counts.sum(1).max() / counts.sum()
        sides = (("test", arrays["test_accuracy"]), ("training", arrays["train_accuracy"]))
        accuracies = ", ".join(f"{side} {Estimate.of(curve[-1])}" for side, curve in sides if len(curve))
        rows = ([name, *row] for name, row in zip(classes, counts.tolist(), strict=True))
        return Findings(
            scores={"baseline_accuracy": baseline},
            summary={"chance": chance, "classes": list(classes), "confusion": counts.tolist()},
            tables={"confusion": [["true class", *classes, "(tie)"], *rows]},
            figures=("confusion",),
            lines=(f"Accuracy: {accuracies}", f"Nearest centroid {Estimate.of(baseline)}, chance {chance:.3f}"),
        )


def decisions(distances: np.ndarray) -> np.ndarray:
    """The strictly nearest class along the last dimension, or -1."""
    nearest, second = np.moveaxis(np.sort(distances, -1)[..., :2], -1, 0)
    return np.where(nearest < second * (1 - TIE), distances.argmin(-1), -1)


@dataclass(frozen=True, kw_only=True)
class Classification(FileFormat, TaskSpec):
    """Each class has `outputs` neurons. In its trials they take turns to fire a regular train; else they are silent.

    Each run has its own stratified split. An epoch shows each training trial once. Times are in ms.
    """

    path: str | None = None  # spike events or a table of features
    spikes: Spikes | None = None  # labelled trials, in place of a file
    test_fraction: Fraction = 0.2  # of each class
    start: float | None = None  # of the window of spikes. None: 0, or the earliest spike if that is before
    duration: Positive | None = None  # of that window (None: up to the last spike), or of the latency code
    tail: Positive = 40.0  # a trial goes on for so long after the data, for delayed spikes to arrive
    fields: Annotated[int, Bound(lambda x: x >= 2, "at least 2")] = 10  # input neurons for each feature
    outputs: Count = 2  # output neurons for each class
    interval: Positive = 5.0  # between the spikes of the targets, and of the clock
    tau_c: Positive = 40.0  # of the van Rossum distance
    dt: Positive = 1.0

    _section: ClassVar[str] = "task"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            (self.path is None) == isinstance(self.spikes, Spikes),
            "task.path must name a file of labelled trials (from Python: either path or spikes)",
        )

    @cached_property
    def _data(self) -> "Spikes | Features":
        data = self.spikes or trials_in(str(self.path), self)
        source = self.path or "spikes"
        if data.labels is None:
            raise InputError(f"{source} has no labels: it needs trial and label columns, or task.label_column")
        class_names, labels = number_names(data.labels)
        require(len(class_names) > 1, f"{source} has only the class {class_names[0]!r}, and needs two or more")
        spellings: dict[str, str] = {}
        for name in class_names:
            if (other := spellings.setdefault(name.casefold(), name)) != name:
                note(f"{source}: the labels {other!r} and {name!r} differ only in case, and count as two classes")
        lone = np.bincount(labels)[labels] < 2
        require(
            not lone.any(),
            f"{data._where_trial(int(lone.argmax()))}: the class {data.labels[lone.argmax()]!r} has only this trial, "
            "and needs at least two: one to train on and one to test",
        )
        if isinstance(data, Spikes):
            require(len(data.times), f"{source} holds no spikes")
            return data
        order = np.lexsort([*data.values.T, labels])  # so that the order of the rows changes nothing
        names, texts = (tuple(column[row] for row in order) for column in (data.trial_names, data.labels))
        return dataclasses.replace(data, values=data.values[order], trial_names=names, labels=texts)

    def _steps(self, time: float) -> int:
        return max(1, round(time / self.dt))

    @cached_property
    def _window(self) -> tuple[float, int]:
        if isinstance(self._data, Spikes):
            return span(self._data, self.dt, self.start, self.duration, "task.")
        default = _SHORT_CODE if self._data.values.size > _LARGE_TABLE else _LONG_CODE
        return 0.0, self._steps(self.duration or default)

    def _shape(self) -> Shape:
        data, steps = self._data, self._window[1] + self._steps(self.tail)
        ticks = steps // self._steps(self.interval)
        require(
            self.outputs < ticks,
            f"network.outputs={self.outputs} cannot share the target spikes of {steps * self.dt:g} ms, "
            f"task.interval={self.interval:g} apart",
        )
        events, classes = isinstance(data, Spikes), len(set(data.labels or ()))
        inputs = len(data.neuron_names) if isinstance(data, Spikes) else len(data.feature_names) * self.fields
        inputs += min(_CLOCK_NEURONS, ticks)
        return Shape(len(data.trial_names), steps, inputs, classes, classes * self.outputs, shared_inputs=events)

    def draw(self, runs: Runs = 100, seed: int = 0) -> LabelledTask:
        """The feature ranges and the scale of the learning rate come from each run's training trials."""
        data, shape = self._data, self._shape()
        class_names, labels = number_names(data.labels or ())
        held_out = _split(labels, self.test_fraction, self._streams(runs, seed).fork("split"))
        ticks = np.arange(shape.steps // self._steps(self.interval)) * self._steps(self.interval)
        clock = _take_turns(ticks, min(_CLOCK_NEURONS, len(ticks)), shape.steps)
        values = np.empty((shape.patterns, 0)) if isinstance(data, Spikes) else data.values
        encoder = Encoder(
            input_names=data.neuron_names if isinstance(data, Spikes) else data.feature_names,
            class_names=class_names,
            dt=self.dt,
            start=self._window[0],
            steps=self._window[1],
            clock=clock,
            fields=0 if isinstance(data, Spikes) else self.fields,
            low=np.stack([values[~test].min(0) for test in held_out]),
            high=np.stack([values[~test].max(0) for test in held_out]),
        )
        (inputs,) = encoder.encode(data, shape.patterns)
        if isinstance(data, Spikes):
            values = inputs[0, :, :, : len(data.neuron_names)].sum(1)
        own = _take_turns(ticks[1:], self.outputs, shape.steps)
        return LabelledTask(
            inputs=torch.from_numpy(inputs),
            targets=torch.from_numpy(np.kron(np.eye(shape.classes, dtype=bool)[:, None], own)[None]),
            labels=torch.from_numpy(labels),
            runs=runs,
            seed=seed,
            dt=self.dt,
            held_out=torch.from_numpy(held_out),
            tau_c=self.tau_c,
            rate_scale=torch.from_numpy(_rate_scales(inputs, held_out, self._steps(_RATE_BIN))),
            encoder=encoder,
            trial_names=data.trial_names,
            baseline=np.array([_nearest_centroid(values, labels, test) for test in held_out]),
        )


def _take_turns(ticks: np.ndarray, neurons: int, steps: int) -> np.ndarray:
    """`[time, neurons]`: each neuron fires one stretch of the ticks."""
    spikes = np.zeros((steps, neurons), bool)
    spikes[ticks, np.arange(len(ticks)) * neurons // len(ticks)] = True
    return spikes


def _split(labels: np.ndarray, fraction: float, streams: Streams) -> np.ndarray:
    """`[runs, trials]`: which are held out. Each class has at least one trial on each side."""
    draws, held_out = streams.uniform(len(labels)), np.zeros((len(streams), len(labels)), bool)
    for label in range(labels.max() + 1):
        members = np.flatnonzero(labels == label)
        count = min(max(1, round(fraction * len(members))), len(members) - 1)
        np.put_along_axis(held_out, members[draws[:, members].argsort(1, kind="stable")[:, :count]], True, 1)
    return held_out


def _rate_scales(inputs: np.ndarray, held_out: np.ndarray, bin_steps: int) -> np.ndarray:
    """For each run, 1 / the top eigenvalue of X'X, where X holds the binned counts of its training trials.

    That is the scale of the largest stable step of a least-squares rule. Counts are positive, so the
    top eigenvector is near their totals. Integer sums keep the result the same on every machine.
    """
    scales = []
    for run, test in enumerate(held_out):
        if run < len(inputs):
            counts = np.add.reduceat(inputs[run], np.arange(0, inputs.shape[2], bin_steps), 1, np.int64)
        training = counts[~test]
        totals = training.sum((0, 1))
        scales.append(np.square(totals, dtype=float).sum() / np.square(training @ totals, dtype=float).sum())
    return np.array(scales)


def _nearest_centroid(values: np.ndarray, labels: np.ndarray, test: np.ndarray) -> float:
    """The test accuracy on values that are z-scored by the training trials."""
    deviation = values[~test].std(0)
    scores = (values - values[~test].mean(0)) / np.where(
        deviation > 1e-12 * np.abs(values[~test]).max(0), deviation, np.inf
    )
    centroids = (scores[~test & (labels == label)].mean(0) for label in range(labels.max() + 1))
    distances = [np.square(scores[test] - centroid).sum(1) for centroid in centroids]
    return float((np.argmin(distances, 0) == labels[test]).mean())
