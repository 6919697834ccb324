"""Imports an exported graph again, and compares it with what the model has computed for the example.

One spike that rounding has moved would change all later layers. So each layer of the graph is compared on its own, and
then passes on the model's outputs in place of its own.
"""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import InputError, note
from spiketorch.exchange.importing import imported
from spiketorch.exchange.neuron import NirNeuron
from spiketorch.exchange.nodes import flattened
from spiketorch.neurons.fields import State
from spiketorch.nn.base import Layer

_TOLERANCE = 1e-4  # of the largest value


@dataclass(frozen=True)
class Expected:
    outputs: Tensor  # [batch, time, neurons], with NaN where the model has computed none
    what: str  # the module, as an error names it


def verify(graph: Any, dt: float, example: Tensor, of_nodes: Mapping[str, Expected], of_graph: Expected) -> None:
    """Refuse the graph unless the neuron nodes and the output give what is expected. `example` has the batch first."""
    model, neurons = imported(flattened(graph), dt, "torch")
    for name, module in neurons.items():
        if name in of_nodes:
            module.register_forward_hook(_comparing(of_nodes[name]))
    for each in model.modules():
        if isinstance(each, Layer):
            each._shortest_checked = 0  # it must not warn that it is silent
    with torch.no_grad():
        outputs = model(example.cpu())
    _require_close(outputs.reshape(of_graph.outputs.shape), of_graph)


def _comparing(expected: Expected) -> Callable[..., Tensor]:
    def hook(layer: Any, inputs: tuple[Tensor], outputs: Tensor) -> Tensor:
        own = outputs.flatten(2)
        theirs = expected.outputs.to(own).where(~expected.outputs.isnan(), own)
        if layer.neuron.v_threshold is None:
            _require_close(own, expected)
        elif not own.equal(theirs):
            _require_rounding(layer, inputs[0], own != theirs, expected.what)
        return theirs.view_as(outputs)

    return hook


def _require_close(outputs: Tensor, expected: Expected) -> None:
    errors = (outputs - expected.outputs).abs().masked_fill(expected.outputs.isnan(), 0)
    if not errors.max() <= _TOLERANCE * expected.outputs.nan_to_num(0).abs().max() + 1e-12:
        raise _differs(expected.what, f"its outputs differ by up to {errors.max():.3g}")


@dataclass(frozen=True, kw_only=True)
class _WithMargin(NirNeuron):
    """It also keeps how far its voltage was from the threshold, in units of the way from the reset to there."""

    def initial_state(self) -> dict[str, Any]:
        return super().initial_state() | {"margin": 0.0}

    def step(self, drive: Tensor, dt: float, v: Tensor, **others: Tensor) -> tuple[Tensor, State]:
        del others["margin"]
        before_reset, _ = self.integrated(drive, dt, v, dict(others))
        fired, state = super().step(drive, dt, v, **others)
        height = torch.maximum((self.v_threshold - self.v_reset).abs(), self.v_threshold.abs())
        return fired, state | {"margin": (before_reset - self.v_threshold).abs() / height}


def _require_rounding(layer: Any, inputs: Tensor, differs: Tensor, what: str) -> None:
    """Accept other spikes only if each difference begins with a voltage that lies on the threshold, up to rounding."""
    watched = copy.deepcopy(layer)
    watched.neuron = _WithMargin(
        **{each.name: getattr(layer.neuron, each.name) for each in dataclasses.fields(NirNeuron)}
    )
    margins = watched.run(inputs, record="margin").traces["margin"].flatten(2)
    is_spoiled = differs.any(2, keepdim=True) if getattr(layer, "recurrent", 0) else differs
    firsts = differs & (is_spoiled.cumsum(1) == 1) & is_spoiled
    if not (margins[firsts] < _TOLERANCE).all():
        raise _differs(what, f"{int(differs.sum()):,} of its spikes differ")
    note(
        f"on the example, {int(firsts.sum())} voltages of {what} lie on the threshold, up to rounding. There the graph "
        "fires other spikes, and any simulator may"
    )


def _differs(what: str, how: str) -> InputError:
    return InputError(
        f"{what} cannot be exported: in the graph, {how} on the example. Its forward may do something that to_nir "
        "cannot see, or a layer may lack its state from one call to the next"
    )
