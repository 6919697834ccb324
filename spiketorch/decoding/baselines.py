"""Plain classifiers and a plain regression, which are scored on the same splits as the networks."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

_BINS = (2, 4, 8, 16)  # into which the window may be cut
_MAX_COUNTS = 30_000_000  # for one choice of those bins
_STRENGTHS = (0.001, 0.01, 0.1, 1.0, 10.0)  # C, the inverse of the penalty
_RIDGES = 10.0 ** np.arange(-4, 2.5, 0.5)  # for each training step
_FOLDS = 3
_STEPS = 60


def _standardised(values: np.ndarray, training: np.ndarray) -> np.ndarray:
    """Return z-scores by the mean and deviation of the training trials. A missing value becomes 0, the mean."""
    own = np.ma.masked_invalid(values[training]) if np.isnan(values).any() else values[training]
    deviation = np.where(own.std(0) > 1e-12 * np.abs(own).max(0), own.std(0), np.inf)
    return np.nan_to_num(np.ma.filled((values - own.mean(0)) / deviation, 0))


def class_weights(labels: np.ndarray, classes: int) -> np.ndarray:
    """Return a weight for the trials of each class, so that all classes count alike.

    The trials' weights add up to their effective number, so that a penalty counts for more if a class is rare.
    """
    counts = np.bincount(labels, minlength=classes)
    weights = len(labels) / (np.count_nonzero(counts) * counts.clip(1))
    return weights / np.square(weights)[labels].mean()


def nearest_centroid(values: np.ndarray, labels: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Return the class with the nearest mean for each trial in the mask `test`."""
    scores = _standardised(values, ~test)
    classes = np.unique(labels[~test])
    centroids = (scores[~test & (labels == label)].mean(0) for label in classes)
    distances = [np.square(scores[test] - centroid).sum(1) for centroid in centroids]
    return classes[np.argmin(distances, 0)]


def binned_features(
    sums: Callable[[int], np.ndarray], *, trials: int, width: int, steps: int, each_step: bool = False
) -> list[np.ndarray]:
    """Return the matrices among which a regression chooses: each has the `sums` over so many bins of time.

    The finest has a bin for `each_step`, if that is asked for. Those that would take too long are left out.
    """
    finer = sorted({bins for bins in (*_BINS, *[steps] * each_step) if 1 < bins <= steps})
    small = [bins for bins in finer if bins * trials * width <= _MAX_COUNTS and min(bins * width, trials) <= 3000]
    return [sums(bins).reshape(trials, -1) for bins in (1, *small)]


def logistic_regression(
    choices: Sequence[np.ndarray], labels: np.ndarray, test: np.ndarray, groups: np.ndarray | None, balance: bool
) -> np.ndarray:
    """Return the class that logistic regression gives each test trial. With `balance`, all classes count alike.

    Cross-validation within the training trials chooses the penalty, and one of the feature matrices in `choices`.
    """
    if groups is not None and len(np.unique(groups[~test])) >= 2 * _FOLDS:
        order = np.unique(np.where(test, groups[~test][0], groups), return_inverse=True)[1]
    else:  # the trials of each class take turns
        order = np.lexsort((labels, test)).argsort()
    folds = [~test & (order % _FOLDS == fold) for fold in range(_FOLDS)]
    folds = [inner for inner in folds if inner.any() and (~test & ~inner).any()]
    weights = class_weights(labels[~test], labels.max() + 1)[labels] ** balance
    validation_score = torch.zeros(len(choices), len(_STRENGTHS))
    for index, values in enumerate(choices):
        for inner in folds:
            own = torch.from_numpy(labels[inner])
            logits = logistic_logits(values, labels, ~test & ~inner, inner, _STRENGTHS, weights)
            # The likelihood breaks ties in the number of right trials.
            scores = (logits.argmax(2) == own) + logits.softmax(2)[:, range(len(own)), own] / (4 * len(own))
            validation_score[index] += scores @ torch.from_numpy(weights[inner]).float()
    choice, strength = divmod(int(validation_score.argmax()), len(_STRENGTHS))
    logits = logistic_logits(choices[choice], labels, ~test, test, _STRENGTHS[strength : strength + 1], weights)
    return logits[0].argmax(1).numpy()


def logistic_logits(
    values: np.ndarray,
    labels: np.ndarray,
    training: np.ndarray,
    test: np.ndarray,
    strengths: Sequence[float],
    trial_weights: np.ndarray,
) -> Tensor:
    """Fit multinomial regression with scikit-learn's L2 penalty. Returns logits `[strengths, test trials, classes]`.

    All penalties are fitted at once, by accelerated steps on Böhning's bound, which is diagonal along the principal
    axes. Hundreds of separate fits by a library would take longer than the networks do.
    """
    scores = torch.from_numpy(_standardised(values, training)).float()
    share = torch.from_numpy(trial_weights[training]).float()
    scores = scores - share @ scores[training] / share.sum()
    own = scores[training] * share[:, None].sqrt()
    wide = own.shape[1] > len(own)
    variances, axes = torch.linalg.eigh((own @ own.T if wide else own.T @ own).double())
    variances, axes = (each[..., variances > 1e-5 * variances[-1]].float() for each in (variances, axes))
    axes = own.T @ axes / variances.sqrt() if wide else axes
    own, other = (torch.nn.functional.pad(each @ axes, (1, 0), value=1) for each in (scores[training], scores[test]))
    penalty = torch.nn.functional.pad(
        (1 / torch.tensor(strengths))[:, None, None].expand(-1, 1, len(variances)), (1, 0)
    )
    step = 1 / (torch.cat([share.sum()[None], variances]) / 2 + penalty)
    wanted = torch.eye(labels.max() + 1)[:, labels[training]]
    weights = ahead = own.new_zeros(len(strengths), len(wanted), own.shape[1])
    for index in range(_STEPS):
        moved = ahead + step * ((wanted - (ahead @ own.T).softmax(1)) * share @ own - penalty * ahead)
        ahead = torch.lerp(moved, weights, -index / (index + 3))
        weights = moved
    return (weights @ other.T).mT


def ridge_regression(inputs: np.ndarray, targets: np.ndarray, training: np.ndarray) -> np.ndarray:
    """Return the estimate of `targets` `[steps, outputs]` at each step, from the steps in the mask `training`.

    Cross-validation over contiguous parts of those steps chooses the penalty.
    """
    result = np.zeros(targets.shape)
    known = ~np.isnan(targets) & training[:, None]
    for mask in (each for each in np.unique(known, axis=1).T if each.sum() > _FOLDS):
        outputs = (known == mask[:, None]).all(0)
        steps = np.flatnonzero(mask)
        errors = np.zeros(len(_RIDGES))
        y = targets[:, outputs]
        for part in np.array_split(steps, _FOLDS + 1):
            rest = np.setdiff1d(steps, part)
            errors += np.square(_ridge_estimates(inputs[rest], y[rest], inputs[part], _RIDGES) - y[part]).sum((1, 2))
        result[:, outputs] = _ridge_estimates(inputs[steps], y[steps], inputs, _RIDGES[[errors.argmin()]])[0]
    return result


def _ridge_estimates(x: np.ndarray, y: np.ndarray, new: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Fit `y` to `x`, and return the estimates `[penalties, steps, outputs]` for the inputs `new`."""
    mean = x.mean(0, dtype=float)
    centred = x - mean
    variances, axes = np.linalg.eigh(centred.T @ centred)
    weights = axes @ (axes.T @ (centred.T @ y) / (variances + len(x) * penalties[:, None])[..., None])
    return (new - mean) @ weights + y.mean(0)
