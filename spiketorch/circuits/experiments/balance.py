"""Inhibitory plasticity brings a recurrent network into balance (Vogels et al. 2011).

The numbers are those of Brian2's example, which differ a little from the paper's. A weight is in units of the leak.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from spiketorch.checks import Bound, NonNegative, Positive, require, whole_steps
from spiketorch.circuits.circuit import Circuit
from spiketorch.circuits.experiments.experiment import Experiment, Measures, Session
from spiketorch.circuits.parts import Connection, Population
from spiketorch.circuits.recording import Activity
from spiketorch.circuits.rules import InhibitorySTDP
from spiketorch.circuits.values import Uniform
from spiketorch.neurons.conductance_lif import ConductanceLIF
from spiketorch.statistics import Arrays

_INPUTS = 200  # of each neuron, on average


class _Session(Session):
    def __post_init__(self) -> None:
        super().__post_init__()
        starts = {each.learn_after for each in self.experiments}
        require(len(starts) == 1, "circuit.learn_after cannot be swept in one batch. Use --multirun")
        (start,) = starts
        require(
            start % self.interval == 0,
            f"circuit.learn_after={start:g} must be a multiple of interval={self.interval:g}",
        )
        self._first_learning = whole_steps("circuit.learn_after", start, self.drawn.dt)

    def run(self, record: Sequence[Any] = ()) -> tuple[Activity, Measures]:
        return self.simulation.run(self.interval, record=record, learn=self.drawn.clock >= self._first_learning), {}


@dataclass(frozen=True, kw_only=True)
class Balance(Experiment):
    """Four fifths of the neurons are excitatory. The inhibitory weights onto those start at 0, and learn."""

    neurons: Annotated[int, Bound(lambda x: x >= _INPUTS, f"at least {_INPUTS}")] = 1000  # the size of the network
    bias: float = 20.0  # mV
    excitation: NonNegative = 0.03  # the weight of an excitatory synapse
    inhibition: NonNegative = 0.3  # between the inhibitory neurons
    learn_after: NonNegative = 1000.0  # ms
    dt: Positive = 0.1  # ms

    figure = "balance"
    session = _Session

    def circuit(self) -> Circuit:
        neuron = ConductanceLIF(rest=-60, threshold=-50, reset=-60, tau=20, refractory=5)
        excitatory = self.neurons * 4 // 5
        sizes = {"excitatory": excitatory, "inhibitory": self.neurons - excitatory}
        populations = {
            name: Population(size, neuron, self.bias, {"v": Uniform(-60, -50)}) for name, size in sizes.items()
        }

        def connection(pre: str, post: str, **options: Any) -> Connection:
            into = "excitation" if pre == "excitatory" else "inhibition"
            return Connection(pre, post, into=into, probability=_INPUTS / self.neurons, **options)

        connections = {
            "e_to_e": connection("excitatory", "excitatory", weight=self.excitation),
            "e_to_i": connection("excitatory", "inhibitory", weight=self.excitation),
            "i_to_i": connection("inhibitory", "inhibitory", weight=self.inhibition),
            "i_to_e": connection("inhibitory", "excitatory", weight=0, bounds=(0, 10), rule=InhibitorySTDP()),
        }
        return Circuit(populations, connections, self.dt)

    def scores(self, curves: Arrays) -> Measures:
        return {"first_rate/excitatory": curves["rate/excitatory"][0]}
