"""Dropout on spikes, and a penalty on firing rates. `kernels/regularizers.py` has their equations."""

from dataclasses import dataclass
from typing import Annotated

from spiketorch.checks import Bound, NonNegative, validate


@dataclass(frozen=True, kw_only=True)
class Regularizer:
    """What acts on the hidden layers in training, and not in a test.

    Dropout is drawn anew for each step. It acts on the spikes to the next layer, and not on recurrent ones. The penalty
    adds `rate_penalty * mean(relu(rate - max_rate) ** 2)` over each layer's neurons to a trial's loss.
    """

    dropout: Annotated[float, Bound(lambda x: 0 <= x < 1, "0 or more, and below 1")] = 0.0
    """The share of hidden spikes that are lost in training."""
    rate_penalty: NonNegative = 0.0  # the weight of the penalty on rates above `max_rate`
    max_rate: NonNegative = 0.0  # spikes a step that a neuron fires without a penalty

    def __post_init__(self) -> None:
        validate(self, "regularizer")

    def __bool__(self) -> bool:
        return bool(self.dropout or self.rate_penalty)
