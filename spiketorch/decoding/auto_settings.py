"""Replaces each setting that is `auto` with the value that is derived from the task's data."""

from collections.abc import Callable

from spiketorch.checks import Settings
from spiketorch.decoding.sequences.settings import adaptive_neuron, leaky_neuron, sequence_settings, stopping_settings
from spiketorch.decoding.trials.settings import trial_settings
from spiketorch.tasks.task import TaskShape

AUTO = "auto"


def fill_auto_settings(settings: Settings, shape: Callable[[], TaskShape], dt: Callable[[], float]) -> Settings:
    """Return the settings with each `auto` replaced. The data is read only if there is an `auto`."""
    network = _group(settings, "network")
    groups = [_group(settings, name) for name in ("network", "neuron", "optimizer", "rule")]
    tau_range = _group(_group(settings, "neuron"), "tau")
    groups += [_group(network, "reference_lif"), tau_range]
    is_open = [settings.get(name) == AUTO for name in ("epochs", "patience")]
    if not any(is_open) and not any(AUTO in group.values() for group in groups):
        return dict(settings)
    given = {name: value for name, value in network.items() if value != AUTO}
    if shape().sequences or network.get("readout_tau"):
        found = sequence_settings(shape(), dt(), given)
    else:
        found = trial_settings(shape(), dt(), given) | {"rule": {"_target_": "cross_entropy"}}
    is_adaptive = _group(settings, "neuron").get("_target_") == "spiketorch.AdLIF"
    found["network"]["scale_to_neuron"] = not is_adaptive
    if is_adaptive:
        found["neuron"] = adaptive_neuron(dt())
    elif tau_range:
        found["neuron"] = leaky_neuron(dt())
    stopping = stopping_settings(found["epochs"], stops_early=all(is_open) and shape().validates)
    return _filled(_filled(settings, stopping), found)


def _group(settings: Settings, name: str) -> Settings:
    group = settings.get(name)
    return group if isinstance(group, dict) else {}


def _filled(given: Settings, found: Settings) -> Settings:
    result = dict(given)
    for name, value in found.items():
        if given.get(name) == AUTO:
            result[name] = value
        elif isinstance(value, dict) and isinstance(given.get(name), dict):
            result[name] = _filled(given[name], value)
    return result
