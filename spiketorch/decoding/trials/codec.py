"""The codec of labelled trials. Each run votes for the class that its output is nearest to."""

import itertools
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import InputError, build, note, require
from spiketorch.decoding.codec import AnswerTable
from spiketorch.decoding.outputs import Batch, Outputs, ReadoutDistances, Responder, TrainDistances
from spiketorch.decoding.trials.data_checks import TrialData
from spiketorch.decoding.trials.encoder import Encoder
from spiketorch.io.names import comma_list
from spiketorch.io.options import ReadOptions, Request
from spiketorch.io.reading import read_spike_file, read_trials
from spiketorch.io.spikes import Spikes
from spiketorch.kernels.arguments import TIE
from spiketorch.kernels.events import Events
from spiketorch.kernels.selection import Engine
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


class _NewTrials(NamedTuple):
    trials: TrialData
    events: Events
    is_empty: np.ndarray  # [trials]: whether a trial has too little input to get a label
    keeps_spikes: bool


def decisions(distances: np.ndarray) -> np.ndarray:
    """Return the nearest class along the last dimension of `distances`, or -1 for a tie."""
    nearest, second = np.moveaxis(np.sort(distances, -1)[..., :2], -1, 0)
    return np.where(nearest < second * (1 - TIE), distances.argmin(-1), -1)


@dataclass(frozen=True, kw_only=True, eq=False)
class TrialCodec:
    """A `Codec` that encodes trials as spikes, and answers with a `Prediction`."""

    kind: ClassVar[str] = "trials"
    encoder: Encoder
    targets: Tensor  # [1, classes, time, neurons]: the train of each class, for output neurons that fire
    tau_c: float  # of the distance to those trains, ms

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

    def read(self, source: Any, network: Network, spikes: bool = False, **options: Any) -> _NewTrials:
        """With `spikes`, the answer holds the output spikes. The other options are those of `read_spikes`."""
        trials = self._trials(source, options)
        events = self.encoder.of_first_runs(network.runs).encode(trials)
        is_empty = self.encoder.check_new_data(trials, events)
        if spikes and chain_of(network).readout:
            note("the outputs of a class readout never fire, so there are no output spikes")
        return _NewTrials(trials, events, is_empty, keeps_spikes=spikes)

    def _trials(self, source: Any, options: dict[str, Any]) -> TrialData:
        """Read any form of data that `classify` takes. Trials that are cut from a recording get the model's window."""
        encoder = self.encoder
        window = {"start": encoder.start, "duration": encoder.steps * encoder.dt}
        given = {name: each for name, each in options.items() if each is not None}
        read_options = build(ReadOptions, "", window | given)
        if isinstance(source, Spikes):
            return source
        if isinstance(source, str | os.PathLike | list | tuple):
            if encoder.fields:
                return read_trials(source, read_options, encoder.input_names)
            return read_spike_file(source, read_options)
        if encoder.fields and hasattr(source, "columns"):
            return _features_of(source, read_options, encoder.input_names)
        # Columns are stored in the order of their names, which need not be the order in the caller's array.
        frame = f"a DataFrame with the columns {comma_list(encoder.input_names)}"
        wanted = frame if encoder.fields else "Spikes, as from Spikes.from_tensor"
        raise InputError(f"classify takes a file or {wanted}, not a {type(source).__name__}")

    def encode(self, data: _NewTrials, network: Network) -> Iterator[Batch]:
        sets, trials, steps, _ = data.events.shape
        size = max(1, _BATCH_BINS // (network.runs * steps * sum(network.sizes)))
        for first in range(0, trials, size):
            chosen = np.arange(first, min(first + size, trials))
            yield Batch(data.events.select(np.tile(chosen, (sets, 1))))

    def decode(self, data: _NewTrials, outputs: Iterable[Outputs], engine: Engine) -> Prediction:
        distances = []
        spikes = []
        for each in outputs:
            distances.append(each.values.numpy())
            if data.keeps_spikes:
                spikes.append(self._silence(each) if each.spikes is None else each.spikes)
        labels, agreement = self._vote(np.concatenate(distances, 1), data.is_empty)
        return Prediction(
            trial_names=data.trials.trial_names,
            labels=labels,
            agreement=agreement,
            true_labels=data.trials.labels,
            spikes=torch.cat(spikes, 1) if spikes else None,
            backend=engine.backend,
            device=str(engine.device),
        )

    def _silence(self, outputs: Outputs) -> Tensor:
        runs, trials, classes = outputs.values.shape
        return torch.zeros((), dtype=torch.bool).expand(runs, trials, len(self.encoder.clock), classes)

    def _vote(self, distances: np.ndarray, is_empty: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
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
    from spiketorch.io.table import Table, column_of

    columns = [column_of(str(name), np.asarray(frame[name])) for name in frame.columns]
    return read_features(Table("the DataFrame", columns, Request.of(options, "anything")), names, False)
