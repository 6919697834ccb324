"""Describes a layer's settings in plain values, for its `repr` and for the metadata of its `state_dict`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from spiketorch.checks import InputError
from spiketorch.per_run import PerRun
from spiketorch.tracing.neuron import Neuron, PerNeuron, numeric_fields


def _fields(neuron: Neuron) -> dict[str, Any]:
    """Return a neuron's numbers, texts and flags. A `PerNeuron` gives its range, as its values are parameters."""
    names = [each.name for each in dataclasses.fields(neuron)] if dataclasses.is_dataclass(neuron) else vars(neuron)
    numbers = numeric_fields(neuron)
    found = {}
    for name in dict.fromkeys([*names, *numbers]):
        if isinstance(value := getattr(neuron, name, None), PerNeuron):
            found[name] = "PerNeuron({!r}, {!r}{})".format(
                *value.bounds, f", groups={value.groups}" if value.groups else ""
            )
        elif name in numbers or (isinstance(value, str | bool) and not name.startswith("_")):
            found[name] = repr(float(numbers[name]) if name in numbers else value)
    return found


def _class_name(neuron: Neuron) -> str:
    """A `StoredNeuron` has the name of the class that it was traced from."""
    return str(getattr(neuron, "_name", type(neuron).__name__)).rpartition(".")[2]


def neuron_text(neuron: PerRun[Neuron]) -> str:
    """Return a short `repr` of a neuron, or of those of the runs."""
    if not isinstance(neuron, Sequence):
        return f"{_class_name(neuron)}({', '.join(f'{name}={text}' for name, text in _fields(neuron).items())})"
    texts = list(dict.fromkeys(map(neuron_text, neuron)))
    return texts[0] if len(texts) == 1 else f"[{', '.join(texts[:3])}{', ...' * (len(texts) > 3)}]"


def neuron_settings(neuron: PerRun[Neuron]) -> dict[str, Any]:
    """Return `neuron` and `neuron.FIELD`. Each is a text, or a list with one for each run if the runs differ."""
    runs = [
        {"neuron": _class_name(each)} | {f"neuron.{name}": text for name, text in _fields(each).items()}
        for each in (neuron if isinstance(neuron, Sequence) else [neuron])
    ]
    columns = {name: [each.get(name) for each in runs] for own in runs for name in own}
    return {name: values[0] if len(set(values)) == 1 else values for name, values in columns.items()}


def require_same_settings(layer: str, stored: dict[str, Any], own: dict[str, Any]) -> None:
    """Only the settings that both sides know are compared, so a later release may add some."""
    for name in (name for name in own if name in stored and stored[name] != own[name]):
        raise InputError(
            f"the state_dict is from a layer with {name}={stored[name]}, but {layer} has {name}={own[name]}. Give it "
            "the same settings. To take over the parameters all the same, load dict(state_dict)"
        )
