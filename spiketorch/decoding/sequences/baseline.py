"""A linear model on the same inputs and the same test trials, which shows what the networks add."""

import numpy as np

from spiketorch.decoding.baselines import binned_features, logistic_regression, ridge_regression
from spiketorch.decoding.codec import real_measures
from spiketorch.decoding.sequences.settings import input_delays
from spiketorch.decoding.sequences.targets import SequenceTargets
from spiketorch.kernels.events import Events

_TIME_CONSTANTS = np.array([2.5, 10, 40, 160])  # steps
_MOST_FEATURES = 1500
_MOST_NUMBERS = 10**7  # in the features of all steps that are used
_MOST_STEPS = 30_000


def linear_score(events: Events, targets: SequenceTargets, lengths: np.ndarray, test: np.ndarray) -> float:
    """Return the test accuracy of logistic regression, or the R² of ridge regression. `test` is a mask of the trials.

    It is NaN if there are too many inputs for such a model, or too few targets.
    """
    is_known = targets.is_known.reshape(len(test), -1)
    if is_known.sum(1).max() == 1 and (not targets.by_step or is_known[range(len(test)), lengths - 1].all()):
        trials = np.arange(len(test))
        choices = _of_whole_trials(events)
        wanted = targets.array[trials, lengths - 1] if targets.by_step else targets.array
    else:
        trials, steps, choices = _of_steps(events, is_known)
        wanted = targets.array[trials, steps]
    tested = test[trials]
    if not choices or not tested.any() or (~tested).sum() < 6:
        return np.nan
    if targets.kind == "labels":
        return float((logistic_regression(choices, wanted.astype(int), tested, trials, False) == wanted[tested]).mean())
    estimates = ridge_regression(choices[-1], wanted.astype(float), ~tested)
    return float(real_measures(estimates[None, None, tested], wanted[None, tested])["r2"][0])


def _of_whole_trials(events: Events) -> list[np.ndarray]:
    """Return the inputs, summed over fewer and over more bins of time."""
    _, trials, steps, inputs = events.shape

    def sums(bins: int) -> np.ndarray:
        return events.binned(np.arange(steps) * bins // steps)

    return binned_features(sums, trials=trials, width=inputs, steps=steps, each_step=True)


def _of_steps(events: Events, is_known: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return the trials and the steps of an even sample of the targets, and the features of those steps.

    The features are the inputs at the delays that `sequence` gives a network, and their running means.
    """
    from scipy.signal import lfilter  # slow to load

    _, _, length, inputs = events.shape
    delays, spacing = input_delays(length)
    lags = np.arange(delays if (delays + len(_TIME_CONSTANTS)) * inputs <= _MOST_FEATURES else 1) * spacing
    width = (len(lags) + len(_TIME_CONSTANTS)) * inputs
    trials, steps = is_known.nonzero()
    if width > _MOST_FEATURES:
        return trials, steps, []
    count = min(len(trials), _MOST_STEPS, _MOST_NUMBERS // width)
    sample = np.linspace(0, len(trials) - 1, count).astype(int)
    trials = trials[sample]
    steps = steps[sample]
    rows = []
    for trial in np.unique(trials):
        x = events.select(np.array([[trial]])).binned(np.arange(length))[0]
        own = steps[trials == trial]
        delayed = [x[(own - lag).clip(0)] * (own >= lag)[:, None] for lag in lags]
        means = [lfilter([1 - decay], [1, -decay], x, 0)[own] for decay in np.exp(-1 / _TIME_CONSTANTS)]
        rows.append(np.hstack([*delayed, *means], dtype=np.float32))
    return trials, steps, [np.concatenate(rows)]
