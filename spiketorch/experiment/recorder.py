"""Rank 0's side of a job: the curves so far, the progress bar, and every write to the run folder."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from spiketorch.checks import require
from spiketorch.experiment import folder, results
from spiketorch.experiment.checkpoint import Checkpoint, data_checksum
from spiketorch.experiment.settings import Plan, Settings
from spiketorch.report.board import Board
from spiketorch.report.statistics import Arrays
from spiketorch.report.tables import as_csv, records_as_csv
from spiketorch.training.history import History
from spiketorch.training.trainer import Curves


def find_checkpoint(plan: Plan) -> Checkpoint | None:
    """The checkpoint is the first file of a run. So without one, a folder must hold nothing of ours."""
    out = Path(plan.run.out)
    if not plan.run.resume:
        folder.require_unused(out, ", or continue it with resume=true")
    if not folder.contents(out):
        return None
    require((out / folder.CHECKPOINT).exists(), f"out={out} holds results, but no {folder.CHECKPOINT} to resume from")
    checkpoint = Checkpoint.load(out / folder.CHECKPOINT)
    checkpoint.require_match(plan)
    return checkpoint


class Recorder:
    def __init__(self, plan: Plan, curves: Curves, weights: Arrays, train_seconds: float) -> None:
        self._plan, self._out, self._checksum = plan, Path(plan.run.out), data_checksum(plan)
        self._history, self._seconds = History(plan.run.epochs, curves), train_seconds
        self._saved_at = time.monotonic()
        if not (self._out / folder.CHECKPOINT).exists():
            self.save(weights)
        folder.write_config(self._out, plan.settings)
        self._board = Board(self._out / "tensorboard", self._history.epochs, folder.as_yaml(plan.settings))
        self.progress = tqdm(
            total=plan.run.epochs, initial=self._history.epochs, unit="epoch", disable=None, leave=False
        )

    def add(self, block: Curves, seconds: float) -> None:
        self._board.add_epochs(self._history.epochs, block)
        self._history.append(block)
        self._seconds += seconds
        self.progress.set_postfix_str(
            f"STE {block['ste'][-1].mean():.3f}, LE {block['le'][-1].mean():.3f}", refresh=False
        )
        self.progress.update(len(block["ste"]))

    def add_snapshot(self, sample: Arrays, rasters: Sequence[np.ndarray]) -> None:
        self._board.add_snapshot(self._history.curves, sample, rasters)

    @property
    def save_is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= self._plan.run.checkpoint_seconds

    def save(self, weights: Arrays) -> None:
        Checkpoint(
            settings=self._plan.settings,
            data_checksum=self._checksum,
            weights=[torch.from_numpy(layer) for layer in weights.values()],
            curves=self._history.curves,
            train_seconds=self._seconds,
        ).save(self._out / folder.CHECKPOINT)
        self._saved_at = time.monotonic()

    def finish(self, others: Arrays, facts: Settings) -> Settings:
        """The summary comes last, since it marks the run as complete."""
        arrays, out = self._history.curves | dict(others), self._out
        summary: Settings = (
            results.summarise(arrays) | facts | {"train_seconds": self._seconds, "versions": results.versions()}
        )
        folder.write_results(out, arrays)
        folder.write_figures(out / "figures", arrays)
        if "sweep" in summary and summary["epochs"]:
            folder.write(out / "table.csv", records_as_csv(summary["sweep"]))
            self._board.add_sweep(arrays)
        if "confusion" in summary:
            rows = ([name, *counts] for name, counts in zip(summary["classes"], summary["confusion"], strict=True))
            folder.write(out / "confusion.csv", as_csv(["true class", *summary["classes"], "(tie)"], rows))
            self._board.add_picture(
                "confusion", max(0, summary["epochs"] - 1), (out / "figures/confusion.png").read_bytes()
            )
        folder.write_summary(out, summary)
        return summary
