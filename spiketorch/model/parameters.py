"""The table of a layer's parameters, and the kinds of parameter that it can list.

The optimiser, the checkpoint, the run folder and the modules read the table, and know no kind. A parameter has two
forms. Its *stored* values are those of a `Network`, and its *learned* values are those that an optimiser moves. For
example, a delay is stored in ms, and learned as a position in a bank of delays. All tensors have the runs first.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.model.delays import as_bank, bank_backward
from spiketorch.model.layer_neurons import Fields
from spiketorch.model.limits import Limits
from spiketorch.model.topology import Connection

Values = Mapping[str, Tensor]
"""The tensors of one layer's parameters, by their keys."""

Place = Literal["weights", "recurrent", "per_neuron", "transform"]
"""Where the kernels take a parameter: as one of the `LayerTensors`, or not at all if it is a `Transform`."""

WEIGHTS = "weights"
FIELDS = "fields/"  # the start of the key of each `PerNeuron` field
_NO_LIMITS = Limits()


class Range(NamedTuple):
    """The unit in which a parameter moves, and its bounds. Each is float64 `[runs]`."""

    scale: Tensor
    low: Tensor
    high: Tensor


@dataclass(frozen=True, kw_only=True, eq=False)
class Parameter:
    """One entry of the table. Its class is its kind."""

    shape: tuple[int, ...]  # of the learned values in one run
    range: Range
    limits: Limits = _NO_LIMITS  # further ones, which a `Constraint` sets

    place: ClassVar[Place]
    dimensions: ClassVar[tuple[str, ...]]  # the names of the entries of `shape`
    attribute: ClassVar[str]  # the field of `Network` that has an entry for each layer
    is_penalised: ClassVar[bool] = False  # by `Optimizer.penalty`
    is_rounded: ClassVar[bool] = False  # to whole numbers, wherever the network is tested or stored
    is_fraction: ClassVar[bool] = False  # whether a module keeps it as a fraction of its range
    follows_inputs: ClassVar[bool] = False  # whether a task's input scales multiply its scale in the first layer
    rate_setting: ClassVar[str | None] = None  # a setting of the optimiser that multiplies its scale

    @property
    def key(self) -> str:
        """The name of the parameter within its layer."""
        return self.attribute

    @property
    def module_name(self) -> str:
        """The name of the parameter in a `torch.nn` module."""
        return self.key

    @property
    def tag(self) -> str:
        """The name of the parameter in TensorBoard."""
        return self.key

    @property
    def learns(self) -> bool:
        return True

    @property
    def block(self) -> int:
        """The number of neighbouring neurons that share each learned value."""
        return 1

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return *self.shape[:-1], self.shape[-1] * self.block

    def count(self) -> Tensor:
        """Return the number of learned values in each run. A mask takes some away."""
        runs = len(self.range.low)
        mask = self.limits.mask
        return (
            torch.full((runs,), math.prod(self.shape))
            if mask is None
            else mask.expand(runs, *self.shape).sum((1, 2, 3))
        )

    def bounds(self, learned: Tensor) -> tuple[Tensor, Tensor]:
        """Return the bounds for updates that start from the `learned` values. Both broadcast to those."""
        if not self.limits.learn:
            return learned.clone(), learned.clone()
        low, high = (each.view(-1, *[1] * len(self.shape)) for each in (self.range.low, self.range.high))
        low, high = self.limits.narrowed(low, high)
        return low.to(learned), high.to(learned)

    def given(self) -> Tensor:
        """Return the first values that the settings state, `[runs, ...]`. They are NaN where there are none."""
        return self.range.low.new_full((len(self.range.low), *[1] * len(self.shape)), math.nan)

    def learned(self, stored: Tensor) -> Tensor:
        return stored

    def stored(self, learned: Tensor) -> Tensor:
        return learned

    def check(self, name: str, stored: Values) -> None:
        """Refuse stored values that have the right shape, but that this kind cannot hold. An error uses `name`."""


class Transform(Protocol):
    """A parameter `[pre, post]` with which a connection turns the weights that it learns into those that it uses."""

    @property
    def key(self) -> str: ...

    def weight_shape(self, used: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of the learned weights in one run, given that of the used ones."""

    def apply(self, weights: Tensor, own: Tensor) -> Tensor:
        """Return the used weights, from the learned ones and this parameter's `own` learned values."""

    def invert(self, used: Tensor, own: Tensor) -> Tensor:
        """Return the learned weights that give the used ones."""

    def backward(self, weights: Tensor, own: Tensor, grad_used: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradients of the two arguments of `apply`."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Weights(Parameter):
    """The weights from the layer before, in mV. A `Network` stores them as they are used, after any transforms."""

    connection: Connection

    place: ClassVar[Place] = "weights"
    dimensions = ("pre", "post", "delay")
    attribute = WEIGHTS
    is_penalised = True
    follows_inputs = True
    prefix: ClassVar[str] = ""  # of the settings that belong to this connection, such as `constraint`

    @classmethod
    def of(cls, connection: Connection, shape: tuple[int, ...], own: Range) -> "Weights":
        return cls(connection=connection, shape=shape, range=own, limits=Limits.of(connection.constraint))

    @property
    def module_name(self) -> str:
        return self.key.removesuffix("s")

    def check(self, name: str, stored: Values) -> None:
        if self.connection.constraint is not None:
            weights = stored[self.key].detach().cpu()
            require(
                torch.equal(self.limits.used(weights), weights),
                f"{name} breaks its constraint. Make the Network without {self.prefix}constraints, and call constrain",
            )


class RecurrentWeights(Weights):
    """The weights from a layer to itself."""

    place = "recurrent"
    dimensions = ("post", "post", "delay")
    attribute = "recurrent_weights"
    follows_inputs = False
    prefix = "recurrent_"


class Bias(Parameter):
    """A drive that each neuron gets in every step, in mV."""

    place = "per_neuron"
    dimensions = ("post",)
    attribute = "biases"

    @property
    def key(self) -> str:
        return "bias"


@dataclass(frozen=True, kw_only=True, eq=False)
class NeuronField(Parameter):
    """The values of one `PerNeuron` field. One is learned for each group, and one is stored for each neuron."""

    name: str
    fields: Fields

    place = "per_neuron"
    dimensions = ("post",)
    attribute = "fields"
    is_fraction = True

    @classmethod
    def of(cls, name: str, fields: Fields) -> "NeuronField":
        low, high = fields.bounds(name)
        own = Range(scale=(high - low)[:, 0], low=low[:, 0], high=high[:, 0])
        return cls(name=name, fields=fields, shape=(fields.groups[name],), range=own)

    @property
    def key(self) -> str:
        return FIELDS + self.name

    @property
    def module_name(self) -> str:
        return f"{self.name}_fraction"

    @property
    def learns(self) -> bool:
        return self.fields.learns[self.name]

    @property
    def block(self) -> int:
        return self.fields.size // self.shape[0]

    def given(self) -> Tensor:
        return self.fields.initial(self.name, math.nan)

    def learned(self, stored: Tensor) -> Tensor:
        return stored[:, :: self.block]

    def stored(self, learned: Tensor) -> Tensor:
        return self.fields.for_each_neuron(learned)

    def check(self, name: str, stored: Values) -> None:
        values = stored[self.key].detach().cpu()
        low, high = self.fields.bounds(self.name)
        margin = 1e-6 * (low.abs() + high.abs())
        require(((low - margin <= values) & (values <= high + margin)).all(), f"{name} lies outside its range")
        is_shared = torch.equal(values, self.stored(self.learned(values)))
        require(is_shared, f"{name} must be the same for the {self.block} neurons of each group")


@dataclass(frozen=True, kw_only=True, eq=False)
class LearnedDelays(Parameter):
    """The one delay of each pair of neurons. It is a `Transform`, which spreads their one weight over the bank."""

    connection: Connection

    place = "transform"
    dimensions = ("pre", "post")
    attribute = "learned_delays"
    is_rounded = True
    is_fraction = True
    rate_setting = "delay_rate"

    @classmethod
    def of(cls, connection: Connection, shape: tuple[int, int], runs: int) -> "LearnedDelays":
        require(
            connection.delays > 1, "a layer that learns its delays needs network.delays of 2 or more, as their range"
        )
        last = torch.full((runs,), connection.delays - 1, dtype=torch.float64, device="cpu")
        return cls(connection=connection, shape=shape, range=Range(scale=last, low=0 * last, high=last))

    @property
    def module_name(self) -> str:
        return "delay_fraction"

    @property
    def tag(self) -> str:
        return "delays"

    def learned(self, stored: Tensor) -> Tensor:
        return (stored.double() - self.connection.first_delay) / self.connection.delay_step

    def stored(self, learned: Tensor) -> Tensor:
        return self.connection.first_delay + learned.double() * self.connection.delay_step

    def check(self, name: str, stored: Values) -> None:
        positions = self.learned(stored[self.key].cpu())
        is_own = (positions[..., None] - torch.arange(self.connection.delays, device="cpu")).abs() < 1e-3
        require(
            is_own.any(3).all() and not stored[WEIGHTS].detach().cpu()[~is_own].any(),
            f"each of {name} must be a delay of that layer's weights, and those must be 0 at the other delays",
        )

    def weight_shape(self, used: tuple[int, ...]) -> tuple[int, ...]:
        return *self.shape, 1

    def apply(self, weights: Tensor, own: Tensor) -> Tensor:
        return as_bank(weights[..., 0], own, self.connection.delays)

    def invert(self, used: Tensor, own: Tensor) -> Tensor:
        return used.sum(3, keepdim=True)

    def backward(self, weights: Tensor, own: Tensor, grad_used: Tensor) -> tuple[Tensor, Tensor]:
        grad_weights, grad_positions = bank_backward(weights[..., 0], own, grad_used)
        return grad_weights[..., None], grad_positions


CONSTRAINTS = {kind.attribute: f"{kind.prefix}constraints" for kind in (Weights, RecurrentWeights)}
"""For the key of each kind of weights, the field of `Network` that has its `Constraint` or None for each layer."""

TRANSFORMS = {kind.attribute: kind for kind in (LearnedDelays,)}
"""The kinds that `Connection.transforms` can name, in the order in which they act."""

ATTRIBUTES = {WEIGHTS: WEIGHTS, "bias": Bias.attribute, "recurrent_weights": RecurrentWeights.attribute}
ATTRIBUTES |= {key: key for key in TRANSFORMS}
"""For each key but those of the neuron's fields, the field of `Network` that has its tensor or None for each layer."""
