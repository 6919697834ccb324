"""Makes neurons from settings, in which `_target_` names the class and `{low: 5, high: 25}` is a `PerNeuron`."""

import dataclasses
import inspect
import pkgutil
from typing import Any, cast

from spiketorch.checks import InputError, Settings, build, require
from spiketorch.neurons.names import BY_TARGET
from spiketorch.tracing.neuron import Neuron, PerNeuron

LIF_TARGET = "spiketorch.LIF"


def build_neuron(settings: Any, section: str = "neuron") -> Neuron:
    """Build a neuron. Whatever `_target_` names, it is called only if it is a subclass of `Neuron`."""
    require(
        isinstance(settings, dict),
        f"{section}={settings} must be a group of settings, as in {{_target_: spiketorch.AdLIF}}",
    )
    values: Settings = {
        name: build(PerNeuron, f"{section}.{name}", each) if isinstance(each, dict) else each
        for name, each in settings.items()
    }
    target = values.pop("_target_", LIF_TARGET)
    require(isinstance(target, str), f"neuron=custom needs {section}._target_=your_module.YourNeuron")
    try:
        cls = BY_TARGET.get(target) or pkgutil.resolve_name(target)
        require(
            inspect.isclass(cls) and issubclass(cls, Neuron),
            f"{section}._target_={target} must be a subclass of spiketorch.Neuron",
        )
        if not dataclasses.is_dataclass(cls):
            return cls(**values)
        for field in dataclasses.fields(cls):
            given = values.get(field.name, field.default)
            fits = type(field.default) is not float or type(given) in (int, float, PerNeuron)
            require(fits, f"{section}.{field.name}={given} must be a number, or a range such as {{low: 5, high: 25}}")
        return cast(Neuron, build(cls, section, values))
    except InputError:
        raise
    except Exception as error:  # a user's own code
        raise InputError(f"{section}._target_={target} cannot be built: {type(error).__name__}: {error}") from error


def _neuron_targets(settings: Settings) -> list[str]:
    """Return the class of each neuron in a run's settings."""
    network = settings.get("network")
    of_layers = network.get("neurons") if isinstance(network, dict) else None
    groups = [settings.get("neuron"), *(of_layers if isinstance(of_layers, list) else [of_layers])]
    return [str(each.get("_target_", LIF_TARGET)) for each in groups if isinstance(each, dict)]


def without_unused_reference(settings: Settings) -> Settings:
    """In a network of LIFs, drop the settings that only concern other neurons."""
    if set(_neuron_targets(settings)) - {LIF_TARGET} or not isinstance(network := settings.get("network"), dict):
        return settings
    return settings | {
        "network": {name: each for name, each in network.items() if name not in ("reference_lif", "scale_to_neuron")}
    }
