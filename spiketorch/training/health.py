"""Finds the runs that went wrong: those that diverged, and those with a hidden layer that fell silent."""

import numpy as np

from spiketorch.cells import cells_of_runs
from spiketorch.io.names import comma_list
from spiketorch.kernels.bptt.protocol import EXPLODED
from spiketorch.learning.method import Method
from spiketorch.learning.optimizers import Adam
from spiketorch.learning.scaling import Scaling
from spiketorch.learning.surrogate import Surrogate
from spiketorch.model.chain import Chain
from spiketorch.statistics import Arrays
from spiketorch.tasks.analysis import Analysis
from spiketorch.training.trainer import Trainer

_SILENT = 0.1  # spikes a trial, of a whole layer
_SATURATED = 0.5  # spikes a step, of a layer's average neuron
_EXPLODED = 0.05  # of the updates
_AT_LIMIT = 0.2  # of a layer's weights at their limit


def check(trainer: Trainer) -> dict[str, np.ndarray]:
    """Return the flags `silent` and `diverged`, each `[runs]`."""
    task = trainer.task
    method = trainer.method
    weights = trainer.learner.weights
    silent, diverged = np.zeros((2, len(weights[0])), bool)
    if not trainer.epoch:
        return {"silent": silent, "diverged": diverged}
    hidden = () if method.changes_hidden_by(Scaling) else trainer.spikes_per_trial()[:-1]  # scaling wakes them
    tested = task.tested_patterns()
    steps = task.tested_steps()
    for rates, fires in zip(hidden, trainer.learner.fires, strict=False):
        silent |= rates.sum(1) < _SILENT
        diverged |= fires & (rates.mean(1) > _SATURATED * steps)
    for moments in trainer.learner.moments.values():  # also after the best epoch
        diverged |= ~(moments.abs() < EXPLODED**2).flatten(1).all(1).cpu().numpy()
    if (exploded := trainer.learner.exploded) is not None:
        updates = np.ceil(task.trained_patterns().sum(1) / (method.shared_optimizer.batch or np.inf)).clip(1)
        diverged |= exploded.cpu().numpy() > _EXPLODED * trainer.epoch * updates
    if method.changes_hidden_by(Surrogate):  # the paper's learning relies on the limit
        for layer, own in zip(trainer.chain.layers, weights, strict=True):
            limit = layer.weight_range.high.view(-1, 1, 1, 1) * (1 - 1e-6)
            at_limit = (own.abs() >= limit.to(own)).sum((1, 2, 3)).cpu().numpy()
            diverged |= at_limit > _AT_LIMIT * own[0].numel()
    return {"silent": silent, "diverged": diverged | trainer.loss.diverged(trainer.measures(trainer.epoch), tested)}


def analysis(arrays: Arrays, method: Method, chain: Chain) -> Analysis:
    """Turn the flags of `check` into entries of the summary, and warnings that name the setting to change."""
    rate = "optimizer" if isinstance(method.shared_optimizer, Adam) or method.rule is None else "rule"
    problems = {
        "diverged": f"diverged, or do far worse than a guess. Lower {rate}.learning_rate or the initial weights",
        "silent": "have a silent hidden layer. Raise network.initial_mean or initial_sd (or initial_max or "
        f"initial_gain), or lower {rate}.learning_rate" + " or regularizer.rate_penalty" * method.regularizes,
    }
    if any(layer.loop for layer in chain.layers):
        problems["diverged"] = (
            f"diverged, saturated, or do far worse than a guess. Lower network.recurrent_gain or {rate}.learning_rate, "
            "or set optimizer.clip_norm=1 or regularizer.rate_penalty=1"
        )
    runs = {name: np.flatnonzero(arrays[name]).tolist() for name in problems}
    lines = (
        f"Warning: {len(runs[name])} of {len(arrays[name])} runs (first: run {runs[name][0]}) {advice}. "
        f"They count in the means{_of_cells(arrays, runs[name])}."
        for name, advice in problems.items()
        if runs[name]
    )
    return Analysis(summary={f"{name}_runs": each for name, each in runs.items()}, lines=tuple(lines))


def _of_cells(arrays: Arrays, runs: list[int]) -> str:
    """Name the cells of a sweep that some runs are in."""
    if "sweep_names" not in arrays:
        return ""
    cells = np.unique(cells_of_runs(arrays)[runs]).tolist()
    return f" of cell{'s' * (len(cells) > 1)} {comma_list(list(map(str, cells)))}"
