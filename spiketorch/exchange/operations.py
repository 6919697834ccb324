"""The operations of torch that NIR can express. Each method takes the result and the arguments of one call."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.exchange.modules import DelayedSum, TrialOutput
from spiketorch.exchange.origins import Origins, Samples, Tracker, step_dimensions
from spiketorch.exchange.stages import (
    AnySpike,
    Elementwise,
    OfLayer,
    OfSignal,
    OverTime,
    Pooled,
    Stage,
    Weighted,
    as_array,
)
from spiketorch.model.layer import LayerOutput
from spiketorch.nn.base import Layer
from spiketorch.nn.readout import Readout

_ACROSS_STEPS = "it adds values of different steps or trials. For a cycle, use a SpikingLayer with recurrent=True"


class Operations:
    """Adds the stage of each call to a `Tracker`. The names of the arguments are those of torch."""

    def __init__(self, tracker: Tracker, example: Tensor, run: int) -> None:
        self._tracker = tracker
        self._run = run
        self._grid = tuple(example.shape[:2])
        self._time_dimension: int | None = None  # of the example. The first layer shows it
        self.outputs: dict[Stage, Tensor] = {}  # of each layer, [samples, neurons]

    def trials_and_steps(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        first = samples % self._tracker.samples // self._grid[1]
        second = samples % self._grid[1]
        return (second, first) if self.is_time_first else (first, second)

    @property
    def is_time_first(self) -> bool:
        return self._time_dimension == 0

    @property
    def steps(self) -> int:
        return self._grid[0 if self.is_time_first else 1]

    def _samples(self, values: Tensor, dimensions: int) -> Samples:
        return self._tracker.as_samples(self._tracker.packed(values), dimensions)

    def _add(self, result: Tensor, source: Samples, kind: type[Stage], **fields: Any) -> Stage:
        shape = tuple(result.shape[source.numbers.ndim :])
        stage = self._tracker.stage(kind, **{"sources": (source.stage,), "shape": shape} | fields)
        self._tracker.mark(result, stage, source.numbers)
        return stage

    def _constant(self, values: Any) -> np.ndarray | None:
        require(not self._tracker.knows(values), "its weights depend on the input")
        return None if values is None else as_array(values)

    def module(self, result: Any, module: Any, inputs: Tensor, *others: Any, **keywords: Any) -> None:
        if isinstance(module, DelayedSum):
            sources = [self._samples(each, each.ndim - 2) for each in (inputs, *others)]
            self._add(
                result, sources[0], OfSignal, sources=tuple(each.stage for each in sources), signal=module.signal()
            )
        elif isinstance(module, TrialOutput) and not isinstance(module.layer, Layer):
            source = self._samples(inputs, inputs.ndim - 2)
            self._add(result, source._replace(numbers=source.numbers[:, -1]), OverTime, report=module.report)
        elif isinstance(module, TrialOutput):
            self._layer(result, module.layer, inputs, module.report)
        elif isinstance(result, LayerOutput):
            self._layer(result.outputs, module, inputs, None)
        else:
            self._layer(result, module, inputs, _report_of(module))

    def _layer(self, result: Tensor, layer: Any, inputs: Tensor, report: str | int | None) -> None:
        shape = getattr(layer, "shape", None) or (layer.inputs,)
        packed = layer._batch_first(self._tracker.packed(inputs), shape)
        source = self._tracker.as_samples(packed[self._run % len(packed)], len(shape))
        samples = source.numbers
        self._find_time(samples)
        own = getattr(layer, "shape", None) or (result.shape[-1],)
        stage = self._tracker.stage(OfLayer, sources=(source.stage,), shape=own, layer=layer, report=report)
        is_exported = torch.arange(layer.runs or 1) == self._run % (layer.runs or 1)
        by_run = samples + self._tracker.samples * ~is_exported[:, None, None]
        if report is not None:
            self._tracker.mark(result, stage, by_run[:, :, -1])
            return
        self._tracker.mark(result, stage, by_run if layer.batch_first else by_run.transpose(1, 2))
        outputs = layer._batch_first(result, own)[is_exported][0].flatten(2).cpu()
        known = self.outputs.setdefault(stage, outputs.new_full((self._tracker.samples, math.prod(own)), math.nan))
        known[samples % self._tracker.samples] = outputs

    def _find_time(self, samples: Tensor) -> None:
        """Find the example's dimension of time, from the first samples `[batch, time]` that reach a layer."""
        if self._time_dimension is None:
            first, second = self.trials_and_steps(samples)
            is_first = (first != first[:, :1]).any() or (second != second[:1]).any()
            self._time_dimension = 0 if is_first else 1

    def linear(self, result: Tensor, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> None:
        require(weight.ndim == 2, "its weight must be a matrix")
        self._add(result, self._samples(input, 1), Weighted, weight=self._constant(weight), bias=self._constant(bias))

    def matmul(self, result: Tensor, input: Tensor, other: Tensor) -> None:
        self._constant(other)
        self.linear(result, input, other.mT if other.ndim == 2 else other)

    def convolution(
        self,
        result: Tensor,
        input: Tensor,
        weight: Tensor,
        bias: Tensor | None = None,
        stride: Any = 1,
        padding: Any = 0,
        dilation: Any = 1,
        groups: int = 1,
    ) -> None:
        count = weight.ndim - 2
        if isinstance(padding, str):
            totals = np.array(_repeated(dilation, count)) * (np.array(weight.shape[2:]) - 1) * (padding == "same")
            padding = padding if (totals % 2).any() else totals // 2
        options = {
            "stride": _repeated(stride, count),
            "padding": padding if isinstance(padding, str) else _repeated(padding, count),
            "dilation": _repeated(dilation, count),
            "groups": groups,
        }
        arrays = {"weight": self._constant(weight), "bias": self._constant(bias)}
        self._add(result, self._samples(input, count + 1), Weighted, options=options, **arrays)

    def _filter(self, result: Tensor, input: Tensor, kernel: Tensor, stride: Any, padding: Any) -> None:
        """Apply one kernel to each channel. NIR needs a convolution for that."""
        channels = input.shape[-kernel.ndim - 1]
        identity = torch.eye(channels, dtype=result.dtype).view(channels, channels, *[1] * kernel.ndim)
        self.convolution(result, input, identity * kernel.to(result.dtype), None, stride, padding)

    def pad(self, result: Tensor, input: Tensor, pad: Any, mode: str = "constant", value: float | None = None) -> None:
        """Zeros around an image come from a kernel with a single 1."""
        count = step_dimensions(self._tracker.packed(input)) - 1
        require(mode == "constant" and not value and min(pad) >= 0, "NIR can pad only with zeros")
        require(count in (1, 2) and len(pad) <= 2 * count, "NIR can pad only the height and the width of an image")
        before, after = np.pad(pad, (0, 2 * count - len(pad))).reshape(count, 2)[::-1].T
        padding = np.maximum(before, after)
        kernel = torch.zeros((abs(before - after) + 1).tolist())
        kernel[tuple(padding - before)] = 1
        self._filter(result, input, kernel, 1, padding)

    def _pool(self, count: int, kind: str, result: Tensor, input: Tensor, size: Any, stride: Any, padding: Any) -> None:
        """Take the "Sum", "Avg" or "Max" of windows in the last `count` dimensions."""
        size, stride, padding = (np.array(_repeated(each, count)) for each in (size, stride or size, padding))
        fits = (np.array(input.shape[-count:]) + 2 * padding - size) // stride + 1 == result.shape[-count:]
        require(fits.all(), "NIR's pooling has no ceil_mode")
        source = self._samples(input, count + 1)
        if count == 1:
            weight = 1 / size.item() if kind == "Avg" else 1
            self._filter(result, input, torch.full(size.tolist(), weight, dtype=torch.float64), stride, padding)
        else:
            options = {"kernel_size": size, "stride": stride, "padding": padding}
            self._add(result, source, Pooled, is_mean=kind == "Avg", options=options)
        if kind == "Max":
            require(source.stage.fires, "NIR has no maximum, except for that of a layer's spikes. Use average pooling")
            self._add(result, self._samples(result, count + 1), AnySpike)

    def avg_pool(
        self,
        count: int,
        result: Tensor,
        input: Tensor,
        kernel_size: Any,
        stride: Any = None,
        padding: Any = 0,
        ceil_mode: bool = False,
        count_include_pad: bool = True,
        divisor_override: int | None = None,
    ) -> None:
        require(count_include_pad or divisor_override or not np.any(padding), "NIR's pooling counts the padding")
        self._pool(count, "Sum" if divisor_override else "Avg", result, input, kernel_size, stride, padding)
        self._elementwise(result, result, 1 / (divisor_override or 1), 0)

    def max_pool(
        self,
        count: int,
        result: Tensor,
        input: Tensor,
        kernel_size: Any,
        stride: Any = None,
        padding: Any = 0,
        dilation: Any = 1,
        **_: Any,
    ) -> None:
        require(set(_repeated(dilation, count)) == {1}, "NIR's pooling has no dilation")
        self._pool(count, "Max", result, input, kernel_size, stride, padding)

    def lp_pool(
        self,
        count: int,
        result: Tensor,
        input: Tensor,
        norm_type: float,
        kernel_size: Any,
        stride: Any = None,
        **_: Any,
    ) -> None:
        require(norm_type == 1, "NIR's pooling has no powers, so it needs norm_type=1")
        self._pool(count, "Sum", result, input, kernel_size, stride, 0)

    def adaptive_avg_pool(self, count: int, result: Tensor, input: Tensor, output_size: Any) -> None:
        self._pool(count, "Avg", result, input, _window(count, result, input), None, 0)

    def adaptive_max_pool(self, count: int, result: Tensor, input: Tensor, output_size: Any, **_: Any) -> None:
        self._pool(count, "Max", result, input, _window(count, result, input), None, 0)

    def batch_norm(
        self,
        result: Tensor,
        input: Tensor,
        running_mean: Tensor,
        running_var: Tensor,
        weight: Tensor | None = None,
        bias: Tensor | None = None,
        training: bool = False,
        momentum: float = 0.1,
        eps: float = 1e-5,
    ) -> None:
        require(not training, "it normalises by each batch's own statistics. It needs track_running_stats=True")
        factors = (1 if weight is None else weight.double()) / (running_var.double() + eps).sqrt()
        offsets = (0 if bias is None else bias.double()) - running_mean.double() * factors
        by_channel = -1, *[1] * (input.ndim - 2)
        self._elementwise(result, input, factors.view(by_channel), offsets.view(by_channel))

    def dropout(
        self, result: Tensor, input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
    ) -> None:
        require(not (training and p), "its dropout is on in evaluation mode too")
        self._elementwise(result, input, 1, 0)

    def _whole(self, packed: Tensor) -> tuple[Stage, Origins]:
        """Return the origins as those of one whole stage, which may have to pick its numbers from others."""
        if stage := self._tracker.whole_stage(packed):
            return stage, Origins.of(packed)
        return self._in_order(packed)

    def _in_order(self, packed: Tensor) -> tuple[Stage, Origins]:
        stage, samples = self._tracker.as_samples(packed.flatten(-max(1, step_dimensions(packed))), 1)
        places = torch.arange(stage.shape[0]).expand(*samples.shape, -1)
        return stage, Origins(
            packed, samples[..., None].expand_as(places).reshape(packed.shape), places.reshape(packed.shape)
        )

    def _elementwise(self, result: Tensor, values: Tensor, factors: Any, offsets: Any) -> None:
        stage, origins = self._whole(self._tracker.packed(values).expand(result.shape))
        tables = []
        for given in (factors, offsets):
            require(not self._tracker.knows(given), "NIR cannot multiply or divide two values that depend on the input")
            each = torch.as_tensor(given, dtype=torch.float64).cpu().expand(result.shape)
            table = torch.zeros(math.prod(stage.shape), dtype=torch.float64).index_put_((origins.place,), each)
            require(
                table[origins.place].equal(each), "NIR has no factors or offsets that differ between steps or trials"
            )
            tables.append(table.view(stage.shape).numpy())
        if (tables[0] != 1).any() or tables[1].any():
            stage = self._tracker.stage(
                Elementwise, sources=(stage,), shape=stage.shape, factors=tables[0], offsets=tables[1]
            )
        self._tracker.mark(result, stage, origins.sample, origins.place)

    def mul(self, result: Tensor, input: Any, other: Any) -> None:
        values, factors = (input, other) if self._tracker.knows(input) else (other, input)
        self._elementwise(result, values, factors, 0)

    def div(self, result: Tensor, input: Any, other: Any) -> None:
        require(not self._tracker.knows(other), "NIR cannot divide by a value that depends on the input")
        self._elementwise(result, input, 1 / torch.as_tensor(other, dtype=torch.float64), 0)

    def neg(self, result: Tensor, input: Tensor) -> None:
        self._elementwise(result, input, -1, 0)

    def sub(self, result: Tensor, input: Any, other: Any, alpha: float = 1) -> None:
        self.add(result, input, other, -alpha)

    def rsub(self, result: Tensor, input: Any, other: Any) -> None:
        self.add(result, other, input, -1)

    def add(self, result: Tensor, input: Any, other: Any, alpha: float = 1) -> None:
        if not self._tracker.knows(other):
            return self._elementwise(result, input, 1, alpha * other)
        if not self._tracker.knows(input):
            return self._elementwise(result, other, alpha, input)
        self._elementwise(scaled := torch.empty(result.shape), other, alpha, 0)
        packed = [self._tracker.packed(each).expand(result.shape) for each in (input, scaled)]
        (first, own), (second, others) = map(self._whole, packed)
        if first.shape != second.shape or not own.place.equal(others.place):
            (first, own), (second, others) = map(self._in_order, packed)
        if (own.sample % self._tracker.samples).equal(others.sample % self._tracker.samples):
            stage = self._tracker.stage(Stage, sources=(first, second), shape=first.shape)
        else:
            stage = self._running_sum(first, second, own.sample, others.sample)
        self._tracker.mark(result, stage, own.sample.maximum(others.sample), own.place)

    def _running_sum(self, total: Stage, added: Stage, samples: Tensor, added_samples: Tensor) -> Stage:
        """A loop adds up the steps of a stage. The sample of the total is the last one that is in it."""
        trials, steps = self.trials_and_steps(samples)
        added_trials, added_steps = self.trials_and_steps(added_samples)
        begins = total is added and not steps.any()
        goes_on = isinstance(total, OverTime) and total.report == "sum" and total.sources == (added,)
        require((begins or goes_on) and trials.equal(added_trials) and added_steps.equal(steps + 1), _ACROSS_STEPS)
        return self._tracker.stage(OverTime, sources=(added,), shape=added.shape, report="sum")

    def _reduce(self, report: str, result: Any, input: Tensor, dim: Any = None, *_: Any, **keywords: Any) -> None:
        dim = keywords.get("axis", dim)
        require(isinstance(dim, int | tuple | list), f"NIR has no {report} of a whole tensor, or of two")
        result = result if isinstance(result, Tensor) else result.values
        dimensions = np.atleast_1d(dim).tolist()
        packed = (
            self._tracker.packed(input).movedim(dimensions, list(range(-len(dimensions), 0))).flatten(-len(dimensions))
        )
        trials, steps = self.trials_and_steps(Origins.of(packed).sample)
        require((trials == trials[..., :1]).all(), f"it takes a {report} over trials")
        if (steps == steps[..., :1]).all():
            require(report != "max", "NIR has no maximum over neurons")
            factor = 1 / packed.shape[-1] if report == "mean" else 1
            if all(map(self._tracker.whole_stage, packed.unbind(-1))):
                return self._add_branches(result, packed, factor)
            count = max(1, step_dimensions(packed[..., 0]))
            stage, samples = self._tracker.mixed(packed.flatten(-count - 1, -2), factor)
            return self._tracker.mark(result, stage, samples)
        source, origins = self._whole(packed.movedim(-1, 0))
        is_whole = packed.shape[-1] == self.steps and (steps == torch.arange(self.steps)).all()
        require(is_whole and (origins.place == origins.place[0]).all(), f"its {report} is not one over all steps alone")
        stage = self._tracker.stage(OverTime, sources=(source,), shape=source.shape, report=report)
        self._tracker.mark(result, stage, origins.sample[-1], origins.place[-1])

    def _add_branches(self, result: Tensor, packed: Tensor, factor: float) -> None:
        """Add up whole stages, whose origins are stacked along the last dimension."""
        first, *others = (each.reshape(result.shape).clone() for each in packed.unbind(-1))
        self._tracker.set_packed(result, first)
        for origins in others:
            branch = torch.empty(result.shape)
            self._tracker.set_packed(branch, origins)
            self.add(result, result, branch)
        self._elementwise(result, result, factor, 0)

    def mean(self, *arguments: Any, **keywords: Any) -> None:
        self._reduce("mean", *arguments, **keywords)

    def sum(self, *arguments: Any, **keywords: Any) -> None:
        self._reduce("sum", *arguments, **keywords)

    def max(self, *arguments: Any, **keywords: Any) -> None:
        self._reduce("max", *arguments, **keywords)


def _report_of(layer: Layer) -> str | int | None:
    if not isinstance(layer, Readout) or layer.mode == "steps":
        return None
    return layer.mode if layer._readout.at is None else layer._readout.at


def _window(count: int, result: Tensor, input: Tensor) -> list[int]:
    """Return the size of an adaptive pooling's windows."""
    size, rest = np.divmod(input.shape[-count:], result.shape[-count:])
    require(not rest.any(), "NIR's pooling needs windows of one size")
    return [int(each) for each in size]


def _repeated(value: Any, count: int) -> tuple[int, ...]:
    return tuple(np.broadcast_to(value, count).tolist())
