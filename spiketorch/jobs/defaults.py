"""The settings that a command starts from. The dataclasses are the one home of each default."""

import dataclasses

from spiketorch.checks import Settings
from spiketorch.decoding.task import ARRAY_SETTINGS
from spiketorch.jobs.plan import LAYER_SIZES, TASKS, NoiseSettings, RunSettings
from spiketorch.learning.losses import LOSSES
from spiketorch.learning.optimizers import OPTIMIZERS
from spiketorch.learning.regularizer import Regularizer
from spiketorch.learning.rules import RULES
from spiketorch.learning.scaling import Scaling
from spiketorch.learning.surrogate import Surrogate
from spiketorch.neurons.lif import LIF
from spiketorch.neurons.names import BUILT_IN
from spiketorch.tasks.noise import Noise
from spiketorch.training.architecture import Architecture


def _defaults_of(cls: type, *without: str) -> Settings:
    plain = (field for field in dataclasses.fields(cls) if field.default is not dataclasses.MISSING)
    return {
        f.name: list(f.default) if isinstance(f.default, tuple) else f.default for f in plain if f.name not in without
    }


# An experiment states its LIF here, and `neuron=lif` takes it over. So choosing another neuron clashes with nothing.
_REFERENCE = _defaults_of(LIF, "refractory", "reset_mode")


def defaults() -> Settings:
    """Return the settings that do not depend on a choice of task, neuron, rule or optimiser."""
    return _defaults_of(RunSettings) | {
        "network": _defaults_of(Architecture) | dict.fromkeys(LAYER_SIZES) | {"reference_lif": _REFERENCE},
        "scaling": _defaults_of(Scaling),
        "surrogate": _defaults_of(Surrogate),
        "regularizer": _defaults_of(Regularizer),
        "noise": {"train": _defaults_of(Noise), "test": _defaults_of(Noise)} | _defaults_of(NoiseSettings),
    }


def default_groups() -> dict[str, dict[str, Settings]]:
    """Return the settings of each task, neuron, optimiser and rule, by group and by name."""
    built_in = {name: {"_target_": f"spiketorch.{cls.__name__}"} | _defaults_of(cls) for name, cls in RULES.items()}
    neurons = {name: {"_target_": f"spiketorch.{cls.__name__}"} | _defaults_of(cls) for name, cls in BUILT_IN.items()}
    neurons["lif"] |= {name: f"${{network.reference_lif.{name}}}" for name in _REFERENCE}
    return {
        "neuron": neurons | {"custom": {"_target_": None}},
        "task": {
            name: {"name": name} | _defaults_of(cls, *LAYER_SIZES, *ARRAY_SETTINGS) for name, cls in TASKS.items()
        },
        "optimizer": {name: {"name": name} | _defaults_of(cls) for name, cls in OPTIMIZERS.items()},
        "rule": built_in | {"custom": {"_target_": None}} | {name: {"_target_": name} for name in (*LOSSES, "auto")},
    }
