"""Opens a run folder from Python. No code that its settings name is imported or run."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from spiketorch.checks import require
from spiketorch.decoding.prediction import SequencePrediction, joint_answer
from spiketorch.decoding.sequences.codec import SequenceCoding
from spiketorch.decoding.signals.codec import SignalCoding
from spiketorch.decoding.signals.decoder import SignalDecoder
from spiketorch.decoding.trials.codec import Prediction, vote
from spiketorch.decoding.trials.encoder import Encoder
from spiketorch.io.spikes import Spikes
from spiketorch.model.network import Network
from spiketorch.store.networks import from_arrays
from spiketorch.store.run_folder import RunFolder


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """A finished run folder, as `load_run` returns it."""

    folder: Path
    network: Network  # trained
    arrays: dict[str, np.ndarray] = field(repr=False)  # all of results.npz, with the curves
    summary: dict[str, Any] = field(repr=False)

    def classify(self, data: str | Path | Spikes, **options: Any) -> Prediction:
        """Label new trials. The options are those of `spiketorch.classify`."""
        require("sequence_x_name" not in self.arrays, f"{self.folder} was trained on sequences. Use predict_sequences")
        require(
            "encoder_clock" in self.arrays, f"{self.folder} holds no classifier. Train one with +experiment=classify"
        )
        targets, tau_c = torch.from_numpy(self.arrays["targets"]), float(self.arrays["tau_c"])
        return vote(self.network, Encoder.from_arrays(self.arrays), targets, tau_c, data, **options)

    def predict_sequences(self, x: Any, y: Any = None, **options: Any) -> SequencePrediction:
        """Answer new sequences. The arguments are those of `spiketorch.predict_sequences`."""
        require(
            "sequence_x_name" in self.arrays, f"{self.folder} was not trained on sequences, as +experiment=sequence is"
        )
        return joint_answer(self.network, SequenceCoding.from_arrays(self.arrays), x, y, **options)

    def signal_decoder(self, *, backend: str = "auto") -> SignalDecoder:
        """Return a decoder of the continuous signal that these networks were trained on. It runs on the CPU."""
        require("signal_names" in self.arrays, f"{self.folder} was not trained on a signal, as +experiment=regress is")
        return SignalDecoder(self.network, SignalCoding.from_arrays(self.arrays), backend)


def load_run(path: str | Path) -> Run:
    """Open a finished run folder, with its trained networks, its arrays and its summary."""
    place = Path(path).expanduser()
    arrays = RunFolder(place).read_results()
    require(
        "weights_0" in arrays, f"{place} holds a {arrays.get('kind')} and no networks. Name the folder of one training"
    )
    network = from_arrays(arrays, place)
    return Run(folder=place, network=network, arrays=arrays, summary=RunFolder(place).read_summary())
