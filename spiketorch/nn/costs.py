"""What any model costs on a neuromorphic chip, counted while it runs."""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import note, require
from spiketorch.model.cost import COSTS
from spiketorch.nn.base import Layer, described

_CONVOLUTIONS = torch.nn.Conv1d, torch.nn.Conv2d, torch.nn.Conv3d


def cost(model: torch.nn.Module, *inputs: Any) -> dict[str, Any]:
    """Call `model(*inputs)` in evaluation mode. Return its `parameters`, `spikes_per_trial` and `synaptic_operations`.

    As in NeuroBench, an operation is an input that is not 0, times a weight that is not 0. They are counted for a mean
    trial, in spiketorch's layers, `Linear` and convolutions. With `runs`, each value is an array `[runs]`.
    """
    layers = [each for each in model.modules() if isinstance(each, Layer)]
    counter = _Counter()
    runs = {each.runs for each in layers if each.runs}
    require(layers and len(runs) < 2, "cost needs a model with layers of spiketorch, which have the same runs")
    with contextlib.ExitStack() as stack, torch.no_grad():
        for each in model.modules():
            stack.callback(setattr, each, "training", each.training)
            if isinstance(each, Layer):
                each._observer = counter.add_layer
                stack.callback(delattr, each, "_observer")
            elif isinstance(each, (torch.nn.Linear, *_CONVOLUTIONS)):
                stack.enter_context(each.register_forward_hook(counter.add_module))
            elif any(own.ndim > 1 for own in each.parameters(recurse=False)):
                note(f"cost cannot count the synaptic operations of a {type(each).__name__}, and leaves them out")
        model.eval()(*inputs)
    require(counter.trials, "cost needs at least one trial that reaches a layer of spiketorch")
    by_run = {id(own): each.runs for each in layers if each.runs for own in each.parameters()}
    parameters = sum(each.numel() // by_run.get(id(each), 1) for each in model.parameters())
    found = parameters, counter.spikes / counter.trials, counter.operations / counter.trials
    values = (each + np.zeros(max(runs, default=1)) for each in found)
    return {name: each if runs else float(each[0]) for name, each in zip(COSTS, values, strict=True)}


class _Counter:
    """Sums the spikes and the operations of all trials, for each run."""

    def __init__(self) -> None:
        self.trials = 0
        self.spikes = np.zeros(1)
        self.operations = np.zeros(1)

    def add_layer(self, layer: Layer, inputs: Tensor, outputs: Tensor | None) -> None:
        self.trials = self.trials or inputs.shape[1]
        description, values = described(layer)
        for weights in description.weights:
            sent = outputs if weights.connection.pre == description.population.name else inputs
            if sent is not None:
                each = (sent.count_nonzero((1, 2)) * values[weights.key].count_nonzero((2, 3))).sum(1)
                self.operations = self.operations + each.cpu().numpy()
        if outputs is not None and layer._neurons.program.fires:
            self.spikes = self.spikes + outputs.count_nonzero((1, 2, 3)).cpu().numpy()

    def add_module(self, module: Any, inputs: tuple[Tensor, ...], _: Tensor) -> None:
        """Apply the module's own operation to ones and zeros, so that strides, groups and padding count as they are."""
        sent, own = ((each != 0).to(module.weight.dtype) for each in (inputs[0], module.weight))
        if isinstance(module, torch.nn.Linear):
            counts = sent.reshape(-1, sent.shape[-1]).sum(0, dtype=torch.float64) * own.sum(0, dtype=torch.float64)
        else:
            counts = module._conv_forward(sent, own, None)
        self.operations = self.operations + counts.sum(dtype=torch.float64).item()
