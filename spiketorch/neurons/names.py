"""The built-in neurons by the name that chooses them, as in `neuron=adlif`."""

from spiketorch.neurons.adex import AdEx
from spiketorch.neurons.adlif import AdLIF
from spiketorch.neurons.alif import ALIF
from spiketorch.neurons.conductance_lif import ConductanceLIF
from spiketorch.neurons.cuba_lif import CubaLIF
from spiketorch.neurons.izhikevich import Izhikevich
from spiketorch.neurons.lif import LIF
from spiketorch.neurons.resonator import Resonator
from spiketorch.tracing.neuron import Neuron

BUILT_IN: dict[str, type[Neuron]] = {
    "lif": LIF,
    "cuba_lif": CubaLIF,
    "adlif": AdLIF,
    "alif": ALIF,
    "resonator": Resonator,
    "izhikevich": Izhikevich,
    "conductance_lif": ConductanceLIF,
    "adex": AdEx,
}
BY_TARGET = {f"spiketorch.{cls.__name__}": cls for cls in BUILT_IN.values()}
