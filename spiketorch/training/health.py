"""Finds the runs that went wrong: those that diverged, and those with a hidden layer that fell silent."""

import math

import numpy as np

from spiketorch.learning.method import Method
from spiketorch.learning.optimizers import Adam
from spiketorch.learning.scaling import Scaling
from spiketorch.learning.surrogate import Surrogate
from spiketorch.statistics import Arrays
from spiketorch.tasks.analysis import Analysis
from spiketorch.training.trainer import Trainer

_SILENT = 0.1  # spikes a trial, of a whole layer
_SATURATED = 0.5  # spikes a step, of a layer's average neuron
_AT_LIMIT = 0.2  # of a layer's weights at their limit
_DIVERGED_FACTOR = {"train_loss": 3, "ste": 30}  # times the error of an output that says nothing


def check(trainer: Trainer) -> dict[str, np.ndarray]:
    """Return the flags `silent` and `diverged`, each `[runs]`."""
    task, method, weights = trainer.task, trainer.method, trainer.learner.weights
    silent, diverged = np.zeros((2, len(weights[0])), bool)
    if not trainer.epoch:
        return {"silent": silent, "diverged": diverged}
    hidden = () if method.changes_hidden_by(Scaling) else trainer.learner.spikes_per_trial()  # scaling wakes them
    for rates, fires in zip(hidden, trainer.learner.fires, strict=False):
        silent |= rates.sum(1).cpu().numpy() < _SILENT
        diverged |= fires & (rates.mean(1).cpu().numpy() > _SATURATED * task.targets.shape[2])
    limited = zip(weights, trainer.limits.T[..., None, None, None], strict=True)
    for layer, limit in limited if method.changes_hidden_by(Surrogate) else ():  # the paper's learning relies on it
        at_limit = (layer.abs() >= (limit * (1 - 1e-6)).to(layer)).sum((1, 2, 3)).cpu().numpy()
        diverged |= at_limit > _AT_LIMIT * layer[0].numel()
    if "ste" in (last := trainer.measures(trainer.epoch)):
        silence = np.count_nonzero(task.targets.numpy(), axis=(2, 3)).max(1) / 2  # a lone spike's STE is about a half
        tested = len(task.labels) if task.held_out is None else task.held_out.sum(1).numpy()
        name, baseline = "ste", tested * silence.clip(1)
    else:
        name, baseline = "train_loss", math.log(task.targets.shape[1])
    return {"silent": silent, "diverged": diverged | ~(last[name] < _DIVERGED_FACTOR[name] * baseline)}


def analysis(arrays: Arrays, method: Method) -> Analysis:
    """Turn the flags of `check` into entries of the summary, and warnings that name the setting to change."""
    rate = "optimizer" if isinstance(method.shared_optimizer, Adam) or method.rule is None else "rule"
    problems = {
        "diverged": f"diverged, or do far worse than a guess. Lower {rate}.learning_rate or the initial weights",
        "silent": "have a silent hidden layer. Raise network.initial_mean or initial_sd (or initial_max), "
        f"or lower {rate}.learning_rate",
    }
    runs = {name: np.flatnonzero(arrays[name]).tolist() for name in problems}
    lines = (
        f"Warning: {len(runs[name])} of {len(arrays[name])} runs (first: run {runs[name][0]}) {advice}. "
        "They count in the means."
        for name, advice in problems.items()
        if runs[name]
    )
    return Analysis(summary={f"{name}_runs": each for name, each in runs.items()}, lines=tuple(lines))
