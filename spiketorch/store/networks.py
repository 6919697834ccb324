"""Networks as the arrays of `results.npz`, and back. A neuron is a JSON text, from which no code is imported or run."""

import dataclasses
import functools
import json
import zlib
from typing import Any

import numpy as np
import torch

from spiketorch.checks import InputError, Settings
from spiketorch.model.network import Network, fields_of
from spiketorch.model.neuron import LIF, is_lif
from spiketorch.neurons.names import BUILT_IN
from spiketorch.per_run import distinct, tabulate
from spiketorch.statistics import Arrays, numbered_arrays
from spiketorch.tracing.neuron import Neuron, PerNeuron, per_neuron_fields
from spiketorch.tracing.stored import StoredNeuron, step_as_data
from spiketorch.tracing.tracer import Untraceable

LIF_COLUMNS = ("rest", "threshold", "reset", "tau", "tau_synapse")  # of the array `neuron`
_OPTIONAL = "recurrent_weights", "learned_delays"  # of some layers
_NAMES = {cls: name for name, cls in BUILT_IN.items()}


def as_arrays(network: Network) -> tuple[Settings, dict[str, np.ndarray]]:
    """Return the arrays that all runs share, and those with a part for each run."""
    names = ("delay_step", "weight_limit", "readout_gain", "readout_time")
    shared = {name: value for name in names if (value := getattr(network, name))}
    by_run = {f"weights_{layer}": each.numpy() for layer, each in enumerate(network.weights)}
    for layer, (bias, fields) in enumerate(zip(network.biases, network.fields, strict=True)):
        by_run[f"neurons_{layer}"] = np.array([json.dumps(each).encode() for each in _descriptions(network, layer)])
        by_run |= {f"field_{layer}_{name}": each.numpy() for name, each in fields.items()}
        by_run |= {} if bias is None else {f"bias_{layer}": bias.numpy()}
    for name in _OPTIONAL:
        by_run |= {f"{name}_{i}": each.numpy() for i, each in enumerate(getattr(network, name)) if each is not None}
    if network.readout_gain:
        shared["readout_mode"] = network.readout_mode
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


def _descriptions(network: Network, layer: int) -> list[Settings]:
    """Describe a layer's neuron in each run. A step with derived rows is traced with each run's own fields."""
    fields, known, result = fields_of(network, layer), dict[int, Settings](), []
    for run, own in enumerate(fields.index.tolist()):
        if own not in known or (known[own].get("step") or {}).get("derived"):
            values = {name: each[run].detach() for name, each in network.fields[layer].items()}
            known[own] = _description(
                fields.neurons[own], functools.partial(step_as_data, dt=network.dt, neurons=fields.size, fields=values)
            )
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
    return {"name": cls.__name__, "fields": ranges, "step": step}


def step_checksum(network: Network) -> int:
    """Return a checksum of the steps of a user's neurons in the first run, by which a resume notices an edit."""
    first = network.select([0])
    steps = [step for layer in range(len(first.weights)) if (step := _descriptions(first, layer)[0].get("step"))]
    return zlib.crc32("".join(step["graph"] + str([f"{x:.6g}" for x in step["scalars"]]) for step in steps).encode())


def from_arrays(arrays: Arrays, what: object) -> Network:
    """Rebuild the networks. An error names `what` as the damaged file."""
    try:
        return _network(arrays)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise InputError(f"the networks in {what} are damaged: {error}") from error


def _network(arrays: Arrays) -> Network:
    weights, texts = numbered_arrays(arrays, "weights"), numbered_arrays(arrays, "neurons")
    neurons = []
    for each in texts:
        unique, index = np.unique(each, return_inverse=True)
        own = [_neuron(json.loads(text)) for text in unique]
        neurons.append(own[0] if len(own) == 1 else [own[i] for i in index])

    def tensor(name: str) -> Any:
        return torch.from_numpy(arrays[name]) if name in arrays else None

    names = ("dt", "delay_step", "weight_limit", "readout_gain", "readout_time", "readout_mode", "first_delay")
    settings: Settings = {name: arrays[name].tolist() for name in names if name in arrays}
    settings |= {name: [tensor(f"{name}_{layer}") for layer in range(len(weights))] for name in _OPTIONAL}
    firsts = (each[0] if isinstance(each, list) else each for each in neurons)
    return Network(
        list(map(torch.from_numpy, weights)),
        neuron=neurons[0],
        layer_neurons=[
            None if np.array_equal(text, texts[0]) else own for text, own in zip(texts, neurons, strict=True)
        ],
        biases=[tensor(f"bias_{layer}") for layer in range(len(weights))],
        fields=[
            {name: tensor(f"field_{i}_{name}") for name in per_neuron_fields(each)} for i, each in enumerate(firsts)
        ],
        weight_scales=tensor("weight_scales"),
        **settings,
    )


def _neuron(description: Settings) -> Neuron:
    fields = {
        name: PerNeuron(**each) if isinstance(each, dict) else each for name, each in description["fields"].items()
    }
    if "built_in" in description:
        return BUILT_IN[description["built_in"]](**fields)
    return StoredNeuron(str(description["name"]), fields, description["step"])
