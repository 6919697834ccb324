"""How a module keeps the `Constraint` on one of its weights.

The constraint is an attribute, such as `recurrent_constraint`. The mask that it gives is a buffer, such as
`recurrent_mask`, so that it moves with the module and is the same in all processes.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from spiketorch.checks import require
from spiketorch.model.constraint import Constraint, drawn
from spiketorch.model.limits import Limits
from spiketorch.model.parameters import Weights

_TORCH_MODULES = torch.nn.Linear, torch.nn.Conv1d, torch.nn.Conv2d, torch.nn.Conv3d


def for_description(name: str, given: Any, mask: Tensor | None, shape: tuple[int, ...]) -> Constraint | None:
    """Return the drawn constraint with a module's `mask` `[runs, ...]`, which the kernels' description leaves out."""
    if given is None:
        return None
    require(isinstance(given, Constraint), f"{name} must be a Constraint or None, not {given!r:.60}")
    return drawn(replace(given, mask=mask, density=1.0), name, shape)


def draw_mask(module: Any, parameter: Weights) -> None:
    """Set the mask and `requires_grad` by the constraint. A mask that is drawn at random goes into the `state_dict`."""
    name = f"{parameter.prefix}constraint"
    given = getattr(module, name) or Constraint()
    weight = getattr(module, parameter.module_name)
    shape = module._by_run(weight).shape
    mask = drawn(given, name, shape, lambda: torch.rand(shape[:3], device="cpu")).mask
    if mask is not None:
        own = (mask if module.runs else mask[0]).to(weight.device, copy=True).contiguous()
        module.register_buffer(f"{parameter.prefix}mask", own, persistent=given.density < 1)
    elif hasattr(module, f"{parameter.prefix}mask"):
        delattr(module, f"{parameter.prefix}mask")
    if not given.learn and weight.is_leaf:
        weight.requires_grad_(False)


def mask_of(module: Any, prefix: str) -> Tensor | None:
    """Return the mask of one connection, with the runs first."""
    mask = module._buffers.get(f"{prefix}mask")
    return None if mask is None else module._by_run(mask)


def limits_of(module: Any, parameter: Weights, device: torch.device) -> Limits:
    mask = mask_of(module, parameter.prefix)
    return parameter.limits.to(device)._replace(mask=mask[..., None] if mask is not None and mask.ndim == 3 else mask)


def used_weights(module: Any, parameter: Weights) -> Tensor:
    """Return the weights `[runs, ...]` of a layer within their limits."""
    own = getattr(module, parameter.module_name)
    return _straight_through(own, module._by_run(own), limits_of(module, parameter, own.device))


def _straight_through(own: Tensor, weights: Tensor, limits: Limits) -> Tensor:
    """Limit `weights`, a view of a module's `own` ones. The gradient passes straight through to those that exist.

    An update may have given a weight the wrong sign, so the parameter itself is clamped too.
    """
    clamped = limits.clamped(weights.detach())
    if limits.has_zeros and isinstance(own, torch.nn.Parameter):
        weights.data.copy_(clamped)
    used = limits.rounded(clamped)
    if not (limits.learn and weights.requires_grad):
        return used
    zeros = weights - weights.detach()
    return used + (zeros if limits.mask is None else zeros.where(limits.mask, 0))


class ConstrainedWeight(torch.nn.Module):
    """Applies a constraint to the `weight` `[post, pre, ...]` of a `Linear` or a convolution."""

    def __init__(self, constraint: Constraint, weight: Tensor) -> None:
        super().__init__()
        shape = _as_bank(weight).shape
        limits = Limits.of(drawn(constraint, "constraint", shape, lambda: torch.rand(shape[:3], device="cpu")))
        self._limits = limits._replace(mask=None)
        mask = None if limits.mask is None else limits.mask.to(weight.device, copy=True)
        self.register_buffer("mask", mask, persistent=constraint.density < 1)
        self.absent = 0 if mask is None else int((~mask).expand(shape).sum())  # the number of weights outside the mask

    def forward(self, weight: Tensor) -> Tensor:
        limits = self._limits.to(weight.device)._replace(mask=self._buffers["mask"])
        return _straight_through(weight, _as_bank(weight), limits)[0].transpose(0, 1).reshape(weight.shape)


def _as_bank(weight: Tensor) -> Tensor:
    """Return a view `[1, pre, post, places in the kernel]`."""
    return weight.reshape(*weight.shape[:2], -1).transpose(0, 1)[None]


def constrain(model: torch.nn.Module, constraint: Constraint) -> None:
    """Put a constraint on each weight of a model: those of spiketorch's layers, of `Linear` and of convolutions.

    It changes the model in place, replaces any earlier constraint, and scales no weight. The weight of torch's modules
    becomes a parametrization, whose `pre` and `post` are the input and the output channels.
    """
    found = [each for each in model.modules() if isinstance(each, _TORCH_MODULES) or hasattr(each, "constraint")]
    require(found, f"constrain finds no weights in this {type(model).__name__}")
    module: Any
    for module in found:
        if not isinstance(module, _TORCH_MODULES):
            for parameter in module._lowered.layer.weights:
                setattr(module, f"{parameter.prefix}constraint", constraint)
            continue
        require(
            getattr(module, "groups", 1) == 1 or (constraint.mask is None and constraint.signs is None),
            "a convolution with groups takes no mask and no signs",
        )
        _parametrize(module, ConstrainedWeight(constraint, module.weight))


def _parametrize(module: Any, new: ConstrainedWeight) -> None:
    earlier = module.parametrizations.weight if parametrize.is_parametrized(module, "weight") else []
    for index, each in enumerate(earlier):
        if isinstance(each, ConstrainedWeight):
            earlier[index] = new
            return
    parametrize.register_parametrization(module, "weight", new)
