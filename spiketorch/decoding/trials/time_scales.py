"""Fits the time constant of a linear readout, and the strength of its penalty, to each run's training trials.

The readout is a linear model in which two spikes have the similarity exp(-lag / tau). Its threshold is the unit of a
logit, and so sets the strength of the penalty. Both are chosen to maximise the likelihood of the labels under a
Gaussian process, which needs no validation set.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import InputError
from spiketorch.decoding.trials.task import LabelledTask
from spiketorch.neurons.lif import LIF
from spiketorch.tasks.task import Task

FITTED = "fitted"  # the value of `neuron.tau` that asks for this
PENALTY = 4.0  # the optimiser's, at which the thresholds give the likeliest ridge
DELAYS = 24  # in the span of the window
_SCALES = (0.05, 0.1, 0.2, 0.4, 1.0)  # the time constants to choose from, as shares of the window
_RIDGES = 2.0 ** torch.arange(9)
_TRIALS = 256  # at most, from which a run chooses


def fitted_neurons(task: Task, neurons: Sequence[LIF]) -> list[LIF]:
    """Return each run's neuron with the time constant and the threshold that fit its training trials."""
    if not isinstance(task, LabelledTask):
        raise InputError(f"neuron.tau={FITTED} needs a task of labelled trials")
    pool = np.unique(np.linspace(0, len(task.labels) - 1, _TRIALS).astype(int))
    counts = torch.from_numpy(task.spike_counts(DELAYS)[pool]).mT
    window = task.encoder.steps * task.dt
    lags = (torch.arange(DELAYS)[:, None] - torch.arange(DELAYS)).abs() / DELAYS
    axes = (torch.linalg.eigh(torch.exp(-lags / scale)) for scale in _SCALES)
    features = [counts @ (vectors * values.sqrt())[:, values > values[-1] / 100] for values, vectors in axes]
    units = torch.from_numpy(task.input_scales()[:, : counts.shape[1], None]).float()
    trained = ~np.asarray(task.held_out)[:, pool]
    labels = task.labels_by_run()[:, pool]
    result = []
    for run, neuron in enumerate(neurons):
        classes = torch.nn.functional.one_hot(labels[run, trained[run]]).double()
        fits = (_log_evidence((each[trained[run]] * units[run % len(units)]).flatten(1), classes) for each in features)
        (_, ridge), scale = max(zip(fits, _SCALES, strict=True))
        overlap = DELAYS * scale / 2  # of a spike with itself, summed over the delays
        height = (neuron.threshold - neuron.rest) * math.sqrt(overlap * ridge / PENALTY)
        tau = max(task.dt, scale * window)
        result.append(dataclasses.replace(neuron, tau=tau, threshold=neuron.rest + height))
    return result


def _log_evidence(features: Tensor, classes: Tensor) -> tuple[float, float]:
    """Return the highest log likelihood of the classes over `_RIDGES`, and the ridge that gives it.

    The overall scale and the intercept are fitted too. With more features than trials, the spikes' own noise raises all
    eigenvalues alike, and counts as part of the ridge.
    """
    centred = features - features.mean(0)
    similarity = (centred @ centred.T).double()
    values, vectors = torch.linalg.eigh(similarity + similarity.trace() + 1)  # the last axis is the intercept
    variances = values[:-1] - values[0] + _RIDGES[:, None]
    energy = (vectors.T @ classes)[:-1].square().sum(1)
    log_evidence, best = (-variances.log().mean(1) - (energy / variances).sum(1).log()).max(0)
    return float(log_evidence), float(_RIDGES[best] + values[0].clamp(min=0))
