"""Means across runs, with their standard errors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

Arrays = Mapping[str, np.ndarray]
TAIL = 100  # the last epochs, over which errors are averaged


class Estimate(NamedTuple):
    mean: float
    error: float  # NaN for a single run

    @classmethod
    def of(cls, values: np.ndarray) -> "Estimate":
        """From one value for each run."""
        return cls(*map(float, mean_and_error(values)))

    def __str__(self) -> str:
        return f"{self.mean:.3f}" + ("" if np.isnan(self.error) else f" +- {self.error:.3f}")


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Across the last dimension."""
    mean, runs = values.mean(-1, dtype=float), values.shape[-1]
    return mean, values.std(-1, ddof=1, dtype=float) / np.sqrt(runs) if runs > 1 else mean * np.nan


def numbered(arrays: Arrays, prefix: str) -> list[np.ndarray]:
    """The arrays `prefix_0`, `prefix_1` and so on."""
    return [arrays[name] for index in range(len(arrays)) if (name := f"{prefix}_{index}") in arrays]


def measures(curves: Arrays) -> dict[str, np.ndarray]:
    """The curves `[epochs, runs]` that are reported."""
    optional = {name: curves[name] for name in ("matched", "train_accuracy", "test_accuracy") if name in curves}
    return {"ste": curves["ste"], "le": curves["le"], "solved": curves["le"] == 0} | optional


def outcomes(curves: Arrays) -> dict[str, np.ndarray]:
    """One value for each run: accuracies of the final networks, and the other measures over the last epochs."""
    if not len(curves["ste"]):
        return {}
    tails = measures({name: curves[name][-TAIL:] for name in curves if np.ndim(curves[name]) == 2})
    return {name: tail[-1] if name.endswith("accuracy") else tail.mean(0) for name, tail in tails.items()}


def headline(curves: Arrays) -> str:
    """The measure by which a task is judged."""
    return next((name for name in ("test_accuracy", "matched") if name in curves), "solved")


def columns(estimates: Mapping[str, Estimate]) -> dict[str, float | None]:
    """`name` and `name_se` for each estimate, as JSON and CSV take them."""
    pairs = (
        (name + suffix, value)
        for name, both in estimates.items()
        for suffix, value in zip(("", "_se"), both, strict=True)
    )
    return {name: None if np.isnan(value) else value for name, value in pairs}


def sweep_cells(arrays: Arrays) -> list[tuple[dict[str, float], dict[str, Estimate]]]:
    """The swept values and the outcomes of each cell. The runs of a cell are adjacent."""
    if "sweep_names" not in arrays:
        return []
    names, values = arrays["sweep_names"].tolist(), arrays["sweep_values"]
    by_cell = {name: each.reshape(len(values), -1) for name, each in outcomes(arrays).items()}
    return [
        (dict(zip(names, row.tolist(), strict=True)), {name: Estimate.of(each[cell]) for name, each in by_cell.items()})
        for cell, row in enumerate(values)
    ]
