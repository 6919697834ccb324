"""What a job is. Training and simulating both are one, and so share checkpoints, listeners, signals and ranks."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from spiketorch.checks import Settings
from spiketorch.report.board import Board
from spiketorch.statistics import Arrays
from spiketorch.store.checkpoint import Checkpoint
from spiketorch.store.run_folder import RunFolder

Curves = dict[str, np.ndarray]  # each [epochs, runs, ...]


@dataclass(frozen=True, kw_only=True)
class Outline:
    """What is known of a job before it starts. An *epoch* is its unit of progress: for a simulation, an interval."""

    settings: Settings
    out: Path
    resume: bool
    epochs: int
    unit: str  # the user's word for an epoch
    real_runs: int  # those that are reported. They come before any controls
    cells: int  # of a sweep, or 1. Each has an equal share of the real runs
    checkpoint_seconds: float


class Snapshot(NamedTuple):
    """What TensorBoard shows a few times during a job."""

    samples: Arrays  # for histograms, by their tags. Row k of each belongs to the cell of run k
    rasters: list[np.ndarray]


class Finished(NamedTuple):
    """What rank 0 has collected while the job ran."""

    folder: RunFolder
    curves: Curves
    seconds: float
    run_info: Settings
    board: Board


class Job(Protocol):
    """Each rank has one, for its share of the runs. The first four methods are called on rank 0 alone."""

    outline: Outline

    def require_resumable(self, saved: Checkpoint) -> None:
        """Refuse a checkpoint that this job cannot go on from, although it has the same settings."""

    def is_complete(self, summary: Settings) -> bool:
        """Whether the summary of an earlier job in the folder leaves nothing to do."""

    def data_checksum(self) -> int: ...

    def code_checksum(self, saved: Checkpoint | None) -> int:
        """Return a checksum of the user's code, which must be that of the checkpoint. It follows `start`."""

    def start(self, saved: Checkpoint | None) -> Settings:
        """Draw the runs and restore any checkpoint. Returns the entries of the summary that say where they run."""

    @property
    def epoch(self) -> int:
        """The number of epochs that are done."""

    @property
    def end(self) -> int:
        """The number of epochs at which this rank's runs end, as far as is known."""

    @property
    def longest_block(self) -> int: ...

    @property
    def hidden_measures(self) -> Collection[str]:
        """The curves that are stored, but not shown."""

    def advance(self, epochs: int) -> Curves: ...

    def state(self) -> dict[str, np.ndarray]:
        """Return copies of all that a checkpoint needs, by name. Each has the runs first."""

    def snapshot(self) -> Snapshot: ...

    def finish(self, finished: Finished | None) -> Settings | None:
        """Write the results. Only rank 0 gets `finished`, and returns the summary."""
