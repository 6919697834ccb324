"""Applies ordinary modules to each step."""

import torch
from torch import Tensor

from spiketorch.checks import InputError
from spiketorch.nn.base import Layer


class TimeDistributed(torch.nn.Sequential):
    """Applies modules such as `Conv2d`, `MaxPool2d` or `Flatten` to every step of `[batch, time, ...]`.

    All steps go through the modules as one large batch, so `[time, batch, ...]` works too. Boolean spikes and real
    inputs get the dtype of the parameters.
    """

    def forward(self, inputs: Tensor) -> Tensor:
        if not isinstance(inputs, Tensor) or inputs.ndim < 3:
            found = list(inputs.shape) if isinstance(inputs, Tensor) else f"a {type(inputs).__name__}"
            raise InputError(f"TimeDistributed expects a tensor [batch, time, ...], not {found}")
        if any(isinstance(each, Layer) for each in self.modules()):
            raise InputError("spiketorch's layers take all steps at once, so put them outside TimeDistributed")
        steps = inputs.flatten(0, 1)
        like = next(self.parameters(), None)
        if steps.dtype in (torch.bool, torch.uint8) or (like is not None and steps.is_floating_point()):
            steps = steps.to(torch.get_default_dtype() if like is None else like.dtype)
        return super().forward(steps).unflatten(0, inputs.shape[:2])
