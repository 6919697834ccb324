"""The listeners that get each block of a job on rank 0: the checkpoint, TensorBoard, and the progress bar."""

import os
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from spiketorch.checks import Settings
from spiketorch.jobs.blocks import Block
from spiketorch.jobs.job import Finished, Job, Outline
from spiketorch.report.board import Board
from spiketorch.statistics import AVERAGED, BEST_EPOCH, curve_shape, first_runs, mean_of_known, without
from spiketorch.store.checkpoint import Checkpoint
from spiketorch.store.run_folder import CHECKPOINT, RunFolder, as_yaml
from spiketorch.training.history import History


class Checkpoints:
    """Collects the curves, and saves a checkpoint whenever a block brings the networks' state."""

    def __init__(self, folder: RunFolder, job: Job, saved: Checkpoint | None, step_checksum: int) -> None:
        self._folder = folder
        self.history = History(job.outline.epochs)
        self.seconds = saved.train_seconds if saved else 0.0
        self._settings = job.outline.settings
        self._data_checksum = job.data_checksum()
        self._step_checksum = step_checksum
        if saved:
            self.history.append(saved.curves)

    def add(self, block: Block) -> None:
        self.history.append(block.curves)
        self.seconds += block.seconds
        if block.state:
            checkpoint = Checkpoint(
                settings=self._settings,
                data_checksum=self._data_checksum,
                step_checksum=self._step_checksum,
                state={name: torch.from_numpy(each) for name, each in block.state.items()},
                curves=self.history.curves,
                train_seconds=self.seconds,
                directory=os.getcwd(),
            )
            checkpoint.save(self._folder.path / CHECKPOINT)
            self._folder.write_config(self._settings)


class TensorBoardLog:
    """Writes each block to TensorBoard.

    It must get a block before the checkpoint does, or a crash between the two would leave a gap in the curves. It
    writes nothing for the first, empty block, since a run's first file must be its checkpoint.
    """

    def __init__(self, folder: RunFolder, outline: Outline, epoch: int, hidden: Collection[str]) -> None:
        self.board = Board(
            folder.path / "tensorboard",
            as_yaml(outline.settings),
            epochs=range(epoch, outline.epochs),
            cells=outline.cells,
            hidden=hidden,
        )
        self._epoch = epoch
        self._runs = outline.real_runs

    def add(self, block: Block) -> None:
        curves = first_runs(block.curves, self._runs)
        if epochs := curve_shape(curves)[0]:
            self.board.add_epochs(self._epoch, curves)
            self._epoch += epochs
        if block.snapshot:
            self.board.add_snapshot(self._epoch - 1, curves, *block.snapshot)


class Progress:
    """Shows a progress bar with the latest means."""

    def __init__(self, outline: Outline, epoch: int, hidden: Collection[str]) -> None:
        self._hidden = [*hidden, BEST_EPOCH]
        self._runs = outline.real_runs
        self._cells = outline.cells
        self.bar = tqdm(total=outline.epochs, initial=epoch, unit=outline.unit, disable=None, leave=False)

    def add(self, block: Block) -> None:
        shown = without(block.curves, self._hidden)
        latest = {name: each[-1, : self._runs] for name, each in shown.items() if each.ndim == 2 and len(each)}
        texts = (f"{AVERAGED.get(name, name)} {self._means(each)}" for name, each in latest.items())
        self.bar.set_postfix_str(", ".join(texts), False)
        self.bar.update(curve_shape(block.curves)[0])

    def _means(self, values: np.ndarray) -> str:
        """Give the mean over the runs, or in a sweep the range of the cells' means."""
        means = mean_of_known(values.reshape(self._cells, -1))
        lowest = np.fmin.reduce(means)
        return f"{lowest:.3f}" if self._cells == 1 else f"{lowest:.3f} to {np.fmax.reduce(means):.3f}"


class Listeners(NamedTuple):
    """All listeners of a job, in the order in which they get each block."""

    log: TensorBoardLog
    checkpoints: Checkpoints
    progress: Progress

    @classmethod
    def of(cls, folder: RunFolder, job: Job, saved: Checkpoint | None, step_checksum: int) -> "Listeners":
        epoch = saved.epoch if saved else 0
        return cls(
            log=TensorBoardLog(folder, job.outline, epoch, job.hidden_measures),
            checkpoints=Checkpoints(folder, job, saved, step_checksum),
            progress=Progress(job.outline, epoch, job.hidden_measures),
        )

    def close(self, folder: RunFolder, run_info: Settings) -> Finished:
        self.progress.bar.close()
        curves = self.checkpoints.history.curves
        return Finished(folder, curves, seconds=self.checkpoints.seconds, run_info=run_info, board=self.log.board)
