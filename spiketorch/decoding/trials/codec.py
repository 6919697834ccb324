"""The codec of labelled trials. Each run votes for the class that its output is nearest to."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import InputError, build, note, require
from spiketorch.decoding.codec import AnswerTable, Codec, class_numbers, decisions
from spiketorch.decoding.outputs import Batch, Outputs, ReadoutDistances, Responder, TrainDistances
from spiketorch.decoding.trials.data_checks import TrialData
from spiketorch.decoding.trials.encoder import Encoder
from spiketorch.io.names import canonical, comma_list
from spiketorch.io.options import ReadOptions, Request, is_path
from spiketorch.io.reading import read_spike_file, read_trials
from spiketorch.io.spikes import Spikes
from spiketorch.kernels.events import Events
from spiketorch.kernels.selection import Engine
from spiketorch.model.coding import Coding, Export
from spiketorch.model.network import Network, chain_of, engine_for, require_sizes
from spiketorch.statistics import Arrays

_BATCH_BINS = 2**27  # of runs x trials x steps x neurons that are simulated at a time


@dataclass(frozen=True, kw_only=True, eq=False)
class Prediction:
    """The predicted labels, with an entry for each trial. A run abstains if its output ties between two classes."""

    trial_names: tuple[str, ...] = field(repr=False)
    labels: tuple[str, ...]  # with the most votes, and among those the nearest targets; "" if all abstain
    agreement: np.ndarray = field(repr=False)  # the share of all runs that voted for that label
    true_labels: tuple[str, ...] | None = field(repr=False)  # if the data has them
    spikes: Tensor | None = field(repr=False)  # of the outputs, if asked for: [runs, trials, time, neurons]
    backend: str
    device: str
    scores: np.ndarray | None = field(default=None, repr=False)
    """`[runs, trials, classes]`: each run's probabilities, or for target trains minus its distance to each."""


class _NewTrials(NamedTuple):
    trials: TrialData
    events: Events
    is_empty: np.ndarray  # [trials]: whether a trial has too little input to get a label
    keeps_spikes: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class TrialCodec(Codec[_NewTrials, Prediction]):
    """A `Codec` that encodes trials as spikes, and answers with a `Prediction`."""

    kind: ClassVar[str] = "trials"
    encoder: Encoder
    targets: Tensor  # [1, classes, time, neurons]: the train of each class, for output neurons that fire
    tau_c: float  # of the distance to those trains, ms

    @property
    def classes(self) -> tuple[str, ...]:
        return self.encoder.class_names

    def coding(self) -> Coding:
        encoder = self.encoder
        window = np.tile([encoder.dt, encoder.start], (len(encoder.low), 1))
        scaling = np.hstack([window, encoder.low, encoder.high])
        return Coding(inputs=encoder.input_names, outputs=self.classes, scaling=scaling, scales_inputs=False)

    def select(self, runs: Sequence[int]) -> Self:
        return replace(self, encoder=self.encoder.select(runs))

    def for_export(self, run: int) -> Export:
        metadata = {"classes": self.classes} | self.encoder.select([run]).description()
        if self.targets.any():
            metadata |= {"target_spikes_as_class_step_neuron": self.targets[0].nonzero().tolist(), "tau_c": self.tau_c}
        return Export(inputs=None, outputs=None, metadata=metadata)

    def to_arrays(self) -> dict[str, Any]:
        return self.encoder.to_arrays() | {"targets": self.targets.numpy(), "tau_c": self.tau_c}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        targets = torch.from_numpy(arrays["targets"])
        return cls(encoder=Encoder.from_arrays(arrays), targets=targets, tau_c=float(arrays["tau_c"]))

    def responder(self, network: Network, backend: str, device: str) -> Responder:
        engine = engine_for(network, backend, device)
        readout = chain_of(network).readout
        _, classes, steps, outputs = self.targets.shape
        require_sizes(network, inputs=self.encoder.inputs, outputs=classes if readout else outputs, dt=self.encoder.dt)
        if readout is None:
            return TrainDistances(network, engine, self.targets, self.tau_c)
        require(readout.mode != "steps", "networks with readout_mode=steps give no label for a whole trial")
        return ReadoutDistances(network, engine, steps)

    def read(self, source: Any, network: Network, y: Any = None, spikes: bool = False, **options: Any) -> _NewTrials:
        """With `spikes`, the answer holds the output spikes. The other options are those of `read_spikes`."""
        trials = self.trials(source, y, options)
        events = self.encoder.select(range(network.runs)).encode(trials)
        is_empty = self.encoder.check_new_data(trials, events)
        if spikes and chain_of(network).readout:
            note("the outputs of a class readout never fire, so there are no output spikes")
        return _NewTrials(trials, events, is_empty, keeps_spikes=spikes)

    def trials(self, source: Any, y: Any, options: dict[str, Any]) -> TrialData:
        """Read any form of data that a model takes. If `y` is given, it has the labels."""
        trials = self._read_trials(source, options)
        if y is None:
            return trials
        labels = np.ravel(y.detach().cpu() if isinstance(y, Tensor) else y)
        count = len(trials.trial_names)
        require(len(labels) == count, f"y has {len(labels)} labels, but {trials._source} has {count} trials")
        return replace(trials, labels=tuple("" if each is None or each != each else canonical(each) for each in labels))

    def _read_trials(self, source: Any, options: dict[str, Any]) -> TrialData:
        """Trials that are cut from a recording get the model's window."""
        encoder = self.encoder
        window = {"start": encoder.start, "duration": encoder.steps * encoder.dt}
        given = {name: each for name, each in options.items() if each is not None}
        read_options = build(ReadOptions, "", window | given)
        if isinstance(source, Spikes):
            require(not read_options.keep_trials, "keep_trials applies to a file. Give it to read_spikes")
            return source
        if is_path(source):
            if encoder.fields:
                return read_trials(source, read_options, encoder.input_names)
            return read_spike_file(source, read_options)
        if encoder.fields and hasattr(source, "columns"):
            return _features_of(source, read_options, encoder.input_names)
        # Columns are stored in the order of their names, which need not be the order in the caller's array.
        frame = f"a DataFrame with the columns {comma_list(encoder.input_names)}"
        wanted = frame if encoder.fields else "Spikes, as from Spikes.from_tensor"
        raise InputError(f"this model takes a file or {wanted}, not a {type(source).__name__}")

    def encode(self, data: _NewTrials, network: Network) -> Iterator[Batch]:
        sets, trials, steps, _ = data.events.shape
        size = max(1, _BATCH_BINS // (network.runs * steps * sum(network.sizes)))
        for first in range(0, trials, size):
            chosen = np.arange(first, min(first + size, trials))
            yield Batch(data.events.select(np.tile(chosen, (sets, 1))), first_trial=first)

    def decode(self, data: _NewTrials, outputs: Iterable[Outputs], engine: Engine) -> Prediction:
        distances = []
        spikes = []
        fires = False
        for each in outputs:
            distances.append(each.values.numpy())
            fires = each.spikes is not None
            if data.keeps_spikes:
                spikes.append(self._silence(each) if each.spikes is None else each.spikes)
        joined = np.concatenate(distances, 1)
        labels, agreement = self.vote(joined, data.is_empty)
        return Prediction(
            trial_names=data.trials.trial_names,
            labels=labels,
            agreement=agreement,
            true_labels=data.trials.labels,
            spikes=torch.cat(spikes, 1) if spikes else None,
            backend=engine.backend,
            device=str(engine.device),
            scores=self.scores(joined, fires),
        )

    @staticmethod
    def scores(distances: np.ndarray, fires: bool) -> np.ndarray:
        """Return the `Prediction.scores`. If the outputs do not fire, a distance is minus a log probability."""
        return -distances if fires else np.exp(-distances)

    def measure(self, data: _NewTrials, outputs: Iterable[Outputs]) -> dict[str, np.ndarray]:
        source = data.trials._source
        names = data.trials.labels or ()
        labelled = [trial for trial, name in enumerate(names) if name]
        require(labelled, f"{source} has no labels. Give them as y=, or name their column in label_column")
        if len(labelled) < len(names):
            note(f"{source}: {len(names) - len(labelled)} trials lack a label, and are left out")
        labels = class_numbers([names[trial] for trial in labelled], self.classes, source)
        parts = []
        for each in outputs:
            parts.append(each.values.numpy() * (1 if each.spikes is None else self.encoder.dt / self.tau_c))
        distances = np.concatenate(parts, 1)
        losses = distances[:, labelled, labels]
        return {"accuracy": (decisions(distances[:, labelled]) == labels).mean(1), "loss": losses.mean(1, dtype=float)}

    def _silence(self, outputs: Outputs) -> Tensor:
        runs, trials, classes = outputs.values.shape
        return torch.zeros((), dtype=torch.bool).expand(runs, trials, len(self.encoder.clock), classes)

    def vote(self, distances: np.ndarray, is_empty: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        """Return each trial's label, and the share of the runs that voted for it."""
        names = self.encoder.class_names
        votes = (decisions(distances)[..., None] == np.arange(len(names))).sum(0) * ~is_empty[:, None]
        most = votes.max(1)
        winners = np.where(votes == most[:, None], distances.sum(0), np.inf).argmin(1)
        labels = tuple(names[winner] if count else "" for winner, count in zip(winners, most, strict=True))
        return labels, most / len(distances)

    def tables(self, answer: Prediction, runs: int) -> list[AnswerTable]:
        columns = {
            "trial": answer.trial_names,
            "predicted": answer.labels,
            "agreement": answer.agreement.round(6).tolist(),
        }
        remarks = []
        if answer.true_labels:
            if unknown := sorted(set(answer.true_labels) - {"", *self.classes}):
                remarks.append(f"The model lacks these classes of the file: {comma_list(unknown)}")
            columns["true_label"] = answer.true_labels
            correct = sum(ours == given for ours, given in zip(answer.labels, answer.true_labels, strict=True))
            remarks.append(f"{correct} agree with the file's labels. For trials that were trained on, that is no test.")
        voters = f"{runs} networks ({answer.backend} on {answer.device})"
        title = f"Labelled {len(answer.labels)} trials by the vote of {voters}"
        tables = [AnswerTable([columns, *zip(*columns.values(), strict=True)], title, remarks)]
        if answer.spikes is not None:
            rows = self._spike_rows(answer.spikes, answer.trial_names)
            tables.append(AnswerTable(rows, "Output spikes", suffix="_spikes"))
        return tables

    def _spike_rows(self, spikes: Tensor, trial_names: tuple[str, ...]) -> Iterator[tuple[Any, ...]]:
        yield "run", "trial", "neuron", "time_ms"
        parts = (part.tolist() for part in spikes.nonzero().split(10_000))
        for run, trial, step, neuron in itertools.chain.from_iterable(parts):
            yield run, trial_names[trial], neuron, round(self.encoder.start + step * self.encoder.dt, 9)


def _features_of(frame: Any, options: ReadOptions, names: tuple[str, ...]) -> TrialData:
    """Read the named features from a DataFrame."""
    from spiketorch.io.layouts.features import read_features
    from spiketorch.io.selection import kept_rows
    from spiketorch.io.table import Table, column_of

    columns = [column_of(str(name), np.asarray(frame[name])) for name in frame.columns]
    request = Request.of(options, "anything")
    table = Table("the DataFrame", columns, request)
    if options.keep_trials:
        table = table.select_rows(np.flatnonzero(kept_rows(table, "trials", table.source, request)))
    require(not options.label_column or table.has("label"), f"the DataFrame has no column {options.label_column}")
    return read_features(table, names, False)
