"""The columns of a signal that are angles. Their cosine and their sine are decoded."""

from collections.abc import Sequence

import numpy as np

from spiketorch.checks import require
from spiketorch.io.names import comma_list, find_named
from spiketorch.io.signals import Signal, SignalFormat

PERIODS = {"degrees": 360.0, "radians": 2 * np.pi}


def periods_of(signal: Signal, angles: Sequence[str], settings: SignalFormat) -> np.ndarray:
    """Return the period of each column in its own unit, or 0 if it is none of the `angles`."""
    require(angles or settings.angle_unit in (None, "by_size"), "task.angle_unit needs task.angles to name the angles")
    periods = np.zeros(len(signal.names))
    for name in angles:
        require(found := find_named(name, signal.names), f"task.angles={name} is none of {comma_list(signal.names)}")
        for column in found:
            period = known_period(signal, column, settings)
            values = signal.values[:, column]
            require(
                period,
                f"{signal.source}: {signal.names[column]} goes from {np.nanmin(values):.3g} to "
                f"{np.nanmax(values):.3g}, which fits degrees and radians. Set task.angle_unit to one of them",
            )
            periods[column] = period
    return periods


def known_period(signal: Signal, column: int, settings: SignalFormat) -> float:
    """Return the period that the file or the settings state, or at which the angle wraps around. Otherwise 0."""
    values = signal.values[signal.times.argsort(kind="stable"), column]
    values = values[~np.isnan(values)]
    stated = signal.angle_units[column]
    given = settings.angle_unit
    if given == "by_size":
        return PERIODS["degrees" if np.abs(values).max() > 2.02 * np.pi else "radians"]
    require(
        not (stated and given) or stated == given,
        f"{signal.source} has {signal.names[column]} in {stated}, but {settings._setting('angle_unit')}={given}",
    )
    if unit := stated or given:
        return PERIODS[unit]
    largest_step = np.abs(np.diff(values)).max()
    wraps = (period for period in PERIODS.values() if 0.75 * period < largest_step and np.ptp(values) < 1.01 * period)
    return next(wraps, 0)


def unrolled(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Replace each angle among the columns with its cosine, and append its sine."""
    result = values.copy()
    angles = 2 * np.pi * values[:, periods > 0] / periods[periods > 0]
    result[:, periods > 0] = np.cos(angles)
    return np.hstack([result, np.sin(angles)])
