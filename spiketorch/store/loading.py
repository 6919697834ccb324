"""Opens a run folder from Python. No code that its settings name is imported or run."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spiketorch.checks import InputError, T, require
from spiketorch.decoding.prediction import predict, stored_codec
from spiketorch.decoding.sequences.codec import SequenceCodec, SequencePrediction
from spiketorch.decoding.signals.codec import SignalCodec
from spiketorch.decoding.signals.decoder import SignalDecoder
from spiketorch.decoding.trials.codec import Prediction, TrialCodec
from spiketorch.io.spikes import Spikes
from spiketorch.model.network import Network
from spiketorch.store.networks import from_arrays
from spiketorch.store.run_folder import SIMULATION, RunFolder

if TYPE_CHECKING:
    from spiketorch.circuits.simulation import Simulation

# For each codec, what it takes, and the method of `Run` that uses it.
_USES: dict[type, tuple[str, str]] = {
    TrialCodec: ("labelled trials", "classify"),
    SequenceCodec: ("sequences", "predict_sequences"),
    SignalCodec: ("a signal", "signal_decoder"),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """A finished run folder, as `load_run` returns it."""

    folder: Path
    network: Network  # trained
    arrays: dict[str, np.ndarray] = field(repr=False)  # all of results.npz, with the curves
    summary: dict[str, Any] = field(repr=False)

    def classify(self, data: str | Path | Spikes, **options: Any) -> Prediction:
        """Label new trials. The options are those of `spiketorch.classify`."""
        return predict(self.network, self._codec(TrialCodec), data, **options)

    def predict_sequences(self, x: Any, y: Any = None, **options: Any) -> SequencePrediction:
        """Answer new sequences. The arguments are those of `spiketorch.predict_sequences`."""
        return predict(self.network, self._codec(SequenceCodec), x, y=y, **options)

    def signal_decoder(self, *, backend: str = "auto") -> SignalDecoder:
        """Return a decoder of the continuous signal that these networks were trained on. It runs on the CPU."""
        return SignalDecoder(self.network, self._codec(SignalCodec), backend)

    def _codec(self, wanted: type[T]) -> T:
        codec = stored_codec(self.arrays, self.folder)
        if not isinstance(codec, wanted):
            data, method = _USES[type(codec)]
            raise InputError(f"{self.folder} was trained on {data}, not on {_USES[wanted][0]}. Use {method}")
        return codec


@dataclass(frozen=True, kw_only=True, eq=False)
class SimulationRun:
    """A finished run folder of `simulate`, as `load_run` returns it."""

    folder: Path
    arrays: dict[str, np.ndarray] = field(repr=False)  # all of results.npz, with the curves and the scores
    summary: dict[str, Any] = field(repr=False)

    @cached_property
    def simulation(self) -> "Simulation":
        """The runs as they were at the end. They can go on from there."""
        from spiketorch.circuits.simulation import Simulation

        path = self.folder / SIMULATION
        require(path.exists(), f"{self.folder} has no {SIMULATION}. A circuit that cannot be traced is not stored")
        return Simulation.load(path)


def load_run(path: str | Path) -> Any:
    """Open a finished run folder. Returns a `Run` for a training, and a `SimulationRun` for a simulation."""
    place = Path(path).expanduser()
    arrays = RunFolder(place).read_results()
    if arrays["kind"] == "simulation":
        return SimulationRun(folder=place, arrays=arrays, summary=RunFolder(place).read_summary())
    require(
        "weights_0" in arrays, f"{place} holds a {arrays.get('kind')} and no networks. Name the folder of one training"
    )
    network = from_arrays(arrays, place)
    return Run(folder=place, network=network, arrays=arrays, summary=RunFolder(place).read_summary())
