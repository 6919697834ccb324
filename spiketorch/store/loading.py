"""Opens a run folder from Python. No code that its settings name is imported or run."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spiketorch.checks import InputError, require
from spiketorch.decoding.codec import KIND
from spiketorch.decoding.kinds import stored_codec
from spiketorch.decoding.sequences.codec import SequenceCodec, SequencePrediction
from spiketorch.decoding.signals.codec import SignalCodec
from spiketorch.decoding.signals.decoder import SignalDecoder
from spiketorch.decoding.trials.codec import Prediction, TrialCodec
from spiketorch.io.spikes import Spikes
from spiketorch.model.network import Network
from spiketorch.model.stored import from_arrays
from spiketorch.statistics import run_curves
from spiketorch.store.run_folder import CONFIG, SIMULATION, RunFolder
from spiketorch.trained.model import Cell, Model
from spiketorch.trained.recipe import Recipe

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

    @cached_property
    def model(self) -> Model:
        """The trained networks with the codec of their data. Only a run on labelled data has one."""
        codec = stored_codec(self.arrays, self.folder)
        folder = RunFolder(self.folder)
        recipe = Recipe.of_folder(folder.read_config() if CONFIG in folder.contents() else {}, self.arrays)
        return Model(network=self.network, codec=codec, recipe=recipe, curves=run_curves(self.arrays))

    def classify(self, data: str | Path | Spikes, **options: Any) -> Prediction:
        """Label new trials, by `Model.predict`."""
        prediction: Prediction = self._model_of(TrialCodec).predict(data, **options)
        return prediction

    def predict_sequences(self, x: Any, y: Any = None, **options: Any) -> SequencePrediction:
        """Answer new sequences, by `Model.predict`."""
        prediction: SequencePrediction = self._model_of(SequenceCodec).predict(x, y, **options)
        return prediction

    def signal_decoder(self, *, backend: str = "auto", cell: Cell = None) -> SignalDecoder:
        """Return a decoder of the continuous signal that these networks were trained on. It runs on the CPU."""
        model = self._model_of(SignalCodec).answering(cell)
        assert isinstance(model.codec, SignalCodec)
        return SignalDecoder(model.network, model.codec, backend)

    def _model_of(self, wanted: type) -> Model:
        if not isinstance(self.model.codec, wanted):
            data, method = _USES[type(self.model.codec)]
            raise InputError(f"{self.folder} was trained on {data}, not on {_USES[wanted][0]}. Use {method}")
        return self.model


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
    if KIND in arrays:
        network = replace(network, trained_with=stored_codec(arrays, place).coding())
    return Run(folder=place, network=network, arrays=arrays, summary=RunFolder(place).read_summary())


def load_training(path: str | Path) -> Run:
    """Open the run folder of a training."""
    run = load_run(path)
    require(isinstance(run, Run), f"{path} holds a simulation and no trained networks")
    return run


def load_model(path: str | Path) -> Model:
    """Open a saved model, or the model of a run folder."""
    return Model.load(path) if Path(path).expanduser().is_file() else load_training(path).model


def folder_of(path: str | Path) -> Path:
    """Return a run folder, or the folder that holds a saved model."""
    place = Path(path).expanduser()
    return place.parent if place.is_file() else place
