"""What a `Constraint` does to weights `[runs, pre, post, delay]`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from spiketorch.kernels import grids
from spiketorch.model.constraint import Constraint

_SYNAPSES = 1, 2, 3  # the dimensions of one run's weights


class QuantizedWeights(NamedTuple):
    """Weights as a chip holds them. In each run, they are exactly `integers * scale`."""

    integers: Tensor  # int16, with the shape of the weights
    scale: Tensor  # one for each run


class Limits(NamedTuple):
    """A drawn constraint, as tensors that broadcast to the weights. The default limits nothing."""

    mask: Tensor | None = None  # whether a synapse exists
    signs: Tensor | None = None
    levels: Tensor | None = None  # int32: the largest whole number of each run, or 0 for full precision
    rounds_all: bool = False  # whether no run has full precision
    learn: bool = True

    @classmethod
    def of(cls, constraint: Constraint | None) -> "Limits":
        if constraint is None:
            return cls()
        mask = constraint.mask
        levels = [2 ** (bits - 1) - 1 if bits else 0 for bits in constraint.bits or ()]
        return cls(
            mask=mask[..., None] if mask is not None and mask.ndim == 3 else mask,
            signs=None if constraint.signs is None else constraint.signs[..., None, None],
            levels=torch.tensor(levels, dtype=torch.int32, device="cpu").view(-1, 1, 1, 1) if any(levels) else None,
            rounds_all=bool(levels) and all(levels),
            learn=constraint.learn,
        )

    def to(self, device: torch.device) -> "Limits":
        return self._replace(
            mask=None if self.mask is None else self.mask.to(device, non_blocking=True),
            signs=None if self.signs is None else self.signs.to(device, non_blocking=True),
            levels=None if self.levels is None else self.levels.to(device, non_blocking=True),
        )

    @property
    def has_zeros(self) -> bool:
        """Whether any weight has a bound of 0."""
        return self.mask is not None or self.signs is not None

    def narrowed(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """Narrow two bounds of the weights to what the mask and the signs allow."""
        if self.signs is not None:
            low = low.where(self.signs <= 0, 0)
            high = high.where(self.signs >= 0, 0)
        return (low, high) if self.mask is None else (low.where(self.mask, 0), high.where(self.mask, 0))

    def clamped(self, weights: Tensor) -> Tensor:
        """Return the weights with 0 wherever the mask or the signs forbid their value."""
        unbounded = weights.new_full((), math.inf)
        return weights.clamp(*self.narrowed(-unbounded, unbounded)) if self.has_zeros else weights

    def rounded(self, weights: Tensor) -> Tensor:
        """Round the weights to their grid."""
        return weights if self.levels is None else grids.rounded(weights, self.levels, self.rounds_all)

    def used(self, weights: Tensor) -> Tensor:
        """Return the nearest weights that obey all limits."""
        return self.rounded(self.clamped(weights))

    def quantized(self, used: Tensor) -> QuantizedWeights:
        """Split weights that lie on their grid into the whole numbers and the scale."""
        assert self.levels is not None
        scale = grids.grid_step(used, self.levels)
        return QuantizedWeights(integers=(used / scale).round().to(torch.int16), scale=scale.flatten())

    def suited(self, weights: Tensor) -> Tensor:
        """Adapt initial weights that were drawn without limits, so that a neuron gets about the same drive."""
        result = weights if self.mask is None else _thinned(weights, self.mask)
        if self.signs is not None:
            result = _signed(result, self.signs)
        return result


def _thinned(weights: Tensor, mask: Tensor) -> Tensor:
    """Scale each neuron's remaining weights, so that their sum keeps its mean square."""
    share = mask.expand_as(weights).to(weights.dtype).mean((1, 3), keepdim=True)
    mean = weights.mean(_SYNAPSES, keepdim=True)
    variance = (weights - mean).square().mean(_SYNAPSES, keepdim=True)
    of_mean = weights.shape[1] * weights.shape[3] * mean.square()
    factors = ((of_mean + variance) / (share.square() * of_mean + share * variance)).sqrt()
    return (weights * factors.nan_to_num(0, 0)).where(mask, 0)


def _signed(weights: Tensor, signs: Tensor) -> Tensor:
    """Give the weights their sources' signs. Excitation and inhibition are scaled so that they keep their total.

    Where one of the two is missing, nothing can balance the other. Its total then becomes that of a well-driven neuron,
    which is two standard deviations from 0.
    """

    def per_neuron(values: Tensor) -> Tensor:
        return values.sum(_SYNAPSES, keepdim=True) / weights.shape[2]

    signed = weights.where(signs != 0, 0)
    excitatory = signed.abs() * (signs > 0)
    inhibitory = signed.abs() * (signs < 0)
    total = per_neuron(signed)
    power = per_neuron(signed.square())
    excitation = per_neuron(excitatory)
    inhibition = per_neuron(inhibitory)
    ratio = excitation / inhibition
    balanced = (power / (per_neuron(excitatory.square()) + ratio.square() * per_neuron(inhibitory.square()))).sqrt()
    alone = ((total.square() + 4 * power).sqrt() / (excitation + inhibition)).clamp(max=1)
    has_both = (excitation > 0) & (inhibition > 0)
    of_excitatory = torch.where(has_both, balanced + total.clamp(min=0) / excitation, alone).nan_to_num(0)
    of_inhibitory = torch.where(has_both, balanced * ratio - total.clamp(max=0) / inhibition, alone).nan_to_num(0)
    return (excitatory * of_excitatory - inhibitory * of_inhibitory).where(signs != 0, weights)
