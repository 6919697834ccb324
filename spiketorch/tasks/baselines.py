"""Plain classifiers, which are scored on the same splits as the networks."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

BINS = (1, 2, 4, 8, 16)  # into which the window may be cut
_STRENGTHS = (0.001, 0.01, 0.1, 1.0, 10.0)  # C, the inverse of the penalty
_FOLDS = 3
_STEPS = 60


def _standardised(values: np.ndarray, training: np.ndarray) -> np.ndarray:
    """Return z-scores by the mean and deviation of the training trials. A missing value becomes 0, the mean."""
    own = np.ma.masked_invalid(values[training]) if np.isnan(values).any() else values[training]
    deviation = np.where(own.std(0) > 1e-12 * np.abs(own).max(0), own.std(0), np.inf)
    return np.nan_to_num(np.ma.filled((values - own.mean(0)) / deviation, 0))


def nearest_centroid(values: np.ndarray, labels: np.ndarray, test: np.ndarray) -> float:
    """Return the test accuracy of giving each trial the class with the nearest mean. `test` is a mask of trials."""
    scores = _standardised(values, ~test)
    centroids = (scores[~test & (labels == label)].mean(0) for label in range(labels.max() + 1))
    distances = [np.square(scores[test] - centroid).sum(1) for centroid in centroids]
    return float((np.argmin(distances, 0) == labels[test]).mean())


def logistic_regression(
    choices: Sequence[np.ndarray], labels: np.ndarray, test: np.ndarray, groups: np.ndarray | None
) -> float:
    """Return the test accuracy of logistic regression.

    Cross-validation within the training trials chooses the penalty, and one of the feature matrices in `choices`.
    """
    if groups is not None and len(np.unique(groups[~test])) >= 2 * _FOLDS:
        order = np.unique(np.where(test, groups[~test][0], groups), return_inverse=True)[1]
    else:  # the trials of each class take turns
        order = np.lexsort((labels, test)).argsort()
    folds = [
        inner for fold in range(_FOLDS) if (inner := ~test & (order % _FOLDS == fold)).any() and (~test & ~inner).any()
    ]
    validation_score = torch.zeros(len(choices), len(_STRENGTHS))
    for index, values in enumerate(choices):
        for inner in folds:
            own = torch.from_numpy(labels[inner])
            logits = logistic_logits(values, labels, ~test & ~inner, inner, _STRENGTHS)
            # The likelihood breaks ties in the number of right trials.
            validation_score[index] += (logits.argmax(2) == own).sum(1) + logits.softmax(2)[
                :, range(len(own)), own
            ].mean(1) / 4
    choice, strength = divmod(int(validation_score.argmax()), len(_STRENGTHS))
    logits = logistic_logits(choices[choice], labels, ~test, test, _STRENGTHS[strength : strength + 1])
    return float((logits[0].argmax(1).numpy() == labels[test]).mean())


def logistic_logits(
    values: np.ndarray, labels: np.ndarray, training: np.ndarray, test: np.ndarray, strengths: Sequence[float]
) -> Tensor:
    """Fit multinomial regression with scikit-learn's L2 penalty. Returns logits `[strengths, test trials, classes]`.

    All penalties are fitted at once, by accelerated steps on Böhning's bound, which is diagonal along the principal
    axes. Hundreds of separate fits by a library would take longer than the networks do.
    """
    scores = torch.from_numpy(_standardised(values, training)).float()
    own, other = scores[training], scores[test]
    wide = own.shape[1] > len(own)
    variances, axes = torch.linalg.eigh((own @ own.T if wide else own.T @ own).double())
    variances, axes = (each[..., variances > 1e-5 * variances[-1]].float() for each in (variances, axes))
    axes = own.T @ axes / variances.sqrt() if wide else axes
    own, other = (torch.nn.functional.pad(each @ axes, (1, 0), value=1) for each in (own, other))
    penalty = torch.nn.functional.pad(
        (1 / torch.tensor(strengths))[:, None, None].expand(-1, 1, len(variances)), (1, 0)
    )
    step = 1 / (torch.cat([torch.tensor([len(own)]), variances]) / 2 + penalty)
    wanted = torch.eye(labels.max() + 1)[:, labels[training]]
    weights = ahead = own.new_zeros(len(strengths), len(wanted), own.shape[1])
    for index in range(_STEPS):
        moved = ahead + step * ((wanted - (ahead @ own.T).softmax(1)) @ own - penalty * ahead)
        weights, ahead = moved, torch.lerp(moved, weights, -index / (index + 3))
    return (weights @ other.T).mT
