"""The report on a sweep. Nothing that it prints or draws mixes the runs of different cells."""

from collections.abc import Callable
from dataclasses import replace

from spiketorch.cells import cells_of_runs, ranked_cells, ranked_on_validation, stored_cells, sweep_summary
from spiketorch.checks import Settings
from spiketorch.jobs import probes
from spiketorch.report.tables import as_rows, with_errors
from spiketorch.statistics import Arrays, error_name, file_only, final_scores, main_measure, without
from spiketorch.tasks.analysis import Analysis

_PRINTED_CELLS = 10  # at most


def analysis(arrays: Arrays, pooled: Analysis, of_runs: Callable[[slice], Analysis]) -> Analysis:
    """Replace the lines of the `pooled` analysis of all runs. `of_runs` analyses the runs of one cell.

    The pooled entries of the summary stay, since programs read them.
    """
    cells = stored_cells(arrays)
    scores = final_scores(arrays) | pooled.scores
    summary = sweep_summary(arrays, scores, [each.values for each in cells], cells_of_runs(arrays))
    found = replace(pooled, lines=())
    if not final_scores(arrays):
        return found | Analysis(summary=summary)
    rows = [without(row, file_only(arrays)) for row in summary["sweep"]]
    printed = _printed_cells(arrays)
    title = "Cells of the sweep:"
    if len(printed) < len(cells):
        title = f"The best {len(printed)} of {len(cells)} cells (all are in table.csv):"
    lines = (title, with_errors([{"cell": number} | rows[number] for number in printed]))
    if summary["best_cell"]:
        best = cells[summary["best_cell"]["cell"]]
        own = of_runs(best.runs)
        summary["best_cell"] |= own.summary
        chosen = (f"The best on the validation set is {best}. Its results follow.", *own.lines)
    else:
        chosen = ("No cell was chosen, since there is no validation set, and test scores must not choose one.",)
    found |= Analysis(
        summary=summary,
        tables={"table": as_rows([row | {"cell": number} for number, row in enumerate(rows)])},
        figures=("sweep",),
        lines=lines + chosen,
    )
    return found | _probes(arrays, [{"cell": each.number} for each in cells], printed)


def _printed_cells(arrays: Arrays) -> list[int]:
    """Return the numbers of all cells, or of the best if there are many. If there is a validation set, that decides."""
    cell_of_run = cells_of_runs(arrays)
    order = ranked_on_validation(arrays, cell_of_run)
    if order is None:
        scores = final_scores(arrays)
        score = -scores["le"] if "le" in scores else scores[main_measure(arrays)]
        order = ranked_cells(score, scores[error_name(arrays)], cell_of_run)
    return order[:_PRINTED_CELLS].tolist() if len(order) > _PRINTED_CELLS else list(range(len(order)))


def _probes(arrays: Arrays, cells: list[Settings], printed: list[int]) -> Analysis:
    rows = probes.rows(arrays, cells)
    if not rows:
        return Analysis()
    table = probes.table(arrays, [row for row in rows if row["cell"] in printed])
    return Analysis(summary={"probe_by_cell": rows}, lines=(table,))
