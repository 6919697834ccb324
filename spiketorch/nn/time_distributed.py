"""Applies ordinary modules to each step."""

import torch
from torch import Tensor

from spiketorch.checks import InputError
from spiketorch.nn.base import Layer

_MOVING = torch.nn.Sequential, torch.nn.Flatten, torch.nn.Unflatten, torch.nn.Identity, torch.nn.ZeroPad2d
_TAKING_COUNTS = torch.nn.Linear, torch.nn.modules.conv._ConvNd, torch.nn.modules.batchnorm._NormBase  # and all pooling


class TimeDistributed(torch.nn.Sequential):
    """Applies modules such as `Conv2d`, `MaxPool2d` or `Flatten` to every step of `[batch, time, ...]`.

    All steps go through the modules as one large batch, so `[time, batch, ...]` works too. Boolean spikes, counts and
    real inputs get the dtype of the parameters.
    """

    def forward(self, inputs: Tensor) -> Tensor:
        if not isinstance(inputs, Tensor) or inputs.ndim < 3:
            found = list(inputs.shape) if isinstance(inputs, Tensor) else f"a {type(inputs).__name__}"
            raise InputError(f"TimeDistributed expects a tensor [batch, time, ...], not {found}")
        if any(isinstance(each, Layer) for each in self.modules()):
            raise InputError("spiketorch's layers take all steps at once, so put them outside TimeDistributed")
        steps = inputs.flatten(0, 1)
        like = next(self.parameters(), None)
        if steps.dtype in (torch.bool, torch.uint8) or (
            like is not None if steps.is_floating_point() else self._takes_counts()
        ):
            steps = steps.to(torch.get_default_dtype() if like is None else like.dtype)
        return super().forward(steps).unflatten(0, inputs.shape[:2])

    def _takes_counts(self) -> bool:
        """Whether whole numbers are amounts to the first module that computes. To others they may be indices."""
        leaves = (each for each in self.modules() if not isinstance(each, _MOVING) and each is not self)
        first = next(leaves, None)
        return isinstance(first, _TAKING_COUNTS) or type(first).__module__ == torch.nn.AvgPool2d.__module__
