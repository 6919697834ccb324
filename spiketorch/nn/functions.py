"""The curve of a class readout, as an operator that `torch.compile` can hold."""

import functools

import torch
from torch import Tensor

from spiketorch.model.compiling import as_operator
from spiketorch.model.readout import readout_curve


@functools.lru_cache(32)
def _known_curve(numbers: bytes, gain: float, at: int | None, steps: int, arrivals: int) -> Tensor:
    with torch.inference_mode(False):
        membrane = torch.frombuffer(bytearray(numbers), dtype=torch.float64).view(-1, 6)
        return readout_curve(membrane, gain, steps, arrivals, at)


def _curve(membrane: Tensor, gain: float, at: int | None, steps: int, arrivals: int) -> Tensor:
    """Return the `readout_curve`, as float64 `[runs, arrivals]` on the CPU."""
    return _known_curve(membrane.numpy().tobytes(), gain, at, steps, arrivals).clone()


curve = as_operator(_curve, lambda membrane, *others: membrane.new_empty(len(membrane), others[-1]))
