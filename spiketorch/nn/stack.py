"""A `Sequential` that takes each trial through all of its layers in one kernel."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import has_torch_function_unary

from spiketorch.checks import require
from spiketorch.kernels.threads import thread_count
from spiketorch.model.functions import engine_of
from spiketorch.nn.as_torch_does import has_hooks
from spiketorch.nn.base import Layer, on_host
from spiketorch.nn.fused import Binding, StackFunction, flattened
from spiketorch.nn.layers import SpikingLayer
from spiketorch.nn.neurons import Neurons
from spiketorch.nn.readout import Lengths, Readout
from spiketorch.nn.time_distributed import TimeDistributed

_STEPWISE = SpikingLayer, Neurons, TimeDistributed, torch.nn.Linear, torch.nn.Dropout  # they keep the trials and steps
_KEPT_BINDINGS = 4  # for the usual batch, the last one of an epoch, and those of a test


class Stack(torch.nn.Sequential):
    """A `torch.nn.Sequential` that is faster on the CPU, if it holds `SpikingLayer`s and then a `Readout`.

    Each hidden layer may be followed by a `torch.nn.Dropout` with the same probability. The spikes between the layers
    then stay sparse. In any other case the modules are called one by one: with other modules or with hooks, on another
    backend than numba, in `torch.compile`, or if the inputs need a gradient.
    """

    def forward(self, inputs: Tensor, lengths: Lengths = None) -> Tensor:
        """`lengths` goes to the last module, which must then be a `Readout`."""
        if not torch.compiler.is_compiling() and (found := self._fusable(inputs)):
            layers, dropout = found
            source = layers[0]._checked(inputs).contiguous()
            if not all(each._is_checked(source) for each in layers):
                with torch.no_grad(), torch.random.fork_rng([]):  # this pass only lets silent layers warn
                    self._one_by_one(inputs, lengths)
            if (outputs := _fused(layers, source, lengths, dropout)) is not None:
                return outputs
        return self._one_by_one(inputs, lengths)

    def _one_by_one(self, inputs: Tensor, lengths: Lengths) -> Tensor:
        if lengths is None:
            return super().forward(inputs)
        require(len(self) and isinstance(self[-1], Readout), "a Stack takes lengths only if it ends in a Readout")
        *modules, readout = self
        first = max((place + 1 for place, each in enumerate(modules) if type(each) not in _STEPWISE), default=0)
        for place, module in enumerate(modules):
            if place == first:
                inputs = _without_padding(inputs, lengths, module, readout)
            inputs = module(inputs)
        return readout(inputs, lengths)

    def _fusable(self, inputs: Tensor) -> tuple[list[Any], float] | None:
        """Return the layers and the probability of their dropout, or None if the fused kernels cannot stand in."""
        if not (isinstance(inputs, Tensor) and inputs.is_cpu and inputs.numel()) or has_torch_function_unary(inputs):
            return None
        layers = list[Any]()
        dropouts = list[float]()
        for place, each in enumerate(self, 1 - len(self)):  # the last module has the place 0
            if has_hooks(each):
                return None
            if type(each).forward is (SpikingLayer if place else Readout).forward:
                layers.append(each)
                dropouts.append(0.0)
            elif type(each) is torch.nn.Dropout and place and layers and not dropouts[-1] and each.p < 1:
                dropouts[-1] = each.p * each.training
            else:
                return None
        alike = len({(each.runs, each.batch_first) for each in layers}) == 1 and len(set(dropouts[:-1])) == 1
        plain = all(each.backend in ("auto", "numba") for each in layers)
        return (
            (layers, dropouts[0])
            if alike and plain and not (inputs.requires_grad and torch.is_grad_enabled())
            else None
        )


def _without_padding(inputs: Tensor, lengths: Lengths, module: torch.nn.Module, readout: Any) -> Tensor:
    """Set the inputs of `module` to 0 after each trial's end. They may be NaN there, which would reach a gradient."""
    if isinstance(module, Layer):
        source = module._batch_first(inputs, getattr(module, "shape", None) or [module.inputs])
    else:
        has_runs = bool(readout.runs) and inputs.ndim == 4 and not isinstance(module, TimeDistributed)
        source = inputs if has_runs else inputs[None]
        source = source if readout.batch_first else source.transpose(1, 2)
    within = readout._within(lengths, source.flatten(3))
    within = within.view(*within.shape[:2], *[1] * (source.ndim - 3))
    return inputs.masked_fill(
        ~(within if getattr(module, "batch_first", readout.batch_first) else within.transpose(0, 1)), 0
    )


def _fused(layers: Sequence[Any], source: Tensor, lengths: Lengths, dropout: float) -> Tensor | None:
    """Return the readout's result. It is None if only the layers themselves can give it, or name the mistake."""
    readout = layers[-1]
    for each in layers[1:]:
        each._check_parameters(source.device)
    tensors = []
    pre = source.shape[3]
    for each in layers:
        if each.inputs != pre or each.weight.dtype != source.dtype:
            return None
        tensors.append(each._tensors(source))
        pre = each.weight.shape[-2]
    within = readout._within(lengths, source)
    has_curve = readout._readout.has_curve(lengths is not None)
    if has_curve and within is not None:
        return None
    flat = flattened(tensors)
    key = source.shape, source.dtype, has_curve, dropout, thread_count(), *(each._lowered for each in layers)
    key += tuple(each.shape for each in flat)
    if (binding := readout._bindings.pop(key, None)) is None:
        engine = engine_of("numba", source.device, source.dtype)
        lowered = [each._lowered for each in layers]
        with on_host(), torch.inference_mode(False), torch.no_grad():
            binding = Binding(
                engine,
                source.detach(),
                lowered,
                tensors,
                has_runs=bool(readout.runs),
                has_lengths=within is not None,
                dropout=dropout,
            )
    readout._bindings[key] = binding  # the one that was used last comes last
    for old in list(readout._bindings)[:-_KEPT_BINDINGS]:
        readout._bindings.pop(old, None)
    noise_keys = _noise_keys(layers[:-1], source.shape[1])
    keys = torch.randint(2**32, (readout.runs or 1,), device="cpu") if dropout else None
    if (outputs := StackFunction.apply(binding, keys, noise_keys, source, *flat)) is None:
        return None
    return outputs if has_curve else readout._report(outputs, within)


def _noise_keys(hidden: Sequence[Any], trials: int) -> Tensor | None:
    """Draw the keys `[runs, trials, layers, 2]` as the layers would one by one. Returns None if none has noise."""
    if not any(each._neurons.program.has_noise for each in hidden):
        return None
    unused = torch.zeros(hidden[0].runs or 1, trials, 2, dtype=torch.int64, device="cpu")
    return torch.stack(
        [each._draw_noise_keys(trials) if each._neurons.program.has_noise else unused for each in hidden], 2
    )
