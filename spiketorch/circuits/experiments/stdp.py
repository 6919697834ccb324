"""STDP splits the weights onto one neuron into weak and strong ones (Song, Miller & Abbott 2000).

The numbers are those of Brian2's example, which differ a little from the paper's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spiketorch.checks import Count, NonNegative, Positive
from spiketorch.circuits.circuit import Circuit
from spiketorch.circuits.experiments.experiment import Experiment, Measures, Session
from spiketorch.circuits.parts import AnyPopulation, Connection, Poisson, Population
from spiketorch.circuits.recording import Activity
from spiketorch.circuits.rules import STDP
from spiketorch.circuits.values import Uniform
from spiketorch.neurons.conductance_lif import ConductanceLIF
from spiketorch.statistics import Arrays


class _Session(Session):
    def run(self, record: Sequence[Any] = ()) -> tuple[Activity, Measures]:
        activity, _ = super().run(record)
        weights = self.drawn.arrays["synapses/w"]
        highest = self.drawn.arrays["synapses/high"]
        shares = {"weak": weights < 0.1 * highest, "strong": weights > 0.9 * highest}
        return activity, {
            f"share/{name}": np.count_nonzero(each, 1) / weights.shape[1] for name, each in shares.items()
        }


@dataclass(frozen=True, kw_only=True)
class Competition(Experiment):
    """Poisson inputs compete for one neuron. Weak and strong weights lie in the outer tenths of their range."""

    inputs: Count = 1000  # the number of Poisson inputs
    rate: NonNegative = 15.0  # Hz
    max_weight: Positive = 0.01  # in units of the leak
    dt: Positive = 0.1  # ms

    runs = 100
    duration = 100_000.0
    figure = "competition"
    session = _Session

    def circuit(self) -> Circuit:
        neuron = ConductanceLIF(rest=-74, threshold=-54, reset=-60, tau=10)
        synapses = Connection(
            "inputs",
            "cell",
            into="excitation",
            weight=Uniform(0, self.max_weight),
            bounds=(0, self.max_weight),
            rule=STDP(),
        )
        populations: dict[str, AnyPopulation] = {
            "inputs": Poisson(self.inputs, self.rate),
            "cell": Population(1, neuron, initial={"v": -60}),
        }
        return Circuit(populations, {"synapses": synapses}, self.dt)

    def scores(self, curves: Arrays) -> Measures:
        return {name: curves[name][-1] for name in ("share/weak", "share/strong")}
