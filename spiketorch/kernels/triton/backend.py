"""The GPU backend: lays tensors out for `programs`, and binds them to launches."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.kernels.protocol import EDGE, TIE, Goal, Kernel, Layer, Scores, Update, Window
from spiketorch.kernels.torch.backend import load_spikes, store_spikes
from spiketorch.kernels.triton import programs as kernels

__all__ = ["NAME", "forward", "learn", "load_spikes", "scale", "score", "store_spikes", "store_weights"]

NAME = "triton"
# Without fused multiply-adds the membrane rounds as it does on the other backends.
# Without `maxnreg`, ptxas spills a few values to keep some kernels at 32 registers.
OPTIONS = {"num_warps": kernels.WARPS, "num_stages": 1, "enable_fp_fusion": False, "maxnreg": 168}


class Launch(NamedTuple):
    kernel: Any
    programs: int
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class Launches:
    """A `Kernel` made of launches."""

    device: torch.device
    launches: tuple[Launch, ...]

    def __call__(self) -> None:
        with torch.cuda.device(self.device.index if self.device.type == "cuda" else -1):
            for kernel, programs, arguments in self.launches:
                kernel[(programs,)](*arguments, **OPTIONS)


def _launch(kernel: Any, items: int, lanes: int, *arguments: Any) -> Launch:
    """Enough programs to give each of `items` so many lanes."""
    as_bytes = (a.view(torch.uint8) if getattr(a, "dtype", None) is torch.bool else a for a in arguments)
    return Launch(kernel, items * -(-lanes // kernels.LANES.value), tuple(as_bytes))


def store_weights(weights: Tensor) -> Tensor:
    return weights.mT.clone(memory_format=torch.contiguous_format).mT


def _with_stride(tensor: Tensor) -> tuple[Tensor, int]:
    return tensor, tensor.stride(0) if len(tensor) > 1 else 0


def _flags(layer: Layer) -> tuple[Tensor, int, int]:
    return layer.changed, len(layer.changed), len(layer.weights)


def _constant(value: float, layer: Layer, dtype: torch.dtype = torch.float64) -> Tensor:
    return layer.weights.new_full((1,), value, dtype=dtype)


def forward(layer: Layer) -> Kernel:
    runs, pre, post, delays = layer.weights.shape
    patterns, steps = layer.spikes.shape[1:3]
    require(
        max(pre * delays * post, (steps + delays * layer.spacing) * max(pre, post)) < 2**30,
        "backend=triton takes under 2**30 weights a layer, and steps x neurons a trial. Use backend=torch",
    )
    drive = layer.weights.new_zeros(layer.spikes.shape)
    deliver = _launch(
        kernels.delayed_drive, runs * patterns, steps * post,
        drive, *_with_stride(layer.source), layer.weights, *_flags(layer),
        patterns, steps, pre, post, delays, layer.spacing,
    )  # fmt: skip
    scan = _launch(
        kernels.scan, 1, runs * patterns * post,
        layer.spikes, layer.spike_counts, drive, layer.membrane, *_flags(layer), patterns, steps, post,
    )  # fmt: skip
    return Launches(drive.device, (deliver, scan))


def score(layer: Layer, goal: Goal, scores: Scores) -> Kernel:
    runs, patterns, steps, post = layer.spikes.shape
    classes = goal.targets.shape[1]
    squares = scores.distances.new_zeros(runs, patterns, classes, post)
    mistimed = torch.zeros_like(squares, dtype=torch.bool)
    compare = _launch(
        kernels.compare, 1, squares.numel(),
        squares, mistimed, layer.spikes, *_with_stride(goal.targets), _constant(scores.fade, layer),
        scores.tolerance, *_flags(layer), patterns, classes, steps, post,
    )  # fmt: skip
    judge = _launch(
        kernels.judge, runs, 1,
        scores.distances, scores.errors, squares, mistimed, goal.labels, scores.held_out,
        _constant(1 - TIE, layer), *_flags(layer), patterns, classes, post,
    )  # fmt: skip
    return Launches(squares.device, (compare, judge))


def learn(layer: Layer, goal: Goal, window: Window, update: Update) -> Kernel:
    runs, pre, post, delays = layer.weights.shape
    patterns, steps = layer.spikes.shape[1:3]
    arrivals = steps + delays * layer.spacing
    credit = layer.weights.new_zeros(runs, patterns, arrivals, post)
    target_counts = goal.targets.sum(2, dtype=torch.int32).expand(runs, -1, -1).contiguous()
    assign = _launch(
        kernels.assign_credit, runs * patterns, arrivals * post,
        credit, layer.spikes, layer.spike_counts, *_with_stride(goal.targets), target_counts, goal.labels,
        update.shown, *_with_stride(window.table), window.table.shape[1], window.first_lag, window.offset,
        window.gain, patterns, goal.targets.shape[1], steps, arrivals, post,
    )  # fmt: skip
    collect = _launch(
        kernels.learn, runs, pre * delays * post,
        layer.weights, update.changed, _constant(update.limit, layer, credit.dtype), credit,
        *_with_stride(layer.source), patterns, steps, pre, post, delays, layer.spacing,
    )  # fmt: skip
    return Launches(credit.device, (assign, collect))


def scale(layer: Layer, bounds: Tensor, update: Update) -> Kernel:
    runs, pre, post, delays = layer.weights.shape
    launch = _launch(
        kernels.scale, runs, pre * delays * post,
        layer.weights, update.changed, _constant(update.limit, layer, layer.weights.dtype), layer.spike_counts,
        update.shown, bounds, _constant(EDGE, layer), layer.spikes.shape[1], pre * delays, post,
    )  # fmt: skip
    return Launches(bounds.device, (launch,))
