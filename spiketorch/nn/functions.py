"""The curve of a class readout, as an operator that `torch.compile` can hold."""

import functools

import torch
from torch import Tensor

from spiketorch.kernels.arguments import Delays
from spiketorch.kernels.equations import by_delay
from spiketorch.model.compiling import as_operator
from spiketorch.model.readout import readout_curve


@functools.lru_cache(32)
def _known_curves(
    numbers: bytes, gain: float, at: int | None, steps: int, delays: Delays, dtype: torch.dtype
) -> Tensor:
    with torch.inference_mode(False):
        membrane = torch.frombuffer(bytearray(numbers), dtype=torch.float64).view(-1, 6)
        curve = readout_curve(membrane, gain, steps, steps + delays.longest, at)
        return by_delay(curve.to(dtype), steps, delays).contiguous()


def _curves(
    membrane: Tensor, gain: float, at: int | None, steps: int, number: int, first: int, spacing: int, dtype: torch.dtype
) -> Tensor:
    """Return the `readout_curve` of a spike that takes each of some `Delays`, as `[runs, delay, time]` on the CPU."""
    delays = Delays(number=number, first=first, spacing=spacing)
    return _known_curves(membrane.numpy().tobytes(), gain, at, steps, delays, dtype).clone()


def _shape(
    membrane: Tensor, gain: float, at: int | None, steps: int, number: int, first: int, spacing: int, dtype: torch.dtype
) -> Tensor:
    return membrane.new_empty(len(membrane), number, steps, dtype=dtype)


curves = as_operator(_curves, _shape)
