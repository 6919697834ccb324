"""Compares several trainings by their test scores and their costs, in one table and one figure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from spiketorch.cells import best_cell, cells_of_runs, stored_cells
from spiketorch.checks import Settings, require
from spiketorch.decoding.task import FINGERPRINTS
from spiketorch.model.cost import COSTS
from spiketorch.report.style import BLUE, LABELS, VERMILION, panels, render
from spiketorch.report.tables import as_csv, as_latex, as_markdown, as_rows
from spiketorch.statistics import Arrays, Interval, final_scores, main_measure

_COST_TITLES = dict(zip(COSTS, ("Parameters", "Spikes a trial", "Synaptic operations a trial"), strict=True))
_MEANING = (
    "Each interval is a 95% t interval over the runs. It covers the seeds, and not the sample of test trials: other "
    "trials could give another score. A difference is paired run by run if both trainings have the same seed and "
    "number of runs, and is Welch's otherwise."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Contender:
    """The runs of one training, or of one cell of a sweep."""

    name: str
    measure: str
    scores: np.ndarray  # [runs]
    costs: dict[str, float]  # their means. Early run folders have none
    seed: int
    test_noise: Settings
    test_trials: list[dict[str, np.ndarray]]  # what is known of those of each run
    failed_runs: int  # those that diverged or fell silent


def contenders(name: str, arrays: Arrays, settings: Settings) -> list[Contender]:
    """Read a run folder's results and settings. A sweep gives its best cell, or all cells if none can be chosen."""
    require(arrays["kind"] == "run", f"{name} holds a {arrays['kind']}. Name the folder of one training")
    scores = final_scores(arrays)
    require(scores, f"{name} has no test score, since it was trained for 0 epochs")
    cells = stored_cells(arrays)
    best = best_cell(arrays, cells_of_runs(arrays))
    measure = main_measure(arrays)
    runs = range(len(scores[measure]))
    has_failed = np.zeros(len(runs), bool) | arrays.get("diverged", False) | arrays.get("silent", False)
    return [
        Contender(
            name=f"{name}, {cell}" if cell.values else name,
            measure=measure,
            scores=scores[measure][cell.runs].astype(float),
            costs={each: float(arrays[each][cell.runs].mean()) for each in COSTS if each in arrays},
            seed=settings["seed"],
            test_noise=settings.get("noise", {}).get("test", {}),
            test_trials=[_test_trials(arrays, run) for run in runs[cell.runs]],
            failed_runs=int(has_failed[cell.runs].sum()),
        )
        for cell in (cells if best is None else [cells[best]])
    ]


def _test_trials(arrays: Arrays, run: int) -> dict[str, np.ndarray]:
    """Return all that a run folder tells of a run's test trials. Two runs with the same trials agree in all of it."""
    found = {name: arrays[name][run % len(arrays[name])] for name in ("inputs", "tested_steps") if name in arrays}
    if "signal_targets" in arrays:
        found["signal"] = arrays["signal_targets"]
    elif "held_out" in arrays:
        tested = arrays["held_out"][run % len(arrays["held_out"])]
        found["count"] = tested.sum()
        if FINGERPRINTS in arrays:
            found[FINGERPRINTS] = np.sort(arrays[FINGERPRINTS][tested], 0)
        else:
            found["held_out"] = tested
    else:
        found["targets"] = arrays["targets"][run % len(arrays["targets"])]
    return found


def _have_same_trials(one: Contender, other: Contender) -> bool:
    return all(
        own[name].shape == others[name].shape and np.allclose(own[name], others[name], 1e-9, 0, equal_nan=True)
        for own, others in zip(one.test_trials, other.test_trials, strict=False)
        for name in own.keys() & others.keys()
    )


def _difference(row: Contender, first: Contender) -> Interval:
    if row.seed == first.seed and len(row.scores) == len(first.scores):
        return Interval.of_mean(row.scores - first.scores)
    return Interval.of_difference(row.scores, first.scores)


class _Row(NamedTuple):
    contender: Contender
    score: Interval
    difference: Interval | None  # from the first row


class Comparison:
    """Sets each contender against the first."""

    def __init__(self, given: Sequence[Contender]) -> None:
        first, *others = given
        for each in others:
            require(
                each.measure == first.measure,
                f"{each.name} is judged by {each.measure}, and {first.name} by {first.measure}, which differ",
            )
        self._label = LABELS.get(first.measure, first.measure)
        self._measure = first.measure
        self._rows = [
            _Row(each, Interval.of_mean(each.scores), None if each is first else _difference(each, first))
            for each in given
        ]
        self.warnings = [line for each in others for line in _other_tests(each, first)]
        self.warnings += [
            f"{each.failed_runs} of the {len(each.scores)} runs of {each.name} diverged or fell silent. They count"
            for each in given
            if each.failed_runs
        ]

    def files(self, kind: str) -> dict[str, bytes]:
        """Return the content of each file by its name. `kind` is that of the figure, `png` or `pdf`."""
        return {
            "table.md": self.markdown(with_warnings=True).encode(),
            "table.csv": as_csv(as_rows([self._numbers(row) for row in self._rows])),
            "table.tex": as_latex(list(map(self._texts, self._rows)), " ".join(self._remarks(True))).encode(),
            f"comparison.{kind}": render(self.figure(), kind),
        }

    def markdown(self, with_warnings: bool) -> str:
        table = as_markdown(list(map(self._texts, self._rows)))
        return "\n\n".join([table, *self._remarks(with_warnings)]) + "\n"

    def _remarks(self, with_warnings: bool) -> list[str]:
        return [_MEANING, *(f"Warning: {each}." for each in self.warnings if with_warnings)]

    def _numbers(self, row: _Row) -> dict[str, Any]:
        numbers: dict[str, Any] = {"training": row.contender.name, "runs": len(row.contender.scores)}
        for name, interval in ((self._measure, row.score), ("difference", row.difference)):
            for suffix, value in zip(("", "_low", "_high"), interval or [math.nan] * 3, strict=True):
                numbers[name + suffix] = None if math.isnan(value) else value
        return numbers | {name: row.contender.costs.get(name) for name in COSTS}

    def _texts(self, row: _Row) -> dict[str, str]:
        costs = row.contender.costs
        return {
            "Training": row.contender.name,
            "Runs": str(len(row.contender.scores)),
            self._label: f"{row.score:.4f}",
            "Difference from the first": f"{row.difference:+.4f}" if row.difference else "",
        } | {title: f"{costs[name]:,.0f}" if name in costs else "" for name, title in _COST_TITLES.items()}

    def figure(self) -> Figure:
        """Plot the scores of all runs with their means, the differences, and the synaptic operations."""
        figure, ((scores, differences, costs),) = panels(1, 3, (12, 1.5 + 0.45 * len(self._rows)), sharey=True)
        for place, (contender, score, difference) in enumerate(self._rows):
            spread = place + np.linspace(-0.2, 0.2, len(contender.scores) + 2)[1:-1]
            scores.plot(contender.scores, spread, ".", color=BLUE, alpha=0.35)
            for axes, interval in ((scores, score), (differences, difference)):
                if interval:
                    axes.plot(interval.mean, place, "o", [interval.low, interval.high], [place] * 2, color=VERMILION)
            costs.barh(place, contender.costs.get(COSTS[-1], 0), 0.5, color="0.65")
        differences.axvline(0, color="0.4", linestyle=":")
        scores.set_yticks(range(len(self._rows)), [row.contender.name for row in self._rows], parse_math=False)
        scores.set(xlabel=self._label, ylim=(len(self._rows) - 0.5, -0.5))
        differences.set_xlabel("Difference from the first")
        costs.set_xlabel(_COST_TITLES[COSTS[-1]])
        for each in (scores, differences, costs):
            each.locator_params("x", nbins=4)
        figure.suptitle("Single runs (blue), and means with 95% intervals over the seeds (red)", fontsize=11)
        return figure


def _other_tests(row: Contender, first: Contender) -> list[str]:
    """Say why a difference may come from the test, and not from the training."""
    both = f"{row.name} and {first.name}"
    if not _have_same_trials(row, first):
        return [f"the test trials of {both} differ, so their difference may come from the data"]
    if row.test_noise != first.test_noise:
        return [f"the test trials of {both} differ in noise.test"]
    if any(FINGERPRINTS not in each.test_trials[0] and "count" in each.test_trials[0] for each in (row, first)):
        return [f"a folder of an earlier release does not tell whether {both} were tested on the same data"]
    return []
