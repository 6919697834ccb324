"""The cells of a sweep. A cell is one combination of the swept values, and a job without a sweep has one cell.

In a run folder, all cells have the same number of runs, and the runs of a cell are adjacent.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from spiketorch.checks import Settings
from spiketorch.statistics import Arrays, Estimate, curve_shape, estimate_columns, final_scores


class StoredCell(NamedTuple):
    """A cell in the arrays of a run folder."""

    number: int
    values: dict[str, float]  # of the swept settings, by their names. It is empty without a sweep
    runs: slice

    def __str__(self) -> str:
        return f"cell {self.number}: {cell_name(self.values)}"

    def estimates(self, scores: Arrays) -> dict[str, Estimate]:
        """Return the mean of each score `[runs]` over the runs of this cell."""
        return {name: Estimate.of(each[self.runs]) for name, each in scores.items()}


def stored_cells(arrays: Arrays) -> list[StoredCell]:
    """Return all cells, in the order of their runs."""
    _, runs = curve_shape(arrays)
    if "sweep_names" not in arrays:
        return [StoredCell(0, {}, slice(0, runs))]
    names = arrays["sweep_names"].tolist()
    rows = arrays["sweep_values"].tolist()
    size = runs // len(rows)
    return [
        StoredCell(number, dict(zip(names, row, strict=True)), slice(number * size, (number + 1) * size))
        for number, row in enumerate(rows)
    ]


def cells_of_runs(arrays: Arrays) -> np.ndarray:
    """Return the number of each run's cell."""
    _, runs = curve_shape(arrays)
    return np.arange(runs) // (runs // len(arrays.get("sweep_values", [0])))


def cell_name(values: Mapping[str, Any]) -> str:
    """Describe a cell by its values, as in `rule.tau=4`."""
    return ", ".join(
        f"{name}={each:g}" if isinstance(each, float) else f"{name}={each}" for name, each in values.items()
    )


def ranked_cells(score: np.ndarray, error: np.ndarray, cell_of_run: np.ndarray) -> np.ndarray:
    """Order the cells by falling mean `score`, and then by rising mean `error`. Those with NaN come last."""
    runs = np.bincount(cell_of_run)
    return np.lexsort([(np.bincount(cell_of_run, each) / runs).round(12) for each in (error, -score)])


def ranked_on_validation(curves: Arrays, cell_of_run: np.ndarray) -> np.ndarray | None:
    """Order the cells from the best on the validation set, or return None without one. The loss breaks a tie."""
    scores = final_scores(curves) if curves else {}
    name = next((each for each in ("validation_accuracy", "validation_r2") if each in scores), None)
    if name is None:
        return None
    return ranked_cells(scores[name], scores.get("validation_loss", 0 * scores[name]), cell_of_run)


def best_cell(curves: Arrays, cell_of_run: np.ndarray) -> int | None:
    """Return the number of the cell that is best on the validation set, or None without one."""
    order = ranked_on_validation(curves, cell_of_run)
    return None if order is None else int(order[0])


def shown_cells(arrays: Arrays, most: int) -> list[StoredCell]:
    """Return the cells for a figure that has room for `most`: the best on any validation set, or else the first."""
    cells = stored_cells(arrays)
    order = ranked_on_validation(arrays, cells_of_runs(arrays))
    return cells[:most] if order is None else [cells[number] for number in sorted(order[:most])]


def sweep_summary(curves: Arrays, scores: Arrays, values: Sequence[Settings], cell_of_run: np.ndarray) -> Settings:
    """Return the entries `sweep` and `best_cell` of a summary, given the `scores` of the runs and each cell's `values`.

    `sweep` has a row for each cell with the measures of the curves. `best_cell` has all scores that each run has.
    """
    runs = np.split(np.argsort(cell_of_run, kind="stable"), np.cumsum(np.bincount(cell_of_run))[:-1])

    def row(cell: int, names: Iterable[str]) -> Settings:
        return values[cell] | estimate_columns({name: Estimate.of(scores[name][runs[cell]]) for name in names})

    measured = list(final_scores(curves))
    complete = [name for name, each in scores.items() if len(each) == len(cell_of_run)]
    best = best_cell(curves, cell_of_run)
    return {
        "sweep": [row(cell, measured) for cell in range(len(values))],
        "best_cell": None if best is None else {"cell": best} | row(best, complete),
    }
