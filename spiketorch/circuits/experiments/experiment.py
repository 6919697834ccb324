"""What an experiment adds to a circuit: the inputs of each interval, and the measures that judge a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spiketorch.checks import validate
from spiketorch.circuits.circuit import Circuit
from spiketorch.circuits.drawn import DrawnCircuit
from spiketorch.circuits.recording import Activity
from spiketorch.circuits.simulation import Simulation
from spiketorch.rng import Rng
from spiketorch.statistics import Arrays

Measures = dict[str, np.ndarray]  # each [runs]


@dataclass(kw_only=True, eq=False)
class Session:
    """Runs some runs of an experiment, one interval after another. This base class gives them no inputs."""

    simulation: Simulation
    drawn: DrawnCircuit
    experiments: Sequence[Any]  # the settings of each run
    rng: Rng
    interval: float  # ms

    def __post_init__(self) -> None:
        # What a checkpoint must hold beside the circuit. Each array has the runs first.
        self.state: dict[str, np.ndarray] = {}

    def run(self, record: Sequence[Any] = ()) -> tuple[Activity, Measures]:
        """Run the next interval. Returns its activity, and the experiment's own measures."""
        return self.simulation.run(self.interval, record=record), {}

    def figure_arrays(self) -> dict[str, np.ndarray]:
        """Return what the figures need to know of the first run's last interval."""
        return {}


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """The fields of a subclass are the settings under `circuit`."""

    runs: ClassVar[int] = 10  # these two are the command's defaults
    duration: ClassVar[float] = 10_000.0  # ms
    figure: ClassVar[str | None] = None  # the name of the paper's own picture
    session: ClassVar[type[Session]] = Session

    def __post_init__(self) -> None:
        validate(self, "circuit")

    def circuit(self) -> Circuit:
        raise NotImplementedError

    def scores(self, curves: Arrays) -> Measures:
        """Judge each run by its curves `[intervals, runs]`. The last score is the main one."""
        return {}


def last_part(curve: np.ndarray, share: float) -> np.ndarray:
    """Return this share of a curve's intervals from its end, and at least one."""
    return curve[-max(1, round(share * len(curve))) :]
