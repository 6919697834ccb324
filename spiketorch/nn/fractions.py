"""A module keeps some parameters as fractions of their ranges, so that one learning rate suits them all."""

from collections.abc import Sequence

import torch
from torch import Tensor

from spiketorch.model.parameters import Parameter, Values


class Fractions:
    """Converts between the fractions and the learned values of parameters that have one shape, all at once."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self._keys = [each.key for each in parameters]
        self._names = [each.module_name for each in parameters]
        self._dimensions = len(parameters[0].shape)
        given = torch.stack([each.given() for each in parameters], 1)

        def by_parameter(bounds: list[Tensor]) -> Tensor:
            return torch.stack(bounds, 1).view(*given.shape[:2], *[1] * self._dimensions).expand_as(given)

        low = by_parameter([each.range.low for each in parameters])
        high = by_parameter([each.range.high for each in parameters])
        # A value that the user gave comes back exactly, although its fraction is rounded to float32.
        rounding = given - low - (high - low) * ((given - low) / (high - low)).float()
        # This is no buffer, which .float() would round for good.
        self._table = torch.stack([low + rounding.nan_to_num(0), high - low, low, high])

    def fractions(self, learned: Values) -> dict[str, Tensor]:
        """Return the fraction of each parameter that is in `learned`, by its key."""
        offsets, spans, _, _ = self._table
        return {
            key: ((learned[key].double().cpu() - offsets[:, index]) / spans[:, index]).nan_to_num(0).clamp(0, 1)
            for index, key in enumerate(self._keys)
            if key in learned
        }

    def values(self, module: torch.nn.Module) -> dict[str, Tensor]:
        """Return the learned values by their keys. An update may have left the range, so the fractions are clamped."""
        fractions = [getattr(module, name) for name in self._names]
        for each in fractions:
            each.data.clamp_(0, 1)
        offset, span, low, high = self._table.to(fractions[0], non_blocking=True)
        values = torch.addcmul(offset, span, torch.stack(fractions, -1 - self._dimensions))
        values = values + (values.detach().clamp(low, high) - values.detach())
        return dict(zip(self._keys, values.unbind(1), strict=True))


def fraction_groups(parameters: Sequence[Parameter]) -> list[Fractions]:
    """Group those of a layer's parameters that are kept as fractions, by their shape."""
    groups: dict[tuple[int, ...], list[Parameter]] = {}
    for each in parameters:
        if each.is_fraction:
            groups.setdefault(each.shape, []).append(each)
    return [Fractions(group) for group in groups.values()]
