"""The codec of sequences. It normalises their numbers, and answers with the mean of the runs' outputs."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch

from spiketorch.checks import note, require
from spiketorch.decoding.codec import AnswerTable, Codec, Units, decisions, real_measures, varies
from spiketorch.decoding.outputs import Batch, Outputs, ReadoutValues
from spiketorch.decoding.sequences.targets import SequenceTargets, interpret
from spiketorch.io.names import comma_list
from spiketorch.io.sequences import SequenceArrays, SequenceFormat, as_sequences
from spiketorch.kernels.arguments import BATCH_NUMBERS
from spiketorch.kernels.events import Events
from spiketorch.kernels.selection import Engine
from spiketorch.model.coding import Coding, Export
from spiketorch.model.network import Network, engine_for

_FAR = 100  # units of the training data
_READING = "x_name", "y_name", "axes", "padding", "targets_per", "missing"


def read_file(path: str | os.PathLike[str], settings: SequenceFormat, **options: Any) -> SequenceArrays:
    """Call `read_sequences`, which is imported only now since pandas is slow to load."""
    from spiketorch.io.sequence_reading import read_sequences

    return read_sequences(path, settings, **options)


@dataclass(frozen=True, kw_only=True, eq=False)
class SequencePrediction:
    """What the runs answer together. After a trial's end, the outputs are NaN and the labels are empty."""

    outputs: np.ndarray = field(repr=False)
    """The mean over the runs, `[trials, time, outputs]` or `[trials, outputs]`: probabilities, or values like `y`."""
    labels: np.ndarray | None = field(repr=False)  # the name of the most probable class
    lengths: np.ndarray = field(repr=False)
    targets: np.ndarray | None = field(repr=False)  # if the data has them: like `labels`, or real values like `outputs`
    score: float | None  # then the accuracy, or R² unless the targets do not vary
    backend: str
    device: str
    scores: np.ndarray | None = field(default=None, repr=False)  # like `outputs`, but with each run's own first


@dataclass(frozen=True, kw_only=True, eq=False)
class SequenceCodec(Units, Codec[SequenceArrays, SequencePrediction]):
    """A `Codec` that answers with a `SequencePrediction`."""

    kind: ClassVar[str] = "sequences"
    prefix: ClassVar[str] = "sequence_"
    class_names: tuple[str, ...]  # empty for real targets
    x_name: str
    y_name: str
    unlabelled_class: int  # -1 for none
    axes: tuple[str, ...] = ()  # this and the next three are those of the `SequenceFormat`, and empty for none
    padding: str = ""
    targets_per: str = ""
    missing: tuple[str, ...] = ()
    input_names: tuple[str, ...] = ()  # if the inputs were the columns of a table

    @property
    def classes(self) -> tuple[str, ...]:
        return self.class_names

    def coding(self) -> Coding:
        return self.coding_with(inputs=(), outputs=self.class_names)

    def for_export(self, run: int) -> Export:
        outputs = {"classes": self.class_names} if self.class_names else {"outputs": "values in the units of y"}
        return self.export_with({"inputs": "the raw values of x in each step"} | outputs)

    def inputs(self, data: SequenceArrays, trials: slice) -> np.ndarray:
        """Return the network's inputs in some trials. They are 0 after a trial's end."""
        require(
            data.x.shape[2] == len(self.input_unit),
            f"x in {data.source} has {data.x.shape[2]} inputs in its last dimension, but the training trials have "
            f"{len(self.input_unit)}",
        )
        return np.where(data.within(trials)[..., None], self.network_inputs(data.x[trials]), 0)

    def network_inputs(self, x: np.ndarray) -> np.ndarray:
        """Scale raw inputs `[..., inputs]`."""
        dtype = np.float64 if x.dtype == np.float64 else np.float32
        return (self.scaled_inputs(x) if self.scales_inputs else x).astype(dtype, copy=False)

    def events(self, parts: list[SequenceArrays]) -> Events:
        """Return the inputs of all parts for training, with the steps of the longest."""
        each = [Events.from_values(self.inputs(data, trials)) for data in parts for trials in data.chunks()]
        joined = Events.joined(each)
        sets, patterns, _, inputs = joined.shape
        return replace(joined, shape=(sets, patterns, max(data.x.shape[1] for data in parts), inputs))

    def responder(self, network: Network, backend: str, device: str) -> ReadoutValues:
        return ReadoutValues(network, engine_for(network, backend, device))

    def read(
        self, source: Any, network: Network | None, y: Any = None, lengths: Any = None, **options: Any
    ) -> SequenceArrays:
        """`source` is a file, or the array `x`. The options are those of `SequenceFormat`."""
        foreign = ", ".join(name for name in options if not hasattr(SequenceFormat, name))
        require(not foreign, f"{foreign} does not apply to networks that were trained on sequences")
        stored = {name: value for name in _READING if (value := getattr(self, name))}
        settings = SequenceFormat(**stored | options)
        if not isinstance(source, str | os.PathLike):
            data = as_sequences("the arrays", source, y, lengths, settings)
        else:
            require(lengths is None, "a file holds its own lengths")
            data = read_file(source, settings, needs_y=False).with_inputs(self.input_names)
            if y is not None:
                as_read = replace(settings, axes=("trial", "time", "neuron"), padding="end", guards=False)
                data = as_sequences(data.source, data.x, y, data.lengths, as_read)
        self.warn_of_other_units(data)
        return data

    def warn_of_other_units(self, data: SequenceArrays) -> None:
        """Compare the size of the inputs with that of the training trials, where those were scaled."""
        is_scaled = self.input_unit != 1
        if not is_scaled.any():
            return
        largest = np.zeros(len(is_scaled))
        largest_raw = np.zeros(len(is_scaled))
        for trials in data.chunks():
            inputs = self.inputs(data, trials)
            largest = np.maximum(largest, np.abs(inputs).max((0, 1)))
            largest_raw = np.maximum(largest_raw, np.abs(data.x[trials][data.within(trials)], dtype=float).max(0))
        if largest.max() > _FAR:
            note(f"x in {data.source} has values far beyond those of the training trials. Check its units")
        elif largest_raw.any() and (_FAR * largest_raw < np.hypot(self.input_offset, self.input_unit))[is_scaled].all():
            note(f"x in {data.source} has values far smaller than those of the training trials. Check its units")

    def encode(self, data: SequenceArrays, network: Network) -> Iterator[Batch]:
        size = max(1, BATCH_NUMBERS // (network.runs * data.x.shape[1] * sum(network.sizes)))
        for trials in data.chunks(size):
            inputs = torch.from_numpy(self.inputs(data, trials))
            yield Batch(inputs[None], torch.from_numpy(data.lengths[trials]), trials.start)

    def decode(self, data: SequenceArrays, outputs: Iterable[Outputs], engine: Engine) -> SequencePrediction:
        joint_parts = []
        own_parts = []
        for each in outputs:
            values = each.values.numpy()
            own = self.scores(values)
            joint_parts.append(own.mean(0))
            own_parts.append(own.astype(values.dtype))
        joint = np.concatenate(joint_parts)
        scores = np.concatenate(own_parts, 1)
        if joint.ndim == 3:
            joint[~data.within()] = np.nan
            scores[:, ~data.within()] = np.nan
        labels = self.labels(joint) if self.class_names else None
        targets, score = self._scored(data, joint if labels is None else labels)
        return SequencePrediction(
            outputs=joint,
            labels=labels,
            lengths=data.lengths,
            targets=targets,
            score=score,
            backend=engine.backend,
            device=str(engine.device),
            scores=scores,
        )

    def scores(self, outputs: np.ndarray) -> np.ndarray:
        """Turn a readout's outputs `[..., outputs]` into probabilities, or into values in the units of `y`."""
        if not self.class_names:
            return self.in_target_units(outputs.astype(float))
        weights = np.exp(outputs.astype(float) - outputs.max(-1, keepdims=True))
        return weights / weights.sum(-1, keepdims=True)

    def labels(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the name of the most probable class. It is empty where the probabilities are NaN."""
        return _named(np.where(np.isnan(probabilities[..., 0]), -1, probabilities.argmax(-1)), self.class_names)

    def targets_of(self, data: SequenceArrays) -> SequenceTargets:
        """Read `y` as the targets of the training were read. Its classes are numbered by its own names."""
        require(data.y is not None, f"{data.source} has no targets. Give them as y=, or as the array {self.y_name}")
        unlabelled = self.unlabelled_class if self.unlabelled_class >= 0 else None
        return interpret(data, "labels" if self.class_names else "values", unlabelled)

    def measure(self, data: SequenceArrays, outputs: Iterable[Outputs]) -> dict[str, np.ndarray]:
        found = self.targets_of(data)
        targets = found.renamed(self.class_names, data.source).array if self.class_names else found.array
        values = np.concatenate([each.values.numpy() for each in outputs], 1)
        shape = values.shape[1:-1] if self.class_names else values.shape[1:]
        require(targets.shape == shape, f"{data.source} has {found}, which these networks were not trained on")
        if self.class_names:
            return _label_measures(values, targets)
        return real_measures(values, self.scaled_targets(targets))

    def _scored(self, data: SequenceArrays, answers: np.ndarray) -> tuple[np.ndarray | None, float | None]:
        """Return the targets of the data, and the accuracy or R² of the answers. R² counts in the network's units."""
        if data.y is None:
            return None, None
        found = self.targets_of(data)
        targets = found.array
        require(targets.shape == answers.shape, f"{data.source} has {found}, which these networks were not trained on")
        if found.kind == "labels":
            true = _named(targets, found.names)
            if unknown := sorted(set(true[targets >= 0].tolist()) - set(self.class_names)):
                note(f"{data.source} has classes that the model lacks, which count as wrong: {comma_list(unknown)}")
            return true, float((true == answers)[targets >= 0].mean())
        if not varies(targets):
            return targets, None
        errors = np.nansum(((targets - answers) / self.target_unit) ** 2)
        scatter = np.nansum(((targets - np.nanmean(targets, (0, 1))) / self.target_unit) ** 2)
        return targets, float(1 - errors / scatter)

    def tables(self, answer: SequencePrediction, runs: int) -> list[AnswerTable]:
        voters = f"{runs} networks ({answer.backend} on {answer.device})"
        remarks = []
        if answer.score is not None:
            measure = "R2" if answer.labels is None else "accuracy"
            remarks.append(
                f"Their joint {measure} is {answer.score:.4f}. For trials that were trained on, that is no test."
            )
        return [AnswerTable(_rows(answer), f"Answered {len(answer.lengths)} trials by the mean of {voters}", remarks)]


def _label_measures(logits: np.ndarray, labels: np.ndarray) -> dict[str, np.ndarray]:
    """Return the `Codec.measure` for labels `[trials]` or `[trials, time]`, with -1 for none. A tie is wrong."""
    labels = labels.reshape(len(labels), -1)
    is_labelled = labels >= 0
    accuracies = []
    losses = []
    for own in logits:
        distances = -torch.from_numpy(own).double().log_softmax(-1).numpy().reshape(*labels.shape, -1)
        of_label = np.take_along_axis(distances, labels.clip(0)[..., None], 2)[..., 0]
        accuracies.append((decisions(distances) == labels)[is_labelled].mean())
        losses.append((np.where(is_labelled, of_label, 0).sum(1) / is_labelled.sum(1).clip(1)).mean())
    return {"accuracy": np.array(accuracies), "loss": np.array(losses)}


def _named(labels: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """Return the name of each label. That of -1 is empty."""
    return np.array([*names, ""])[labels]


def _rows(answer: SequencePrediction) -> Iterator[Iterable[Any]]:
    """Yield a header, and a row for each step if the answer has steps, or else for each trial."""
    outputs = answer.outputs
    has_row = np.arange(outputs.shape[1]) < answer.lengths[:, None] if outputs.ndim == 3 else answer.lengths
    places = np.nonzero(has_row)
    columns = dict(zip(("trial", "step"), places, strict=False))
    if answer.labels is None:
        for name, values in (("predicted", outputs), ("true", answer.targets)):
            if values is not None:
                columns |= {f"{name}_{index}": each for index, each in enumerate(values[places].T)}
    else:
        columns |= {"predicted": answer.labels[places], "probability": outputs[places].max(1).round(6)}
        if answer.targets is not None:
            columns["true_label"] = answer.targets[places]
    yield columns
    for first in range(0, len(columns["trial"]), 10_000):
        for row in zip(*(each[first : first + 10_000].tolist() for each in columns.values()), strict=True):
            yield ["" if cell != cell else cell for cell in row]  # NaN is an empty cell
