"""A module keeps each `PerNeuron` field as a fraction of its range, so that one learning rate suits all fields."""

from collections.abc import Sequence

import torch
from torch import Tensor

from spiketorch.model.layer_neurons import Fields


class FieldRanges:
    """Converts between the fractions and the values of a layer's fields. Both are `[runs, fields, neurons]`."""

    def __init__(self, fields: Fields) -> None:
        given = torch.stack([fields.initial(name, torch.nan) for name in fields.learns], 1)
        low, high = (
            torch.stack(each, 1).expand_as(given) for each in zip(*map(fields.bounds, fields.learns), strict=True)
        )
        # A value that the user gave comes back exactly, although its fraction is rounded to float32.
        rounding = given - low - (high - low) * ((given - low) / (high - low)).float()
        # This is no buffer, which .float() would round for good.
        self._table = torch.stack([low + rounding.nan_to_num(0), high - low, low, high])

    def fractions(self, values: Tensor) -> Tensor:
        offset, span, _, _ = self._table
        return ((values.double().cpu() - offset) / span).nan_to_num(0).clamp(0, 1)

    def values(self, fractions: Sequence[Tensor]) -> Tensor:
        """Take each field's parameter. An update may have left the range, so the parameters are first clamped."""
        for each in fractions:
            each.data.clamp_(0, 1)
        offset, span, low, high = self._table.to(fractions[0], non_blocking=True)
        values = torch.addcmul(offset, span, torch.stack(list(fractions), -2))
        return values + (values.detach().clamp(low, high) - values.detach())
