"""Prepares the task, the networks and the settings with which a trained model learns on."""

from dataclasses import replace
from typing import Any

import torch

from spiketorch.checks import NonNegative, Settings, build, checked, require
from spiketorch.decoding.codec import Codec
from spiketorch.decoding.kinds import spec_class
from spiketorch.decoding.task import DecodingSpec, DecodingTask
from spiketorch.learning.method import Method
from spiketorch.model.network import Network, as_arguments, chain_of, values_by_layer
from spiketorch.model.parameters import Parameter
from spiketorch.per_run import map_runs
from spiketorch.tasks.task import starting_runs
from spiketorch.trained.new_data import carried_settings, read_as_trained, reading_settings

_VALIDATION_FRACTION = 0.1


def tuning_settings(task: Settings, spec: type[DecodingSpec]) -> Settings:
    """Return the settings of a `spec` for further training, given those of the first task. It always validates."""
    carried = carried_settings(task, spec)
    if hasattr(spec, "validation_fraction"):
        carried["validation_fraction"] = carried.get("validation_fraction") or _VALIDATION_FRACTION
    return carried


def tuning_spec(
    codec: Codec[Any, Any], task: Settings, data: Any, y: Any, *, new_classes: bool, options: Settings
) -> DecodingSpec:
    """Read the data of `Model.tune`. `task` has the settings of the first training, and `options` those that differ."""
    kind = spec_class(codec)
    carried = tuning_settings(task, kind)
    remembered = reading_settings(carried)
    others = {name: value for name, value in carried.items() if name not in remembered}

    def read(reading: Settings) -> DecodingSpec:
        settings = others | reading
        spec = build(kind, "", settings | kind.data_settings(codec, data, y, reading))
        spec = spec.with_codec(codec, task, new_classes)
        spec.shape()  # this reads the files
        return spec

    return read_as_trained(read, data, remembered, options)


def tuning_method(method: Method, *, readout_only: bool, learning_rate: float | None) -> Method:
    """Apply the two arguments of `Model.tune` that `fit` lacks."""
    if learning_rate is not None:
        rate = checked("learning_rate", learning_rate, NonNegative)
        optimizers = map_runs(method.optimizer, lambda each: replace(each, learning_rate=rate))
        method = replace(method, optimizer=optimizers)
    if checked("readout_only", readout_only, bool):
        regularizers = map_runs(method.regularizer, lambda each: replace(each, rate_penalty=0))
        method = replace(method, hidden="frozen", regularizer=regularizers)
    return method


def starting_networks(network: Network, classes: tuple[str, ...], task: DecodingTask) -> Network:
    """Return the network that each of the task's runs starts from. `classes` are those of `network`.

    If the task has other classes, a known one keeps its output neurons, and those of a new one start with weights of 0.
    """
    runs = starting_runs(task.run_numbers)
    require(max(runs) < network.runs, f"runs={max(runs) + 1} is more than the {network.runs} networks of the model")
    network = replace(network.select(runs), trained_with=task.coding())
    if task.codec.classes == classes:
        return network
    of_a_class = network.sizes[-1] // len(classes)
    former = torch.tensor([classes.index(name) if name in classes else -1 for name in task.codec.classes])
    sources = (former.clamp(min=0)[:, None] * of_a_class + torch.arange(of_a_class)).ravel()
    is_known = (former >= 0).repeat_interleave(of_a_class)
    *hidden, last = values_by_layer(network)
    for parameter in chain_of(network).output.parameters:
        last[parameter.key] = _for_outputs(parameter, last[parameter.key], sources, is_known)
    constraint = network.constraints[-1]
    if constraint and constraint.mask is not None:
        constraint = replace(constraint, mask=constraint.mask.index_select(2, sources))
    free = replace(network, **as_arguments([*hidden, last]), constraints=[*network.constraints[:-1], None])
    return free.constrain([*[None] * len(hidden), constraint]) if constraint else free


def _for_outputs(
    parameter: Parameter, values: torch.Tensor, sources: torch.Tensor, is_known: torch.Tensor
) -> torch.Tensor:
    """Give each new output neuron the values of its source. Those that are a drive become 0 for an unknown class."""
    for dimension, name in enumerate(parameter.dimensions, 1):
        if name == "post":
            values = values.index_select(dimension, sources)
            if not parameter.is_fraction:
                values.movedim(dimension, 0)[~is_known] = 0
    return values
