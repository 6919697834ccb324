"""Checks the tensors that a user gives to a `Network`."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.model.chain import ChainLayer
from spiketorch.model.parameters import FIELDS, WEIGHTS, Values


def _is_finite(values: Tensor) -> bool:
    """This needs no memory. A NaN passes through both extremes."""
    return all(each.isfinite() for each in values.detach().aminmax())


def checked_weights(given: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Return the weights of all layers as tensors. Their shapes give the sizes of the network."""
    weights = tuple(torch.as_tensor(layer) for layer in given)
    require(weights, "a network needs at least one layer of weights")
    for index, layer in enumerate(weights):
        require(
            layer.ndim == 4 and layer.numel() and layer.dtype in (torch.float32, torch.float64),
            f"weights[{index}] must be float32 or float64 [runs, pre, post, delay], "
            f"not {layer.dtype} {list(layer.shape)}",
        )
        require(_is_finite(layer), f"weights[{index}] holds NaN or infinity")
    for index, (lower, upper) in enumerate(pairwise(weights)):
        require(
            upper.shape[:2] == (lower.shape[0], lower.shape[2]),
            f"weights[{index + 1}] {list(upper.shape)} does not follow on weights[{index}] {list(lower.shape)}",
        )
    return weights


def check_values(layer: ChainLayer, index: int, stored: Values) -> None:
    """Check the tensors of the layer with this `index` against its table."""
    known = {each.key for each in layer.parameters}
    unknown = ", ".join(key.removeprefix(FIELDS) for key in stored if key not in known)
    require(not unknown, f"fields[{index}] has {unknown}, which is no PerNeuron field of that layer's neuron")
    for parameter in layer.parameters:
        name = f"{parameter.attribute}[{index}]"
        if parameter.key.startswith(FIELDS):
            name += f"[{parameter.key.removeprefix(FIELDS)!r}]"
        values = stored[parameter.key]
        sizes = zip(parameter.dimensions, parameter.stored_shape, strict=True)
        shown = [layer.runs, *(dimension if dimension == "delay" else size for dimension, size in sizes)]
        require(
            parameter.key == WEIGHTS  # `checked_weights` has seen to those
            or (values.shape == (layer.runs, *parameter.stored_shape) and values.numel() and _is_finite(values)),
            f"{name} must be finite, and have the shape {shown}",
        )
        parameter.check(name, stored)
