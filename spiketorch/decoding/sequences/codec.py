"""The codec of sequences. It normalises their numbers, and answers with the mean of the runs' outputs."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch

from spiketorch.checks import note, require
from spiketorch.decoding.codec import AnswerTable, Units
from spiketorch.decoding.outputs import Batch, Outputs, ReadoutValues
from spiketorch.decoding.sequences.targets import interpret
from spiketorch.io.sequences import SequenceArrays, as_sequences, read_sequences
from spiketorch.kernels.arguments import BATCH_NUMBERS
from spiketorch.kernels.events import Events
from spiketorch.kernels.selection import Engine
from spiketorch.model.network import Network, engine_for

_FAR = 100  # units of the training data


@dataclass(frozen=True, kw_only=True, eq=False)
class SequencePrediction:
    """What the runs answer together. After a trial's end, the outputs are NaN and the labels are empty."""

    outputs: np.ndarray = field(repr=False)
    """The mean over the runs, `[trials, time, outputs]` or `[trials, outputs]`: probabilities, or values like `y`."""
    labels: np.ndarray | None = field(repr=False)  # the name of the most probable class
    lengths: np.ndarray = field(repr=False)
    targets: np.ndarray | None = field(repr=False)  # if the data has them: like `labels`, or real values like `outputs`
    score: float | None  # then the accuracy, or R²
    backend: str
    device: str


@dataclass(frozen=True, kw_only=True, eq=False)
class SequenceCodec(Units):
    """A `Codec` that answers with a `SequencePrediction`."""

    kind: ClassVar[str] = "sequences"
    prefix: ClassVar[str] = "sequence_"
    class_names: tuple[str, ...]  # empty for real targets
    x_name: str
    y_name: str
    unlabelled_class: int  # -1 for none

    def inputs(self, data: SequenceArrays, trials: slice) -> np.ndarray:
        """Return the network's inputs in some trials. They are 0 after a trial's end."""
        require(
            data.x.shape[2] == len(self.input_unit),
            f"x in {data.source} has {data.x.shape[2]} inputs in its last dimension, but the training trials have "
            f"{len(self.input_unit)}",
        )
        x = data.x[trials]
        dtype = np.float64 if x.dtype == np.float64 else np.float32
        if self.input_offset.any() or (self.input_unit != 1).any():
            x = self.scaled_inputs(x)
        return np.where(data.within(trials)[..., None], x.astype(dtype, copy=False), 0)

    def events(self, parts: list[SequenceArrays]) -> Events:
        """Return the inputs of all parts for training, with the steps of the longest."""
        each = [Events.from_values(self.inputs(data, trials)) for data in parts for trials in data.chunks()]
        joined = Events.joined(each)
        sets, patterns, _, inputs = joined.shape
        return replace(joined, shape=(sets, patterns, max(data.x.shape[1] for data in parts), inputs))

    def responder(self, network: Network, backend: str, device: str) -> ReadoutValues:
        return ReadoutValues(network, engine_for(network, backend, device))

    def read(self, source: Any, network: Network, y: Any = None, lengths: Any = None, **options: Any) -> SequenceArrays:
        """`source` is a file, or the array `x`."""
        require(not options, f"{', '.join(options)} does not apply to networks that were trained on sequences")
        if not isinstance(source, str | os.PathLike):
            return as_sequences("the arrays", source, y, lengths)
        require(y is None and lengths is None, "a file holds its own y and lengths")
        return read_sequences(source, self.x_name, self.y_name, needs_y=False)

    def encode(self, data: SequenceArrays, network: Network) -> Iterator[Batch]:
        size = max(1, BATCH_NUMBERS // (network.runs * data.x.shape[1] * sum(network.sizes)))
        for trials in data.chunks(size):
            inputs = torch.from_numpy(self.inputs(data, trials))
            if inputs.abs().max() > _FAR and (self.input_unit != 1).any():
                note(f"x in {data.source} has values far beyond those of the training trials. Check its units")
            yield Batch(inputs[None], torch.from_numpy(data.lengths[trials]))

    def decode(self, data: SequenceArrays, outputs: Iterable[Outputs], engine: Engine) -> SequencePrediction:
        if self.class_names:
            joint = np.concatenate([each.values.double().softmax(-1).mean(0).numpy() for each in outputs])
        else:
            joint = self.in_target_units(np.concatenate([each.values.double().mean(0).numpy() for each in outputs]))
        if joint.ndim == 3:
            joint[~data.within()] = np.nan
        labels = None
        if self.class_names:
            labels = _named(np.where(np.isnan(joint[..., 0]), -1, joint.argmax(-1)), self.class_names)
        targets, score = self._scored(data, joint if labels is None else labels)
        return SequencePrediction(
            outputs=joint,
            labels=labels,
            lengths=data.lengths,
            targets=targets,
            score=score,
            backend=engine.backend,
            device=str(engine.device),
        )

    def _scored(self, data: SequenceArrays, answers: np.ndarray) -> tuple[np.ndarray | None, float | None]:
        """Return the targets of the data, and the accuracy or R² of the answers. R² counts in the network's units."""
        if data.y is None:
            return None, None
        unlabelled = self.unlabelled_class if self.unlabelled_class >= 0 else None
        found = interpret(data, "labels" if self.class_names else "values", unlabelled)
        targets = found.array
        require(targets.shape == answers.shape, f"{data.source} has {found}, which these networks were not trained on")
        if found.kind == "labels":
            true = _named(targets, found.names)
            return true, float((true == answers)[targets >= 0].mean())
        errors = np.nansum(((targets - answers) / self.target_unit) ** 2)
        scatter = np.nansum(((targets - np.nanmean(targets, (0, 1))) / self.target_unit) ** 2)
        return targets, float(1 - errors / max(scatter, 1e-30))

    def tables(self, answer: SequencePrediction, runs: int) -> list[AnswerTable]:
        voters = f"{runs} networks ({answer.backend} on {answer.device})"
        remarks = []
        if answer.score is not None:
            measure = "R2" if answer.labels is None else "accuracy"
            remarks.append(
                f"Their joint {measure} is {answer.score:.4f}. For trials that were trained on, that is no test."
            )
        return [AnswerTable(_rows(answer), f"Answered {len(answer.lengths)} trials by the mean of {voters}", remarks)]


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
