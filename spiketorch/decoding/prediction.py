"""The joint answer of trained networks to new sequences."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import note, require
from spiketorch.decoding.sequences.codec import SequenceCoding
from spiketorch.decoding.sequences.targets import interpret
from spiketorch.decoding.sequences.task import SequenceTask
from spiketorch.io.sequences import SequenceArrays, as_sequences, read_sequences
from spiketorch.kernels.arguments import BATCH_NUMBERS
from spiketorch.kernels.equations import step_shares
from spiketorch.model.network import Network, engine_for
from spiketorch.tasks.task import Task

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


def predict_sequences(network: Network, task: Task, x: Any, y: Any = None, **options: Any) -> SequencePrediction:
    """Answer new sequences with networks that were trained on `task`, which `Sequences.draw` returned.

    `x` is a file or the inputs, in their own units. The options are `lengths`, `backend` and `device`.
    """
    require(isinstance(task, SequenceTask), "predict_sequences needs the task that Sequences.draw returned")
    assert isinstance(task, SequenceTask)
    return joint_answer(network, task._coding, x, y, **options)


def joint_answer(
    network: Network, coding: SequenceCoding, x: Any, y: Any = None, *, lengths: Any = None, backend: str = "auto",
    device: str = "auto",
) -> SequencePrediction:  # fmt: skip
    if isinstance(x, str | os.PathLike):
        require(y is None and lengths is None, "a file holds its own y and lengths")
        data = read_sequences(x, coding.x_name, coding.y_name, needs_y=False)
    else:
        data = as_sequences("the arrays", x, y, lengths)
    engine, names, parts = engine_for(network, backend, device), coding.class_names, []
    for trials in data.chunks(max(1, BATCH_NUMBERS // (network.runs * data.x.shape[1] * sum(network.sizes)))):
        inputs = torch.from_numpy(coding.inputs(data, trials))
        if inputs.abs().max() > _FAR and (coding.input_unit != 1).any():
            note(f"x in {data.source} has values far beyond those of the training trials. Check its units")
        outputs = _outputs(network, inputs, torch.from_numpy(data.lengths[trials]), engine.backend, device).double()
        parts.append((outputs.softmax(-1) if names else outputs).mean(0).numpy())
    joint = np.concatenate(parts) if names else np.concatenate(parts) * coding.target_unit + coding.target_offset
    if joint.ndim == 3:
        joint[~data.within()] = np.nan
    labels = np.array([*names, ""])[np.where(np.isnan(joint[..., 0]), -1, joint.argmax(-1))] if names else None
    targets, score = _scored(data, coding, joint if labels is None else labels)
    return SequencePrediction(
        outputs=joint, labels=labels, lengths=data.lengths, targets=targets, score=score, backend=engine.backend,
        device=str(engine.device),
    )  # fmt: skip


def _outputs(network: Network, inputs: Tensor, lengths: Tensor, backend: str, device: str) -> Tensor:
    """Return each run's readout, `[runs, trials, time, outputs]` or `[runs, trials, outputs]`."""
    at = round((network.readout_time or 0) / network.dt)
    inputs = torch.nn.functional.pad(inputs, (0, 0, 0, max(0, at + 1 - inputs.shape[1])))
    by_step = replace(network, readout_mode="steps", readout_time=None)
    outputs = by_step.simulate(inputs[None], backend=backend, device=device)[-1]
    if network.readout_time:
        return outputs[:, :, at]
    mode = network.readout_mode
    return outputs if mode == "steps" else (outputs * step_shares(outputs, mode, lengths)).sum(2)


def _scored(
    data: SequenceArrays, coding: SequenceCoding, answers: np.ndarray
) -> tuple[np.ndarray | None, float | None]:
    """Return the targets of the data, and the accuracy or R² of the answers. R² counts in the network's units."""
    if data.y is None:
        return None, None
    unlabelled = coding.unlabelled_class if coding.unlabelled_class >= 0 else None
    kind, targets, names = found = interpret(data, "labels" if coding.class_names else "values", unlabelled)
    require(targets.shape == answers.shape, f"{data.source} has {found}, which these networks were not trained on")
    if kind == "labels":
        true = np.array([*names, ""])[targets]
        return true, float((true == answers)[targets >= 0].mean())
    errors, scatter = (
        np.nansum(((targets - each) / coding.target_unit) ** 2) for each in (answers, np.nanmean(targets, (0, 1)))
    )
    return targets, float(1 - errors / max(scatter, 1e-30))
