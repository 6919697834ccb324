"""Networks as the arrays of a stored file, and back. A neuron is a JSON text, from which no code is imported or run."""

import dataclasses
import functools
import json
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import InputError, Settings, require
from spiketorch.model.chain import ChainLayer
from spiketorch.model.constraint import Constraint
from spiketorch.model.network import Network, as_arguments, chain_of, values_by_layer
from spiketorch.model.neuron import LIF, is_lif
from spiketorch.model.parameters import CONSTRAINTS, FIELDS, Values
from spiketorch.neurons.names import BUILT_IN
from spiketorch.per_run import distinct, tabulate
from spiketorch.statistics import Arrays, numbered_arrays
from spiketorch.tracing.calling import Untraceable
from spiketorch.tracing.neuron import Neuron, PerNeuron, per_neuron_fields
from spiketorch.tracing.stored import StoredNeuron, name_of, step_as_data

LIF_COLUMNS = ("rest", "threshold", "reset", "tau", "tau_synapse")  # of the array `neuron`
_SETTINGS = "delay_step", "weight_limit", "readout_gain", "readout_time"  # of `Network`, where they are not None
_NAMES = {cls: name for name, cls in BUILT_IN.items()}


def _array_name(parameter: str) -> str:
    """Return the name of the array that holds a parameter such as `layer_0/bias`."""
    layer, _, key = parameter.removeprefix("layer_").partition("/")
    return f"field_{layer}_{key.removeprefix(FIELDS)}" if key.startswith(FIELDS) else f"{key}_{layer}"


def as_arrays(network: Network) -> tuple[Settings, dict[str, np.ndarray]]:
    """Return the arrays that all runs share, and those with a part for each run."""
    chain = chain_of(network)
    shared = {name: value for name in _SETTINGS if (value := getattr(network, name))}
    shared["parameter_names"] = []
    by_run = {}
    for index, (layer, values) in enumerate(zip(chain.layers, values_by_layer(network), strict=True)):
        by_run[f"neurons_{index}"] = np.array([json.dumps(each).encode() for each in _descriptions(layer, values)])
        for parameter in layer.parameters:
            name = layer.name_of(parameter.key)
            shared["parameter_names"].append(name)
            by_run[_array_name(name)] = values[parameter.key].numpy()
        for weights in layer.weights:
            if constraint := weights.connection.constraint:
                by_run |= _constraint_arrays(constraint, f"{weights.key}_{index}", network.runs)
    if chain.readout:
        shared["readout_mode"] = chain.readout.mode
    if network.first_delay:
        shared["first_delay"] = [network.delay_step if each is None else each for each in network.first_delay]
    if network.weight_scales is not None:
        by_run["weight_scales"] = network.weight_scales.numpy()
    if all(
        is_lif(each) and not per_neuron_fields(each) for each in distinct("neuron", network.neuron, network.runs)[0]
    ):
        by_run["neuron"] = tabulate(
            "neuron", network.neuron, network.runs, lambda lif: [getattr(lif, name) for name in LIF_COLUMNS]
        ).numpy()
    return shared, by_run


def _constraint_arrays(constraint: Constraint, weights: str, runs: int) -> dict[str, np.ndarray]:
    """Return arrays with names such as `mask_of_weights_0`. In that of the bits, 0 stands for full precision."""
    bits = constraint.bits and [each or 0 for each in constraint.bits]
    parts = {"learn": [constraint.learn] * runs, "mask": constraint.mask, "signs": constraint.signs, "bits": bits}
    return {f"{name}_of_{weights}": np.asarray(each) for name, each in parts.items() if each is not None}


def _constraint(arrays: Arrays, weights: str) -> Constraint | None:
    if f"learn_of_{weights}" not in arrays:
        return None
    bits = arrays.get(f"bits_of_{weights}")
    return Constraint(
        mask=arrays.get(f"mask_of_{weights}"),
        signs=arrays.get(f"signs_of_{weights}"),
        bits=None if bits is None else [each or None for each in bits.tolist()],
        learn=bool(arrays[f"learn_of_{weights}"].all()),
    )


def _descriptions(layer: ChainLayer, values: Values) -> list[Settings]:
    """Describe a layer's neuron in each run. A step with derived rows is traced with each run's own fields."""
    fields = layer.fields
    known: dict[int, Settings] = {}
    result = []
    for run, own in enumerate(fields.index.tolist()):
        if own not in known or (known[own].get("step") or {}).get("derived"):
            of_run = {name: values[FIELDS + name][run].detach() for name in fields.learns}
            as_data = functools.partial(step_as_data, dt=layer.dt, neurons=layer.size, fields=of_run)
            known[own] = _description(fields.neurons[own], as_data)
        result.append(known[own])
    return result


def _description(neuron: Any, as_data: Any) -> Settings:
    ranges = {name: dataclasses.asdict(each) for name, each in per_neuron_fields(neuron).items()}
    if (cls := LIF if is_lif(neuron) else type(neuron)) in _NAMES:
        values = {each.name: getattr(neuron, each.name) for each in dataclasses.fields(cls)}  # type: ignore[arg-type]
        return {"built_in": _NAMES[cls], "fields": values | ranges}
    try:
        step = as_data(neuron)
    except Untraceable:
        step = None
    return {"name": name_of(neuron), "fields": ranges, "step": step}


def from_arrays(arrays: Arrays, what: object) -> Network:
    """Rebuild the networks. An error names `what` as the damaged file."""
    try:
        return _network(arrays)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise InputError(f"the networks in {what} are damaged: {error}") from error


def _network(arrays: Arrays) -> Network:
    texts = numbered_arrays(arrays, "neurons")
    neurons = []
    for each in texts:
        unique, index = np.unique(each, return_inverse=True)
        own = [_neuron(json.loads(text)) for text in unique]
        neurons.append(own[0] if len(own) == 1 else [own[i] for i in index])
    values: dict[str, dict[str, Tensor]] = {f"layer_{index}": {} for index in range(len(texts))}
    for name in arrays["parameter_names"].tolist():
        require(_array_name(name) in arrays, f"the array {_array_name(name)} is missing")
        layer, _, key = name.partition("/")
        values[layer][key] = torch.from_numpy(arrays[_array_name(name)])
    settings = {
        name: arrays[name].tolist() for name in (*_SETTINGS, "dt", "readout_mode", "first_delay") if name in arrays
    }
    for key, name in CONSTRAINTS.items():
        settings[name] = [_constraint(arrays, f"{key}_{index}") for index in range(len(texts))]
    network = Network(
        **as_arguments(list(values.values())),
        neuron=neurons[0],
        layer_neurons=[
            None if np.array_equal(text, texts[0]) else own for text, own in zip(texts, neurons, strict=True)
        ],
        weight_scales=torch.from_numpy(arrays["weight_scales"]) if "weight_scales" in arrays else None,
        **settings,
    )
    # A `Network` draws the fields that it is not given, and ignores a key that it does not know.
    for (layer, stored), used in zip(values.items(), values_by_layer(network), strict=True):
        require(set(stored) == set(used), f"{layer} must have the parameters {sorted(used)}, not {sorted(stored)}")
    return network


def _neuron(description: Settings) -> Neuron:
    fields = {
        name: PerNeuron(**each) if isinstance(each, dict) else each for name, each in description["fields"].items()
    }
    if "built_in" in description:
        return BUILT_IN[description["built_in"]](**fields)
    return StoredNeuron(str(description["name"]), fields, description["step"])
