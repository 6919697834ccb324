"""Teach hundreds of spiking neural networks at once to fire precisely timed spikes.

The names in `__all__` are the supported interface. Each is imported on first use, so that the
commands can report a mistake or an interruption before torch has loaded.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "checks": ("InputError", "InputWarning"),
    "experiment.stored": ("Run", "load_run"),
    "io.spike_files": ("read_spikes",),
    "io.spikes": ("Spikes",),
    "learning.rules": ("FILT", "INST", "SPAN", "ReSuMe"),
    "learning.scaling": ("Scaling",),
    "model.network": ("Network",),
    "model.neuron": ("LIF",),
    "report.figures": ("plot_curves", "plot_spikes"),
    "tasks.classification": ("Classification",),
    "tasks.logic": ("Logic",),
    "tasks.mapping": ("Mapping",),
    "tasks.noise": ("Noise",),
    "tasks.task": ("Task",),
    "training.architecture": ("Architecture",),
    "training.fit": ("Result", "evaluate", "fit"),
    "training.prediction": ("Prediction", "classify"),
}
__all__ = [
    "FILT", "INST", "LIF", "SPAN", "Architecture", "Classification", "InputError", "InputWarning", "Logic",
    "Mapping", "Network", "Noise", "Prediction", "ReSuMe", "Result", "Run", "Scaling", "Spikes", "Task",
    "classify", "evaluate", "fit", "load_run", "plot_curves", "plot_spikes", "read_spikes",
]  # fmt: skip

if TYPE_CHECKING:
    from spiketorch.checks import InputError, InputWarning
    from spiketorch.experiment.stored import Run, load_run
    from spiketorch.io.spike_files import read_spikes
    from spiketorch.io.spikes import Spikes
    from spiketorch.learning.rules import FILT, INST, SPAN, ReSuMe
    from spiketorch.learning.scaling import Scaling
    from spiketorch.model.network import Network
    from spiketorch.model.neuron import LIF
    from spiketorch.report.figures import plot_curves, plot_spikes
    from spiketorch.tasks.classification import Classification
    from spiketorch.tasks.logic import Logic
    from spiketorch.tasks.mapping import Mapping
    from spiketorch.tasks.noise import Noise
    from spiketorch.tasks.task import Task
    from spiketorch.training.architecture import Architecture
    from spiketorch.training.fit import Result, evaluate, fit
    from spiketorch.training.prediction import Prediction, classify


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
