"""Computes a scale for the weights of each input, and last one for the bias, from a run's training trials.

An input with a larger scale starts with larger weights, learns faster and is penalised less.
"""

import math

import numpy as np

_FLOOR = 0.5  # this share of the mean count is added to each neuron's own, so rare spikes get no huge scale
_SELECTION = 0.75  # the highest power of a neuron's F statistic in the square of its scale
_FEATURE_PRIOR = 10  # added to a feature's F statistic, so that features which only act together stay equal
_BIAS = 3.0


def neuron_scales(counts: np.ndarray, labels: np.ndarray, /) -> np.ndarray:
    """Return scales that give Poisson counts `[trials, bins, neurons]` similar variances.

    Neurons that tell the classes apart get larger scales, the more so the more neurons there are for each trial.
    """
    means = counts.sum((0, 1), dtype=float) / len(counts) + 1e-9
    squares = 1 / (means + _FLOOR * means.mean())
    power = _SELECTION * min(1, counts.shape[2] / len(counts))
    if power > 0.1:
        between, within = (each.sum(0) for each in _mean_squares(counts.astype(float), labels))
        prior = 0.1 * within.mean() + 1e-4 * between.mean() + 1e-9
        squares *= ((between + prior) / (within + prior)) ** power
    return np.append(np.sqrt(squares / (squares * means).mean()), _BIAS * math.sqrt(1 + means.mean()))


def feature_scales(values: np.ndarray, labels: np.ndarray, /) -> np.ndarray:
    """Return scales for the two neurons of each feature. Features that tell the classes apart get larger scales."""
    known = np.ma.masked_invalid(values)
    between, within = _mean_squares(np.ma.filled((known - known.mean(0)) / known.std(0), 0), labels)
    squares = between / (within + 0.01) + _FEATURE_PRIOR
    return np.append(np.sqrt(squares / squares.mean()).repeat(2), _BIAS)


def _mean_squares(values: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean squares between the classes and within them, as in an analysis of variance."""
    classes = [values[labels == label] for label in np.unique(labels)]
    within = np.sum([len(own) * own.var(0) for own in classes], 0)
    between = (len(values) * values.var(0) - within).clip(0)
    return between / max(1, len(classes) - 1), within / max(1, len(values) - len(classes))
