"""Labels for new trials, by the vote of trained networks."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.io.spike_files import trials_in
from spiketorch.io.spikes import Spikes
from spiketorch.io.text import FileFormat
from spiketorch.model.network import Network, engine_for
from spiketorch.tasks.classification import LabelledTask, decisions
from spiketorch.tasks.encoding import Encoder
from spiketorch.tasks.task import Task
from spiketorch.training.fit import examined

_BATCH_BINS = 2**25  # of runs x trials x steps x neurons that are simulated at a time


@dataclass(frozen=True, kw_only=True, eq=False)
class Prediction:
    """An entry for each trial. A run abstains if its output is as near to two classes' targets."""

    trial_names: tuple[str, ...] = field(repr=False)
    labels: tuple[str, ...]  # with the most votes, and among those the nearest targets; "" if all abstain
    agreement: np.ndarray = field(repr=False)  # the share of all runs that voted for that label
    true_labels: tuple[str, ...] | None = field(repr=False)  # if the data has them
    spikes: Tensor | None = field(repr=False)  # of the outputs, if asked for: [runs, trials, time, neurons]
    backend: str
    device: str


def classify(network: Network, task: Task, data: str | Path | Spikes, **options: Any) -> Prediction:
    """Label new trials with networks that were trained on `task`, a drawn `Classification`.

    The options are `spikes=True` to keep the output spikes, `backend`, `device`, and those of `read_spikes`.
    """
    require(isinstance(task, LabelledTask), "classify needs the task that Classification.draw returned")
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
    form = FileFormat(**options)
    trials = data if isinstance(data, Spikes) else trials_in(data, form, encoder.input_names if encoder.fields else ())
    batch = max(1, _BATCH_BINS // (network.runs * len(encoder.clock) * sum(network.sizes)))
    engine = engine_for(network, backend, device)
    labels: list[str] = []
    agreement, outputs = [], []
    for inputs in encoder.encode(trials, batch):
        unknown = torch.zeros(inputs.shape[1], dtype=torch.int64)
        task = Task(
            inputs=torch.from_numpy(inputs),
            targets=targets,
            labels=unknown,
            runs=network.runs,
            dt=encoder.dt,
            tau_c=tau_c,
        )
        trainer = examined(network, task, engine)
        distances = trainer.scores.distances.cpu().numpy()
        votes = (decisions(distances)[..., None] == np.arange(len(encoder.class_names))).sum(0)
        most = votes.max(1)
        winners = np.where(votes == most[:, None], distances.sum(0), np.inf).argmin(1)
        labels += [encoder.class_names[winner] if count else "" for winner, count in zip(winners, most, strict=True)]
        agreement.append(most / network.runs)
        if spikes:
            outputs.append(trainer.exam.simulation.spikes()[-1])
    return Prediction(
        trial_names=trials.trial_names,
        labels=tuple(labels),
        agreement=np.concatenate(agreement),
        true_labels=trials.labels,
        spikes=torch.cat(outputs, 1) if spikes else None,
        backend=engine.backend.NAME,
        device=str(engine.device),
    )
