"""Labels for new trials, by the vote of trained networks."""

import dataclasses
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import InputError, build, note, require
from spiketorch.decoding.trials.data_checks import TrialData
from spiketorch.decoding.trials.encoder import Encoder
from spiketorch.decoding.trials.task import LabelledTask, decisions
from spiketorch.io.names import comma_list
from spiketorch.io.options import ReadOptions, Request
from spiketorch.io.reading import read_spike_file, read_trials
from spiketorch.io.spikes import Spikes
from spiketorch.model.network import Network, engine_for
from spiketorch.tasks.task import Task
from spiketorch.training.trainer import make_unlabelled_tester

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


def classify(network: Network, task: Task, data: str | Path | Spikes, **options: Any) -> Prediction:
    """Label new trials with networks that were trained on `task`, a drawn task of labelled trials.

    `data` is a file, `Spikes`, or for a model of features a DataFrame.

    The options are `spikes=True` to keep the output spikes, `backend`, `device`, and those of `read_spikes`.
    """
    require(
        isinstance(task, LabelledTask), "classify needs the task that Decoding.draw or Classification.draw returned"
    )
    assert isinstance(task, LabelledTask)
    return vote(network, task.encoder, task.targets, task.tau_c, data, **options)


def vote(
    network: Network,
    encoder: Encoder,
    targets: Tensor,
    tau_c: float,
    data: str | Path | Spikes,
    *,
    spikes: bool = False,
    backend: str = "auto",
    device: str = "auto",
    **options: Any,
) -> Prediction:
    """Let each run classify the trials, and return the labels with the most votes."""
    trials, engine = _trials(data, encoder, options), engine_for(network, backend, device)
    events = dataclasses.replace(encoder, low=encoder.low[: network.runs], high=encoder.high[: network.runs]).encode(
        trials
    )
    (sets, patterns, steps, _), empty = events.shape, encoder.check_new_data(trials, events)
    record = range(network.runs) if spikes and not network.readout_gain else ()
    if spikes and not record:
        note("the outputs of a class readout never fire, so there are no output spikes")
    batch, each, outputs = max(1, _BATCH_BINS // (network.runs * steps * sum(network.sizes))), [], []
    for first in range(0, patterns, batch):
        part = events.select(np.tile(np.arange(first, min(first + batch, patterns)), (sets, 1)))
        learner = make_unlabelled_tester(network, part, targets, tau_c, engine, record=record).learner
        each.append(learner.distances().cpu().numpy())
        if spikes:
            silence = torch.zeros((), dtype=torch.bool).expand(network.runs, part.shape[1], steps, network.sizes[-1])
            outputs.append(learner.unpack_spikes(learner.recorded().cpu()) if record else silence)
    distances = np.concatenate(each, 1)
    votes = (decisions(distances)[..., None] == np.arange(len(encoder.class_names))).sum(0) * ~empty[:, None]
    most = votes.max(1)
    winners = np.where(votes == most[:, None], distances.sum(0), np.inf).argmin(1)
    labels = [encoder.class_names[winner] if count else "" for winner, count in zip(winners, most, strict=True)]
    return Prediction(
        trial_names=trials.trial_names,
        labels=tuple(labels),
        agreement=most / network.runs,
        true_labels=trials.labels,
        spikes=torch.cat(outputs, 1) if spikes else None,
        backend=engine.backend,
        device=str(engine.device),
    )


def _trials(data: Any, encoder: Encoder, options: dict[str, Any]) -> TrialData:
    """Read `data` in any form that `classify` takes. Trials that are cut from a recording get the model's window."""
    window = {"start": encoder.start, "duration": encoder.steps * encoder.dt}
    read_options = build(ReadOptions, "", window | {name: each for name, each in options.items() if each is not None})
    if isinstance(data, Spikes):
        return data
    if isinstance(data, str | os.PathLike | list | tuple):
        if encoder.fields:
            return read_trials(data, read_options, encoder.input_names)
        return read_spike_file(data, read_options)
    from spiketorch.io.layouts.features import read_features
    from spiketorch.io.table import Table, column_of

    if encoder.fields and hasattr(data, "columns"):
        columns = [column_of(str(name), np.asarray(data[name])) for name in data.columns]
        return read_features(
            Table("the DataFrame", columns, Request.of(read_options, "anything")), encoder.input_names, False
        )
    # Columns are stored in the order of their names, which need not be the order in the caller's array.
    frame = f"a DataFrame with the columns {comma_list(encoder.input_names)}"
    spikes = "Spikes, as from Spikes.from_tensor"
    raise InputError(f"classify takes a file or {frame if encoder.fields else spikes}, not a {type(data).__name__}")
