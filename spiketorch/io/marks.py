"""Finds a number that a device or a lab has written in place of a missing value, such as -9999 or 1023."""

import numpy as np

_FAR = 5  # times the range of the other values
_JUMP = 20  # usual steps of a signal


def far_value(values: np.ndarray) -> float | None:
    """Return the smallest or the largest of some finite values, if it lies far from all others.

    With many different values, the range of the others leaves out both ends, since there may be a mark at each.
    """
    low = values.min()
    high = values.max()
    inner = values[(values > low) & (values < high)]
    if not len(inner):
        return None
    lowest = inner.min()
    highest = inner.max()
    for mark, distance, rest in ((low, lowest - low, high - lowest), (high, high - highest, highest - low)):
        if float(distance) > _FAR * float(highest - lowest or rest):
            return float(mark)
    return None


def interrupting_value(values: np.ndarray) -> float | None:
    """Return the one value to which a smooth signal keeps jumping from anywhere, and from which it jumps back."""
    steps = np.abs(np.diff(values))
    jumps = np.flatnonzero(steps > max(_JUMP * np.median(steps[steps > 0]), np.ptp(values) / 10))
    if len(jumps) < 4:
        return None
    before = values[jumps]
    after = values[jumps + 1]
    distinct, counts = np.unique(after, return_counts=True)
    mark = distinct[counts.argmax()]
    is_common = min(np.mean(before == mark), np.mean(after == mark)) > 0.35
    return float(mark) if is_common and len(np.unique(before[after == mark])) > 2 else None
