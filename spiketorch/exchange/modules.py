"""The modules that an imported graph needs beside the layers. Each takes whole trials, `[batch, time, ...]`."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from spiketorch.checks import require
from spiketorch.exchange.signals import Bias, Signal, Term
from spiketorch.kernels.equations import as_float
from spiketorch.kernels.precision import full_precision
from spiketorch.nn.as_torch_does import as_one_operation

REPORTS: dict[str, Callable[[Tensor], Tensor]] = {
    "mean": lambda steps: steps.mean(1),
    "max": lambda steps: steps.amax(1),
    "sum": lambda steps: steps.sum(1),
    "last": lambda steps: steps[:, -1],
}
"""The ways to turn the outputs of all steps into one for the trial. NIR has none, so they stand in its metadata."""


class DelayedSum(torch.nn.Module):
    """Computes a `Signal` from the outputs of its `sources`."""

    def __init__(self, signal: Signal, dtype: torch.dtype) -> None:
        super().__init__()
        self.sources = list(dict.fromkeys(each.source for each in signal.terms))
        self._terms = [(self.sources.index(each.source), each.delay, each.is_matrix) for each in signal.terms]
        self._bias_delays = [each.delay for each in signal.biases]
        self.weights = torch.nn.ParameterList(
            torch.nn.Parameter(torch.tensor(each.weight, dtype=dtype), each.is_matrix) for each in signal.terms
        )
        self.biases = torch.nn.ParameterList(torch.tensor(each.values, dtype=dtype) for each in signal.biases)
        for index, each in enumerate(signal.terms):
            if each.is_matrix and not each.synapses.all():
                self.register_buffer(f"synapses_{index}", torch.tensor(each.synapses), persistent=False)

    def _weights(self) -> list[Tensor]:
        masks = (self._buffers.get(f"synapses_{index}") for index in range(len(self.weights)))
        return [weight if mask is None else weight * mask for weight, mask in zip(self.weights, masks, strict=True)]

    def signal(self) -> Signal:
        """Return what the module computes now. A term's source is the place of its argument, as text."""
        terms = []
        for index, ((source, delay, is_matrix), weight) in enumerate(zip(self._terms, self._weights(), strict=True)):
            term = Term(str(source), delay, weight.numpy(force=True).copy(), is_matrix)
            mask = self._buffers.get(f"synapses_{index}")
            terms.append(term if mask is None else term._replace(synapses=mask.numpy(force=True)))
        values = (each.numpy(force=True).copy() for each in self.biases)
        return Signal(tuple(terms), tuple(map(Bias, self._bias_delays, values)))

    @as_one_operation
    def forward(self, *sources: Tensor) -> Tensor:
        parts = []
        for (source, delay, is_matrix), weight in zip(self._terms, self._weights(), strict=True):
            inputs = as_float(sources[source], weight)
            with full_precision(inputs.device):
                parts.append(_delayed(linear(inputs, weight) if is_matrix else inputs * weight, delay))
        pairs = zip(self.biases, self._bias_delays, strict=True)
        parts += [_delayed(bias.expand_as(parts[0]), delay) for bias, delay in pairs]
        return sum(parts[1:], parts[0])


def _delayed(values: Tensor, steps: int) -> Tensor:
    return pad(values, (0, 0) * (values.ndim - 2) + (steps, 0))[:, : values.shape[1]] if steps else values


class TrialOutput(torch.nn.Module):
    """Reduces the outputs of `layer` by one of the `REPORTS`, or to their value in one step, as a `Readout` does."""

    def __init__(self, layer: torch.nn.Module, report: str | int, has_bias: bool) -> None:
        super().__init__()
        self.layer = layer
        self.report = report
        self._has_bias = has_bias

    def extra_repr(self) -> str:
        return f"report={self.report!r}"

    @as_one_operation
    def forward(self, inputs: Tensor) -> Tensor:
        if isinstance(self.report, str):
            return REPORTS[self.report](self.layer(inputs))
        missing = max(0, self.report + 1 - inputs.shape[1])
        require(not (missing and self._has_bias), f"this readout has a bias, and needs {self.report + 1} steps or more")
        return self.layer(pad(inputs, (0, 0, 0, missing)))[:, self.report]


class Branches(torch.nn.Module):
    """Calls modules in order. Each takes the results at its `sources`, where 0 is the input and i + 1 is module i."""

    def __init__(self, modules: Sequence[torch.nn.Module], sources: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.layers = torch.nn.ModuleList(modules)
        self.sources = sources

    def forward(self, inputs: Tensor) -> Tensor:
        results = [inputs]
        for module, sources in zip(self.layers, self.sources, strict=True):
            results.append(module(*(results[each] for each in sources)))
        return results[-1]
